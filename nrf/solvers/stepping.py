"""What fixed-step solvers have in common: shared prefixes, Gauss nodes, and rounding."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from math import ceil, inf, sqrt
from typing import TypeVar

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.fields import Field, Times
from nrf.solvers.kicks import NO_FIELD, evolve_kicked

State = TypeVar("State")

GAUSS = np.array([0.5 - sqrt(3) / 6, 0.5 + sqrt(3) / 6])
"""The fractions of a step at which a fourth-order Magnus step reads the Hamiltonian."""

_STEPS_AT_ONCE = 2**15  # bounds the memory of the field tables


def evolve_sharing(
    fields: Sequence[Field],
    times: Times,
    dt: float,
    initial: State,
    advance: Callable[[State, Field, Times], Floats],
    kick: Callable[[State, Mapping[int, float]], None] | None = None,
    drift: Callable[[State, Times], Floats] | None = None,
) -> list[Floats]:
    """Evolve every field from `initial`, taking only once each stretch on which several agree.

    `advance(state, field, stretch)` moves `state` in place across `stretch`, and returns its
    samples along the first axis, both ends included. `kick(state, areas)` applies an instant pulse
    in place, given its area by component. `drift(state, stretch)` takes the place of `advance`
    between kicks, for a solver that has a quicker way with no field.
    """

    def advance_freely(state: State, stretch: Times) -> Floats:
        return advance(state, NO_FIELD, stretch)

    if kick and any(field.is_kicks for field in fields):
        return evolve_kicked(fields, times, initial, drift or advance_freely, kick)
    pieces: list[list[Floats]] = [[] for _ in fields]
    longest = max(1, _STEPS_AT_ONCE // times.substeps(dt))
    pending = [(initial, times.first, list(range(len(fields))))] if fields else []
    while pending:
        parent, now, members = pending.pop()
        state = deepcopy(parent)
        parting = _parting_time([fields[member] for member in members])
        # The last sample that is safely before the fields differ.
        end = times.last if parting == inf else ceil(max(parting / times.step, now)) - 2
        end = min(max(end, now), times.last)
        for stretch in stretches(Times(now, end, times.step), longest):
            samples = advance(state, fields[members[0]], stretch)
            for member in members:
                pieces[member].append(samples[1:] if pieces[member] else samples)
        if end < times.last:
            branches = defaultdict(list)
            for member in members:
                branches[fields[member].before(np.nextafter(parting, inf))].append(member)
            pending += [(state, end, branch) for branch in branches.values()]
    return [np.concatenate(piece) for piece in pieces]


def _parting_time(fields: list[Field]) -> float:
    """Return the time at which the first pulse starts that the fields do not all have."""
    terms = [set(field.terms) for field in fields]
    unshared = set.union(*terms) - set.intersection(*terms)
    return min((shape.start for shape, _ in unshared), default=inf)


def stretches(times: Times, longest: int) -> Iterator[Times]:
    """Cut times into stretches of at most `longest` intervals. Neighbours share a sample."""
    for first in range(times.first, times.last, longest):
        yield Times(first, min(first + longest, times.last), times.step)


def unshared_samples(field: Field, times: Times) -> float:
    """Return the samples that one of a pair of fields costs, if they part at the last pulse."""
    if field.is_kicks:  # several delays share the time before the last
        return times.size - min(shape.centre for shape, _ in field.terms) / times.step / 4
    parting = max((shape.start / times.step for shape, _ in field.terms), default=-inf)
    return times.size - max(0.0, parting - times.first) / 2


def driven_samples(field: Field, times: Times) -> float:
    """Return about how many samples have a finite field."""
    return min(times.size, sum(shape.stop - shape.start for shape, _ in field.terms) / times.step)


def steps_remembered(times: Times, dt: float, decay: float) -> float:
    """Return over how many steps the rounding errors of a state pile up.

    With no decay, a window or a complex frequency still forgets all but a part of the span.
    """
    return times.size * times.substeps(dt) / max(20, decay * times.step * times.size)


def within_steps(times: Times, dt: float, fractions: Floats) -> Floats:
    """Return the times at these `fractions` of every step: (samples − 1, substeps, *fractions)."""
    count = times.substeps(dt)
    steps = np.arange(times.first * count, times.last * count, dtype=float).reshape(-1, count)
    return np.asarray(np.add.outer(steps, fractions) * (times.step / count))


def error_weight(field: Field, times: Times) -> Floats:
    """Return how much an error counts at each time, from 1 down.

    A field that grows as exp(ηt) is only of use if its trace is then damped by exp(−2ηt) or more.
    """
    growth = max((shape.growth for shape, _ in field.terms), default=0.0)
    return np.exp(-2 * growth * np.maximum(times.values, 0.0))
