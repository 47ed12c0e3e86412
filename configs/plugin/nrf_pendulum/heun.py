"""A solver: its keys, and the evolver that they build."""

from dataclasses import dataclass

import numpy as np

from nrf.models import EquationModel
from nrf.solvers import Evolver, Solver, Trace


class Heun(Solver):
    """Heun's method, for any model that gives its equation of motion. Its only key is `dt`."""

    kind = "heun"
    evolves = EquationModel
    order = 2

    def build(self, model, dt):
        return HeunEvolver(model, dt)


@dataclass
class HeunEvolver(Evolver):
    model: EquationModel
    dt: float

    def evolve(self, fields, times, threads=1):
        return [Trace(self.observables(field, times)) for field in fields]

    def observables(self, field, times):
        equation, count = self.model.equation(), times.substeps(self.dt)
        f = field.at(times.half_steps(self.dt)[::2], len(self.model.field_letters))
        y, h, drive = np.array(equation.rest), times.step / count, equation.drive(f)
        samples = [equation.observe(y, f[0])]
        for step in range(1, len(f)):
            early = np.array(equation.slope(y, drive[step - 1]))
            y = y + h / 2 * (early + equation.slope(y + h * early, drive[step]))
            if step % count == 0:
                samples.append(equation.observe(y, f[step]))
        return np.array(samples)
