"""The keys of `hartree-fock`, and its defaults."""

from dataclasses import replace
from functools import lru_cache
from math import ceil
from typing import Annotated, Self

from pydantic import Field

from nrf.core import limits
from nrf.core.precision import Plain
from nrf.core.scales import Needs, Noise, Scales
from nrf.core.values import Count, Flag
from nrf.models.many_body.rice_mele_hubbard import SPACING, RiceMeleHubbard
from nrf.solvers.base import Arithmetic, Evolver, GroundState, Profile, Solver
from nrf.solvers.mean_field.equation import precession
from nrf.solvers.mean_field.ground import MeanField
from nrf.solvers.runge_kutta import RungeKutta, rk4_step

_SURVEY = 1024  # k points for the scales, and for a ground state with no solver.nk
_mean_field = lru_cache(maxsize=4)(MeanField)


class HartreeFock(Solver[RiceMeleHubbard]):
    """The Hubbard chain in the Hartree–Fock approximation, by Runge–Kutta 4.

    Args:
        nk: k points, Γ-centred; derived from the tolerance by default.
        self_consistent: whether the mean field follows the state. If not, it is frozen.
        dt: the longest step.

    >>> chain = nrf.models.RiceMeleHubbard(hy=0.5, hz=0.1, u=0.2)
    >>> nrf.response(chain, [1.0, 1.5], solver=HartreeFock(nk=32), eta=0.3)
    <nrf.Result xx (omega1: 2), 0 warnings>
    """

    kind = "hartree-fock"
    evolves = RiceMeleHubbard
    order = 4

    nk: Annotated[Count, Field(le=limits.K_POINTS)] | None = None
    self_consistent: Flag = True

    def _scales(self, model: RiceMeleHubbard) -> Scales:
        gaps = _mean_field(model, _SURVEY).gaps
        # A mean field that follows the state moves its collective mode by up to U.
        top = float(gaps.max()) + abs(model.u) * self.self_consistent
        gap, coupling = float(gaps.min()), max(abs(model.hx), abs(model.hy))
        return Scales(gap, top, 0.0, min(gap / coupling, 1 / SPACING), gauge_field=True)

    def _mesh(self, model: RiceMeleHubbard, needs: Needs) -> int:
        """The mesh is a ring of nk cells, round which no pair may get while it is remembered."""
        weak, strong = sorted((abs(model.hx), abs(model.hy)))
        cells = (strong - weak) / needs.linewidth + strong / self._scales(model).gap
        return 16 * ceil((needs.memory * cells + 2 * needs.order) / 16)

    def profile(self, model: RiceMeleHubbard) -> Profile:
        arithmetic = Arithmetic(self, Noise(absolute=300 * Plain.rounding))
        return Profile(self._scales(model), tangents_from=3, arithmetics=[arithmetic])

    def with_defaults(self, model: RiceMeleHubbard, needs: Needs) -> Self:
        dt = self.dt or rk4_step(needs, self._scales(model).top, sensitivity=needs.order)
        return replace(self, dt=dt, nk=self.nk or self._mesh(model, needs))

    def refinements(self, model: RiceMeleHubbard, needs: Needs) -> list[Self]:
        return [replace(self, nk=max(3 * (self.nk or 0) // 2 + 1, self._mesh(model, needs)))]

    def build(self, model: RiceMeleHubbard, dt: float) -> Evolver:
        equation = precession(_mean_field(model, self.nk or _SURVEY), self.self_consistent)
        return RungeKutta(equation, 1, self._scales(model), dt)

    def ground_state(self, model: RiceMeleHubbard) -> GroundState:
        ground = _mean_field(model, self.nk or _SURVEY)
        (hz_up, hz_down), (up, down) = ground.potentials, map(ground.imbalance, ground.potentials)
        n, sz = (up + down) / 2, (up - down) / 4
        sites = {"n": [1 + n, 1 - n], "sz": [sz, 0.0 - sz]}
        details = {"hz_up": hz_up, "hz_down": hz_down, "gap": float(ground.gaps.min())}
        return GroundState(ground.energy(hz_up, hz_down), sites, details)
