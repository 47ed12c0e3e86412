"""The self-consistent ground state of the Rice–Mele–Hubbard chain in the Hartree–Fock theory.

As in the paper's Eqs. (S62) to (S64), each spin s is a Rice–Mele chain

    H_s(k) = −hx cos(k/2) τx − hy sin(k/2) τy − h̃z_s τz ,      h̃z_s = hz − (U/2)⟨τz⟩_{−s} ,

where ⟨τz⟩ is that spin's density on an even site less that on an odd one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nrf.core.arrays import Floats
from nrf.errors import SpecError
from nrf.models.many_body.rice_mele_hubbard import RiceMeleHubbard

_TRIALS = np.concatenate([np.geomspace(1e-6, 0.02, 15), np.linspace(0.03, 1.01, 50)])


@dataclass(frozen=True)
class MeanField:
    model: RiceMeleHubbard
    nk: int

    def __post_init__(self) -> None:
        if self.model.temperature:
            raise SpecError(
                f"model.temperature = {self.model.temperature}: this mean field starts from its "
                'ground state. Remove it, or use solver.kind = "exact".'
            )

    @cached_property
    def k(self) -> Floats:
        """The Γ-centred mesh."""
        return 2 * np.pi * (np.arange(self.nk, dtype=float) - self.nk // 2) / self.nk

    @cached_property
    def _hopping(self) -> Floats:
        return np.array([self.model.hx * np.cos(self.k / 2), self.model.hy * np.sin(self.k / 2)])

    def half_gaps(self, hz: float) -> Floats:
        return np.asarray(np.hypot(np.hypot(*self._hopping), hz))

    def bloch_vectors(self, hz: float) -> Floats:
        """Return ⟨τ⟩ in the lower band, as (3, nk)."""
        h: Floats = np.vstack([self._hopping, np.full(self.nk, hz)])
        return h / self.half_gaps(hz)

    def imbalance(self, hz: float) -> float:
        """Return ⟨τz⟩ of a spin that feels `hz`."""
        return float(np.mean(hz / self.half_gaps(hz))) if hz else 0.0

    def energy(self, up: float, down: float) -> float:
        """Return ⟨H⟩ per site, at the self-consistent h̃z of each spin."""
        bands = -(self.half_gaps(up).mean() + self.half_gaps(down).mean()) / 2
        return float(bands - self.model.u / 4 * self.imbalance(up) * self.imbalance(down))

    @cached_property
    def potentials(self) -> tuple[float, float]:
        """h̃z↑ ≥ h̃z↓ of the ground state."""
        potentials = self._solve()
        if (gaps := np.array([self.half_gaps(hz) for hz in potentials])).min() < 1e-6 * gaps.max():
            raise SpecError(
                f"model.u = {self.model.u}: the mean-field bands all but touch, so their ground "
                "state is undefined. Make both hx and hy nonzero, or change hz or u."
            )
        return potentials

    @property
    def gaps(self) -> Floats:
        """The transition energies of both spins at every k."""
        return 2 * np.array([self.half_gaps(hz) for hz in self.potentials])

    def _solve(self) -> tuple[float, float]:
        """Return the lowest self-consistent solution.

        With g(h̃z_s) = h̃z_{−s}, a solution is a fixed point of g∘g, within hz ± |U|/2. Iterating
        would crawl at the transition, and could miss a first-order one, so all are bracketed.
        """
        from scipy.optimize import brentq

        hz, u = self.model.hz, self.model.u
        if not u:
            return hz, hz

        def g(x: float) -> float:
            return hz - u / 2 * self.imbalance(x)

        def root(function: Callable[[float], float], low: float, high: float) -> float:
            return float(brentq(function, low, high, xtol=1e-18 * abs(u), rtol=1e-15, maxiter=500))

        if u > 0:  # g falls: there is one nonmagnetic solution, and the others come in pairs
            nonmagnetic = root(lambda x: g(x) - x, hz - u, hz + u) if hz else 0.0
            trials = nonmagnetic + u * _TRIALS
        else:  # g rises: both spins agree, and the lowest solution has the sign of hz
            nonmagnetic = 0.0
            trials = (-1 if hz < 0 else 1) * (abs(hz) - u) * np.append(0.0, _TRIALS)
        residuals = np.sign([g(g(x)) - x for x in trials])
        brackets = np.flatnonzero(residuals[:-1] * residuals[1:] <= 0)
        found = [root(lambda x: g(g(x)) - x, *sorted(trials[j : j + 2])) for j in brackets]
        solutions = [(x, g(x) if u > 0 else x) for x in found]
        solutions += [(nonmagnetic, nonmagnetic)] if u > 0 or not hz else []
        return min(solutions, key=lambda pair: self.energy(*pair))
