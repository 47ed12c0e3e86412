"""The irreducible points of a Γ-centred mesh, found piece by piece so that none has to be kept."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from nrf.core.arrays import Floats, Indices
from nrf.core.mesh import mesh_indices

_RUN, _RUNS_AT_ONCE = 64, 512  # of neighbouring points


def on_mesh(turns: Indices, shape: tuple[int, ...]) -> Floats:
    """Return how operations act on the indices of a mesh. Whole numbers mean that they keep it."""
    sizes = np.array(shape)
    return np.asarray(turns[:, : len(shape), : len(shape)].mT * sizes[:, None] / sizes)


@dataclass(frozen=True, eq=False)
class Zone:
    shape: tuple[int, ...]
    maps: Indices
    """A group of operations on the indices of the mesh."""
    time_reversal: bool = False
    gauge: int = 0
    """Moves k by a reciprocal vector and turns the orbitals' phases. Only the rounding changes."""

    @property
    def order(self) -> int:
        """About how many points each irreducible one stands for, leaving out time reversal."""
        return len(np.unique(self.maps, axis=0))

    @property
    def is_doubled(self) -> bool:
        """Whether time reversal relates points that no operation does."""
        inversion = (self.maps == -np.eye(len(self.shape))).all(axis=(1, 2)).any()
        return self.time_reversal and not inversion

    @property
    def runs(self) -> int:
        return -(-prod(self.shape) // _RUN)

    def _numbers(self, indices: Indices) -> Indices:
        return np.asarray(np.ravel_multi_index(tuple(indices), self.shape, mode="wrap"))

    def points(self, piece: int = 0, pieces: int = 1) -> Iterator[tuple[Floats, Floats]]:
        """Yield reduced k points, with the weights (2, k) of each and of its opposite.

        A point stands for its star if it comes first in it. Those crowd at the start of the mesh,
        so the pieces take runs of it in turn.
        """
        maps = np.unique(self.maps, axis=0)
        size = prod(self.shape)
        for start in range(piece, self.runs, pieces * _RUNS_AT_ONCE):
            runs = np.arange(start, min(start + pieces * _RUNS_AT_ONCE, self.runs), pieces)
            numbers = (runs[:, None] * _RUN + np.arange(_RUN)).ravel()
            numbers = numbers[numbers < size]
            indices = mesh_indices(self.shape, numbers).T
            for each in (*maps, *-maps) if self.is_doubled else maps:
                first = self._numbers(each @ indices) >= numbers
                numbers, indices = numbers[first], indices[:, first]
            star = len(maps) / sum(self._numbers(each @ indices) == numbers for each in maps)
            paired = sum(self._numbers(-each @ indices) == numbers for each in maps)
            weights = np.array([star, star * (paired == 0) * self.is_doubled]) / size
            yield indices.T / self.shape, weights
