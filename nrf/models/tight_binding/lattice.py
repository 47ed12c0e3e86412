"""Free electrons on a lattice, coupled to a vector potential as H(k − A)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import factorial, prod
from typing import Any

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices, adjoint
from nrf.core.scales import Scales
from nrf.core.series import Power, Series, Truncation, linear, raised
from nrf.models.tight_binding.survey import Survey

MOST_BANDS = 128
MOST_ELEMENTS = 20_000_000
"""Of the Hamiltonian, over all cells."""

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


@dataclass(frozen=True)
class Filling:
    """The lowest `bands` are full; or, at a temperature above zero, the Fermi function holds."""

    bands: int = 0
    fermi_level: float = 0.0
    temperature: float = 0.0

    def __call__(self, energies: Floats) -> Floats:
        """Return the occupation of each band, given rising energies along the last axis."""
        if self.temperature:
            excess = np.tanh((energies - self.fermi_level) / (2 * self.temperature))
            return np.asarray((1 - excess) / 2)
        return np.asarray(np.indices(energies.shape)[-1] < self.bands, float)


@dataclass(frozen=True, eq=False)
class Lattice:
    """H_mn(k) = Σ_R ⟨m,0|H|n,R⟩ exp(i k·d), with the bond d = R + τ_n − τ_m.

    A field couples as H(A) = exp(iA·r) H exp(−iA·r). The position is r = i∂_k + ξ(k), where ξ is
    the same sum over `dipoles`; with none, H(A) = H(k − A). The observable is the current
    J = −∂H/∂A per cell volume, times `spin_factor`: the paper's Eqs. (S45) and (S46).
    """

    vectors: Floats  # (dimension, dimension), a lattice vector in each row
    centres: Floats  # (bands, dimension), the Cartesian τ
    cells: Indices  # (cells, dimension), R in lattice vectors; −R is there too
    hoppings: Complexes  # (cells, bands, bands), on-site terms included
    filling: Filling
    spin_factor: float = 1.0
    dipoles: Complexes | None = None  # (dimension, cells, bands, bands), ⟨m,0|r|n,R⟩ less τ

    @property
    def dimension(self) -> int:
        return len(self.vectors)

    @property
    def bands(self) -> int:
        return len(self.centres)

    @property
    def density(self) -> float:
        """What turns a mean over k into a value per volume."""
        return self.spin_factor / float(abs(np.linalg.det(self.vectors)))

    @cached_property
    def bonds(self) -> Floats:
        """d for each hopping, as (cells, bands, bands, dimension)."""
        between = self.centres[None, :] - self.centres[:, None]
        return np.asarray((self.cells @ self.vectors)[:, None, None] + between)

    def bond_length(self, degree: int) -> float:
        """Return the L for which the term of H beyond `degree` is (A·L)^degree of the linear one.

        That is, apart from its factorial. Each bond counts with the size of its hopping.
        """
        lengths = np.abs(self.bonds).max(axis=-1)
        linear = np.abs(self.hoppings) * lengths
        if not linear.any():
            return self._dipole_length
        longest = lengths[linear > 0].max()
        moment = np.average(np.minimum(lengths / longest, 1) ** degree, weights=linear)
        return float(longest * moment ** (1 / degree)) + self._dipole_length

    @cached_property
    def _dipole_length(self) -> float:
        if self.dipoles is None:
            return 0.0
        return 2 * float(np.linalg.norm(self.dipoles, axis=1).sum(axis=-1).max())

    @cached_property
    def by_bond(self) -> tuple[Complexes, Floats, Complexes]:
        """Return (H_0, d, T) such that H(k) = H_0 + Σ_b [T_b exp(i k·d_b) + h.c.]."""
        cell, m, n = np.nonzero(self.hoppings)
        vectors = self.bonds[cell, m, n]
        rounded = np.round(vectors / self.bond_length(2), 12) + 0.0
        both = np.concatenate([rounded, -rounded + 0.0, np.zeros_like(rounded[:1])])
        distinct, first, place = np.unique(both, axis=0, return_index=True, return_inverse=True)
        matrices = np.zeros((len(distinct), self.bands, self.bands), complex)
        np.add.at(matrices, (place.ravel()[: len(cell)], m, n), self.hoppings[cell, m, n])
        middle = len(distinct) // 2  # sorted, so zero lies between each d and its opposite
        return matrices[middle], vectors[first[middle + 1 :]], matrices[middle + 1 :]

    @property
    def extent(self) -> Indices:
        """How many cells the hoppings reach along each lattice vector."""
        return np.asarray(np.abs(self.cells).max(axis=0))

    def mesh_shape(self, nk: int | Sequence[int]) -> tuple[int, ...]:
        """Return the points along each vector. Where nothing hops, one is as good as many."""
        return tuple(np.where(self.extent > 0, nk, 1).tolist())

    def mesh(self, nk: int | Sequence[int]) -> Floats:
        """Return the Γ-centred mesh, as (points, dimension)."""
        shape = np.array(self.mesh_shape(nk))
        reduced = (np.indices(tuple(shape)).reshape(self.dimension, -1).T - shape // 2) / shape
        return np.asarray(2 * np.pi * reduced @ np.linalg.inv(self.vectors).T)

    def hamiltonian(self, k: Floats, along: Sequence[int] = ()) -> Complexes:
        """Return H(A) at A = 0, differentiated by the components `along` of A."""
        power = tuple(list(along).count(axis) for axis in range(self.dimension))
        if self.dipoles is None:  # no lower power is needed
            (term,) = self._taylor(k, self.hoppings, [power])
            return np.asarray(term * prod(map(factorial, power)))
        return self.expanded(k, Truncation(power)).derivative(power)

    def expanded(self, k: Floats, truncation: Truncation) -> Series:
        """Return H(A) = U H(k − A) U† as a series in the components of A, (k, bands, bands).

        The Wilson line U(A) carries the orbitals straight from k to k − A: with A scaled by s,
        dU/ds = U · iA·ξ(k − sA).
        """
        powers = truncation.powers
        h = Series(truncation, self._taylor(k, self.hoppings, powers))
        if self.dipoles is None:
            return h
        a_xi = np.zeros_like(h.coefficients)  # the coefficients of A·ξ(k − A)
        for axis, matrices in enumerate(self.dipoles):
            if holding := [number for number, power in enumerate(powers) if power[axis]]:
                lowered = [raised(powers[n], axis, -1) for n in holding]
                a_xi[holding] += self._taylor(k, matrices, lowered)
        line = Series.constant(truncation, np.broadcast_to(np.eye(self.bands), h.shape))
        for number, power in enumerate(powers[1:], 1):
            change = truncation.matmul(line.coefficients, a_xi, number)
            line.coefficients[number] = change * (1j / sum(power))
        return line @ h @ linear(adjoint, line)  # type: ignore[no-any-return]

    def _taylor(self, k: Floats, matrices: Complexes, powers: Sequence[Power]) -> Complexes:
        """Return the coefficients of Σ_R matrices·exp(i(k − A)·d), as (powers, k, bands, bands)."""
        waves = np.exp(1j * k @ (self.cells @ self.vectors).T)
        sites = np.exp(1j * k @ self.centres.T)
        found = np.empty((len(powers), len(k), self.bands, self.bands), complex)
        for target, power in zip(found, powers, strict=True):
            factor = (-1j) ** sum(power) / prod(map(factorial, power))
            weighted = matrices * np.prod(self.bonds ** np.array(power), axis=-1) * factor
            target[:] = (waves @ weighted.reshape(len(self.cells), -1)).reshape(target.shape)
        found *= sites.conj()[:, :, None] * sites[:, None, :]
        return found

    @cached_property
    def survey(self) -> Survey:
        return Survey(self)

    def scales(self, decay: float) -> Scales:
        bands = self.survey
        field = min(bands.gap / bands.coupling, 1 / self.bond_length(2))
        return Scales(bands.gap, bands.top, decay, field, gauge_field=True)


def summed_by_cell(cells: Indices, matrices: Complexes) -> tuple[Indices, Complexes]:
    """Return each cell and its opposite once, with the sum of its matrices (first axis).

    The cells come sorted, so that reversing them turns each R into −R.
    """
    both = np.concatenate([cells, -cells, np.zeros_like(cells[:1])])
    distinct, place = np.unique(both, axis=0, return_inverse=True)
    total = np.zeros((len(distinct), *matrices.shape[1:]), complex)
    np.add.at(total, place.ravel()[: len(cells)], matrices)
    return distinct, total


def spans_space(vectors: Any) -> bool:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return bool(lengths.all() and abs(np.linalg.det(vectors / lengths)) > 1e-6)
