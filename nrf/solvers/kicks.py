"""Instant kicks, with free evolution between them, for any solver that can take both."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from math import floor
from typing import NamedTuple, TypeVar

from nrf.core.arrays import Floats
from nrf.core.fields import Field, Shape, Times

State = TypeVar("State")
Area = TypeVar("Area")

NO_FIELD = Field(())


class Wait(NamedTuple):
    """A time, as whole steps and a rest."""

    steps: int
    rest: float

    @staticmethod
    def of(time: float, step: float) -> "Wait":
        steps = floor(time / step + 1e-9)
        return Wait(steps, rest if (rest := time - steps * step) > 1e-9 * step else 0.0)


def in_order(
    kicks: Iterable[tuple[Shape, Area]], times: Times
) -> list[tuple[tuple[tuple[Shape, Area], ...], float]]:
    """Return the kicks of each instant, with the time to the next or to the first sample."""
    at = defaultdict(list)
    for shape, area in kicks:
        at[shape.centre].append((Shape(shape.component, shape.omega), area))
    instants = sorted(at)
    ends = [*instants[1:], times.first * times.step][: len(instants)]
    return [(tuple(at[now]), end - now) for now, end in zip(instants, ends, strict=True)]


def evolve_kicked(
    fields: Sequence[Field],
    times: Times,
    initial: State,
    advance: Callable[[State, Field, Times], Floats],
    kick: Callable[[State, Mapping[int, float]], None],
) -> list[Floats]:
    """Return the samples of fields of kicks, taking only once each beginning that several share.

    `advance` and `kick` are as for `evolve_sharing`.
    """
    orders = [in_order(field.terms, times) for field in fields]
    found: dict[int, Floats] = {}

    def go_on(parent: State, members: list[int], depth: int) -> None:
        branches = defaultdict[tuple[tuple[Shape, float], ...], dict[Wait, list[int]]](
            lambda: defaultdict(list)
        )
        for member in members:
            if depth == len(orders[member]):
                found[member] = advance(deepcopy(parent), NO_FIELD, times)
            else:
                kicks, time = orders[member][depth]
                branches[kicks][Wait.of(time, times.step)].append(member)
        for kicks, waits in branches.items():
            state, done = deepcopy(parent), 0
            kick(state, {shape.component: area for shape, area in kicks})
            for wait in sorted(waits):
                if wait.steps > done:
                    advance(state, NO_FIELD, Times(done, done := wait.steps, times.step))
                later = deepcopy(state) if wait.rest else state
                if wait.rest:
                    advance(later, NO_FIELD, Times(0, 1, wait.rest))
                go_on(later, waits[wait], depth + 1)

    go_on(initial, list(range(len(fields))), 0)
    return [found[member] for member in range(len(fields))]
