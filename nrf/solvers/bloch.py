"""Free electrons: dρ_k/dt = −i[H(k − A), ρ_k] − Γ(ρ_k − ρ⁰_k), with ρ⁰ the ground state at A(t)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, sqrt
from typing import TYPE_CHECKING, Any

from nrf.models.lattice import Lattice
from nrf.models.rice_mele import rice_mele
from nrf.scales import Needs, Noise, Scales
from nrf.signals import Failure, Field, Times, Trace
from nrf.solvers.base import Arithmetic, Solver, substeps
from nrf.solvers.precision import PRECISIONS, Precision, open_precisions
from nrf.solvers.stepping import rk4_problems, rk4_step, steps_remembered
from nrf.spec import limits
from nrf.spec.lattices import Bloch, RiceMele
from nrf.spec.schema import settled

if TYPE_CHECKING:
    from nrf.solvers.bloch_two_band import TwoBands

_K_STEPS_PER_SECOND = {"float64": 1.5e8, "double-double": 1.2e7}


@dataclass
class BlochSolver(Solver):
    lattice: Lattice
    section: Bloch

    order = 4
    releases_gil = True

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        noise = self._noise(times)
        currents = self._bands.currents(fields, times, settled(self.section.dt), threads)
        return [self._precision.trace(current, noise) for current in currents]

    @property
    def _precision(self) -> Precision[Any]:
        return PRECISIONS[settled(self.section.precision)]

    @cached_property
    def _bands(self) -> "TwoBands[Any]":
        from nrf.solvers.bloch_two_band import TwoBands  # loads numba

        return TwoBands(self.lattice, settled(self.section.nk), self.section.gamma, self._precision)

    def _noise(self, times: Times) -> Noise:
        """Return the noise of J: each r is rounded at each step, and remembers that for 1/Γ."""
        remembered = steps_remembered(times, settled(self.section.dt), self.section.gamma)
        current = self.lattice.survey.coupling / self.lattice.volume
        roundings = sqrt(1 + remembered / settled(self.section.nk)) / 2
        return Noise(absolute=roundings * self._precision.rounding * current)

    def seconds(self, times: Times) -> float:
        steps = times.size * substeps(times, settled(self.section.dt))
        rate = _K_STEPS_PER_SECOND[settled(self.section.precision)]
        return steps * (settled(self.section.nk) + 48) / rate

    def scales(self) -> Scales:
        return self.lattice.scales(self.section.gamma)

    def arithmetics(self) -> list[Arithmetic]:
        return open_precisions(self.section.precision, Noise(absolute=300))

    def longest_step(self, needs: Needs) -> float:
        # A band edge is a square-root singularity, which feels a shift half as much as a line.
        return rk4_step(needs, self.lattice.survey.top, sensitivity=max(1, needs.order / 2))

    def defaults(self, needs: Needs) -> dict[str, Any]:
        # A mesh of N points is a ring of N cells. An excited pair must be forgotten before it has
        # gone round, and the ground state's correlations must not reach round either.
        bands = self.lattice.survey
        cells = bands.velocity / needs.linewidth + bands.coupling / bands.gap
        return {"nk": 32 * ceil((needs.memory * cells + 2 * needs.order) / 32)}

    def refinements(self, needs: Needs) -> dict[str, Any]:
        # Not a multiple of the old mesh, with which it would share some of its error.
        finer = max(ceil(1.5 * settled(self.section.nk)) + 1, self.defaults(needs)["nk"])
        return {"nk": min(finer, limits.K_POINTS)}

    def problems(self, times: Times) -> list[str]:
        return rk4_problems(times, settled(self.section.dt), self.lattice.survey.top)


def build(model: RiceMele, section: Bloch) -> BlochSolver:
    return BlochSolver(rice_mele(model), section)
