"""The k mesh on which Wannier90 sampled a crystal, and the supercell with which its files repeat.

The files tell an element ⟨m,0|H|n,R⟩ only up to a vector of that supercell. It belongs to the image
of R that makes the bond R + τ_n − τ_m the shortest.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.mesh import mesh_indices
from nrf.models.tight_binding.lattice import spans_space, summed_by_cell

_EQUAL = 1e-5  # Å; bonds that differ by less share an element, as by default in Wannier90
_NEIGHBOURS = np.array(list(product((-1, 0, 1), repeat=3)))


class Shifts(NamedTuple):
    """Where the elements of a file belong. One that is shared has an entry for each cell."""

    cells: Indices  # (entries, 3)
    places: Indices  # the number of the element's cell in the file
    rows: Indices
    columns: Indices
    shares: Floats

    @classmethod
    def none(cls, cells: Indices, bands: int) -> Shifts:
        places, rows, columns = np.indices((len(cells), bands, bands)).reshape(3, -1)
        return cls(cells[places], places, rows, columns, np.ones(len(places)))

    def bonds(self, vectors: Floats, centres: Floats) -> Floats:
        return np.asarray(self.cells @ vectors + centres[self.columns] - centres[self.rows])

    def shared(self, elements: Complexes) -> Complexes:
        """Return each entry's part of elements[place, operator, m, n], as (entries, operators)."""
        return np.asarray(elements[self.places, :, self.rows, self.columns] * self.shares[:, None])

    def by_cell(self, values: Complexes) -> tuple[Indices, Complexes]:
        """Return the cells, and values[entry, operator] as (cells, operators, bands, bands)."""
        low = self.cells.min(axis=0)
        box = tuple(np.ptp(self.cells, axis=0) + 1)
        numbers = np.ravel_multi_index(tuple((self.cells - low).T), box)
        _, first, targets = np.unique(numbers, return_index=True, return_inverse=True)
        bands = self.rows.max() + 1
        matrices = np.zeros((len(first), bands, bands, values.shape[1]), complex)
        np.add.at(matrices, (targets, self.rows, self.columns), values)
        return summed_by_cell(self.cells[first], np.moveaxis(matrices, -1, 1))


@dataclass(frozen=True, eq=False)
class Mesh:
    """A Γ-centred mesh with `shape` points along the reciprocals of the lattice `vectors`."""

    shape: tuple[int, ...]
    vectors: Floats

    @cached_property
    def cells(self) -> Indices:
        """The cells of one supercell."""
        return mesh_indices(self.shape)

    @cached_property
    def supercell(self) -> Floats:
        return np.asarray(np.array(self.shape)[:, None] * self.vectors)

    @cached_property
    def compact_supercell(self) -> Floats:
        """The shortest vectors that span the supercell."""
        import spglib

        unit = float(np.linalg.norm(self.supercell, axis=1).min())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of how it will report its errors
            reduced = spglib.delaunay_reduce((self.supercell / unit).tolist())
        return np.asarray(np.asarray(reduced) * unit)

    def places(self, cells: Indices) -> Indices:
        """Return the number, among `self.cells`, of each cell's image in the supercell."""
        return np.asarray(np.ravel_multi_index(tuple(cells.T), self.shape, mode="wrap"))

    def folded(self, cells: Indices, elements: Complexes) -> Complexes:
        """Return the sum of the elements over the images of each cell of the supercell."""
        total = np.zeros((len(self.cells), *elements.shape[1:]), complex)
        np.add.at(total, self.places(cells), elements)
        return total

    def to_k(self, folded: Complexes) -> Complexes:
        """Return Σ_R exp(ik·R) folded[R] at each point of the mesh."""
        grid = folded.reshape(*self.shape, *folded.shape[1:])
        return np.fft.ifftn(grid, axes=(0, 1, 2), norm="forward").reshape(folded.shape)

    def to_cells(self, at_k: Complexes | Floats) -> Complexes:
        grid = at_k.reshape(*self.shape, *at_k.shape[1:])
        return np.fft.fftn(grid, axes=(0, 1, 2), norm="forward").reshape(at_k.shape)

    def _images(self, bonds: Floats) -> tuple[Floats, Floats, Floats]:
        """Return a short image of each bond, steps to 27 others, and their squared lengths."""
        basis = self.compact_supercell
        near = bonds - np.rint(bonds @ np.linalg.inv(basis)) @ basis
        steps = _NEIGHBOURS @ basis
        squares = np.sum(near**2, axis=-1)[..., None] + 2 * near @ steps.T
        return near, steps, np.maximum(squares + np.sum(steps**2, axis=1), 0)

    def shortest(self, bonds: Floats) -> Floats:
        """Return the shortest image of each bond."""
        near, steps, squares = self._images(bonds)
        return np.asarray(near + steps[squares.argmin(axis=-1)])

    def shifts(self, cells: Indices, centres: Floats, tie: float = _EQUAL) -> Shifts:
        """Return the images of the cells that make each bond the shortest, to within a `tie`."""
        between = centres[None, :] - centres[:, None]
        inverse = np.linalg.inv(self.vectors)
        parts = []
        for place, cell in enumerate(cells):
            near, steps, squares = self._images(cell @ self.vectors + between)
            lengths = np.sqrt(squares)
            is_shortest = lengths <= lengths.min(axis=-1, keepdims=True) + tie
            m, n, image = np.nonzero(is_shortest)
            targets = np.rint((near[m, n] + steps[image] - between[m, n]) @ inverse).astype(int)
            shares = 1 / is_shortest.sum(axis=-1)[m, n]
            parts.append((targets, np.full(len(m), place), m, n, shares))
        return Shifts(*map(np.concatenate, zip(*parts, strict=True)))


def mesh_of(cells: Indices, weights: Floats, vectors: Floats) -> Mesh | None:
    """Return the mesh whose Wigner–Seitz cell these cells fill with their weights, if any."""
    points = round(float(np.sum(1 / weights)))
    if not spans_space(vectors):
        return None
    divisors = [n for n in range(1, points + 1) if points % n == 0]
    for first, second in product(divisors, repeat=2):
        if points % (first * second):
            continue
        mesh = Mesh((first, second, points // (first * second)), vectors)
        if not np.allclose(np.bincount(mesh.places(cells), 1 / weights, points), 1):
            continue
        lengths = np.linalg.norm(cells @ vectors, axis=1)
        if np.allclose(np.linalg.norm(mesh.shortest(cells @ vectors), axis=1), lengths, atol=1e-3):
            return mesh
    return None
