"""The one way in which kernels are compiled.

numba renews a cached kernel when the kernel's own file changes, but not when a function that it
calls from another file does. So the name of each cache file gets a stamp of all the sources of nrf
that the kernel's module imports, directly or not.

A module that chooses between implementations as it loads says which in `KERNEL_VARIANT`, and that
goes into the stamp too.

The cache only saves time. A file that is damaged or cannot be written means compiling afresh.
"""

import pickle
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from hashlib import sha256
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, TypeVar, cast
from zlib import crc32

import numba

from nrf.core import LOADED

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^ *(?:from +([\w.]+) +)?import +(\([^)]*\)|.*)", re.MULTILINE)


def _imported_names(text: str, package: str) -> Iterator[str]:
    """Yield every dotted name in the import statements of a module. Not all of them are modules."""
    for origin, listed in _IMPORT.findall(text):
        names = re.findall(r"[\w.]+", listed)
        if origin:
            base = resolve_name(origin, package)
            yield base
            yield from (f"{base}.{name}" for name in names)
        else:
            yield from names


def _files_in_nrf(name: str) -> list[Path]:
    """Return the file of a dotted name, if that is a module or a package of nrf."""
    parts = name.split(".")
    if parts[0] != "nrf":
        return []
    stem = _ROOT.joinpath(*parts)
    return [file for file in (stem.with_suffix(".py"), stem / "__init__.py") if file.is_file()]


@lru_cache
def _sources(module: str, file: Path) -> dict[str, tuple[Path, str]]:
    """Return the file and the text of a module, and of every module of nrf that it depends on."""
    found = {}
    pending = [(module, file)]
    while pending:
        name, path = pending.pop()
        if name in found:
            continue
        text = path.read_text("utf-8")
        found[name] = path, text
        package = name if path.stem == "__init__" else name.rpartition(".")[0]
        for imported in _imported_names(text, package):
            pending += [(imported, each) for each in _files_in_nrf(imported)]
    return found


def _stamp(function: Any) -> str:
    """Hash the sources of a kernel. Raise an error if one has been edited since nrf was loaded."""
    digest = sha256()
    sources = _sources(function.__module__, Path(function.__code__.co_filename))
    for module, (path, text) in sorted(sources.items()):
        if LOADED < path.stat().st_mtime <= time.time():
            raise RuntimeError(f"{path} may no longer be what this process has loaded")
        variant = getattr(sys.modules.get(module), "KERNEL_VARIANT", "")
        digest.update(f"{text}{variant}".encode())
    return digest.hexdigest()[:16]


class _CheckedFiles:
    """numba's cache files of one kernel, with a checksum on each entry. No method raises an error.

    numba itself would run damaged machine code. It also writes its index before the code, so after
    a full disk the index may point to the code for other arguments. Each entry thus holds its key.
    """

    def __init__(self, files: Any) -> None:
        from numba.core.serialize import dumps

        self._files = files
        self._dumps = dumps

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # unpickling damaged bytes may raise anything
            checksum, entry = self._files.load(key)
            if crc32(entry) == checksum:
                saved_key, code = pickle.loads(entry)
                return code if saved_key == key else None
        return None

    def save(self, key: Any, code: Any) -> None:
        entry = self._dumps((key, code))
        try:
            self._files.save(key, (crc32(entry), entry))
        except Exception:  # the index may be damaged, so try once with a new one
            with suppress(OSError):
                self.flush()
                self._files.save(key, (crc32(entry), entry))

    def flush(self) -> None:
        self._files.flush()


def _cached(function: Any, settings: dict[str, Any]) -> Any:
    """Return the kernel with a stamped cache, or raise an error if it cannot be given one."""
    name = function.__qualname__
    stamp = _stamp(function)
    function.__qualname__ = f"{name}-{stamp}"  # numba names the files after it
    try:
        kernel = numba.njit(cache=True, **settings)(function)
    finally:
        function.__qualname__ = name
    kernel._cache._cache_file = _CheckedFiles(kernel._cache._cache_file)
    prefix, _ = kernel._cache._impl.filename_base.split(stamp)  # fails if the stamp is not there
    for old in Path(kernel.stats.cache_path).glob(f"{prefix}*"):
        if stamp not in old.name:
            with suppress(OSError):
                old.unlink()
    return kernel


def compiled(**options: Any) -> Callable[[Function], Function]:
    """Compile with numba: free of the GIL, and cached on disk where that is possible and safe."""

    def decorate(function: Function) -> Function:
        # NumPy's error model drops the test for division by zero, which would stop vectorisation.
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return cast(Function, _cached(function, settings))
        except Exception:  # such as no writable folder, or a change within numba
            return cast(Function, numba.njit(**settings)(function))

    return decorate
