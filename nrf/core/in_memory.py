"""Users' functions and classes that were handed over as objects.

A spec holds only what TOML can. So this process keeps such objects under a number, which a model
or a solver carries in its key `in_memory`.
"""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from hashlib import blake2b
from threading import Lock
from tokenize import TokenError
from typing import Any

_KEPT: list[dict[str, Any]] = []
_KEEPING = Lock()


def keep(objects: Mapping[str, Any]) -> int:
    """Keep the objects of one model or solver, by the keys that name them; return their number."""
    with _KEEPING:
        for number, earlier in enumerate(_KEPT):
            if earlier.keys() == objects.keys() and all(earlier[k] is objects[k] for k in earlier):
                return number
        _KEPT.append(dict(objects))
        return len(_KEPT) - 1


def kept(number: object) -> dict[str, Any]:
    """Return the objects of a number; none if this process has no such number."""
    if isinstance(number, int) and 0 <= number < len(_KEPT):
        return dict(_KEPT[number])
    return {}


def text_fingerprint(*objects: Any) -> str:
    """Hash the source text of functions or classes, as far as Python can still find it."""
    text = "".join(map(_source_text, objects))
    return blake2b(text.encode(errors="backslashreplace"), digest_size=8).hexdigest()


def _source_text(value: Any) -> str:
    """Return the text of an object's module. In a script or a notebook, it is the object's own."""
    while isinstance(value, partial):
        value = value.func
    if not hasattr(value, "__qualname__"):
        value = type(value)  # an instance that can be called
    module = inspect.getmodule(value)
    with suppress(OSError, TypeError, SyntaxError, TokenError):
        if module and module.__name__ != "__main__":
            return inspect.getsource(module)
        if value.__name__ != "<lambda>":  # whose text is the whole statement around it
            return inspect.getsource(value)
    return ""
