"""Between cells and k points: M(k) = Σ_R M(R) exp(ik·R), on a mesh that holds Γ."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Indices
from nrf.core.mesh import reduced_mesh


@dataclass(frozen=True, eq=False)
class Mesh:
    """A periodic crystal of `shape` cells. Cells that lie beyond it wrap round."""

    shape: tuple[int, ...]
    cells: Indices

    @property
    def points(self) -> int:
        return prod(self.shape)

    @cached_property
    def places(self) -> Indices:
        """Of each cell, among those of the crystal."""
        return np.asarray(np.ravel_multi_index(tuple(self.cells.T), self.shape, mode="wrap"))

    @cached_property
    def _passes(self) -> list[tuple[int, tuple[slice, ...]]]:
        """The FFTs along each axis, which pass over the lines that lead to no cell."""
        parts = [
            [slice(reach + 1), slice(n - reach, n)] if 0 < 3 * reach < n else [slice(None)]
            for n, reach in zip(self.shape, np.abs(self.cells).max(axis=0).tolist(), strict=True)
        ]
        axes = [axis for axis, n in enumerate(self.shape) if n > 1]
        return [(axis, lines) for axis in axes for lines in product(*parts[:axis])]

    def transform(self, values: Complexes, to_k: bool) -> Complexes:
        """Transform a contiguous array[…, point] in place. Only the `places` count as cells."""
        grid = values.reshape(-1, *self.shape)
        for axis, lines in self._passes[:: -1 if to_k else 1]:
            part = grid[:, *lines]
            (np.fft.ifft if to_k else np.fft.fft)(part, axis=axis + 1, norm="forward", out=part)
        return values

    def to_k(self, matrices: NDArray[Any]) -> Complexes:
        """Return M[k, m, n] for M[cell, m, n]."""
        whole = np.zeros((*matrices.shape[1:], self.points), complex)
        np.add.at(whole.transpose(2, 0, 1), self.places, matrices)
        return self.transform(whole, to_k=True).transpose(2, 0, 1).copy()

    def to_cells(self, matrices: Complexes) -> Complexes:
        whole = self.transform(matrices.transpose(1, 2, 0).copy(), to_k=False)
        return whole[..., self.places].transpose(2, 0, 1).copy()

    def waves(self) -> Complexes:
        """Return exp(ik·R), as (cells, k)."""
        k = reduced_mesh(self.shape)
        return np.asarray(np.exp(2j * np.pi * (self.cells @ k.T % 1)))
