"""The sections that describe the measurement: [response], [pulse], [time], [window], [pump]."""

from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from nrf.core.arrays import Floats
from nrf.spec import limits
from nrf.spec.axes import Range, axis_problems, axis_size, parse_axis
from nrf.spec.messages import shown
from nrf.spec.values import Count, Finite, Name, NonNegative, Number, Positive, Section, listed


class Response(Section):
    """[response], apart from its frequency axes."""

    order: Annotated[Count, Field(le=limits.ORDER)]
    components: Annotated[tuple[str, ...], BeforeValidator(listed), Field(min_length=1)] | None = (
        None
    )
    eta: Positive | None = None
    tolerance: Annotated[Finite, Field(ge=1e-10, le=0.5)] = 1e-3
    protocol: Annotated[Literal["sweep", "two-pulse"], Name] = "sweep"


Ladder = Annotated[
    tuple[Number, ...], BeforeValidator(listed), Field(min_length=1, max_length=limits.RUNGS)
]


class Pulse(Section):
    tau_f: Positive | None = None
    envelope: Annotated[Literal["plateau", "gaussian", "exponential"], Name] | None = None
    tau_g: Positive | None = None
    ramp: Annotated[Finite, Field(ge=0, le=1)] | None = None
    epsilon: Positive | None = None
    f0: Ladder | None = None
    difference: Annotated[Literal["central", "forward", "tangent"], Name] | None = None

    @property
    def ladder(self) -> tuple[float, ...] | None:
        """`f0`, with a single rung standing for the pair ∓F0."""
        return (-self.f0[0], self.f0[0]) if self.f0 and len(self.f0) == 1 else self.f0

    def problems(self) -> list[str]:
        found = []
        if self.tau_g is not None and self.envelope != "gaussian":
            found.append(
                f"pulse.tau_g = {self.tau_g}: only the Gaussian envelope has this width. "
                'Set pulse.envelope = "gaussian", or remove pulse.tau_g.'
            )
        found += [
            f'pulse.{key} = {value}: with pulse.difference = "tangent" the amplitudes are taken to '
            "zero exactly, so it would be ignored. Remove one of the two keys."
            for key, value in (("f0", self.f0), ("epsilon", self.epsilon))
            if value is not None and self.difference == "tangent"
        ]
        if self.f0 is not None and (0 in self.f0 or len(set(self.f0)) < len(self.f0)):
            found.append(
                f"pulse.f0 = {list(self.f0)}: a rung that is zero or repeated cannot separate "
                "the powers of F0. Give distinct, nonzero amplitudes."
            )
        return found


class Time(Section):
    start: Annotated[Number, Field(lt=0)] | None = None
    stop: Positive | None = None
    step: Positive | None = None


class Window(Section):
    kind: Annotated[Literal["none", "gaussian", "exponential", "plateau"], Name] | None = None
    tau_w: Positive | None = None
    rate: Positive | None = None
    fall: Annotated[Finite, Field(gt=0, le=0.9)] | None = None

    def problems(self) -> list[str]:
        found = []
        for key, kind in {"tau_w": "gaussian", "rate": "exponential", "fall": "plateau"}.items():
            value = getattr(self, key)
            if value is not None and self.kind != kind:
                found.append(
                    f"window.{key} = {value}: only the {kind} window reads it. "
                    f'Set window.kind = "{kind}", or remove window.{key}.'
                )
            if value is None and self.kind == kind != "plateau":
                found.append(f"window.{key} is missing: it sets the {kind} window's width. Add it.")
        return found


class Pump(Section):
    """amplitude·exp(−s²/2·width²)·cos(frequency·s), with s = t + delay, beneath every evolution."""

    amplitude: Number
    frequency: NonNegative
    width: Positive
    direction: str | tuple[Number, ...] | None = None
    delays: Annotated[Range | tuple[float, ...], BeforeValidator(parse_axis)]

    def problems(self) -> list[str]:
        given = self.model_dump(exclude_none=True)["delays"]
        return [f"pump.delays = {shown(given)}: {why}." for why in axis_problems(self.delays, 0)]

    @property
    def count(self) -> int:
        return axis_size(self.delays)

    def delay_values(self) -> Floats:
        return self.delays.values() if isinstance(self.delays, Range) else np.array(self.delays)

    def shares(self, letters: str) -> list[float]:
        """Return the unit vector along `direction`, or nothing if that is no direction here."""
        direction = letters[0] if self.direction is None else self.direction
        vector = (
            [float(x == direction) for x in letters] if isinstance(direction, str) else direction
        )
        norm = float(np.linalg.norm(vector))
        return [share / norm for share in vector] if norm and len(vector) == len(letters) else []
