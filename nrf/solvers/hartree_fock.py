"""The Rice–Mele–Hubbard chain in a mean field that is frozen, or that follows the state."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, hypot, sqrt
from typing import Any

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.scales import Needs, Noise, Scales
from nrf.errors import SpecError
from nrf.models.ground import GroundState, HasGroundState
from nrf.models.rice_mele_hubbard import SPACING
from nrf.solvers.base import Arithmetic, Derive, Solver, substeps
from nrf.solvers.chain_amplitudes import bounded_amplitudes
from nrf.solvers.hartree_fock_ground import MeanField
from nrf.solvers.stepping import (
    evolve_sharing,
    half_steps,
    rk4_problems,
    rk4_step,
    steps_remembered,
)
from nrf.spec import limits
from nrf.spec.chains import HartreeFock, RiceMeleHubbard
from nrf.spec.schema import Spec, settled

_SURVEY = 1024  # k points for the scales, and for a ground state with no solver.nk
_K_STEPS_PER_SECOND = 4e7
_ROUNDING = 2.0**-53


@dataclass
class HartreeFockSolver(Solver, HasGroundState):
    model: RiceMeleHubbard
    section: HartreeFock

    order = 4
    releases_gil = True

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        from nrf.solvers import hartree_fock_kernel  # loads numba

        model, dt, (mean_field, felt) = self.model, settled(self.section.dt), self.ground
        count, mesh = substeps(times, dt), np.array([f(mean_field.k / 2) for f in (np.cos, np.sin)])
        hz, u = ((model.hz, model.hz), model.u) if self.section.self_consistent else (felt, 0.0)

        def advance(r: Floats, field: Field, stretch: Times) -> Floats:
            a = field.at(half_steps(stretch, dt), 1)[:, 0]
            return hartree_fock_kernel.advance(
                r, mesh, a, (model.hx, model.hy), np.array(hz), u, times.step / count, count
            )

        start = np.array([mean_field.bloch_vectors(value) for value in felt])
        roundings = sqrt(1 + steps_remembered(times, dt, 0.0) / mean_field.nk) / 2
        noise = Noise(absolute=roundings * _ROUNDING * hypot(model.hx, model.hy))
        return [Trace(j[:, None], noise) for j in evolve_sharing(fields, times, dt, start, advance)]

    @cached_property
    def ground(self) -> tuple[MeanField, tuple[float, float]]:
        return self._solved(self.section.nk or _SURVEY)

    @cached_property
    def _survey(self) -> tuple[MeanField, tuple[float, float]]:
        return self._solved(_SURVEY)

    def _solved(self, nk: int) -> tuple[MeanField, tuple[float, float]]:
        mean_field = MeanField(self.model, nk)
        felt = mean_field.solve()
        gaps = np.array([mean_field.half_gaps(value) for value in felt])
        if gaps.min() < 1e-6 * gaps.max():
            raise SpecError(
                f"model.u = {self.model.u}: the mean-field bands all but touch, so their ground "
                "state is undefined. Make both hx and hy nonzero, or change hz or u."
            )
        return mean_field, felt

    def ground_state(self) -> GroundState:
        mean_field, felt = self.ground
        up, down = map(mean_field.imbalance, felt)
        n, sz = (up + down) / 2, (up - down) / 4
        sites = {"n": [1 + n, 1 - n], "sz": [sz, 0.0 - sz]}
        gap = 2 * min(float(mean_field.half_gaps(value).min()) for value in felt)
        details = {"hz_up": felt[0], "hz_down": felt[1], "gap": gap}
        return GroundState(mean_field.energy(*felt), sites, details)

    def seconds(self, times: Times) -> float:
        steps = times.size * substeps(times, settled(self.section.dt))
        return 3e-4 + steps * (settled(self.section.nk) + 16) / _K_STEPS_PER_SECOND

    def scales(self) -> Scales:
        mean_field, felt = self._survey
        gaps = 2 * np.array([mean_field.half_gaps(value) for value in felt])
        # A mean field that follows the state moves its collective mode by up to U.
        top = float(gaps.max()) + abs(self.model.u) * self.section.self_consistent
        gap, coupling = float(gaps.min()), max(abs(self.model.hx), abs(self.model.hy))
        return Scales(gap, top, 0.0, min(gap / coupling, 1 / SPACING), gauge_field=True)

    def arithmetics(self) -> list[Arithmetic]:
        return [Arithmetic({}, Noise(absolute=300 * _ROUNDING))]

    def longest_step(self, needs: Needs) -> float:
        return rk4_step(needs, self.scales().top, sensitivity=needs.order)

    def defaults(self, needs: Needs) -> dict[str, Any]:
        # The mesh is a ring of nk cells, round which no pair may get while it is remembered.
        weak, strong = sorted((abs(self.model.hx), abs(self.model.hy)))
        cells = (strong - weak) / needs.linewidth + strong / self.scales().gap
        return {"nk": 16 * ceil((needs.memory * cells + 2 * needs.order) / 16)}

    def preferences(self, spec: Spec, derive: Derive) -> dict[str, Any]:
        return bounded_amplitudes(spec, self.scales(), derive)

    def refinements(self, needs: Needs) -> dict[str, Any]:
        finer = max(3 * settled(self.section.nk) // 2 + 1, self.defaults(needs)["nk"])
        return {"nk": min(finer, limits.K_POINTS)}

    def problems(self, times: Times) -> list[str]:
        return rk4_problems(times, settled(self.section.dt), self.scales().top)


def build(model: RiceMeleHubbard, section: HartreeFock) -> HartreeFockSolver:
    return HartreeFockSolver(model, section)
