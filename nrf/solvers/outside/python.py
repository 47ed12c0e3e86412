"""The user's own Python function, `evolve(field, times, **parameters)`."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from math import cos, exp, inf, sin
from typing import Any, Self

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.fields import Failure, Field, Shape, Times, Trace, smooth_step
from nrf.core.messages import error_text
from nrf.core.scales import Needs, Noise
from nrf.models.custom import Custom
from nrf.solvers.base import Cost, Evolver
from nrf.solvers.outside.sampling import OwnSolver
from nrf.usercode.keys import NamesFunctions
from nrf.usercode.loading import Function, FunctionFile, HandedOver, file_name_of

_STEPPED_OVER = (
    "the integrator stepped over the probe: it never asked for the field near the pulse's peak. "
    "Give it field.max_step as its longest step."
)


class Python(OwnSolver, NamesFunctions):
    """Calls `evolve(field, times, **parameters)`, which returns the observables at `times`.

    Args:
        evolve: the function, or its name as "file.py:function" or "package.module:function".
        directory: where a relative path starts; by default at the spec.
        samples: for a function that draws random numbers, over how many calls each trace is the
            mean. The function is then given a `seed` too.
        seed: from which the seeds of those calls are drawn.
        step_is_converged: true vouches for a step of your own, which nrf cannot shorten.
        dt: becomes `field.max_step`.

    >>> solver = Python(evolve=lambda field, times: field(times) ** 2)
    >>> model = nrf.models.Custom(decay_rate=1.0)
    >>> nrf.response(model, 0.3, 0.5, solver=solver).chi.real.round(2)
    array([[[2.]]])
    """

    kind = "python"
    incidental = OwnSolver.incidental | {"directory"}
    function_keys = ("evolve",)

    evolve: str

    def with_defaults(self, model: Custom, needs: Needs) -> Self:
        return replace(self, dt=self.dt or 1.0 / needs.fastest)

    def build(self, model: Custom, dt: float) -> Evolver:
        function = self.function_of("evolve")
        function.load()  # so that a file which cannot be loaded is refused before the run
        return _FunctionEvolver(model, self, dt, function)


def _is_short(shape: Shape) -> bool:
    return shape.stop < inf and not shape.omega


class FieldFunction:
    """The field as the user's function sees it.

    At one time it is a float, or with several components an array of them. At an array of times,
    the components, if several, are the first axis.
    """

    def __init__(self, field: Field, components: int, max_step: float) -> None:
        self._field, self._components = field, components
        self.max_step = max_step
        """The longest step with which an integrator cannot miss the probe."""
        self.asked = 0
        """At how many times it has been evaluated, which shows the steps of its caller."""
        self._unseen = {shape for shape, size in field.terms if size and _is_short(shape)}
        """The short pulses near whose peak it has not been evaluated."""

    def skipped_a_pulse(self, times: Floats) -> bool:
        """Whether an integrator has passed over a short pulse that lies within `times`."""
        return self.asked > 0 and any(times[0] < s.centre < times[-1] for s in self._unseen)

    def __call__(self, t: Any) -> Any:
        if isinstance(t, float) or np.ndim(t) == 0:
            self.asked += 1
            return self._at(float(t))
        t = np.asarray(t, float)
        self.asked += t.size
        self._unseen -= {s for s in self._unseen if (np.abs(t - s.centre) < 2 * s.width).any()}
        values = np.moveaxis(self._field.at(t, self._components), -1, 0)
        return values[0] if self._components == 1 else values

    def _at(self, t: float) -> Any:
        """Evaluate `Shape` without NumPy, which for one number is twenty times as slow."""
        values = [0.0] * self._components
        for shape, amplitude in self._field.terms:
            component, omega, sine, width, growth, start, ramp, stop, centre = shape
            if start <= t <= stop:
                s = t - centre
                if self._unseen and abs(s) < 2 * width:
                    self._unseen.discard(shape)
                value = amplitude * (sin(omega * s) if sine else cos(omega * s))
                value *= exp(growth * s - 0.5 * (s / width) ** 2)
                if t < start + ramp:
                    value *= smooth_step((t - start) / ramp)
                values[component] += value
        return values[0] if self._components == 1 else np.array(values)


@dataclass
class _FunctionEvolver(Evolver):
    model: Custom
    section: Python
    dt: float
    function: FunctionFile | HandedOver

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        function = self.function.load()
        return [self.section.mean(partial(self._evolve, function, f, times.values)) for f in fields]

    def _evolve(
        self, function: Function, field: Field, t: Floats, seed: int | None
    ) -> Trace | Failure:
        seeded = {} if seed is None else {"seed": seed}
        argument = FieldFunction(field, len(self.model.fields), self.dt)
        try:
            returned = function(argument, t.copy(), **deepcopy(self.model.parameters) | seeded)
        except (Exception, SystemExit) as error:
            source = file_name_of(function)
            return Failure(f"{self.section.evolve} raised {error_text(error, source)}")
        try:
            values = np.array(returned)
        except (ValueError, TypeError):
            values = np.array(None)
        if problem := _problem(values, type(returned).__name__, t, len(self.model.observables)):
            return Failure(f"{self.section.evolve} returned {problem}.")
        if argument.skipped_a_pulse(t):
            return Failure(_STEPPED_OVER, "silent")  # a pilot run goes on to stronger fields
        rounding = float(np.finfo(values.dtype if values.dtype.kind == "f" else float).eps)
        noise = Noise(relative=4 * max(rounding, 2.0**-52))
        values = values.astype(float).reshape(len(t), -1)
        return Trace(values, noise, notes={"work": argument.asked})

    def cost(self, field: Field, times: Times) -> Cost:
        each = times.size * (2e-6 + 1e-4 * times.step / self.dt)  # for SciPy
        return Cost(each * (self.section.samples or 1), guessed=True)


def _problem(values: Any, kind: str, t: Floats, observables: int) -> str:
    shapes = [(len(t), observables), *([(len(t),)] if observables == 1 else [])]
    if values.dtype.kind == "c":
        return "complex values. Return the real observable, as with .real"
    if values.dtype.kind not in "fiu":
        return f"a {kind} that is not an array of numbers. Return one of shape {shapes[-1]}"
    if values.shape not in shapes:
        fix = "Transpose it" if values.shape[::-1] in shapes else "Return a row for each time"
        return (
            f"the shape {values.shape}, where {len(t)} times and {observables} "
            f"model.observables need {shapes[-1]}. {fix}"
        )
    if not (finite := np.isfinite(values).reshape(len(t), -1).all(axis=1)).all():
        return (
            f"NaN or infinity, first at t = {t[finite.argmin()]:.6g}. "
            "If the evolution diverged, lower pulse.f0 or solver.dt"
        )
    return ""
