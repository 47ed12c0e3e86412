"""From one start to a self-consistent state, with the number of particles held fixed.

Any self-energy gives a state, whose free energy bounds the true one. Steps towards that state's own
self-energy, with Nesterov's momentum, lower it. Anderson mixing then converges it; but as that is
drawn to saddles too, its result counts only if it lies no higher.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.solvers.mean_field.fermions import Fermions
from nrf.solvers.mean_field.mesh import Mesh
from nrf.solvers.mean_field.trial import Mask, Solution, Trials

# These are relative to the energy scale.
CONVERGED = 1e-11
TIE = 1e-12  # between free energies
ALIKE = 1e-8  # between the free energies of one state, when it is only roughly converged
EXACT, ROUGH = 1e-14, 1e-6  # the residuals at which it ends
_NEGLIGIBLE = 1e-9  # of an element of the self-energy

_DESCENTS = (8, 16, 32, 64, 128, 256)  # steps in each round
_MIXING, _STALLED = 50, 8

_Map: TypeAlias = Callable[[Complexes], Solution]
"""From a trial self-energy to its state."""


class Iteration:
    """Its self-energies are given by channel."""

    def __init__(self, fermions: Fermions, mesh: Mesh, is_rough: bool = False) -> None:
        self.fermions = fermions
        self.mesh = mesh
        self.is_rough = is_rough
        self.aim = ROUGH if is_rough else EXACT
        self.level = 0.0
        """The last Fermi level, from which the next is sought."""
        self.known: list[float] = []
        """Free energies of states that need not be converged again."""
        self._trials = Trials(fermions, mesh)

    def is_known(self, found: Solution) -> bool:
        room = ALIKE * self.fermions.energy_scale
        return any(abs(found.free_energy - other) <= room for other in self.known)

    def solved(self, sigma: Complexes, mask: Mask, rounds: int | None = None) -> Solution:
        """Return a self-consistent state; or the lowest that was reached, if none converges."""
        slack = max(TIE, 1e-3 * self.aim) * self.fermions.energy_scale
        last, step = self._solution(sigma * mask, mask), 1.0
        for count in _DESCENTS[:rounds]:
            last, step = self._descended(last, mask, step, count)
            found = self._mixed(last, lambda trial: self._solution(trial, mask))
            if found.free_energy <= last.free_energy + slack:
                if found.residual <= max(self.aim, CONVERGED) or self.is_known(found):
                    return found
                last = found
        return last

    def relaxed(self, sigma: Complexes, free: Callable[[Complexes], Complexes]) -> Solution:
        """Return the state in which the `free` part of the residual vanishes. The rest is held."""
        everything = np.ones(len(sigma), bool)

        def solution(trial: Complexes) -> Solution:
            found = self._solution(trial, everything)
            return replace(found, change=free(found.change))

        found = self._mixed(solution(sigma), solution)
        if found.residual > EXACT:  # what is left would blur the gains
            found = self._mixed(found, solution)
        return self._solution(found.sigma, everything)

    def _descended(
        self, last: Solution, mask: Mask, step: float, count: int
    ) -> tuple[Solution, float]:
        plain, run = last.sigma, 0
        for _ in range(count):
            if last.residual < ROUGH or step < 1e-3:
                break
            before, plain = plain, last.sigma + step * last.change
            found = self._solution(plain + run / (run + 3) * (plain - before), mask)
            if found.free_energy <= last.free_energy + TIE * self.fermions.energy_scale:
                last, run = found, run + 1
            else:
                run, step = 0, step / 2 if run < 3 else step
        return last, step

    def _mixed(self, found: Solution, solution: _Map) -> Solution:
        history: list[Floats] = []
        depth = min(
            max(8, self.fermions.orbital_count // 2), 30
        )  # a large cell has more slow modes
        best, stalled = found, 0
        for _ in range(_MIXING):
            if self.is_known(found):
                return found
            if best.residual <= self.aim or stalled > (
                2 if best.residual < CONVERGED else _STALLED
            ):
                break
            latest = np.array([found.sigma, found.change]).view(float)
            history = [*history[-depth:], latest]
            steps = np.array(history) - history[-1]
            shares = np.linalg.lstsq(steps[:, 1].T, -history[-1][1], rcond=1e-10)[0]
            sigma, change = history[-1] + np.tensordot(shares, steps, 1)
            found = solution((sigma + change / 2).view(complex))
            stalled = 0 if found.residual < best.residual / 2 else stalled + 1
            best = min(best, found, key=lambda each: each.residual)
        return self._without_traces(best, solution)

    def _without_traces(self, found: Solution, solution: _Map) -> Solution:
        """Drop what joins two modes only by a trace, so that they stay apart, unless it is real."""
        fermions = self.fermions
        least = (10 * ROUGH if self.is_rough else _NEGLIGIBLE) * fermions.energy_scale
        _, m, n = fermions.channels
        pairs = m * fermions.modes + n
        is_kept = np.isin(pairs, pairs[np.abs(found.sigma) > least]) | (m == n)
        if not found.sigma[~is_kept].any():
            return found
        apart = solution(found.sigma * is_kept)
        return (
            apart if self.is_rough or apart.residual <= 10 * max(found.residual, EXACT) else found
        )

    def _solution(self, sigma: Complexes, mask: Mask) -> Solution:
        found = self._trials.solution(sigma, mask, self.level)
        self.level = found.fermi_level
        return found
