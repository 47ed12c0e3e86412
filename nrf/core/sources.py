"""Hashes of a user's files and code, by which a run notices an edit."""

import inspect
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from hashlib import blake2b
from pathlib import Path
from tokenize import TokenError
from typing import Any


def fingerprint(files: Iterable[Path]) -> str:
    """Hash the contents of some files, whatever their line ends."""
    digest = blake2b(digest_size=8)
    for path in files:
        with path.open("rb") as file:  # by lines, since an input may be larger than the memory
            while lines := file.readlines(2**20):
                digest.update(b"".join(lines).replace(b"\r\n", b"\n"))
    return digest.hexdigest()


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
