"""χ̄ of free electrons at any order, from the density matrix in the basis of the bands.

For a subset S of the inputs, with z_S their summed and broadened frequency, and H_T the derivative
of H by the fields in T:

    z_S ρ_S − [H, ρ_S] = Σ_{∅≠T⊆S} [H_T, ρ_{S∖T}] + iΓ ρ⁰_S,      χ̄ = Σ_T Tr[J_T ρ_{all∖T}].

ρ⁰_S, the derivative of the instantaneous ground state, enters the `exact` convention only.
Up to third order these are the terms of the paper's Eqs. (S52), (S55) and (S57).

ρ_S is computed once for each distinct value of its own frequencies. The last step is turned round,
so that it needs only the distinct total frequencies, and the sum over k becomes a matrix product.
Operators have the shape (distinct values, bands, bands, k).
"""

from collections.abc import Sequence
from functools import cache
from itertools import product
from math import ceil, sqrt

import numpy as np
from scipy.linalg import eigh_tridiagonal

from nrf.core.arrays import Complexes, Floats, Indices, adjoint
from nrf.core.formula import Broadening, Component, Subset, splits
from nrf.core.progress import Progress
from nrf.models.tight_binding.lattice import Lattice

_POINTS_AT_ONCE = 2**18
_ELEMENTS_AT_ONCE = 2**20


