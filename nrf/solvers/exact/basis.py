"""The states of a cluster with given charges and momentum, and its operators among them.

T_t moves a product state on by t cells, with the sign of the fermions that pass each other. An
orbit of p states, whose first is r, gives |r, k⟩ = Σ exp(ik·t) T_t|r⟩ / √p, unless that is zero.
H commutes with T, so ⟨r′, k|H|r, k⟩ = √p ⟨r′, k|H|r⟩.
"""

from collections import defaultdict
from collections.abc import Iterable
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from nrf.core.arrays import Complexes, Floats, Indices, adjoint, peak
from nrf.errors import SpecError
from nrf.models.many_body.hamiltonian import ROUNDING, Hamiltonian
from nrf.models.many_body.products import Product
from nrf.models.many_body.species import Matrix
from nrf.models.many_body.supercell import Supercell
from nrf.solvers.exact import basis_kernel
from nrf.solvers.exact.sparse import Hermitian, in_parts

Sums = dict[tuple[tuple[int, ...], int], dict[int, Matrix]]
"""By some sites and the mask of a Jordan–Wigner string, what multiplies each coupling there."""


class Operators(NamedTuple):
    """Several matrices on one CSR pattern, in which a column may be repeated."""

    pointers: Indices
    columns: NDArray[np.int32]
    values: Complexes  # (matrices, elements)

    @staticmethod
    def of(matrices: Complexes) -> "Operators":
        count, size, _ = matrices.shape
        columns = np.tile(np.arange(size, dtype=np.int32), size)
        return Operators(np.arange(size + 1) * size, columns, matrices.reshape(count, -1))

    def matrix(self, coefficients: Floats) -> "csr_array[np.complex128]":
        size, data = len(self.pointers) - 1, coefficients @ self.values
        return csr_array((data, self.columns.copy(), self.pointers.copy()), (size, size))


def sums_on(
    supercell: Supercell, hamiltonian: Hamiltonian, products: Iterable[Product] | None = None
) -> Sums:
    """Return the products of every cell, by default the Hamiltonian's own."""
    species, found = [*hamiltonian.species] * supercell.size, Sums()
    for each in hamiltonian.products if products is None else products:
        number = hamiltonian.couplings.index(each.coupling)
        for shift in supercell.cells:
            places = [supercell.place(site, shift, len(hamiltonian.species)) for site in each.sites]
            sites = sorted(set(places))
            matrix = each.dense([*map(sites.index, places)], [species[j] for j in sites])
            string = _string(each.fermion_places(places, species), sites)
            own = found.setdefault((tuple(sites), string), {})
            own[number] = own.get(number, 0.0) + matrix
    strongest = max((peak(m) for own in found.values() for m in own.values()), default=0.0)
    if any(peak(m - adjoint(m)) > 1e-10 * strongest for e in found.values() for m in e.values()):
        raise SpecError(
            "solver.cells: a term reaches round this cluster to its own site, and is then not "
            "Hermitian. Use more cells."
        )
    return found


def _string(fermions: list[int], sites: list[int]) -> int:
    """Return the mask of the other sites that have an odd number of the `fermions` after them."""
    mask = 0
    for place in fermions:
        mask ^= (1 << place) - 1
    return mask & ~sum(1 << site for site in sites)


