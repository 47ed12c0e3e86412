"""The keys of `ode`."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from nrf.core.equation import Equation
from nrf.core.messages import shown
from nrf.core.recording import Recorder
from nrf.core.series import Array, Series
from nrf.core.values import listed
from nrf.errors import SpecError
from nrf.models.base import EquationModel
from nrf.models.ode.flow import flow_of
from nrf.models.ode.function import Obstacle, OwnFunction
from nrf.models.ode.rest import rest_near
from nrf.models.own import OwnModel
from nrf.usercode.keys import NamesFunctions

MOST_ELEMENTS = 2000


def _nested(value: Any) -> Any:
    return tuple(map(_nested, value)) if isinstance(value, list | tuple) else value


def _state(value: Any) -> Any:
    try:
        array = np.array(value)
    except ValueError:
        raise ValueError("its rows differ in length. Give a list, or a rectangular array") from None
    if array.dtype.kind not in "fiu" or not array.size or not np.isfinite(array).all():
        raise ValueError("it must be finite real numbers. Give a complex one as two elements")
    if array.size > MOST_ELEMENTS:
        raise ValueError(
            f"it has {array.size:,} elements, and the limit is {MOST_ELEMENTS:,}. Use fewer, or "
            'model.kind = "custom"'
        )
    return _nested(array.astype(float).tolist())


@dataclass
class _Shaped:
    """A function with its values in a shape; with no function, the first element of y."""

    function: OwnFunction | None
    shape: tuple[int, ...]

    def __call__(self, y: Array, f: Array) -> Array:
        if isinstance(values := self.function(y, f) if self.function else y, Series):
            flat = values.coefficients.reshape(values.truncation.size, -1)[:, : prod(self.shape)]
            return Series(values.truncation, flat.reshape(-1, *self.shape))
        return values.ravel()[: prod(self.shape)].reshape(self.shape)


class Ode(NamesFunctions, OwnModel, EquationModel):
    """dy/dt = rhs(y, f, **parameters), in ordinary NumPy. Its Jacobian tells the rates.

    Args:
        rhs: the function, or its name as "file.py:function" or "package.module:function".
        state: y at or near rest; an array of any shape. The resolved spec has the rest itself.
        observe: `observe(y, f)`, likewise; by default the first element of y.
        fields, observables, parameters, unit_system, field_kind, observable_kind, dimension: as
            for `Custom`.
        directory: where a relative path starts; by default at the spec.

    >>> pendulum = Ode(rhs=lambda y, f: [y[1], f - 0.4 * y[1] - np.sin(y[0])], state=[0.1, 0])
    >>> nrf.response(pendulum, 0.0).chi.real.round(3)
    array([[1.]])
    """

    kind = "ode"
    incidental = OwnModel.incidental | {"directory"}
    unchanged_since = (0, 3)
    function_keys = ("rhs", "observe")

    rhs: str
    state: Annotated[tuple[Any, ...], BeforeValidator(listed), AfterValidator(_state)]
    observe: str | None = None

    def problems(self) -> list[str]:
        found = super().problems()
        if len(self.observables) > 1 and not self.observe:
            found.append(
                f"model.observables = {shown(self.observables)}: by default there is one, the "
                "first element of y. Give model.observe, which returns a value for each."
            )
        return found

    def _function(self, key: str) -> OwnFunction:
        return OwnFunction(
            f"model.{key}",
            getattr(self, key),
            self.function_of(key),
            self.parameters,
            np.array(self.state),
            len(self.fields),
        )

    def equation(self) -> Equation:
        return self._equation

    @cached_property
    def _equation(self) -> Equation:
        state, fields = np.array(self.state), len(self.fields)
        slope = self._function("rhs")
        observe = self._function("observe") if self.observe else None
        sizes = [(slope, state.size, "the elements of model.state")]
        sizes += [(observe, len(self.observables), "model.observables")] if observe else []
        for function, size, what in sizes:
            if (values := function(state, np.zeros(fields))).size != size or (
                function is slope and values.shape not in (state.shape, (size,), ())
            ):
                raise SpecError(
                    f"{function.key} = {shown(function.name)}: it returns the shape "
                    f"{values.shape}. Return a value for each of {what}, of which there are "
                    f"{size}."
                )
        own = {each.key: each.tape for each, *_ in sizes}
        obstacles = {key: tape for key, tape in own.items() if isinstance(tape, Obstacle)}
        tapes = [tape for tape in own.values() if not isinstance(tape, Obstacle)]
        if not observe:
            tapes.append(Recorder().record(lambda y, f: y.ravel()[:1], state.shape, fields))
        equation = Equation(
            state,
            _Shaped(slope, state.shape),
            _Shaped(observe, (len(self.observables),)),
            tapes=None if obstacles else (tapes[0], tapes[1]),
            obstacle=next((f"{key} uses {each.text}" for key, each in obstacles.items()), None),
            by_differences=bool(obstacles) and all(each.is_harmless for each in obstacles.values()),
        )
        rest = rest_near(flow_of(equation, fields), state.ravel())
        if rest is None:
            raise SpecError(
                f"model.state = {shown(state.tolist())}: with no field it moves, and no single "
                "state of rest was found near it. Give one at which model.rhs is zero, or damp the "
                "motion so that it settles."
            )
        return replace(equation, rest=rest.reshape(state.shape))

    def with_defaults(self) -> Self:
        """Return this with its state of rest as `state`, so that a run searches for that once."""
        super().with_defaults()
        rest = self.equation().rest
        return self if np.array_equal(rest, self.state) else replace(self, state=rest)

    def summary(self) -> str:
        scales, rest = self.scales(), np.ravel(self.equation().rest)
        slowest = min((mode.decay for mode in scales.modes if mode.rate), default=0.0)
        is_damped = slowest > 1e-13 * scales.gap
        parts = [
            f"ode: at rest at {shown([float(f'{x:.6g}') for x in rest[:12]])}",
            f"rates from {scales.gap:.4g} to {scales.top:.4g}",
            f"the slowest decay is {slowest:.4g}" if is_damped else "a mode is undamped",
        ]
        if conserved := sum(not mode.rate for mode in scales.modes):
            parts.append(f"{conserved} of the rates {'is' if conserved == 1 else 'are'} zero")
        if self.equation().by_differences:
            parts.append(f"finite differences are taken, as {self.equation().obstacle}")
        return "; ".join(parts)
