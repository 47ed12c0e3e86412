"""The energy of a product state on a magnetic cell, as a polynomial in the moments of its sites.

A moment is the mean of one of the Hermitian operators that the terms use on a site. Sites that the
magnetic cell identifies are in one state, but stay different spins: the lattice is infinite.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import permutations, product
from math import prod
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices, adjoint
from nrf.core.series import Array
from nrf.models.many_body.hamiltonian import ROUNDING, Hamiltonian
from nrf.models.many_body.products import Product, Site
from nrf.models.many_body.species import Matrix
from nrf.models.many_body.supercell import Supercell


class _Monomials(NamedTuple):
    """Those of one degree: coupling · strength · Π moments."""

    coupling: Indices
    strength: Floats
    moments: Indices  # (monomials, degree)
    cells: Indices  # (monomials, degree, dimension)

    def without(self, values: Array, *places: int) -> Array:
        """Return each strength times all its moments but those at some places."""
        return self.strength * np.delete(values[self.moments], places, axis=1).prod(axis=1)


class Energy:
    """States are [site, level] and moments [site, operator], both padded with zeros."""

    def __init__(self, h: Hamiltonian, supercell: Supercell) -> None:
        self.h = h
        self.supercell = supercell
        self.species = [*h.species] * supercell.size
        self.levels = max(each.dimension for each in h.species)
        bases = _bases(h)
        padded = np.zeros((len(bases), max(map(len, bases)), self.levels, self.levels), complex)
        for own, basis, species in zip(padded, bases, h.species, strict=True):
            own[: len(basis), : species.dimension, : species.dimension] = basis
        self.operators: Complexes = np.tile(padded, (supercell.size, 1, 1, 1))
        """[site, operator, m, n]"""
        self._monomials = self._on_cell(_polynomial(h, bases))

    def _on_cell(self, polynomial: "_Polynomial") -> list[_Monomials]:
        orbitals, width = len(self.h.species), self.operators.shape[1]
        by_degree = defaultdict(list)
        for ((coupling, sites, numbers), strength), shift in product(
            polynomial.items(), self.supercell.cells
        ):
            places = [self.supercell.place(site, shift, orbitals) for site in sites]
            moments = np.multiply(places, width) + numbers
            by_degree[len(sites)].append((coupling, strength, moments, [c for c, _ in sites]))
        return [_Monomials(*map(np.array, zip(*rows, strict=True))) for rows in by_degree.values()]

    def moments(self, states: Complexes) -> Floats:
        """Return them for normalised states."""
        return np.asarray(np.einsum("sm,samn,sn->sa", states.conj(), self.operators, states).real)

    def by_coupling(self, moments: Array) -> Array:
        """Return what multiplies each coupling in the energy of the cell."""
        found = np.zeros(len(self.h.couplings), moments.dtype)
        for each in self._monomials:
            np.add.at(found, each.coupling, each.without(moments.ravel()))
        return found

    def fields(self, moments: Array, coefficients: Array) -> Array:
        """Return the derivative of the energy by each moment, given the value of each coupling."""
        found = np.zeros(moments.size, moments.dtype)
        for each in self._monomials:
            for place, own in enumerate(each.moments.T):
                slopes = coefficients[each.coupling] * each.without(moments.ravel(), place)
                np.add.at(found, own, slopes)
        return found.reshape(moments.shape)

    def curvature(self, moments: Floats, coefficients: Floats, q: Floats) -> Complexes:
        """Return the second derivatives for a wave of the moments, with q in reciprocal vectors."""
        found = np.zeros((moments.size,) * 2, complex)
        for each in self._monomials:
            for j, k in permutations(range(each.moments.shape[1]), 2):
                waves = np.exp(2j * np.pi * (each.cells[:, k] - each.cells[:, j]) @ q)
                values = coefficients[each.coupling] * each.without(moments.ravel(), j, k) * waves
                np.add.at(found, (each.moments[:, j], each.moments[:, k]), values)
        return found

    def twist(self, moments: Floats, coefficients: Floats, change: Floats) -> Floats:
        """Return the slope of the energy if a `change` of the moments grows along each vector."""
        found = np.zeros(len(self.h.vectors))
        for each in self._monomials:
            for place, own in enumerate(each.moments.T):
                slopes = coefficients[each.coupling] * each.without(moments.ravel(), place)
                found += slopes * change.ravel()[own] @ each.cells[:, place]
        return found

    @property
    def coupled_axes(self) -> Indices:
        """1 for each lattice vector along which H joins the cells."""
        static = (each for each in self.h.products if each.coupling.is_static)
        steps = [np.subtract(cell, each.sites[0][0]) for each in static for cell, _ in each.sites]
        return np.asarray(np.any(steps, axis=0), np.intp)


_Polynomial = dict[tuple[int, tuple[Site, ...], tuple[int, ...]], float]
"""The strength by the number of a coupling, some sites, and the number of an operator on each."""


def _by_site(term: Product) -> dict[Site, Matrix]:
    """Return the factors of a product, with those on one site multiplied."""
    found: dict[Site, Matrix] = {}
    for site, matrix in zip(term.sites, term.matrices, strict=True):
        found[site] = found[site] @ matrix if site in found else matrix
    return dict(sorted(found.items()))


def _hermitian_parts(h: Hamiltonian) -> Iterator[tuple[int, Matrix]]:
    for term in h.products:
        for (_, orbital), matrix in _by_site(term).items():
            size = np.linalg.norm(matrix) or 1.0
            yield orbital, (matrix + adjoint(matrix)) / size
            yield orbital, 1j * (matrix - adjoint(matrix)) / size


def _bases(h: Hamiltonian) -> list[Complexes]:
    """Return for each orbital orthonormal Hermitian operators that span all its factors."""
    bases: list[list[Matrix]] = [[] for _ in h.species]
    for orbital, matrix in _hermitian_parts(h):
        new = matrix - sum(np.vdot(known, matrix) * known for known in bases[orbital])
        if np.linalg.norm(new) > 1e-8:
            bases[orbital].append(new / np.linalg.norm(new))
    pairs = zip(bases, h.species, strict=True)
    return [np.reshape(basis, (-1, own.dimension, own.dimension)) for basis, own in pairs]


def _polynomial(h: Hamiltonian, bases: list[Complexes]) -> _Polynomial:
    """The sum of the terms is Hermitian, so the imaginary parts cancel."""
    found: _Polynomial = defaultdict(float)
    for term in h.products:
        factors = _by_site(term)
        shares = [np.tensordot(bases[o].conj(), matrix, 2) for (_, o), matrix in factors.items()]
        large = [np.flatnonzero(np.abs(x) > ROUNDING * np.linalg.norm(x)).tolist() for x in shares]
        for numbers in product(*large):
            strength = term.strength * prod(x[n] for x, n in zip(shares, numbers, strict=True))
            found[h.couplings.index(term.coupling), tuple(factors), numbers] += strength.real
    return {key: strength for key, strength in found.items() if strength}
