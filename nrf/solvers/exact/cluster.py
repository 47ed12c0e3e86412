"""A cluster with its choice of state, and what it will cost. Nothing large is made here."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from math import ceil, log, prod, sqrt
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Floats
from nrf.models.many_body.hamiltonian import Hamiltonian
from nrf.models.many_body.supercell import Supercell

DENSE = 300
"""The most states of a sector that is simply diagonalised."""
MOST_DIAGONALISED = 5000
"""Likewise, where every eigenstate is needed."""

_SEARCH, _POLISH = 90, 300  # Lanczos steps for a sector's lowest level, and for its state and gap
_PER_ELEMENT, _PER_STATE, _TO_BUILD = 1.8e-9, 1e-8, 2.5e-8  # seconds
_CACHED = 300_000  # states of a vector; beyond, the elements that a row needs are far away
_PER_PRODUCT = 8e-11  # of two complex numbers, in a product of matrices
_TO_DIAGONALISE = 8e-10  # over the cube of the states


class Reduction(NamedTuple):
    """Through which order, at which distance from the poles, and how well χ is to be kept."""

    order: int
    width: float
    cutoff: float
    components: tuple[int, ...]

    def accuracies(self) -> list[float]:
        """Return how well the states of first, second, … order have to lie in the space.

        The last of an odd order stands on both sides of one resolvent, so its error is squared.
        """
        return [self.cutoff] * (self.order // 2) + [1.5 * sqrt(self.cutoff)] * (self.order % 2)


@dataclass(frozen=True, eq=False)
class Cluster:
    hamiltonian: Hamiltonian
    supercell: Supercell
    twists: tuple[int, ...]
    sz: float | None = None
    momentum: int | None = None
    choice: Floats | None = None
    """The coefficients of what the state maximises among degenerate ones."""
    samples: int = 0
    seed: int = 0
    is_whole: bool = False
    """Whether the sectors of its starts are diagonalised, however large, and kept whole."""

    @property
    def sites(self) -> int:
        return self.supercell.size * len(self.hamiltonian.species)

    @property
    def weight(self) -> float:
        """Of the observables under one twist."""
        return 1 / (self.supercell.size * self.hamiltonian.measure * prod(self.twists))

    def twisted(self) -> list[Hamiltonian]:
        potentials = self.supercell.potentials(self.hamiltonian.vectors, self.twists)
        return [*map(self.hamiltonian.twisted, potentials)]

    def conserves(self, operator: str) -> bool:
        """Whether the sum of a spin operator commutes with H, and with what chooses the state."""
        h = self.hamiltonian
        choosing = [] if self.choice is None else list(compress(h.couplings, self.choice))
        return h.conserves(operator, choosing)

    @cached_property
    def counts(self) -> dict[int | None, int]:
        """The product states for each 2Sᶻ that is open, the nearest to zero first."""
        h, counts = self.hamiltonian, self.supercell.states_by_spin(self.hamiltonian)
        if not self.conserves("Sz"):
            return {None: sum(counts.values())}
        sz = h.sz if self.sz is None and not h.temperature else self.sz
        spins = sorted(counts, key=lambda s: (abs(s), -s))
        return {s: counts[s] for s in spins if sz is None or s == 2 * sz}

    @cached_property
    def is_isotropic(self) -> bool:
        """Then no level of a larger |Sᶻ| lies below all those of a smaller."""
        return self.conserves("Sz") and self.conserves("Sp")

    @property
    def states(self) -> float:
        """About those of the largest sector."""
        return max(1.0, max(self.counts.values()) / (1 if self.samples else self.supercell.size))

    @property
    def evolved(self) -> float:
        """About how many times those are evolved, under all twists."""
        total = sum(self.counts.values())
        share = (self.samples * total / self.states or total) if self.hamiltonian.temperature else 1
        return share * prod(self.twists)

    @cached_property
    def _row(self) -> Floats:
        """The mean number of elements in a row of each coupling's matrix."""
        h, found = self.hamiltonian, np.zeros(len(self.hamiltonian.couplings))
        for coupling, _, matrix, _ in h.sums:
            moving = np.count_nonzero(matrix) - np.count_nonzero(matrix.diagonal())
            found[h.couplings.index(coupling)] += moving / len(matrix)
        return found * self.supercell.size

    @property
    def elements(self) -> float:
        """Of H in the largest sector, with no field."""
        return self.states * (1 + float(self._row @ (self.hamiltonian.at_rest() != 0)))

    @property
    def _product_seconds(self) -> float:
        misses = 1 + 1.8 * max(0.0, 1 - _CACHED / self.states)
        return _PER_ELEMENT * self.elements * misses + _PER_STATE * self.states

    @property
    def _cubes(self) -> float:
        """The sum of the cubes of the sectors' sizes, under all twists."""
        cells = self.supercell.size
        return prod(self.twists) * cells * sum((n / cells) ** 3 for n in self.counts.values())

    def search_seconds(self) -> float:
        if self.hamiltonian.temperature and not self.samples:
            return _TO_DIAGONALISE * self._cubes
        counts = [*self.counts.values()]
        is_pruned = self.is_isotropic and not self.hamiltonian.temperature
        sectors = sum(counts[:2] if is_pruned else counts) / self.states
        each = _TO_BUILD * self.elements + _SEARCH * max(1, self.samples) * self._product_seconds
        sectors = sectors if self.momentum is None else sectors / self.supercell.size
        return prod(self.twists) * (sectors * each + _POLISH * self._product_seconds)

    @property
    def is_truncated(self) -> bool:
        """Whether a reduction may leave out any state. No orbit has more states than cells."""
        return self.states > DENSE / 2 and not (self.is_whole or self.hamiltonian.temperature)

    def _levels(self, reduction: Reduction) -> list[tuple[float, float, float]]:
        """Return about the seeds, the Lanczos steps and the new levels of each order."""
        sharpness = self.hamiltonian.scales().top / reduction.width
        found, seeds = [], float(len(reduction.components))
        # Fitted to Hubbard, Kitaev and J1–J2 clusters, and good to a factor of two for those.
        for depth, accuracy in enumerate(reduction.accuracies()):
            sharp = sharpness * log(1 / accuracy)
            levels = min((0.12 if depth else 0.27) * sharp * seeds**0.7, self.states)
            found.append((seeds, min(0.2 * sharp * sqrt(self.sites), self.states), levels))
            seeds = len(reduction.components) * levels / 4
        return found

    def levels(self, reduction: Reduction) -> float:
        """Return about how many remain."""
        if not self.is_truncated:
            return self.states
        return min(self.states, sum(levels for *_, levels in self._levels(reduction)))

    def reduction_seconds(self, reduction: Reduction) -> float:
        couplings = len(self.hamiltonian.couplings)
        rotating = 3 * _PER_PRODUCT * (2 + couplings)
        if self.hamiltonian.temperature:
            return rotating * self._cubes
        if self.is_whole:
            return (rotating + 2 * _TO_DIAGONALISE) * self.states**3 * prod(self.twists)
        each, levels = self._levels(reduction), self.levels(reduction)
        products = sum(2 * seeds * steps / min(seeds, 4) ** 0.5 for seeds, steps, _ in each)
        seconds = (products + couplings * levels / 2) * self._product_seconds
        seconds += _PER_PRODUCT * self.states * levels**2 * (5 + couplings / 2)
        return prod(self.twists) * (seconds + 2 * _TO_BUILD * self.elements)

    def memory(self, reduction: Reduction | None) -> float:
        """Return about the bytes that it needs."""
        every, couplings = self.states * (1 + float(self._row.sum())), len(self._row)
        vectors = 16 * self.states * ceil(self.evolved) * 2
        basis = 8.0 * max(self.counts.values()) + 60 * self.states
        if reduction is None:  # each coupling on one pattern, and the Krylov vectors of a step
            matrices = self.evolved / max(1, self.samples) if self.samples else prod(self.twists)
            return basis + vectors + every * (16 + 20 * couplings * matrices) + 400 * self.states
        levels = self.levels(reduction)
        sectors = self.evolved / self.states if self.hamiltonian.temperature else 1
        dense = 48 * couplings * levels**2 * max(sectors, prod(self.twists))
        return (
            basis
            + vectors
            + 20 * (every + 2 * self.elements)
            + (24 * levels + 1500) * self.states
            + dense
        )
