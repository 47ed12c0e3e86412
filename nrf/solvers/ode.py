"""Ordinary differential equations, by Runge–Kutta 4."""

from dataclasses import replace
from math import inf
from typing import Self

from nrf.core.scales import Needs, Noise
from nrf.errors import SpecError
from nrf.models.base import EquationModel
from nrf.solvers.base import Evolver, Profile, TwoPrecisions, refuse_with_tangents
from nrf.solvers.runge_kutta import RungeKutta, rk4_step


class Ode(TwoPrecisions[EquationModel]):
    """Runge–Kutta 4 for a model that gives its equation of motion, with tangent equations.

    Args:
        dt: the longest step.
        precision: "float64", or "double-double" where the model has a kernel for it.

    >>> model = nrf.models.Oscillator(omega0=2, gamma=0.2)
    >>> nrf.response(model, 0.0, solver=Ode(dt=0.05)).chi.real.round(3)
    array([[0.25]])
    """

    kind = "ode"
    evolves = EquationModel
    order = 4

    def profile(self, model: EquationModel) -> Profile:
        equation = model.equation()
        scales = replace(model.scales(), takes_kicks=bool(equation.kick), overtones=True)
        if not equation.kernels:  # then one series is quicker than many fields
            if self.precision == "double-double":
                raise SpecError(
                    f'solver.precision = "double-double": the {model.kind} model has only float64. '
                    "Remove it; tangent equations lose no digits."
                )
            return Profile(scales, tangents_from=1)
        arithmetics = self.arithmetics(Noise(relative=1000), ("float64", "double-double"))
        return Profile(scales, inf if self.precision else 6, arithmetics)

    def with_defaults(self, model: EquationModel, needs: Needs) -> Self:
        if needs.tangent:
            refuse_with_tangents(precision=self.precision)
            if obstacle := model.equation().obstacle:
                raise SpecError(
                    f"{obstacle}. Tangent equations run on power series, which cannot take that. "
                    'Avoid it; or set pulse.difference = "central", for finite differences.'
                )
        top = model.scales().top or needs.fastest
        return replace(self, dt=self.dt or rk4_step(needs, top, sensitivity=needs.order))

    def build(self, model: EquationModel, dt: float) -> Evolver:
        components, precision = len(model.field_letters), self.precision or "float64"
        return RungeKutta(model.equation(), components, model.scales(), dt, precision)
