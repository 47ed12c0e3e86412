"""What a mixed trace shows of itself: an offset, a new constant, its last decay, and jumps."""

from math import inf, log
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Floats, rms

_CLEAR = 10.0  # times the noise, from which a feature counts


class Tail(NamedTuple):
    """The last quarter of a mixed trace."""

    size: float = 0.0
    rate: float = inf
    """At which it decays; infinite if it is lost in the noise."""


def offset(early: Complexes) -> complex:
    """Return the constant, if any, that a mixed trace holds before the probe.

    Outside programs leave one when their ground states differ a little from run to run.
    """
    steady = len(early) > 4 and np.abs(early - early.mean()).max() < 0.1 * abs(early.mean())
    return complex(early.mean()) if steady else 0j


def new_constant(late: Complexes | Floats, noise: float) -> complex:
    """Return the constant, if any, at which a trace settles, as a displaced carrier does."""
    last = late[-(len(late) // 4) :]
    value = complex(last[-1 - len(last) // 4 :].mean())
    steady = len(last) > 4 and np.abs(last - value).max() < 0.03 * abs(value)
    return value if steady and abs(value) > _CLEAR * noise else 0j


def tail(late: Complexes | Floats, step: float, noise: float) -> Tail:
    length = max(1, len(late) // 4)
    earlier = rms(late[-2 * length : -length])
    last = rms(late[-length:])
    if not (earlier and last > _CLEAR * noise):
        return Tail(last)
    return Tail(last, max(0.0, log(earlier / last) / (length * step)))


def jump(
    trace: Complexes | Floats, t: Floats, free: NDArray[np.bool], noise: float
) -> float | None:
    """Return the time of a step that nothing leads up to, among the times that are `free`."""
    steps = np.abs(np.diff(trace))
    if len(steps) < 7:
        return None
    at = 3 + int((steps * free[1:])[3:-3].argmax())
    if not free[at + 1] or steps[at] <= _CLEAR * max(noise, *steps[at + np.array([-3, -2, 2, 3])]):
        return None
    # A trace with few digits moves by one last digit now and then, which is no jump.
    return float(t[at + 1]) if steps[at] > 5 * steps[steps > 0].min() else None
