"""Users' functions that were handed over as objects, which a spec can name only by their hash."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from nrf.core.fingerprint import extends, function_fingerprint
from nrf.core.messages import shown
from nrf.errors import SpecError

Function: TypeAlias = Callable[..., Any]

IN_MEMORY = "<memory>:"
"""How the name of a function begins that was handed over as an object."""

HANDED_OVER: dict[str | None, Function] = {}
"""Those functions, by fingerprint."""

_AS_BEFORE: dict[str, str] = {}
"""For the fingerprint that a function has after its own calls, that which it had before them."""

_CALLED: set[str] = set()


def handed_over(function: Function) -> tuple[str, str]:
    """Keep a function, and return its name and its fingerprint."""
    name = re.sub(r"\W", "", getattr(function, "__name__", ""))
    return IN_MEMORY + (name or "function"), _keep(function)


def _keep(function: Function, earlier: str = "") -> str:
    fingerprint = function_fingerprint(function, earlier)
    fingerprint = _AS_BEFORE.get(fingerprint, fingerprint)
    HANDED_OVER[fingerprint] = function
    HANDED_OVER[fingerprint.partition("+")[0]] = function  # as 0.1.0 hashed it
    return fingerprint


def renewed(fingerprint: str) -> str:
    """Return the fingerprint that a kept function has now, as a value that it uses may change."""
    if fingerprint not in HANDED_OVER:
        return fingerprint
    now = _keep(HANDED_OVER[fingerprint], fingerprint)
    return fingerprint if extends(now, fingerprint) else now


def note_call(fingerprint: str | None) -> None:
    _CALLED.update({fingerprint or ""} & HANDED_OVER.keys())  # a worker keeps none


@contextmanager
def own_changes_ignored() -> Iterator[None]:
    """Let what kept functions do to their counters and caches meanwhile count as no edit."""
    _CALLED.clear()
    try:
        yield
    finally:
        for before in [*_CALLED]:
            if (after := function_fingerprint(HANDED_OVER[before], before)) not in HANDED_OVER:
                _AS_BEFORE[after] = before


def function_for(key: str, name: str, fingerprint: str | None) -> Function | None:
    """Return the function, if it is one that was handed over."""
    if name.startswith(IN_MEMORY) and fingerprint not in HANDED_OVER:
        raise SpecError(
            f"{key} = {shown(name)}: this function lived in another Python process. Hand it to "
            "`nrf.response` again, with the same `out`."
        )
    return HANDED_OVER[fingerprint] if name.startswith(IN_MEMORY) else None
