"""Ordinary differential equations, by Runge–Kutta steps."""

from dataclasses import replace
from math import inf
from typing import Literal, Self

from nrf.core.profile import Profile
from nrf.core.scales import Needs, Noise
from nrf.errors import SpecError
from nrf.models.base import EquationModel
from nrf.solvers.base import Evolver, TwoPrecisions, refuse_with_tangents
from nrf.solvers.runge_kutta import RungeKutta, order_and_step


class Ode(TwoPrecisions[EquationModel]):
    """Runge–Kutta steps for a model that gives its equation of motion, with tangent equations.

    Args:
        dt: the longest step.
        precision: "float64", or "double-double" where the model has a kernel for it.
        rk_order: that of the Runge–Kutta scheme, 4 or 8. By default 8 where the response involves
            a conserved quantity or a slow mode, in which the errors of the steps add up.

    >>> model = nrf.models.Oscillator(omega0=2, gamma=0.2)
    >>> nrf.response(model, 0.0, solver=Ode(dt=0.05)).chi.real.round(3)
    array([[0.25]])
    """

    kind = "ode"
    evolves = EquationModel
    evolution_keys = TwoPrecisions.evolution_keys | {"rk_order"}

    rk_order: Literal[4, 8] | None = None

    @property
    def order(self) -> int:
        return self.rk_order or 4

    def profile(self, model: EquationModel) -> Profile:
        equation = model._evolved_equation
        scales = replace(model.scales(), overtones=True)
        if scales.modes and scales.decay != model._scales_at_rest.decay:
            scales = replace(scales, modes=())  # a subclass has stated its own rate
        profile = Profile(scales, takes_kicks=bool(equation.kick))
        if not equation.kernels:  # then one series is quicker than many fields
            if self.precision == "double-double":
                raise SpecError(
                    f'solver.precision = "double-double": the {model.kind} model has only float64. '
                    "Remove it; tangent equations lose no digits."
                )
            return replace(profile, tangents_from=inf if equation.by_differences else 1)
        if self.rk_order == 8:
            raise SpecError(
                f"solver.rk_order = 8: the {model.kind} model has only order 4. Remove it."
            )
        arithmetics = self.arithmetics(Noise(relative=1000), ("float64", "double-double"))
        return replace(profile, tangents_from=inf if self.precision else 6, arithmetics=arithmetics)

    def with_defaults(self, model: EquationModel, needs: Needs) -> Self:
        if needs.tangent:
            refuse_with_tangents(precision=self.precision)
            if obstacle := model.equation().obstacle:
                raise SpecError(
                    f"{obstacle}. Tangent equations run on power series, which cannot take that. "
                    'Avoid it; or set pulse.difference = "central", for finite differences.'
                )
        given = 4 if model.equation().kernels else self.rk_order
        order, dt = order_and_step(needs, model.scales(), given)
        return replace(self, rk_order=8 if order == 8 else self.rk_order, dt=self.dt or dt)

    def noise_fix(self, model: EquationModel) -> str:
        """A user's equation has no kernel in double-double."""
        return "" if model.runs_own_code else super().noise_fix(model)

    def build(self, model: EquationModel, dt: float) -> Evolver:
        components, precision = len(model.field_letters), self.precision or "float64"
        equation, scales = model._evolved_equation, model.scales()
        return RungeKutta(equation, components, scales, dt, precision, order=self.order)
