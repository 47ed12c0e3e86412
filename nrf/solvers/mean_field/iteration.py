"""From one start to a self-consistent state, with the number of particles held fixed.

Any self-energy gives a state, whose free energy bounds the true one. Steps towards that state's own
self-energy, with Nesterov's momentum, lower it. Anderson mixing then converges it; but as that is
drawn to saddles too, its result counts only if it lies no higher.
"""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Floats, Indices, adjoint, peak
from nrf.solvers.mean_field.fermions import Fermions
from nrf.solvers.mean_field.mesh import Mesh
from nrf.solvers.mean_field.state import MeanField, connected, eigensystem, filling_of

Mask: TypeAlias = NDArray[np.bool_]
"""The pairs of modes that a self-energy may join."""

# These are relative to the energy scale.
CONVERGED = 1e-11
TIE = 1e-12  # between free energies
_EXACT, ROUGH = 1e-14, 1e-6  # the residuals at which it ends
_NEGLIGIBLE = 1e-9  # of an element of the self-energy

_DESCENTS = (8, 16, 32, 64, 128, 256)  # steps in each round
_MIXING, _HISTORY = 50, 8
_PARTICLES = 1e-14  # the error of their number


class Solution(NamedTuple):
    state: MeanField
    sigma: Complexes
    change: Complexes
    """From `sigma` to the self-energy of the state that it gives."""

    @property
    def residual(self) -> float:
        return peak(self.change) / self.state.fermions.energy_scale


@dataclass
class Iteration:
    fermions: Fermions
    mesh: Mesh
    is_rough: bool = False
    level: float = 0.0
    """The last Fermi level, from which the next is sought."""

    @property
    def aim(self) -> float:
        return ROUGH if self.is_rough else _EXACT

    def solved(self, sigma: Complexes, mask: Mask, rounds: int | None = None) -> Solution:
        """Return a self-consistent state; or the lowest that was reached, if none converges."""
        slack = max(TIE, 1e-3 * self.aim) * self.fermions.energy_scale
        last, step = self._solution(sigma * mask, mask), 1.0
        for count in _DESCENTS[:rounds]:
            last, step = self._descended(last, mask, step, count)
            found = self._mixed(last, mask)
            if found.state.free_energy <= last.state.free_energy + slack:
                if found.residual <= max(self.aim, CONVERGED):
                    return found
                last = found
        return last

    def _descended(
        self, last: Solution, mask: Mask, step: float, count: int
    ) -> tuple[Solution, float]:
        plain, run = last.sigma, 0
        for _ in range(count):
            if last.residual < ROUGH or step < 1e-3:
                break
            before, plain = plain, last.sigma + step * last.change
            found = self._solution(plain + run / (run + 3) * (plain - before), mask)
            if found.state.free_energy <= last.state.free_energy + TIE * self.fermions.energy_scale:
                last, run = found, run + 1
            else:
                run, step = 0, step / 2 if run < 3 else step
        return last, step

    def _mixed(self, found: Solution, mask: Mask) -> Solution:
        history: list[Floats] = []
        support = self.fermions.support
        best, stalled = found, 0
        for _ in range(_MIXING):
            if best.residual <= self.aim or stalled > (
                2 if best.residual < CONVERGED else _HISTORY
            ):
                break
            latest = np.array([found.sigma[support], found.change[support]]).view(float)
            history = [*history[-_HISTORY:], latest]
            steps = np.array(history) - history[-1]
            shares = np.linalg.lstsq(steps[:, 1].T, -history[-1][1], rcond=1e-10)[0]
            sigma, change = history[-1] + np.tensordot(shares, steps, 1)
            mixed = np.zeros_like(found.sigma)
            mixed[support] = (sigma + change / 2).view(complex)
            found = self._solution(mixed, mask)
            stalled = 0 if found.residual < best.residual / 2 else stalled + 1
            best = min(best, found, key=lambda each: each.residual)
        # What joins two modes only by a trace is dropped, so that they stay apart.
        least = (10 * ROUGH if self.is_rough else _NEGLIGIBLE) * self.fermions.energy_scale
        is_real = (np.abs(best.sigma).max(axis=0) > least) | np.eye(self.fermions.modes, dtype=bool)
        return self._solution(best.sigma * is_real, mask) if (best.sigma * ~is_real).any() else best

    def _solution(self, sigma: Complexes, mask: Mask) -> Solution:
        fermions, h = self.fermions, self.fermions.hoppings + sigma
        groups = [group for group in connected(h) if fermions.charges[group].max() > 0]
        is_paired = any(fermions.charges[group].min() < 0 for group in groups)
        state = self._paired(h) if is_paired else self._at(h, self._normal_level(h, groups))
        self.level = state.fermi_level
        return Solution(state, sigma, fermions.self_energy(state.rho) * mask - sigma)

    def _at(self, h: Complexes, level: float) -> MeanField:
        shifted = h - self.fermions.on_site(level * self.fermions.charges)
        return MeanField(self.fermions, self.mesh, shifted, level)

    def _normal_level(self, h: Complexes, groups: list[Indices]) -> float:
        """Return the Fermi level; in a cold insulator, the middle of the gap."""
        from scipy.optimize import brentq

        fermions, filling, points = self.fermions, filling_of(self.fermions), self.mesh.points
        energies = np.sort(eigensystem(self.mesh.to_k(h), groups)[0][:, fermions.charges > 0], None)
        count = min(max(round(fermions.particles * points), 1), len(energies) - 1)

        def excess(level: float) -> float:
            return float(filling(energies - level).sum()) / points - fermions.particles

        if abs(excess(middle := float(energies[count - 1 : count + 1].mean()))) <= _PARTICLES:
            return middle
        low, high = energies[0] - 40 * filling.temperature, energies[-1] + 40 * filling.temperature
        return float(brentq(excess, low, high, xtol=1e-16 * fermions.energy_scale, disp=False))

    def _paired(self, h: Complexes) -> MeanField:
        """Return the state at the right Fermi level, by Newton's method within a bracket."""
        fermions, level, low, high = self.fermions, self.level, -inf, inf
        scale, number = fermions.energy_scale, fermions.on_site(fermions.charges)
        for _ in range(100):
            state = self._at(h, level)
            excess = fermions.trace(number, state.rho) - fermions.particles
            if abs(excess) <= _PARTICLES or high - low < 1e-15 * scale:
                break
            low, high = (low, level) if excess > 0 else (level, high)
            elements = np.abs(adjoint(state.bands[1]) * fermions.charges @ state.bands[1]) ** 2
            slope = (
                fermions.weight * float(np.vdot(elements, state.susceptibilities())) / len(elements)
            )
            level -= excess / max(slope, 4 * abs(excess) / scale)
            level = level if low < level < high else (low + high) / 2
            if not np.isfinite(level):  # the step was lost in rounding
                break
        return state