def bands_chi(
    lattice: Lattice,
    k: Floats,
    components: Sequence[Component],
    omegas: Sequence[Floats],
    broadening: Broadening,
    progress: Progress,
) -> Complexes:
    """Return χ̄ per cell volume, averaged over `k`, at frequencies that broadcast together."""
    grids = np.broadcast_arrays(*omegas)
    chis = np.zeros((len(components), grids[0].size), complex)
    blocks = range(0, grids[0].size, _POINTS_AT_ONCE)
    for (chi, directions), first in product(zip(chis, components, strict=True), blocks):
        block = slice(first, first + _POINTS_AT_ONCE)
        points = _Points(np.stack([grid.flat[block] for grid in grids]), directions[1:])
        copies = max(points.most_distinct(), 64 if lattice.filling.temperature else 8)
        per_point = max(copies * lattice.bands**2, len(lattice.cells))
        stride = max(1, _ELEMENTS_AT_ONCE // per_point)
        tables: dict[Subset, Complexes] = {}
        for start in range(0, len(k), stride):
            some = k[start : start + stride]
            _Recursion(lattice, some, directions, points, broadening).add_traces(tables)
            progress(len(some) / len(k) * len(chi[block]) / chis.size)
        chi[block] = sum(points.at_points(subset, table) for subset, table in tables.items())
    chis *= lattice.density / len(k)
    return chis.reshape(-1, *grids[0].shape)


class _Points:
    """Points (ω1, …, ωn), with the distinct values that each subset of the frequencies takes."""

    def __init__(self, omegas: Floats, directions: Sequence[int]) -> None:
        self.omegas, self.order = omegas, len(omegas)
        self.inputs = tuple(range(self.order))
        self.distinct = cache(self._distinct)
        # Inputs of equal direction and frequencies are interchangeable. The last is kept apart,
        # since a window may shift it.
        self._twin = [
            next(
                j
                for j in (self.inputs if i < self.order - 1 else (i,))
                if directions[j] == directions[i] and np.array_equal(omegas[j], omegas[i])
            )
            for i in self.inputs
        ]
        total = omegas.sum(axis=0)
        rounded = np.round(total / (np.abs(omegas).max() or 1.0), 14)
        _, first, self.total_index = np.unique(rounded, return_index=True, return_inverse=True)
        self.totals = total[first]

    def canonical(self, subset: Subset) -> Subset:
        """Return the first subset that holds the same directions and frequencies."""
        twins = [self._twin[i] for i in subset]
        return tuple(
            i
            for i in self.inputs
            if self._twin[:i].count(self._twin[i]) < twins.count(self._twin[i])
        )

    def _distinct(self, subset: Subset) -> tuple[Indices, Indices]:
        """Return a point for each distinct value of the subset, and the value at each point."""
        if not subset:
            return np.zeros(1, np.intp), np.zeros(self.omegas.shape[1], np.intp)
        values, newest = np.unique(self.omegas[subset[-1]], return_inverse=True)
        labels = self.distinct(self.canonical(subset[:-1]))[1] * len(values) + newest
        _, first, index = np.unique(labels, return_index=True, return_inverse=True)
        return first, index

    def most_distinct(self) -> int:
        sizes = [len(self.distinct(self.canonical(rest))[0]) for _, rest in splits(self.inputs)]
        return max(len(self.totals), *sizes)

    def is_tabulated(self, subset: Subset) -> bool:
        """Whether to pair every total with every value of the subset, not point by point."""
        pairs = len(self.totals) * len(self.distinct(subset)[0])
        return pairs <= 16 * len(self.total_index)

    def at_points(self, subset: Subset, table: Complexes) -> Complexes:
        index = self.total_index, self.distinct(subset)[1]
        return table[index] if self.is_tabulated(subset) else table


def _product(a: Complexes, b: Complexes) -> Complexes:
    terms = [a[:, :, j, None] * b[:, None, j] for j in range(a.shape[1])]
    return sum(terms[1:], terms[0])


def _commutator(a: Complexes, b: Complexes) -> Complexes:
    return _product(a, b) - _product(b, a)


class _Recursion:
    """The density matrices of some k points."""

    def __init__(
        self,
        lattice: Lattice,
        k: Floats,
        directions: Sequence[int],
        points: _Points,
        broadening: Broadening,
    ) -> None:
        self.lattice, self.k, self.points, self.broadening = lattice, k, points, broadening
        self.observable, *self.directions = directions
        energies, self.states = np.linalg.eigh(lattice.hamiltonian(k))
        self.energies, self.filled = energies.T, lattice.filling(energies).T
        self.gaps = (self.energies[:, None] - self.energies[None, :])[None]  # ε_m − ε_n
        self.relaxation = 1j * broadening.damping if broadening.kind == "exact" else 0.0
        self._derivatives: dict[Subset, Complexes] = {}
        ground = np.asarray(np.eye(lattice.bands)[None, :, :, None] * self.filled, complex)
        self._rho: dict[Subset, Complexes] = {(): ground}
        self._equilibrium: dict[Subset, Complexes] = {(): ground}

    def derivative(self, subset: Subset, *more: int) -> Complexes:
        """Return H_T, differentiated by `more` field components as well."""
        along = tuple(sorted([*(self.directions[i] for i in subset), *more]))
        if along not in self._derivatives:
            matrix = self.lattice.hamiltonian(self.k, along)
            rotated = adjoint(self.states) @ matrix @ self.states
            self._derivatives[along] = np.ascontiguousarray(rotated.transpose(1, 2, 0))[None]
        return self._derivatives[along]

    def relaxation_term(self, subset: Subset) -> Complexes:
        """Return iΓρ⁰_S."""
        if not self.relaxation:
            return np.zeros_like(self.equilibrium(()))
        return self.relaxation * self.equilibrium(subset)

    def equilibrium(self, subset: Subset) -> Complexes:
        """Return ρ⁰_S, which depends only on the directions in S."""
        key = tuple(sorted(self.directions[i] for i in subset))
        if key not in self._equilibrium:
            find = self._thermal_state if self.lattice.filling.temperature else self._ground_state
            self._equilibrium[key] = find(subset)
        return self._equilibrium[key]

    def _thermal_state(self, subset: Subset) -> Complexes:
        """Return ρ⁰_S from the poles of the Fermi function, by G_S = G Σ_T H_T G_{S∖T}."""
        filling = self.lattice.filling
        levels = self.energies - filling.fermi_level
        poles, residues = _fermi_poles(float(np.abs(levels).max()), filling.temperature)
        bare = 1 / (poles[:, None, None, None] - levels[:, None])

        @cache
        def green(subset: Subset) -> Complexes:
            if not subset:
                return np.asarray(bare * np.eye(len(levels))[:, :, None])
            terms = [_product(self.derivative(t), green(rest)) for t, rest in splits(subset)]
            return np.asarray(bare * sum(terms))

        upper = np.tensordot(residues, green(subset), 1)[None]
        return np.asarray(upper + upper.conj().swapaxes(1, 2))

    def _ground_state(self, subset: Subset) -> Complexes:
        """Return ρ⁰_S: between filled and empty bands from [H, ρ⁰] = 0, elsewhere from ρ⁰² = ρ⁰."""
        pairs, rho0 = list(splits(subset)), self.equilibrium
        drive = sum(_commutator(self.derivative(part), rho0(rest)) for part, rest in pairs)
        square = sum(_product(rho0(part), rho0(rest)) for part, rest in pairs[:-1])
        sign = (1 - self.filled[:, None] - self.filled[None, :])[None]
        return np.where(sign, sign * square, -drive / np.where(sign, 1, self.gaps))

    def resolvent(self, omega: Floats, subset: Subset) -> Complexes:
        z = omega + 1j * self.broadening.width(subset, self.points.order)
        return np.asarray(1 / (z[:, None, None, None] - self.gaps))

    def rho(self, subset: Subset) -> Complexes:
        subset = self.points.canonical(subset)
        if subset not in self._rho:
            first, _ = self.points.distinct(subset)
            source = np.repeat(self.relaxation_term(subset), len(first), axis=0)
            for part, rest in splits(subset):
                _, index = self.points.distinct(self.points.canonical(rest))
                term = _commutator(self.derivative(part), self.rho(rest))
                source += term[index[first]] if rest else term
            omega = self.points.omegas[list(subset)][:, first].sum(axis=0)
            totals, place = np.unique(omega, return_inverse=True)
            source *= self.resolvent(totals, subset)[place]
            self._rho[subset] = source
        return self._rho[subset]

    def add_traces(self, tables: dict[Subset, Complexes]) -> None:
        """Add Σ_k Tr[W ρ_S] for each proper subset S, where W = J_T + [G, H_T] and T = all∖S.

        G is J with the resolvent of the last step moved onto it: Tr[J ρ_all] = Tr[G · source].
        """
        points = self.points
        current = -self.derivative((), self.observable)
        moved = current * self.resolvent(points.totals, points.inputs).swapaxes(1, 2)
        partners: dict[Subset, Complexes] = {}
        for part, rest in list(splits(points.inputs))[:-1]:
            partner = _commutator(moved, self.derivative(part))
            partner -= self.derivative(part, self.observable)
            subset = points.canonical(rest)
            partners[subset] = partners.get(subset, 0) + partner
        for subset, partner in partners.items():
            tables[subset] = tables.get(subset, 0) + self._traces(partner, self.rho(subset), subset)
        # Where S is empty, the commutator is cheaper on the side that has no frequency.
        source = _commutator(self.derivative(points.inputs), self.rho(()))
        source += self.relaxation_term(points.inputs)
        contact = np.vdot(self.rho(()), self.derivative(points.inputs, self.observable))
        tables[()] = tables.get((), 0) + self._traces(moved, source, ()) - contact

    def _traces(self, partner: Complexes, rho: Complexes, subset: Subset) -> Complexes:
        points = self.points
        left, right = partner.swapaxes(1, 2).reshape(len(partner), -1), rho.reshape(len(rho), -1)
        if points.is_tabulated(subset):
            return left @ right.T
        rows, columns = points.total_index, points.distinct(subset)[1]
        stride = max(1, _ELEMENTS_AT_ONCE // left.shape[1])
        return np.concatenate(
            [
                np.einsum("pe,pe->p", left[rows[j : j + stride]], right[columns[j : j + stride]])
                for j in range(0, len(rows), stride)
            ]
        )


def _fermi_poles(reach: float, temperature: float) -> tuple[Complexes, Floats]:
    """Return z and c such that f(ε) = 1/2 + 2 Re Σ c/(z − ε), for |ε| ≤ `reach` from the level.

    They are those of the continued fraction of tanh, whose length need grow only as √(ε/T).
    """
    heights, weights = _tanh_poles(8 * ceil(sqrt(reach / temperature) / 4) + 8)
    return np.asarray(1j * temperature * heights), temperature * weights


@cache
def _tanh_poles(count: int) -> tuple[Floats, Floats]:
    odd = 2.0 * np.arange(1, 2 * count) - 1
    values, vectors = eigh_tridiagonal(np.zeros(2 * count), 0.5 / np.sqrt(odd * (odd + 2)))
    heights = 1 / values[count:]
    return heights, (vectors[0, count:] * heights) ** 2 / 4
