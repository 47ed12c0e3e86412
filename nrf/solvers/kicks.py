"""Instant kicks, with free evolution between them, for any solver that can take both."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from itertools import pairwise
from math import floor
from typing import NamedTuple, TypeAlias, TypeVar

from nrf.core.arrays import Floats
from nrf.core.fields import Field, Shape, Times

State = TypeVar("State")

Areas: TypeAlias = tuple[tuple[int, float], ...]
"""The component and the area of each kick of one instant."""

NO_FIELD = Field(())


class Kick(NamedTuple):
    """An instant pulse of unit area."""

    component: int
    carrier: float
    """Unless it is zero, the kick drives only the transitions that rotate with its sign."""


class Instant(NamedTuple):
    """A moment at which some pulses of a field kick together."""

    pulses: tuple[int, ...]
    """Their places in the field."""
    delay: float
    """The time to the next instant, or from the last one to the first sample."""


class Wait(NamedTuple):
    """A delay, as whole samples and a rest."""

    samples: int
    rest: float

    @staticmethod
    def of(delay: float, step: float) -> "Wait":
        samples = floor(delay / step + 1e-9)
        rest = delay - samples * step
        return Wait(samples, rest if rest > 1e-9 * step else 0.0)


def instants(kicks: Sequence[Shape], times: Times) -> list[Instant]:
    """Return the instants of some kicks, in the order of time."""
    places = defaultdict(list)
    for place, shape in enumerate(kicks):
        places[shape.centre].append(place)
    moments = [*sorted(places), times.first * times.step]
    return [Instant(tuple(places[now]), following - now) for now, following in pairwise(moments)]


def evolve_kicked(
    fields: Sequence[Field],
    times: Times,
    initial: State,
    drift: Callable[[State, Times], Floats],
    kick: Callable[[State, Mapping[int, float]], None],
) -> list[Floats]:
    """Return the samples of fields of kicks, taking only once each beginning that several share.

    `drift` and `kick` are as for `evolve_sharing`.
    """
    schedules = [_schedule(field, times) for field in fields]
    found: dict[int, Floats] = {}

    def go_on(parent: State, members: list[int], depth: int) -> None:
        """Finish the fields `members`, whose first `depth` instants have all led to `parent`."""
        branches: dict[Areas, dict[Wait, list[int]]] = defaultdict(lambda: defaultdict(list))
        for member in members:
            if depth == len(schedules[member]):
                found[member] = drift(deepcopy(parent), times)
            else:
                areas, wait = schedules[member][depth]
                branches[areas][wait].append(member)
        for areas, by_wait in branches.items():
            state = deepcopy(parent)
            kick(state, dict(areas))
            waited = 0
            for wait in sorted(by_wait):
                if wait.samples > waited:
                    drift(state, Times(waited, wait.samples, times.step))
                    waited = wait.samples
                later = state
                if wait.rest:
                    later = deepcopy(state)
                    drift(later, Times(0, 1, wait.rest))
                go_on(later, by_wait[wait], depth + 1)

    go_on(initial, list(range(len(fields))), 0)
    return [found[member] for member in range(len(fields))]


def _schedule(field: Field, times: Times) -> list[tuple[Areas, Wait]]:
    """Return the kicks of each instant, with the wait after them."""
    areas = [(shape.component, area) for shape, area in field.terms]
    return [
        (tuple(areas[pulse] for pulse in instant.pulses), Wait.of(instant.delay, times.step))
        for instant in instants([shape for shape, _ in field.terms], times)
    ]
