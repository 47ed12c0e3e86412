"""What every model has."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Self

import numpy as np

from nrf.core.arrays import Floats, peak
from nrf.core.equation import Equation
from nrf.core.formula import Formula
from nrf.core.registry import Registry, System
from nrf.core.scales import Scales
from nrf.core.series import Array, Series, Truncation, stack
from nrf.errors import SpecError

MODELS: "Registry[Model]" = Registry("nrf.models")


class CurrentUnits(NamedTuple):
    """Says that the field is a vector potential, and the observable a current per cell."""

    dimension: int
    spin_factor: float | None = None
    """What the current has been multiplied by, if the model has such a key."""
    in_ev: bool = False
    """Whether the model is known to be in eV and Å, and not just taken to be."""


class Model(System, ABC):
    """A system. A subclass sets `kind`, and its annotated attributes are its keys."""

    heading = "model"
    registry = MODELS
    default_solver: ClassVar[str | None] = None
    """The kind to take if a spec names none; by default, the first that evolves this model."""

    @property
    def field_letters(self) -> str:
        """A letter for each component of the field."""
        return "x"

    @property
    def observable_letters(self) -> str:
        return self.field_letters

    def scales(self) -> Scales:
        """Return its frequencies and decay rate, from which the defaults follow."""
        return Scales()

    def with_defaults(self) -> Self:
        """Return this with the keys filled in that only its files can tell."""
        return self

    def summary(self) -> str | None:
        """Return a line by which users can tell that their model was understood."""
        return None

    def notes(self) -> list[str]:
        """Return lines for the heading of an exported table. They must need no file."""
        return []

    def units(self) -> CurrentUnits | None:
        """Return what a conductivity or a susceptibility needs, if χ can be turned into those."""
        return None

    def formula(self) -> Formula | None:
        """Return its χ by perturbation theory, if that is known whatever the solver."""
        return None


class EquationModel(Model):
    """A system of ordinary differential equations, which the `ode` solver evolves.

    >>> class Pendulum(EquationModel):
    ...     kind = "my-pendulum"
    ...     gamma: float = 0.2
    ...
    ...     def equation(self):
    ...         force = lambda y, f: f[0] - 2 * self.gamma * y[1] - np.sin(y[0])
    ...         return Equation([0, 0], lambda y, f: (y[1], force(y, f)))
    >>> round(Pendulum().scales().decay, 6)
    0.2
    """

    default_solver = "ode"

    @abstractmethod
    def equation(self) -> Equation:
        """Return the equation of motion."""

    def scales(self) -> Scales:
        """Return the rates and frequencies of the Jacobian at rest, which must be stable."""
        equation, stated = self.equation(), f'model.kind = "{self.kind}"'
        rest, no_field = np.asarray(equation.rest) + 0.0, np.zeros((1, len(self.field_letters)))
        try:
            drift = stack(equation.slope(rest, drive := equation.drive(no_field)[0]))
            values = rest, drift, stack(equation.observe(rest, no_field[0]))
            if any(map(np.iscomplexobj, values)) or np.shape(drift) != rest.shape:
                raise ValueError(
                    f"its slope is {np.asarray(drift).dtype} of shape {np.shape(drift)}"
                )
            columns = [_linear_change(equation, rest, step, drive) for step in np.eye(rest.size)]
            rates = np.linalg.eigvals(np.reshape(columns, (rest.size, rest.size)))
        except Exception as error:
            raise SpecError(
                f"{stated}: its equation fails at rest, with {type(error).__name__}: {error}. The "
                "slope must have the shape of `rest`, and both must be real, like the observables."
            ) from None
        top, decay = peak(rates), -float(rates.real.max())
        if peak(drift) > 1e-10 * top * peak(rest) or decay < -1e-7 * top:
            raise SpecError(
                f"{stated}: with no field, the state {np.ravel(rest)[:6].tolist()} "
                f"{'is unstable' if decay < -1e-7 * top else 'moves'}, so it has no response "
                "function. Give the equation a stable state of rest."
            )
        return Scales(float(np.abs(rates).min()), top, decay if decay > 1e-7 * top else 0.0)


def _linear_change(equation: Equation, rest: Array, direction: Floats, drive: Array) -> Array:
    """Return the derivative of the slope along a direction of y."""
    step = direction.reshape(rest.shape)
    try:
        y = Series(Truncation((1,)), np.array([rest, step], complex))
        return stack(equation.slope(y, drive)).derivative((1,))
    except (TypeError, ValueError, AttributeError):  # finite differences can still evolve it
        h = 1e-6 * (peak(rest) or 1.0)
        up, down = (stack(equation.slope(rest + sign * h * step, drive)) for sign in (1, -1))
        return (up - down) / (2 * h)
