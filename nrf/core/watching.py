"""The files that a user's code reads, as Python's audit events tell them."""

import os
import re
import sys
import sysconfig
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from importlib.util import source_from_cache
from math import inf
from pathlib import Path
from stat import S_ISREG
from typing import Any, TypeAlias

from nrf.core.sources import fingerprint

SCRATCH = "written by the code"
"""In place of a hash. Such a file is a log or a cache, and no input."""

UNREAD = "edited, and not read again"
"""In place of a hash. The code may still hold what was in the file before."""

_FILE_CLOCK_LAG = 0.01  # seconds; a file's time stamp may be this much too early
_LIBRARIES = (sysconfig.get_path("stdlib") + "/", f"{Path(__file__).parents[1]}/")
_SYSTEM = re.compile(r"^/(proc|sys|etc|usr/(share|lib))/|/(__pycache__|\.cache|\.config)/")
_State: TypeAlias = tuple[int, int] | None
_opened: ContextVar[dict[str, tuple[int, _State]] | None] = ContextVar("opened", default=None)


def is_users(file: str) -> bool:
    """Whether a file belongs to no installed library."""
    return not (file.startswith(_LIBRARIES) or re.search("(site|dist)-packages", file))


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and (opened := _opened.get()) is not None:
        with suppress(TypeError, OSError):  # a descriptor has no name
            name = os.path.abspath(os.fsdecode(arguments[0]))  # noqa: PTH100
            flags, before = opened.get(name) or (0, _state(name))
            opened[name] = flags | arguments[2], before


@cache
def _listen() -> None:
    sys.addaudithook(_audit)  # which cannot be undone, so only users' code pays for it


def _state(file: str) -> _State:
    with suppress(OSError, ValueError):
        if S_ISREG((found := Path(file).stat()).st_mode):
            return found.st_mtime_ns, found.st_size
    return None


class Watch:
    """Holds the hash of each file that has been read while it was on."""

    def __init__(self, inputs: Collection[str] = ()) -> None:
        """The `inputs` are known to be no files of the code's own, however new they are."""
        _listen()
        self._inputs = set(inputs)
        self.hashes: dict[str, str] = {}
        self._states: dict[str, _State] = {}

    @contextmanager
    def on(self, began: float = inf) -> Iterator[None]:
        """A file newer than `began` is the code's own, or the output of a program that it calls."""
        if 0 <= (since := time.time() - began) < _FILE_CLOCK_LAG:
            time.sleep(_FILE_CLOCK_LAG - since)
        token = _opened.set(opened := dict[str, tuple[int, _State]]())
        try:
            yield
        finally:
            _opened.reset(token)
            for file, (flags, before) in opened.items():
                if not (flags & os.O_WRONLY or (flags & os.O_RDWR and _state(file) != before)):
                    with suppress(ValueError):
                        file = source_from_cache(file)
                    self.add(file, began)
                elif self.hashes.get(file):
                    self.hashes[file] = SCRATCH
                    self._states.pop(file, None)

    def add(self, file: str, began: float = inf) -> None:
        if self.hashes.get(file, UNREAD) != UNREAD or not is_users(file) or _SYSTEM.search(file):
            return
        began = inf if file in self._inputs else began
        if (state := _state(file)) and not began < state[0] / 1e9 <= time.time():
            with suppress(OSError):
                self.hashes[file], self._states[file] = fingerprint([Path(file)]), state

    def leave_out(self, files: list[Path]) -> None:
        for file in map(str, files):
            self.hashes.pop(file, None)
            self._states.pop(file, None)

    def expect_again(self) -> None:
        """Count the files that have been edited as unread."""
        for file in self.edited():
            self._inputs.add(file)
            self.leave_out([Path(file)])
            if _state(file):
                self.hashes[file] = UNREAD

    def edited(self) -> list[str]:
        return [file for file, state in [*self._states.items()] if _state(file) != state]