class Basis:
    """The product states of some charges, in orbits. Without `translations`, each is its own."""

    def __init__(
        self,
        supercell: Supercell,
        hamiltonian: Hamiltonian,
        spin: int | None,
        translations: bool = True,
    ) -> None:
        orbitals, species = len(hamiltonian.species), [*hamiltonian.species] * supercell.size
        self.supercell, self.shifts = supercell, supercell.cells[: None if translations else 1]
        # One number for both charges, which adds as they do.
        self.charges = [each.charges @ [4096, spin is not None] for each in species]
        dimensions = np.array([each.dimension for each in species])
        half = int(np.searchsorted(np.cumprod(dimensions * 1.0), prod(dimensions * 1.0) ** 0.5)) + 1
        self.strides = np.zeros((len(species), 2), np.intp)
        totals = [np.zeros(1, np.intp), np.zeros(1, np.intp)]
        for site, charges in enumerate(self.charges):
            side = int(site >= half)
            self.strides[site, side] = len(totals[side])
            totals[side] = np.add.outer(charges, totals[side]).ravel()
        is_odd = [np.pad(each.is_odd, (0, dimensions.max() - each.dimension)) for each in species]
        self.digits = dimensions, self.strides, np.array(is_odd, np.intp)
        lows = np.argsort(totals[0], kind="stable")
        ranked, places = totals[0][lows], np.empty_like(lows)
        places[lows] = np.arange(len(lows)) - np.searchsorted(ranked, ranked)
        wanted = 4096 * supercell.particles(hamiltonian) + (spin or 0) - totals[1]
        firsts = np.searchsorted(ranked, wanted)
        self.ranks = places, np.r_[0, np.cumsum(np.searchsorted(ranked, wanted, "right") - firsts)]
        every = [(cell, orbital) for cell in supercell.cells for orbital in range(orbitals)]
        moves = np.array([[supercell.place(s, t, orbitals) for s in every] for t in self.shifts])
        self.found = np.full(self.ranks[1][-1], -1)
        self.orbits = basis_kernel.orbits(self.digits, self.ranks, lows, firsts, moves, self.found)

    def bonds(self, sums: Sums, coefficients: Floats) -> basis_kernel.Bonds:
        """Return the transitions of Σ_c coefficients[matrix, c]·V_c that keep the charges."""
        width = max((len(sites) for sites, _ in sums), default=1)
        sites_of, strides_of = np.zeros((2, len(sums), width), np.intp)
        lists = defaultdict[str, list[Matrix]](list)
        for number, ((sites, _), matrices) in enumerate(sums.items()):
            dimensions = self.digits[0][list(sites)]
            states = np.indices(tuple(dimensions)).reshape(len(sites), -1)
            charge = sum(self.charges[site][own] for site, own in zip(sites, states, strict=True))
            total = np.sum(
                [np.multiply.outer(m, coefficients[:, c]) for c, m in matrices.items()], 0
            )
            large = (np.abs(total) > ROUNDING * np.abs(total).max(axis=(0, 1))).any(axis=2)
            old, new = np.nonzero(large.T & np.equal.outer(charge, charge))
            sites_of[number, : len(sites)] = sites
            strides_of[number, : len(sites)] = states.shape[1] // np.cumprod(dimensions)
            lists["counts"].append(np.bincount(old, minlength=len(total)))
            lists["changes"].append((states[:, new] - states[:, old]).T @ self.strides[list(sites)])
            lists["amounts"].append(total[new, old].astype(complex))
        starts = np.cumsum([0, *map(len, lists["counts"])])
        transitions = np.cumsum(np.concatenate([[0], *lists["counts"]]))
        strings = np.array([string for _, string in sums], np.intp)
        changes, amounts = (np.concatenate(lists[name]) for name in ("changes", "amounts"))
        return sites_of, strides_of, strings, starts, transitions, changes, amounts


class Sector:
    """The states |r, k⟩ of one momentum."""

    def __init__(self, basis: Basis, momentum: int, threads: int = 1) -> None:
        self.basis, self.threads = basis, threads
        k = basis.supercell.momenta[momentum]
        characters = np.exp(-2j * np.pi * np.array(basis.shifts) @ k)
        self.phases = np.outer(characters, [1, -1]).ravel()
        even, odd = (
            sum(1 << int(t) for t in np.flatnonzero(np.abs(characters - sign) < 1e-9))
            for sign in (1, -1)
        )
        keeping, negating = basis.orbits[:, 2], basis.orbits[:, 3]
        is_state = ((keeping & ~negating & ~even) | (negating & ~odd)) == 0
        sizes = len(characters) // np.bitwise_count(keeping).astype(np.intp)
        self.in_sector = np.where(is_state, 64 * (np.cumsum(is_state) - 1) + sizes, -1)
        self.halves = np.ascontiguousarray(basis.orbits[is_state, :2])
        self.size = len(self.halves)

    def operators(self, sums: Sums, coefficients: Floats) -> Operators:
        """Return Σ_c coefficients[matrix, c]·V_c. Each must be Hermitian."""
        basis, pointers = self.basis, np.zeros(self.size + 1, np.intp)
        given = basis.digits, basis.ranks, basis.bonds(sums, coefficients), self.halves
        tables = *given, basis.found, self.in_sector, self.phases, pointers
        nothing = np.zeros(0, np.int32), np.zeros((0, 0), complex)
        in_parts(basis_kernel.rows, self.size, self.threads, *tables, *nothing)
        count = np.cumsum(pointers, out=pointers)[-1]
        columns, values = np.empty(count, np.int32), np.zeros((len(coefficients), count), complex)
        in_parts(basis_kernel.rows, self.size, self.threads, *tables, columns, values)
        return Operators(pointers, columns, values)

    def matrix(self, sums: Sums, coefficients: Floats) -> Hermitian:
        pointers, columns, (values,) = self.operators(sums, coefficients[None])
        return Hermitian.of(pointers, columns, values, self.threads)
