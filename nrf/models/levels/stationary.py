"""A few levels in the frequency domain. For each subset S of the inputs,

ρ_S = (−i z_S − L)⁻¹ Σ_{i∈S} K_i ρ_{S∖i} ,      χ̄ = Tr Q ρ_all .
"""

from collections import Counter

import numpy as np

from nrf.core.arrays import Complexes
from nrf.core.stationary import Stationary, Subset
from nrf.models.levels.liouvillian import Liouvillian


class LevelsAtRest(Stationary):
    """A state is ρ in the basis of Schur."""

    holds_damping = True

    def __init__(self, system: Liouvillian) -> None:
        self.system = system
        self.size = len(system.rest)
        self.damping = system.scales.decay
        self.solve_seconds = 3e-9 * (system.upper.nnz + system.kick(0).nnz + 20 * self.size)

    def source(self, subset: Subset) -> Complexes:
        source = np.zeros((self.size, len(subset.z)), complex)
        for wave, count in Counter(subset.inputs).items():
            place = subset.inputs.index(wave)
            rest = subset.inputs[:place] + subset.inputs[place + 1 :]
            rho = subset.state(rest).T if rest else self.system.rest[:, None]
            source += (count * self.system.kick(wave.axis)) @ rho
        return source.T

    def solve(self, subset: Subset, source: Complexes) -> Complexes:
        """Substitute from the last row up."""
        upper = self.system.upper
        poles = 1 / (-1j * subset.z - self.system.diagonal[:, None])
        rho = source.T * poles
        for row in np.flatnonzero(np.diff(upper.indptr))[::-1]:
            own = slice(*upper.indptr[row : row + 2])
            rho[row] += upper.data[own] @ rho[upper.indices[own]] * poles[row]
        return np.asarray(rho.T)

    def observe(self, observable: int, subset: Subset, state: Complexes | None) -> Complexes:
        assert state is not None
        return np.asarray(state @ self.system.observables[observable])

    def disturbed(self, linewidth: float) -> "LevelsAtRest":
        return LevelsAtRest(self.system.disturbed(linewidth))
