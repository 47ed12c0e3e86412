"""A periodic ring of a chain, in its sector of no charge and of one crystal momentum.

A product state is the number Σ s_j dʲ. T moves it on by one cell, with the sign of the fermions
that pass all the others. The basis is |r, K⟩ = Σ_n e^{−iKn} Tⁿ|r⟩ / √period, with n below the
period, where r is the lowest number among its translates.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.models.many_body.chain import Chain, Matrix

Sparse: TypeAlias = "csr_array[np.complex128]"


class Operators(NamedTuple):
    """What multiplies each coupling in H, as CSR matrices on one shared pattern."""

    pointers: Indices
    columns: NDArray[np.int32]
    values: Complexes  # (couplings, elements)

    def matrix(self, coefficients: Floats) -> Sparse:
        size = len(self.pointers) - 1
        return csr_array((coefficients @ self.values, self.columns, self.pointers), (size, size))


class Ring:
    def __init__(self, chain: Chain, sites: int) -> None:
        self.chain, self.sites, self.cells = chain, sites, sites // chain.cell
        self.states = self._neutral_states()
        # Neutral states all have as many fermions.
        self.fermions = sum(chain.fermions[self.digit(self.states[:1], j)][0] for j in range(sites))
        # T^shift |state⟩ = sign·|lowest⟩, and T^period |state⟩ = closing·|state⟩.
        self.shift, self.period = np.zeros((2, len(self.states)), np.int8)
        self.sign, self.closing, sign = np.ones((3, len(self.states)), np.int8)
        moved, lowest = self.states, self.states.copy()
        passing = (1 - 2 * (chain.fermions * (self.fermions - 1) % 2)).astype(np.int8)
        for n in range(1, self.cells + 1):
            for _ in range(chain.cell):
                last, rest = np.divmod(moved, chain.dimension ** (sites - 1))
                moved, sign = rest * chain.dimension + last, sign * passing[last]
            lower, home = moved < lowest, (moved == self.states) & (self.period == 0)
            lowest[lower], self.shift[lower], self.sign[lower] = moved[lower], n, sign[lower]
            self.period[home], self.closing[home] = n, sign[home]
        self.lowest = np.searchsorted(self.states, lowest)  # as a place in `states`

    def digit(self, states: Indices, site: int) -> Indices:
        return np.asarray(states // self.chain.dimension**site % self.chain.dimension)

    def _neutral_states(self) -> Indices:
        """Return the sorted states of no charge, by joining halves of opposite charge."""
        d, sizes = self.chain.dimension, (self.sites // 2, self.sites - self.sites // 2)
        low, high = (
            np.sum([self.chain.charges[self.digit(np.arange(d**n), j)] for j in range(n)], axis=0)
            for n in sizes
        )
        partners = (np.flatnonzero((low == -charge).all(axis=1)) for charge in high)
        return np.concatenate([upper * len(low) + lower for upper, lower in enumerate(partners)])

    def basis(self, momentum: int) -> Indices:
        """Return the places in `states` of the r that make a state of K = 2π·momentum/cells."""
        half_turns = 2 * momentum * self.period.astype(int) + self.cells * (self.closing < 0)
        first = self.lowest == np.arange(len(self.states))
        return np.flatnonzero(first & (half_turns % (2 * self.cells) == 0))

    def _projection(self, momentum: int, basis: Indices) -> tuple[Indices, Complexes]:
        """Return for each product state |s⟩ the place of its |r, K⟩ or else −1, and ⟨r, K|s⟩."""
        places = np.full(len(self.states), -1)
        places[basis] = np.arange(len(basis))
        places = places[self.lowest]
        phases = self.sign * np.exp(-2j * np.pi * momentum / self.cells * self.shift)
        return places, np.where(places >= 0, phases / np.sqrt(self.period.astype(float)), 0)

    def operators(self, momentum: int) -> Operators:
        """Return the terms of H in one momentum sector.

        H commutes with T, so ⟨r′, K|H|r, K⟩ = √(period of r) · ⟨r′, K|H|r⟩.
        """
        basis = self.basis(momentum)
        places, overlaps = self._projection(momentum, basis)
        size, roots = len(basis), np.sqrt(self.period[basis].astype(float))
        sums = [csr_array((size, size), dtype=complex) for _ in self.chain.couplings]
        for site in range(self.sites):
            for number, pair in enumerate(self._pair_operators(site)):
                columns, reached, h = self._elements(pair, site, basis)
                h, rows = h * overlaps[reached] * roots[columns], places[reached]
                inside = rows >= 0
                term = csr_array((h[inside], (rows[inside], columns[inside])), (size, size))
                sums[number] = sums[number] + term
        return _on_one_pattern(sums)

    def _pair_operators(self, site: int) -> Complexes:
        """A fermion that hops across the closing bond passes all the others."""
        pairs = self.chain.pair_operators(site)
        if site < self.sites - 1:
            return pairs
        on_last = np.repeat(self.chain.fermions, self.chain.dimension)
        return np.where((on_last[:, None] - on_last) * (self.fermions - 1) % 2, -pairs, pairs)

    def _elements(
        self, pair: Matrix, site: int, basis: Indices
    ) -> tuple[Indices, Indices, Complexes]:
        """Return each nonzero ⟨s|pair|r⟩: r's place in `basis`, s's in `states`, and its value."""
        d, following, states = self.chain.dimension, (site + 1) % self.sites, self.states[basis]
        old = self.digit(states, site) * d + self.digit(states, following)
        sources, new = np.nonzero((pair != 0).T[old])
        old = old[sources]
        moves = (new // d - old // d) * d**site + (new % d - old % d) * d**following
        return sources, np.searchsorted(self.states, states[sources] + moves), pair[new, old]

    def mean(self, operator: Matrix, momentum: int, vector: Complexes) -> list[float]:
        """Return ⟨operator⟩ on an even and on an odd site, for a state of one momentum."""
        places, overlaps = self._projection(momentum, self.basis(momentum))
        psi = vector[places] * overlaps.conj()
        pair, everything = np.kron(operator, np.eye(len(operator))), np.arange(len(psi))
        means = []
        for site in (0, 1):
            sources, reached, h = self._elements(pair, site, everything)
            means.append(float(np.vdot(psi[reached], h * psi[sources]).real))
        return means


def _on_one_pattern(matrices: list[Sparse]) -> Operators:
    size = matrices[0].shape[0]
    keys = []
    for matrix in matrices:
        matrix.sum_duplicates()
        keys.append(np.repeat(np.arange(size) * size, np.diff(matrix.indptr)) + matrix.indices)
    pattern = np.sort(np.concatenate(keys), kind="stable")
    pattern = pattern[np.diff(pattern, prepend=-1) > 0]
    values = np.zeros((len(matrices), len(pattern)), complex)
    for row, key, matrix in zip(values, keys, matrices, strict=True):
        row[np.searchsorted(pattern, key)] = matrix.data
    pointers = np.searchsorted(pattern, np.arange(size + 1) * size)
    return Operators(pointers, (pattern % size).astype(np.int32), values)
