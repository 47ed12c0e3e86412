"""Hashes of users' code, by which a run notices an edit."""

import inspect
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from hashlib import blake2b
from types import CodeType
from typing import Any
from uuid import uuid4

import cloudpickle
import numpy as np

from nrf.core.loaded import loaded_parts

_DATA = (int, float, complex, str, tuple, list, dict, np.ndarray, np.generic)
_CALLED = ("__init__", "__post_init__", "__call__")


def _module_source(defined: Any) -> bytes:
    """Return the text of the module of a function or class; nothing for a script or a notebook."""
    with suppress(OSError, TypeError):
        if (module := inspect.getmodule(defined)) and module.__name__ != "__main__":
            return inspect.getsource(module).encode()
    return b""


source_as_defined = cache(_module_source)
"""Ask for it as a class is defined, since its file may be edited while the class lives on."""


def _hashed(parts: Iterator[bytes], otherwise: str = "") -> str:
    try:
        return blake2b(b"".join(parts), digest_size=8).hexdigest()
    except Exception:  # it holds something opaque, so no stored trace can be trusted
        return otherwise or uuid4().hex[:16]


def extended(released: str, more: str) -> str:
    """Join the hash that release 0.1.0 took to one of what it overlooked."""
    return f"{released}+{more}"


def extends(new: object, old: object) -> bool:
    """Whether `old` is a hash of release 0.1.0, and `new` agrees with it as far as it goes."""
    return str(new).startswith(f"{old}+")


def function_fingerprint(function: Any, earlier: str = "") -> str:
    """Hash a function as it is in its file, and as it is loaded: the two differ after an edit.

    What cannot be hashed stays as in an `earlier` fingerprint of the same object.
    """
    written, _, loaded = earlier.partition("+")
    written = _hashed((part(function) for part in (cloudpickle.dumps, _module_source)), written)
    return extended(written, _hashed(loaded_parts(function), loaded))


def class_fingerprint(*classes: type) -> str:
    """Hash classes with their modules' text, and with the values that their methods reach."""
    return _hashed(part for cls in classes for part in _Reach(cls).parts())


class _Reach:
    """Follows names within one module. A pickle would not do: that of a class is not stable."""

    def __init__(self, cls: type) -> None:
        self.cls, self.source, self.seen = cls, source_as_defined(cls), set[Any]()

    def parts(self) -> Iterator[bytes]:
        yield self.source
        yield from self._of(self.cls)

    def _of(self, value: Any) -> Iterator[bytes]:
        for wrapped in ("fget", "__func__", "func", "__wrapped__"):
            value = getattr(value, wrapped, value) if hasattr(type(value), "__get__") else value
        if not (inspect.isclass(value) or inspect.isfunction(value)):
            if isinstance(value, _DATA) or not self.source:
                yield cloudpickle.dumps(value)
        elif value.__module__ != self.cls.__module__ or value in self.seen:
            yield value.__qualname__.encode()
        else:
            self.seen.add(value)
            for member in self._members(value):
                yield from self._of(member)

    def _members(self, value: Any) -> Iterator[Any]:
        if inspect.isclass(value):
            yield from value.__bases__
            for name, member in vars(value).items():
                if name in _CALLED or not name.startswith(("__", "_abc_")):
                    yield member
            return
        yield from (*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values())
        yield from (cell.cell_contents for cell in value.__closure__ or ())
        codes = [value.__code__]
        for code in codes:
            codes += [each for each in code.co_consts if isinstance(each, CodeType)]
            yield from (value.__globals__[n] for n in code.co_names if n in value.__globals__)
            if not self.source:  # which, unlike bytecode, is the same for every Python
                constants = [each for each in code.co_consts if not isinstance(each, CodeType)]
                yield repr((code.co_code, code.co_names, constants))
