"""What fixed-step solvers have in common: shared openings, and the limits of Runge–Kutta 4."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from math import ceil, inf
from typing import TypeVar

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.fields import Field, Times
from nrf.core.scales import Needs
from nrf.solvers.base import substeps

State = TypeVar("State")

_STEPS_AT_ONCE = 2**15  # bounds the memory of the field tables


def evolve_sharing(
    fields: Sequence[Field],
    times: Times,
    dt: float,
    initial: State,
    advance: Callable[[State, Field, Times], Floats],
) -> list[Floats]:
    """Evolve every field from `initial`, taking only once each stretch on which several agree.

    `advance(state, field, stretch)` moves `state` in place across `stretch`, and returns its
    samples along the first axis, both ends included.
    """
    pieces: list[list[Floats]] = [[] for _ in fields]
    longest = max(1, _STEPS_AT_ONCE // substeps(times, dt))
    pending = [(initial, times.first, list(range(len(fields))))]
    while pending:
        parent, now, members = pending.pop()
        state = deepcopy(parent)
        parting = _parting([fields[member] for member in members])
        # The last sample that is safely before the fields differ.
        end = times.last if parting == inf else ceil(max(parting / times.step, now)) - 2
        end = min(max(end, now), times.last)
        for stretch in _stretches(Times(now, end, times.step), longest):
            samples = advance(state, fields[members[0]], stretch)
            for member in members:
                pieces[member].append(samples[1:] if pieces[member] else samples)
        if end < times.last:
            branches = defaultdict(list)
            for member in members:
                branches[fields[member].before(np.nextafter(parting, inf))].append(member)
            pending += [(state, end, branch) for branch in branches.values()]
    return [np.concatenate(piece) for piece in pieces]


def _parting(fields: list[Field]) -> float:
    """Return the time at which the first pulse starts that the fields do not all have."""
    terms = [set(field.terms) for field in fields]
    unshared = set.union(*terms) - set.intersection(*terms)
    return min((shape.start for shape, _ in unshared), default=inf)


def _stretches(times: Times, longest: int) -> Iterator[Times]:
    for first in range(times.first, times.last, longest):
        yield Times(first, min(first + longest, times.last), times.step)


def half_steps(times: Times, dt: float) -> Floats:
    """Return the times at which Runge–Kutta 4 reads the field: every step and every midpoint."""
    parts = 2 * substeps(times, dt)
    return np.arange(times.first * parts, times.last * parts + 1, dtype=float) * (
        times.step / parts
    )


def steps_remembered(times: Times, dt: float, decay: float) -> float:
    """Return over how many steps the rounding errors of a state pile up.

    With no decay, a window or a complex frequency still forgets all but a part of the span.
    """
    return times.size * substeps(times, dt) / max(20, decay * times.step * times.size)


def rk4_step(needs: Needs, top: float, sensitivity: float) -> float:
    """Return the step at which Runge–Kutta 4 meets `needs`, for natural frequencies up to `top`.

    It lowers a frequency ω by ω(ω·dt)⁴/120, and χ changes by `sensitivity` times that over the
    linewidth. It also errs in the response to the fastest drive, however broad the lines are.
    """
    shift = (120 * needs.error * min(1.0, needs.linewidth / top) / sensitivity) ** 0.25 / top
    drive = (100 * needs.error) ** 0.25 / needs.fastest
    return float(min(shift, drive))


def rk4_problems(times: Times, dt: float, top: float) -> list[str]:
    if times.step / substeps(times, dt) * top <= 2.5:
        return []
    return [
        f"solver.dt = {dt}: the evolution is unstable with so long a step, since the system has "
        f"frequencies up to {top:.3g}. Set solver.dt well below {1 / top:.3g}, or remove it."
    ]
