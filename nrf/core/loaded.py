"""A user's function as it is in memory: its code, and the code and values that it names."""

import dis
import inspect
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from nrf.core.watching import is_users

_SCALARS = (int, float, complex, str, bytes, np.generic, type(None))
_WRAPPED = ("__func__", "__self__", "__wrapped__", "py_func", "fget")
_FILLING = ("append", "extend", "add", "setdefault", "update")
_EMPTY = r"(\[0?\]|\{\}|(list|dict|set|[\w.]*Counter)\(\)|[\w.]*defaultdict\(\w+\))"


def loaded_parts(function: Any) -> Iterator[bytes]:
    return _parts(function, {})


def _is_users(value: Any) -> bool:
    """Whether a module, function or class comes from no installed library."""
    module = value if inspect.ismodule(value) else sys.modules.get(value.__module__)
    if not (file := getattr(module, "__file__", None)):
        return module is None or module.__name__ == "__main__"
    return is_users(file)


def _parts(value: Any, seen: dict[int, Any]) -> Iterator[bytes]:
    if isinstance(value, _SCALARS):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield value.tobytes()
    elif isinstance(value, set | frozenset):
        yield from sorted(b"".join(_parts(item, seen)) for item in value)
    elif isinstance(value, tuple) or id(value) not in seen:
        seen[id(value)] = value  # which also keeps its id from being used again
        for member in _members(value):
            yield from _parts(member, seen)


def _members(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple | dict):
        yield from value.items() if isinstance(value, dict) else value
    elif isinstance(value, CodeType):
        yield from (value.co_code, value.co_names, value.co_consts)
    elif isinstance(value, partial):
        yield from (value.func, value.args, value.keywords)
    elif inspect.isclass(value):
        for cls in filter(_is_users, value.__mro__):
            yield from (
                item for name, item in vars(cls).items() if callable(item) or name[0] != "_"
            )
    elif isinstance(value, FunctionType) and _is_users(value):
        yield from (value.__code__, value.__defaults__, value.__kwdefaults__)
        for cell in value.__closure__ or ():  # its data are in the function's pickle
            with suppress(ValueError):
                yield from filter(callable, [cell.cell_contents])
        yield from _named_by(value)
    elif not inspect.ismodule(value):
        if _is_users(type(value)):
            state = getattr(value, "__dict__", {})
            yield from (type(value), [item for name, item in state.items() if name[0] != "_"])
        elif callable(value) or isinstance(value, classmethod | property):
            yield from (getattr(value, name, None) for name in _WRAPPED)


def _named_by(function: FunctionType) -> Iterator[Any]:
    """Yield the globals that a function names, in its module and in the user's other modules."""
    codes, spaces = [function.__code__], [function.__globals__]
    for code in codes:
        codes += [each for each in code.co_consts if isinstance(each, CodeType)]
    names = list(dict.fromkeys(name for code in codes for name in code.co_names))
    for space in spaces:
        for name in (name for name in names if name in space and not name.startswith("__")):
            if not inspect.ismodule(value := space[name]):
                yield None if _is_scratch(name, value, space, codes) else value
            elif _is_users(value) and not any(vars(value) is each for each in spaces):
                spaces.append(vars(value))


def _is_scratch(name: str, value: Any, space: dict[str, Any], codes: list[CodeType]) -> bool:
    """Whether a global is a counter or a cache of some code: rebound, or begun empty and filled."""
    steps = [(step.opname, step.argval) for code in codes for step in dis.get_instructions(code)]
    if ("STORE_GLOBAL", name) in steps:
        return True
    fills = any(kind == "STORE_SUBSCR" or word in _FILLING for kind, word in steps)
    if not (fills and isinstance(value, list | dict | set)):
        return False
    pattern = rf"^{name}\b[^=\n]*=\s*{_EMPTY}\s*(#.*)?$"
    with suppress(OSError, KeyError, TypeError):
        text = Path(space["__file__"]).read_text(errors="replace")
        return bool(re.search(pattern, text, re.MULTILINE))
    return False
