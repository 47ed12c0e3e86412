"""Where Wannier90's files lie: plain, compressed, or in a tar archive.

A file in an archive has the path `archive.tar.gz/seed_tb.dat`. Nothing is unpacked to the disk.
"""

import bz2
import gzip
import lzma
import re
import tarfile
import zlib
from functools import lru_cache
from hashlib import blake2b
from pathlib import Path
from typing import IO, Any

from nrf.core.messages import shown
from nrf.errors import SpecError

LARGEST_FILE = 500_000_000
WIN, CENTRES, SHIFTS = ".win", "_centres.xyz", "_wsvec.dat"
POSITION, WOUT = "_r.dat", ".wout"

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGED = (EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, gzip.BadGzipFile)
_ARCHIVE = re.compile(r"\.(tar(\.\w+)?|tgz)$", re.IGNORECASE)
_MATRICES = re.compile(r"(.*)_(hr|tb)(?![a-z]).*", re.IGNORECASE)


def _limited(file: IO[bytes], path: Path) -> bytes:
    if len(data := file.read(LARGEST_FILE + 1)) > LARGEST_FILE:
        raise _too_large(path)
    return data


def _too_large(path: Path) -> SpecError:
    return SpecError(
        f"model.file: {path} is over the limit of {LARGEST_FILE:,} bytes. Use fewer Wannier "
        "functions, or a coarser mp_grid."
    )


def _unreadable(path: Path, error: Exception) -> SpecError:
    if isinstance(error, _DAMAGED):
        return SpecError(f"model.file: {path} is damaged or cut short ({error}). Copy it again.")
    return SpecError(
        f"model.file: cannot read {path}: {getattr(error, 'strerror', None) or error}. Name a "
        "Wannier90 _tb.dat or _hr.dat; a relative path starts from the spec's folder."
    )


def _archive_of(path: Path) -> Path | None:
    return next((each for each in path.parents if _is_archive(each)), None)


def _is_archive(path: Path) -> bool:
    return bool(_ARCHIVE.search(path.name)) and path.is_file()


def _members(archive: Path) -> dict[Path, bytes]:
    status = archive.stat()
    return _unpacked(archive, status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=1)
def _unpacked(archive: Path, *version: int) -> dict[Path, bytes]:
    """Return the files in an archive that nrf may read."""
    found: dict[Path, bytes] = {}
    endings = WIN, CENTRES, SHIFTS, POSITION, WOUT, "_tb.dat", "_hr.dat"
    try:
        with tarfile.open(archive) as tar:
            for member in tar:
                path = archive / member.name.lstrip("/")
                if member.isfile() and path.name.endswith(endings) and path.name[:2] != "._":
                    if member.size + sum(map(len, found.values())) > LARGEST_FILE:
                        raise _too_large(archive)
                    if file := tar.extractfile(member):
                        found[path] = file.read()
    except (OSError, *_DAMAGED) as error:
        raise _unreadable(archive, error) from None
    return found


def contents(path: Path) -> bytes:
    if archive := _archive_of(path):
        if path not in _members(archive):
            raise SpecError(
                f"model.file: {archive} holds no {path.relative_to(archive)}. Name one."
            )
        return _members(archive)[path]
    try:
        if path.exists() and not path.is_file():
            stated = f"model.file = {shown(str(path))}"
            raise SpecError(f"{stated}: this is not a file. Name a _tb.dat or an _hr.dat.")
        if path.stat().st_size > LARGEST_FILE:
            raise _too_large(path)
        with path.open("rb") as file:
            head = file.read(6)
        opener = next((each for magic, each in _OPENERS.items() if head.startswith(magic)), open)
        with opener(path, "rb") as file:
            return _limited(file, path)
    except (OSError, ValueError, *_DAMAGED) as error:
        raise _unreadable(path, error) from None


def main_file(path: Path) -> Path:
    """Return the file of H. In an archive that is its one `_tb.dat`, or else its one `_hr.dat`."""
    if not _is_archive(path):
        return path
    for ending in ("_tb.dat", "_hr.dat"):
        if len(found := [each for each in _members(path) if each.name.endswith(ending)]) > 1:
            raise SpecError(
                f"model.file = {path}: this holds {len(found)} models. Name one, as in "
                f'file = "{found[0].relative_to(path.parent)}".'
            )
        if found:
            return found[0]
    raise SpecError(f"model.file = {path}: this holds no _tb.dat and no _hr.dat. Name another.")


def companion_name(file: Path, ending: str) -> str:
    """Return `seed<ending>` for a file `seed_hr.dat` or `seed_tb.dat`."""
    named = _MATRICES.fullmatch(file.name)
    return (named[1] if named else file.stem) + ending


def companion(file: Path, ending: str) -> Path | None:
    """Return another file of the same seed, if it lies beside this one or beside its archive."""
    name, archive = companion_name(file, ending), _archive_of(file)
    if archive and file.with_name(name) in _members(archive):
        return file.with_name(name)
    packed = ((archive or file).with_name(name + suffix) for suffix in ("", ".gz", ".bz2", ".xz"))
    return next(filter(Path.is_file, packed), None)


def _digest(file: Path, endings: tuple[str, ...], size: int) -> str:
    file = main_file(file)
    hashed = blake2b(contents(file), digest_size=size)
    for ending in endings:
        if path := companion(file, ending):
            hashed.update(ending.encode() + contents(path))
    return hashed.hexdigest()


def fingerprint(file: Path) -> str:
    """Return a hash of the file and of its companions."""
    return _digest(file, (WIN, CENTRES, SHIFTS, POSITION, WOUT), 8)


def has_earlier_fingerprint(file: Path, stored: str) -> bool:
    """Whether these are the files of a run of 0.1 or 0.2, whose hash begins with this one."""
    return stored.startswith(_digest(file, (WIN, CENTRES, SHIFTS), 12))
