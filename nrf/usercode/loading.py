"""Loading the function that a spec names, afresh for each command."""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from importlib import import_module
from importlib.util import cache_from_source
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias, cast
from uuid import uuid4

from nrf.core.messages import error_text, nearest, shown
from nrf.core.sources import fingerprint
from nrf.errors import SpecError
from nrf.usercode import modules
from nrf.usercode.calling import calling_own_code

Function: TypeAlias = Callable[..., Any]

_command = uuid4().hex


def begin_command() -> None:
    """Have files loaded again from now on, in workers too. What they read may have changed."""
    global _command
    _command = uuid4().hex


@dataclass(frozen=True)
class FunctionFile:
    """A function that a `key` names as "file.py:function" or "package.module:function".

    It is sent to workers in place of the function, and each loads that once.
    """

    key: str
    name: str
    directory: str
    fingerprint: str
    command: str = field(default_factory=lambda: _command)

    def load(self) -> Function:
        with calling_own_code():
            return _loaded(self)


@dataclass(frozen=True)
class HandedOver:
    """A function that was given as an object."""

    function: Function

    def load(self) -> Function:
        return self.function


def file_fingerprint(key: str, name: str, directory: Path) -> str:
    """Return a hash of a function's file, and of the files beside it that it imports."""
    return fingerprint(modules.with_local_imports(modules.find_source(key, name, directory)))


def file_name_of(function: Function) -> str:
    """Return the name of the file that defines a function, if it has one."""
    return getattr(getattr(function, "__code__", None), "co_filename", "")


@lru_cache(maxsize=8)
def _loaded(named: FunctionFile) -> Function:
    where, _, attributes = named.name.rpartition(":")
    stated = f"{named.key} = {shown(named.name)}"
    source = modules.find_source(named.key, named.name, Path(named.directory))
    files = modules.with_local_imports(source)
    if fingerprint(files) != named.fingerprint:
        raise SpecError(
            f"{stated}: {source} has been edited since this run began, so new evolutions would "
            "not match the stored ones. Undo the edit, or run afresh."
        )
    _forget(modules.with_loaded_imports(files))
    is_file = where.endswith(".py")
    _search_first(str(source.parent) if is_file else named.directory)
    try:
        module = _execute(source) if is_file else import_module(where)
    except (Exception, SystemExit) as error:
        raise SpecError(f"{stated}: loading it raised {error_text(error, str(source))}") from None
    function: Any = module
    for attribute in attributes.split("."):
        function = getattr(function, attribute, None)
    if not callable(function):
        names = [name for name, value in vars(module).items() if callable(value)]
        raise SpecError(f"{stated}: no such function. {nearest(attributes, names)}")
    return cast(Function, function)


def _search_first(folder: str) -> None:
    with suppress(ValueError):
        sys.path.remove(folder)
    sys.path.insert(0, folder)


def _forget(files: list[Path]) -> None:
    """Drop the copies of some modules that this process, or Python's bytecode, may hold."""
    files = [path for path in files if path.suffix == ".py"]  # a compiled one loads only once
    names = set(map(str, files))
    for name, module in list(sys.modules.items()):
        if name != "__main__" and getattr(module, "__dict__", {}).get("__file__") in names:
            del sys.modules[name]
    for path in files:  # Python trusts its bytecode after an edit within the same second
        with suppress(OSError):
            Path(cache_from_source(str(path))).unlink()


def _execute(source: Path) -> ModuleType:
    """Run a file as a module, from its text: cached bytecode can miss a quick edit."""
    module = ModuleType(f"nrf_user_{source.stem}")
    module.__file__ = str(source)
    sys.modules[module.__name__] = module
    exec(compile(source.read_bytes(), source, "exec", dont_inherit=True), vars(module))
    return module
