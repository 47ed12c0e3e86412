"""The formula of reduced levels: a sum over systems that are known only once they are prepared."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from math import ceil, prod
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from nrf.core import limits
from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.closed import Closed, ReducedLevels
from nrf.core.formula import Formula, Query, Summation
from nrf.formulas.closed import stationary_levels
from nrf.formulas.summation import RecursionSum

_PIECE_SECONDS = 0.5
_MOST_PIECES = 1024
_STORED_BYTES = 2**28  # of all the pieces, each of which is as large as χ


def reduced_formula(
    levels_for: Callable[[Query], ReducedLevels], highest_order: int = limits.ORDER
) -> Formula:
    """Return the formula of a system that can say which levels serve a query."""
    return Formula(None, 0.0, highest_order, lambda query: ReducedSum(levels_for(query), query))


class ReducedSum(Summation):
    """Each piece is a box of the grid, for a group of the systems.

    Both follow from the sizes that are expected, so no piece depends on how many levels are found.
    """

    def __init__(self, reduced: ReducedLevels, query: Query) -> None:
        self.reduced = reduced
        self.query = query
        self.method = reduced.method
        typical = RecursionSum(stationary_levels(reduced, query), query)
        self.parts = typical.parts
        self.boxes = typical.boxes
        solving = reduced.systems * typical.seconds
        self.seconds = sum(reduced.preparations.values()) + solving
        room = _STORED_BYTES // (16 * len(self.parts) * prod(query.shape))
        wanted = min(ceil(solving / _PIECE_SECONDS), _MOST_PIECES, room)
        self.groups = max(1, min(wanted // len(self.boxes), reduced.systems))
        self.pieces = self.groups * len(self.boxes)
        self.systems: list[Closed] = []
        self._warnings: tuple[str, ...] = ()
        self._latest: tuple[Closed, RecursionSum] | None = None

    def prepare(self, folder: Path | None) -> Sequence[str]:
        if not self.systems:
            with nullcontext(folder) if folder else TemporaryDirectory() as place:
                self.systems, self._warnings = self.reduced.find(Path(place))
        return self._warnings

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_latest": None}

    def _sum_of(self, system: Closed) -> RecursionSum:
        """The latest is kept, so that the next box finds the states that it shares."""
        latest = self._latest
        if not latest or latest[0] is not system:
            stationary = stationary_levels(self.reduced, self.query, system)
            latest = self._latest = system, RecursionSum(stationary, self.query)
        return latest[1]

    def __call__(self, piece: int, threads: int = 1) -> Complexes:
        group, box = divmod(piece, len(self.boxes))
        total = np.zeros((len(self.parts), *self.query.shape), complex)
        for system in self.systems[group :: self.groups]:
            total += self._sum_of(system).within(self.boxes[box])
        return total

    def rounding(self, points: Indices) -> Floats:
        return np.asarray(sum(self._sum_of(system).rounding(points) for system in self.systems))
