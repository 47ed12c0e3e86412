"""The oscillator's equation of motion, by Runge–Kutta 4."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.scales import Needs, Noise, Scales
from nrf.models.oscillator import oscillator_scales
from nrf.solvers.base import Arithmetic, Solver, substeps
from nrf.solvers.precision import PRECISIONS, Extended, open_precisions
from nrf.solvers.stepping import evolve_sharing, rk4_problems, rk4_step, steps_remembered
from nrf.spec.oscillator import Ode, Oscillator
from nrf.spec.schema import settled

_STEPS_PER_SECOND = {"float64": 2e7, "double-double": 2e6}


@dataclass
class OdeSolver(Solver):
    model: Oscillator
    section: Ode

    order = 4
    releases_gil = True

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        from nrf.solvers import ode_kernel  # loads numba

        model, count = self.model, substeps(times, settled(self.section.dt))
        dt, precision = times.step / count, PRECISIONS[settled(self.section.precision)]
        coefficients = (2 * model.gamma, model.omega0**2, model.a, model.b)
        extended = isinstance(precision, Extended)
        kernel = ode_kernel.advance_extended if extended else ode_kernel.advance
        tabulate = precision.tabulator(dt)

        def advance(state: Floats, field: Field, stretch: Times) -> Floats:
            force = precision.stored(tabulate(field, stretch, np.ones(1)))
            return kernel(state, force, coefficients, dt, count)

        rest = precision.stored(precision.number(np.zeros(2)))
        roundings = 3 * sqrt(1 + steps_remembered(times, dt, self.scales().decay))
        noise = Noise(relative=roundings * precision.rounding)
        traces = evolve_sharing(fields, times, dt, rest, advance)
        return [precision.trace(x[:, None], noise) for x in traces]

    def seconds(self, times: Times) -> float:
        steps = times.size * substeps(times, settled(self.section.dt))
        return 3e-4 + steps / _STEPS_PER_SECOND[settled(self.section.precision)]

    def scales(self) -> Scales:
        return oscillator_scales(self.model)

    def arithmetics(self) -> list[Arithmetic]:
        return open_precisions(self.section.precision, Noise(relative=1000))

    def longest_step(self, needs: Needs) -> float:
        return rk4_step(needs, self.scales().top, sensitivity=needs.order)

    def problems(self, times: Times) -> list[str]:
        return rk4_problems(times, settled(self.section.dt), self.scales().top)


def build(model: Oscillator, section: Ode) -> OdeSolver:
    return OdeSolver(model, section)
