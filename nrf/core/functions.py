"""Loading the function that a spec names, and again when a file that it has read is edited."""

import os
import re
import sys
from contextlib import redirect_stdout, suppress
from importlib import import_module
from importlib.util import cache_from_source
from pathlib import Path
from threading import RLock
from time import time
from types import ModuleType
from typing import Any, NamedTuple, cast

from nrf.core import sources
from nrf.core.kept import Function, note_call
from nrf.core.messages import error_text, nearest, shown
from nrf.core.watching import Watch, is_users
from nrf.errors import SpecError


class Loaded(NamedTuple):
    function: Function
    watch: Watch
    """Of the files that it has read, beyond those in its fingerprint. Turn it on for a call."""


_LOADED: dict[tuple[str, str, str, str | None], Loaded] = {}
_MOST_LOADED, _LOADING = 8, RLock()


def name_problems(key: str, name: str) -> list[str]:
    return [
        f'{key} = {shown(name)}: this names no function. Write "file.py:function" or '
        '"package.module:function".'
    ] * (not re.fullmatch(r".+:[^\W\d][\w.]*", name))


def source_fingerprint(key: str, name: str, directory: Path) -> str:
    """Return a hash of its file, and of those beside it that it imports."""
    return sources.fingerprint(
        sources.with_local_imports(sources.find_source(key, name, directory))
    )


def source_of(function: Function) -> str:
    """Return the name of the file that defines a function, if it has one."""
    return getattr(getattr(function, "__code__", None), "co_filename", "")


def load(
    key: str, given: str, directory: str, fingerprint: str | None, handed_over: Function | None
) -> Loaded:
    """Return a function. It is loaded again only if a file that it has read is edited."""
    name = key, given, directory, fingerprint
    with _LOADING:
        found = _LOADED.get(name)
        if handed_over:
            note_call(fingerprint)
        if found and handed_over:  # it cannot be loaded again, and may hold the old values
            found.watch.expect_again()
        elif not found or found.watch.edited():
            watch = Watch(found.watch.edited() if found else ())
            edited = any(each.watch.edited() for each in _LOADED.values())
            found = _LOADED[name] = Loaded(handed_over or _from_file(*name, watch, edited), watch)
        if len(_LOADED) > _MOST_LOADED:
            del _LOADED[next(iter(_LOADED))]
    return found._replace(function=handed_over or found.function)


def _from_file(
    key: str, given: str, directory: str, fingerprint: str | None, watch: Watch, edited: bool
) -> Function:
    (where, _, name), stated = given.rpartition(":"), f"{key} = {shown(given)}"
    source = sources.find_source(key, given, Path(directory))
    files = sources.with_local_imports(source)
    if sources.fingerprint(files) != fingerprint:
        raise SpecError(
            f"{stated}: {source} has been edited since this run began, so new evolutions would "
            "not match the stored ones. Undo the edit, or run afresh."
        )
    # Any of the user's modules may hold a value from a file that has been edited.
    _forget(sources.with_loaded_imports(files, is_users) if edited else files)
    sys.path.insert(0, str(source.parent) if where.endswith(".py") else directory)
    try:
        with redirect_stdout(sys.stderr), watch.on(time()):
            module = _execute(source) if where.endswith(".py") else import_module(where)
    except (Exception, SystemExit) as error:
        raise SpecError(f"{stated}: loading it raised {error_text(error, str(source))}") from None
    for path in sources.with_loaded_imports(files, is_users):  # some were loaded before
        watch.add(os.path.abspath(path))  # noqa: PTH100
    watch.leave_out(files)
    function: Any = module
    for part in name.split("."):
        function = getattr(function, part, None)
    if not callable(function):
        names = [key for key, value in vars(module).items() if callable(value)]
        raise SpecError(f"{stated}: no such function. {nearest(name, names)}")
    return cast(Function, function)


def _forget(files: list[Path]) -> None:
    """Drop the copies of some modules that a notebook, or Python's bytecode, may hold."""
    files = [path for path in files if path.suffix == ".py"]  # a compiled one loads only once
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if name != "__main__" and file and Path(file) in files:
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
