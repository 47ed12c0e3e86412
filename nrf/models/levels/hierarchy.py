"""The hierarchical equations of motion (Tanimura and Kubo, doi:10.1143/JPSJ.58.101).

Each exponential c_k·exp(−ν_k t) of a bath's correlation function has a count n_k, and each set of
counts an auxiliary matrix. With c̄ the mirrored weight and s = max(|c|, |c̄|),

    dρ_n/dt = (L − Σ n_k ν_k) ρ_n − i Σ √((n_k + 1) s_k) [Q_k, ρ_{n+k}]
                                  − i Σ √(n_k / s_k) (c_k Q_k ρ_{n−k} − c̄_k ρ_{n−k} Q_k) .

The roots keep all matrices of a size (Shi et al., doi:10.1063/1.3077918). The hierarchy ends at
Σ price_k·n_k = depth. A weak thermal term has a higher price than the others, since its matrices
die away quickly and add little.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from math import ceil, log, sqrt
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nrf.core.arrays import peak
from nrf.models.levels.baths import Exponent, bose, pade_bose
from nrf.models.levels.superoperators import from_left, from_right
from nrf.models.levels.system import OpenSystem, Sparse
from nrf.models.levels.theories import Theory

_PRICES = ((0.01, 3), (0.1, 2))  # of a thermal term whose strength is below the first number
_MOST_GUESSED_TERMS = 6


class _Term(NamedTuple):
    contact: int
    exponent: Exponent
    price: int


def _strength(operator: Sparse, exponent: Exponent) -> float:
    """Return the variance of the energies that a term shakes, over the square of its rate."""
    return float(peak(operator.data) ** 2 * abs(exponent.weight) / abs(exponent.rate) ** 2)


@dataclass(frozen=True)
class Hierarchy(Theory):
    """The baths exactly, in the limit of a large depth and many thermal terms."""

    largest_triangle = 0
    cheaper = 'Use solver.kind = "redfield", or lower solver.depth or solver.terms'

    depth: int
    terms: int

    def in_its_basis(self, system: OpenSystem) -> OpenSystem:
        """The operators of an aggregate's baths are diagonal on its sites."""
        return system.among_eigenstates if system.excitations is None else system

    def _terms(self, system: OpenSystem) -> list[_Term]:
        found = []
        for number, (operator, bath) in enumerate(system.contacts):
            for exponent in bath.exponents(system.temperature, self.terms):
                strength = _strength(operator, exponent)
                prices = (price for below, price in _PRICES if strength < below)
                price = next(prices, 1) if exponent.is_thermal else 1
                found.append(_Term(number, exponent, min(price, self.depth)))
        return found

    def layers(self, system: OpenSystem) -> int:
        ways = [1] + [0] * self.depth  # to spend each total
        for term in self._terms(system):
            for total in range(term.price, self.depth + 1):
                ways[total] += ways[total - term.price]
        return sum(ways)

    def links(self, system: OpenSystem) -> float:
        operators = [system.contacts[term.contact].operator for term in self._terms(system)]
        per_row = np.mean([np.diff(each.indptr) for each in operators], axis=0)
        to_a_neighbour = 2.0 * (per_row @ system.is_kept).sum()
        neighbours = 2 * len(operators) * self.depth / (len(operators) + self.depth)
        return float(self.layers(system) * (super().links(system) + neighbours * to_a_neighbour))

    def spread(self, system: OpenSystem) -> float:
        terms = self._terms(system)
        damping = max(abs(each.exponent.rate) * (self.depth // each.price) for each in terms)
        largest = max(peak(operator.data) for operator, _ in system.contacts)
        shaking = largest * sqrt(self.depth * max(abs(each.exponent.weight) for each in terms))
        return super().spread(system) + damping / 2 + 4 * shaking

    def generator(self, system: OpenSystem) -> Sparse:
        terms = self._terms(system)
        counts = _counts([term.price for term in terms], self.depth)
        places = {each: place for place, each in enumerate(counts)}
        table = np.array(counts)
        damping = table @ np.array([term.exponent.rate for term in terms], complex)
        parts = [
            sparse.kron(sparse.eye_array(len(counts)), super().generator(system), format="coo"),
            sparse.diags_array(-np.repeat(damping, len(system.elements)), format="coo"),
        ]
        sides = [(from_left(system, q), from_right(system, q)) for q, _ in system.contacts]
        for k, (contact, exponent, _) in enumerate(terms):
            left, right = sides[contact]
            upper = np.flatnonzero(table[:, k])
            one_less = table[upper] - np.eye(len(terms), dtype=int)[k]
            lower = [places[tuple(each)] for each in one_less.tolist()]
            roots = np.sqrt(table[upper, k])
            raising = sparse.coo_array((roots, (upper, lower)), shape=(len(counts),) * 2)
            scale = sqrt(max(abs(exponent.weight), abs(exponent.mirrored)))
            from_above = -1j * scale * (left - right)
            from_below = -1j / scale * (exponent.weight * left - exponent.mirrored * right)
            parts.append(sparse.kron(raising.T, from_above, format="coo"))
            parts.append(sparse.kron(raising, from_below, format="coo"))
        return _added(parts)


def _counts(prices: Sequence[int], depth: int) -> list[tuple[int, ...]]:
    """Return every set of counts within a depth, beginning with that of ρ itself."""
    found: list[tuple[tuple[int, ...], int]] = [((), depth)]
    for price in prices:
        found = [
            ((*counts, n), left - n * price)
            for counts, left in found
            for n in range(left // price + 1)
        ]
    return [counts for counts, _ in found]


def _added(parts: Sequence[Sparse]) -> Sparse:
    values = np.concatenate([each.data for each in parts])
    rows = np.concatenate([each.row for each in parts])
    columns = np.concatenate([each.col for each in parts])
    return sparse.csr_array((values, (rows, columns)), shape=parts[0].shape)


def guessed_depth(system: OpenSystem, error: float) -> int:
    """Return a first guess. Slow, strong baths need more, up to the limit of static disorder."""
    strength = max(
        _strength(operator, bath.exponents(system.temperature, 0)[0])
        for operator, bath in system.contacts
    )
    return max(2, ceil(log(1 / error) * (0.3 + 0.4 * min(sqrt(strength), 4.0))))


def guessed_terms(system: OpenSystem, error: float) -> int:
    """Return a first guess: as many as give Bose's function at the energies that a bath takes."""
    frequencies = np.abs(np.subtract.outer(system.energies, system.energies))
    highest = 0.0
    for operator, bath in system.among_eigenstates.contacts:
        taken = np.abs(operator.toarray()) > 0.3 * peak(operator.data)
        highest = max(highest, frequencies[taken].max(), bath.cutoff or bath.damping or 0.0)
    x = highest / system.temperature

    def suffices(terms: int) -> bool:
        missed = abs(pade_bose(x, terms) - bose(x)) / (bose(x) + 0.5)
        return bool(missed <= 10 * error or terms == _MOST_GUESSED_TERMS)

    return next(filter(suffices, count()))
