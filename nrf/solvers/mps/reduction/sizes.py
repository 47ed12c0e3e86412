"""How far an infinite chain is reduced: the first guess, the settings, and what they cost."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from math import ceil, log, log2
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.closed import Along
from nrf.core.setting import GeometricSeries, Setting, Trial, WeightedSum
from nrf.solvers.mps.chain import Chain

HIGHEST_ORDER = 2
LEAST_BASIS = 4
ENDING_ROUNDS = 6
"""What the levels cost after the last round, in rounds."""


class _BeyondTheBasis(Trial):
    """Half the basis, the spec itself, and a finer value of another key.

    Any change truncates the basis anew, and so moves χ by up to the error of the basis. That has a
    share of its own, of at least half its last change. So only the rest of the move counts here.
    """

    def errors(self, chis: Sequence[Complexes]) -> Floats:
        of_half, own, finer = chis
        move = np.abs(finer - own)
        beyond = max(peak(move) - peak(own - of_half) / 2, 0.0)
        return np.asarray(move * beyond / (peak(move) or 1.0))


class Reduction(NamedTuple):
    """The keys of a reduction, with the components of the field by their numbers."""

    bond_dim: int
    basis: int
    reach: int
    width: float
    components: tuple[int, ...]

    def settings(self) -> Iterator[Setting]:
        """Yield the three keys that limit its accuracy.

        The error falls only as a low power of the basis, so its series is followed from below.
        That of the ground state falls steeply, and only a larger one tells it.
        """
        basis = Setting.resolution("solver.reduce_basis", 2 * self.basis)
        others = [
            Setting.resolution("solver.reduce_reach", self.reach + ceil(self.reach / 2)),
            Setting.resolution("solver.bond_dim", 2 * self.bond_dim),
        ]
        if self.basis < 4 * LEAST_BASIS:
            yield replace(basis, trial=WeightedSum.against({basis.key: 2 * self.basis}, 0.5))
            yield from others
            return
        quarter, half = ({basis.key: self.basis // part} for part in (4, 2))
        yield replace(basis, trial=GeometricSeries([quarter, half, {}]))
        for setting in others:
            yield replace(setting, trial=_BeyondTheBasis([half, *setting.variations]))

    def levels(self, chain: Chain) -> int:
        """Return about how many are kept."""
        return ceil(len(self.components) * (20 + 3 * chain.top / self.width))

    def ground_seconds(self, chain: Chain) -> float:
        """Return about what the search for the ground state takes on one core."""
        rows = self.bond_dim * max(chain.dimensions)
        return float(1.0 + 3e-7 * rows**3 / 6**chain.charge_count)

    def seconds(self, chain: Chain) -> float:
        """Return about what the rounds and the levels take on one core.

        It is fitted to bases of 32 to 2,048 states, and is good to a factor of three.
        """
        states = max(chain.dimensions)
        left = self.basis + self.bond_dim
        size = len(self.components) * states * self.bond_dim * left * (left + self.bond_dim)
        products = 6e-7 * size * (1 if chain.is_real else 3) / 7.5**chain.charge_count
        calls = 0.04 * 3**chain.charge_count
        terms = max(1.0, states / 4)
        each = (products + calls) * terms * chain.length / 2
        return float((self.reach + ENDING_ROUNDS) * each)

    def memory(self, chain: Chain) -> float:
        """Return about how many bytes the vectors and the tensors of the basis take."""
        left = self.basis + self.bond_dim
        vectors = 600 * len(self.components) + 12 * self.levels(chain)
        numbers = sum(chain.dimensions) * left * (vectors * self.bond_dim + 30 * left)
        return float(16 * numbers / 4**chain.charge_count)


def derivatives(chain: Chain, components: Sequence[int]) -> list[Along]:
    """Return those of H that are the operators of the levels, in their order."""
    h = chain.hamiltonian
    counts = range(1, 2 if h.is_linear else HIGHEST_ORDER + 2)
    every = (along for n in counts for along in combinations_with_replacement(components, n))
    return [along for along in every if sum(a >= h.fields for a in along) <= 1]


def first_basis(chain: Chain, states: int, order: int, tolerance: float) -> int:
    """Return a power of two, for so many states on a site. Each charge makes a state cheaper."""
    least = 16 * states
    # The response of a current is a small difference of large terms.
    usual = least * 1.5**chain.charge_count * (1 if chain.hamiltonian.is_linear else 4)
    # At first order the error goes as the lost weight, and at second as its root.
    finer = min((0.01 / tolerance) ** 0.3, 4.0) / (4 if order == 1 else 1)
    return int(2 ** round(log2(max(usual * finer, least))))


def first_reach(chain: Chain, width: float, tolerance: float) -> int:
    """Return the rounds in which the quickest excitations part as far as they live."""
    lifetimes = log(4 / min(tolerance, 0.1))
    return ceil(4 + _speed(chain) * lifetimes / (7 * width))


def _speed(chain: Chain) -> float:
    """Return about how wide the bands of pairs are. The weakest bond limits that."""
    at_rest = chain.hamiltonian.at_rest()
    ranges = [np.ptp(np.linalg.eigvalsh(np.tensordot(at_rest, each, 1))) for each in chain.across]
    return float(min(4 * min(ranges), chain.top))
