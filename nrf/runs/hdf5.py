"""HDF5 files that are written once, and never locked."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import blake2b
from pathlib import Path

import h5py

from nrf._version import __version__
from nrf.core.atomic import replacing
from nrf.errors import RunError
from nrf.spec.spec import Spec

FORMAT_VERSION = 1

UNREADABLE = (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, OverflowError)
"""What h5py may raise on a damaged file."""

_END_ADDRESS = slice(28, 36)  # in the superblock of format 1.10


def _checksum(image: memoryview) -> bytes:
    return blake2b(image, digest_size=16).digest()


@contextmanager
def new_hdf5(path: Path, spec: Spec | str, *, checksum: bool = False) -> Iterator[h5py.File]:
    """Yield an HDF5 file in memory, and then write it to `path` at one stroke.

    HDF5 itself never meets the disk, so neither its locks nor a full disk can upset it. Format
    1.10 has checksums on its own structures, but not on data or text. A `checksum` of all of it
    follows its end, where HDF5 does not look.
    """
    text = spec if isinstance(spec, str) else spec.toml()
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110"), track_order=True) as file:
        file.attrs.update(format_version=FORMAT_VERSION, nrf_version=__version__, spec=text)
        yield file
    with replacing(path) as target:
        target.write(image.getbuffer())
        if checksum:
            target.write(_checksum(image.getbuffer()))


def has_checksum(path: Path) -> bool:
    """Return whether a checksum follows the file, and raise ValueError if it does not match.

    Ask before HDF5 reads the file, since damaged text can make that hang.
    """
    data = memoryview(path.read_bytes())
    end = int.from_bytes(data[_END_ADDRESS], "little")
    if len(data) != end and data[end:] != _checksum(data[:end]):
        raise ValueError("a file does not match its checksum")
    return len(data) != end


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Yield a file for reading. Through a Python file object, HDF5 takes no lock."""
    with path.open("rb") as raw, h5py.File(raw, "r") as file:
        if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
            raise RunError(
                f"{path} has format_version = {version}, from a newer nrf; nrf {__version__} "
                f"reads up to {FORMAT_VERSION}. Upgrade nrf."
            )
        yield file
