"""Some levels in the frequency domain. For each subset S of the inputs,

ρ_S = (−i z_S − L)⁻¹ Σ_{i∈S} K_i ρ_{S∖i} ,      χ̄ = Tr Q ρ_all .
"""

from collections import Counter
from collections.abc import Sequence
from copy import copy
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import gcrotmk

from nrf.core.arrays import Complexes
from nrf.core.scales import Scales
from nrf.core.stationary import Stationary, Subset, Unsolved
from nrf.models.levels.dynamics import Dynamics
from nrf.models.levels.liouvillian import Liouvillian
from nrf.models.levels.rest import SLOWEST, factorised
from nrf.models.levels.system import Sparse

_MOST_FACTORISED = 1500  # elements of a sparse block. The factors of a larger one fill up
_ROUNDING = 1e-14  # of the highest frequency
_RESTARTS = 300
_ITERATIONS = 40  # between two restarts


class LevelsAtRest(Stationary):
    """A state is ρ in the basis of the Liouvillian."""

    holds_damping = True
    tolerance = 1e-11
    """Of the iterative solves."""

    def __init__(self, dynamics: Dynamics, scales: Scales) -> None:
        dynamics.require_room()
        self.dynamics = dynamics
        self.scales = scales
        elements, links, spread = dynamics.sizes
        self.size = int(elements)
        self.damping = scales.dephasing
        self.solve_seconds = 3e-9 * (links + 30 * elements) * (100 if spread else 1)
        self.preparing_seconds = dynamics.building_seconds
        if scales.dephasing and not scales.decay:
            self.poles = self._undamped_frequencies()

    def _undamped_frequencies(self) -> Complexes:
        """Return 0, for populations that last, and the frequencies of coherences that do."""
        if self.dynamics.system.excitations is not None:  # which has a single ground state
            return np.zeros(1, complex)
        system = self.system
        is_eigenvalue = np.bincount(system.labels)[system.labels] == 1
        is_eigenvalue[: system.first_sparse] = True
        lasts = is_eigenvalue & (system.diagonal.real > -SLOWEST * system.top)
        frequencies = np.sort(np.append(-system.diagonal[lasts].imag, 0.0))
        is_new = np.diff(frequencies, prepend=-np.inf) > _ROUNDING * system.top
        return np.asarray(frequencies[is_new], complex)

    @cached_property
    def system(self) -> Liouvillian:
        return self.dynamics.liouvillian

    def prepare(self, folder: Path | None) -> Sequence[str]:
        self.system.kick(0)
        return ()

    def source(self, subset: Subset) -> Complexes:
        source = np.zeros((self.size, len(subset.z)), complex)
        for wave, count in Counter(subset.inputs).items():
            place = subset.inputs.index(wave)
            rest = subset.inputs[:place] + subset.inputs[place + 1 :]
            rho = subset.state(rest).T if rest else self.system.rest[:, None]
            source += count * (self.system.kick(wave.axis) @ rho)
        return source.T

    def solve(self, subset: Subset, source: Complexes) -> Complexes:
        first = self.system.first_sparse
        rho = np.zeros(source.shape, complex)
        distances = np.abs(subset.z[:, None] - self.poles)
        is_on_pole = (distances <= _ROUNDING * self.scales.top).any(axis=1)
        points = np.flatnonzero(~is_on_pole)
        rho[points, :first] = self._substituted(subset.z[points], source[points, :first])
        driven = self.system.whole_blocks(first + np.flatnonzero(source[:, first:].any(axis=0)))
        labels = self.system.labels[driven]
        is_large = np.bincount(self.system.labels)[labels] > _MOST_FACTORISED
        # Each large block is iterated alone, so that one far from resonance keeps its digits.
        large = [(driven[labels == each], self._iterated) for each in np.unique(labels[is_large])]
        for places, solve in [(driven[~is_large], _factorised), *large]:
            if not places.size:
                continue
            generator = self.system.within(places)
            for z in np.unique(subset.z[points]):
                own = np.ix_(np.flatnonzero(subset.z == z), places)
                matrix = -1j * z * sparse.eye_array(len(places)) - generator
                rho[own] = solve(matrix, source[own], z)
        return rho

    def _substituted(self, z: Complexes, source: Complexes) -> Complexes:
        """Solve the triangular blocks, from the last row up."""
        upper = self.system.upper
        count = self.system.first_sparse
        poles = 1 / (-1j * z - self.system.diagonal[:count, None])
        rho = source.T * poles
        for row in np.flatnonzero(np.diff(upper.indptr[: count + 1]))[::-1]:
            own = slice(*upper.indptr[row : row + 2])
            rho[row] += upper.data[own] @ rho[upper.indices[own]] * poles[row]
        return np.asarray(rho.T)

    def _iterated(self, matrix: Sparse, sources: Complexes, z: complex) -> Complexes:
        beside = abs(matrix).sum(axis=1) - np.abs(matrix.diagonal())
        guess = sparse.diags_array(1 / (matrix.diagonal() + np.median(beside)))
        states = []
        for source in sources:
            state, failed = gcrotmk(
                matrix, source, rtol=self.tolerance, maxiter=_RESTARTS, M=guess, m=_ITERATIONS
            )
            if failed:
                residual = np.linalg.norm(matrix @ state - source) / np.linalg.norm(source)
                raise Unsolved.not_converged(z, float(residual), _RESTARTS * _ITERATIONS)
            states.append(state)
        return np.array(states)

    def observe(self, observable: int, subset: Subset, state: Complexes | None) -> Complexes:
        assert state is not None
        return np.asarray(state @ self.system.observables[observable])

    def disturbed(self, linewidth: float) -> "LevelsAtRest":
        other = copy(self)
        other.system = self.system.disturbed(self.dynamics.roundings(linewidth))
        other.tolerance = 3 * self.tolerance
        return other


def _factorised(matrix: Sparse, sources: Complexes, z: complex) -> Complexes:
    try:
        factors = factorised(matrix)
    except RuntimeError:
        raise Unsolved.on_pole(z) from None
    return np.asarray(factors.solve(sources.T).T)
