"""Files that appear whole or not at all, and HDF5 without locks."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import h5py

from nrf._version import __version__
from nrf.errors import RunError
from nrf.spec.schema import Spec
from nrf.storage.names import new_temporary_name

FORMAT_VERSION = 1

UNREADABLE = (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, OverflowError)
"""What h5py may raise on a damaged file."""


@contextmanager
def replacing(path: Path, *, unless_there: bool = False) -> Iterator[BinaryIO]:
    """Yield a temporary file that is synced and renamed to `path` once it is complete.

    With `unless_there`, of several processes that write `path` at once the first one wins.
    """
    temporary = path.with_name(new_temporary_name())
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if unless_there:
            _link(temporary, path)
        else:
            temporary.replace(path)
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror}. Nothing already saved is lost; "
            "mend that, then repeat the command."
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _link(temporary: Path, path: Path) -> None:
    try:
        os.link(temporary, path)
    except OSError:  # it is there, or this file system has no hard links
        if not path.exists():
            temporary.replace(path)


def write_text(path: Path, text: str, *, unless_there: bool = False) -> None:
    with replacing(path, unless_there=unless_there) as file:
        file.write(text.encode(errors="backslashreplace"))


@contextmanager
def new_hdf5(path: Path, spec: Spec | str) -> Iterator[h5py.File]:
    """Yield an HDF5 file in memory, and then write it to `path` at one stroke.

    HDF5 itself never meets the disk, so neither its locks nor a full disk can upset it. Format
    1.10 has checksums on its own structures.
    """
    text = spec if isinstance(spec, str) else spec.toml()
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110"), track_order=True) as file:
        file.attrs.update(format_version=FORMAT_VERSION, nrf_version=__version__, spec=text)
        yield file
    with replacing(path) as target:
        target.write(image.getbuffer())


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
