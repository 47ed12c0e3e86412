"""A way through measured settings: when it ends, and which of them is the best."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import Any

from nrf.accuracy.measurement import GROSS, Measurement
from nrf.core.arrays import peak
from nrf.core.section import InvalidKeys
from nrf.spec.spec import Resolved

AIM = 0.5
"""Of the tolerance. The rest is for what the sample and the estimate miss."""
GAIN = 0.6
"""On the error, short of which a change is within the scatter of the estimates."""

_ROUNDS = 8

Path = list[Measurement]


def error_along(path: Path, own: Measurement) -> float:
    """Return the absolute error of one measurement. The others may show that it is larger."""
    trusted = (each for each in path if each.size <= max(own.size, GROSS * each.peak))
    return max(own.size, *(peak(own.values.chi - each.values.chi) - each.size for each in trusted))


def is_zero(path: Path) -> bool:
    """Whether χ never stood out from its error, and was noise or shrank with each refinement."""
    if any(each.peak > 2 * each.size for each in path):
        return False
    noisy = all(each.is_noisy for each in path)
    return noisy or min(each.peak for each in path) <= path[0].peak / 5


def best_of(path: Path) -> Measurement:
    """Return the measurement to keep. Of a χ that is zero, the first is as good as any."""
    return path[0] if is_zero(path) else _surest(path)


def _surest(path: Path) -> Measurement:
    """Return the measurement of least error. A later one, being dearer, must be clearly better."""
    best, least = path[0], inf
    for each in path:
        # One with a trial that failed lacks a share, and so only seems better.
        comparable = len(each.warnings) <= len(best.warnings) or least > GROSS
        error, aim = each.relative(error_along(path, each)), AIM * each.spec.response.tolerance
        if comparable and (error < GAIN * least or error <= aim < least):
            best, least = each, error
    return best


def _ends(path: Path, aim: float, patience: int) -> bool:
    first, last = path[0], path[-1]
    idle = len(path) - 1 - path.index(_surest(path))
    if not last.spec.pulse.f0 and last.is_noisy and is_zero(path):
        return True  # tangent equations have no setting against their round-off
    # A χ that grows or shrinks with a refinement, and gets no surer, has no limit or is zero.
    smooth = all(each.noise < each.size / 2 and len(each.parts) > 3 for each in (first, last))
    runs_away = smooth and not first.peak / 1000 < last.peak < 2 * first.peak
    return last.error <= aim or idle >= (1 if runs_away else patience)


def descent(
    first: Measurement, aim: float, patience: int, step: Callable[[Path], Measurement | None]
) -> Path:
    """Take steps until the aim is met, none is left, or `patience` of them have not helped."""
    path = [first]
    with suppress(InvalidKeys):  # a value would be past its limit
        while len(path) <= _ROUNDS and not _ends(path, aim, patience) and (found := step(path)):
            path.append(found)
    return path


def keeping(old: Resolved, new: Resolved, fixed: Collection[str]) -> Resolved:
    """Return `new`, with the `fixed` keys as in `old`."""
    sections: dict[str, Any] = {}
    for name in ("solver", "pulse", "time", "window"):
        keys = (key.partition(".")[2] for key in fixed if key.startswith(f"{name}."))
        values = {key: getattr(getattr(old, name), key) for key in keys if key != "kind"}
        sections[name] = replace(getattr(new, name), **values)
    return replace(new, **sections)
