"""What is asked for, and by which pulses and times: as given, and with every default filled in."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from nrf.core import limits
from nrf.core.section import Section
from nrf.core.tensors import Component
from nrf.core.values import Count, Finite, Name, Number, Positive, listed
from nrf.protocols.axes import Axis
from nrf.protocols.grid import Grid

Envelope = Annotated[Literal["plateau", "gaussian", "exponential"], Name]
Difference = Annotated[Literal["central", "forward", "tangent"], Name]
WindowKind = Annotated[Literal["none", "gaussian", "exponential", "plateau"], Name]
_Components = Annotated[tuple[str, ...], BeforeValidator(listed), Field(min_length=1)]
_Negative = Annotated[Number, Field(lt=0)]
_Ladder = Annotated[
    tuple[Number, ...], BeforeValidator(listed), Field(min_length=1, max_length=limits.RUNGS)
]


class Response(Section):
    """[response], apart from its protocol and its frequency axes."""

    heading = "response"

    order: Annotated[Count, Field(le=limits.ORDER)]
    components: _Components | None = None
    eta: Positive | None = None
    tolerance: Annotated[Finite, Field(ge=1e-10, le=0.5)] = 1e-3

    @classmethod
    def key_names(cls) -> list[str]:
        return [*super().key_names(), "protocol", "omega1", "omega2", "omega3"]


class Pulse(Section):
    """The probe and the test functions. What is left out is derived.

    Args:
        tau_f: the probe's width τ_f, as in the paper's Eq. (5).
        envelope: that of the test functions: "plateau", "gaussian", or "exponential" with `eta`.
        tau_g: the Gaussian envelope's width τ_g, as in Eqs. (10) and (11).
        ramp: the fraction of the time before the probe over which they are switched on.
        epsilon: their peak ε relative to the probe's.
        f0: the ladder of F0; the probe peaks at F0/2π.
        difference: "central", "forward" or "tangent".
        max_field: what the pulses that nrf chooses never exceed together, even in a pilot run.

    >>> Pulse(f0=1e-3).ladder
    (-0.001, 0.001)
    """

    heading = "pulse"

    tau_f: Positive | None = None
    envelope: Envelope | None = None
    tau_g: Positive | None = None
    ramp: Annotated[Finite, Field(ge=0, le=1)] | None = None
    epsilon: Positive | None = None
    f0: _Ladder | None = None
    difference: Difference | None = None
    max_field: Positive | None = None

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
    """The times of a trace. What is left out is derived.

    Args:
        start, stop: the span, with the probe at 0.
        step: the spacing of the samples.

    >>> Time(stop=200).table()
    {'stop': 200.0}
    """

    heading = "time"

    start: _Negative | None = None
    stop: Positive | None = None
    step: Positive | None = None


class Window(Section):
    """What multiplies the mixed trace before its Fourier transform.

    Args:
        kind: "plateau", "gaussian", "exponential" or "none".
        tau_w, rate, fall: the width of the Gaussian, the rate of the exponential, and the last
            fraction of the span over which the plateau falls.

    >>> Window(kind="gaussian", tau_w=6).tau_w
    6.0
    """

    heading = "window"

    kind: WindowKind | None = None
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


class ResolvedResponse(Response):
    components: _Components = field()


class ResolvedPulse(Pulse):
    """Tangent equations still have no amplitudes, and first order has no envelope."""

    tau_f: Positive = field()
    difference: Difference = field()


class ResolvedTime(Time):
    start: _Negative = field()
    stop: Positive = field()
    step: Positive = field()


class ResolvedWindow(Window):
    kind: WindowKind = field()


@dataclass(frozen=True)
class Request(ABC):
    """All that a protocol sees of a spec: of the system, only the letters of its components."""

    response: Response
    axes: tuple[Axis, ...]
    pulse: Pulse
    time: Time
    window: Window

    @property
    @abstractmethod
    def letters(self) -> tuple[str, str]:
        """Those of the observables, and those of the field."""

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.axes)

    @cached_property
    def components(self) -> list[Component]:
        """Those that are named, as numbers."""
        (observables, fields), names = self.letters, self.response.components or ()
        return [(observables.index(a), *map(fields.index, b)) for a, *b in map(list, names)]

    @property
    def wants_all(self) -> bool:
        """Whether `response.components` is "all", and that is not the name of one."""
        observables, fields = self.letters
        is_name = self.response.order == 2 and "a" in observables and "l" in fields
        return [name.lower() for name in self.response.components or ()] == ["all"] and not is_name

    @property
    def roles(self) -> list[Hashable]:
        """A label for each index of a component, which is the same for those that are alike."""
        if not self.gives_chi:
            return list(range(self.response.order + 1))
        return [None, *zip(self.grid.ties, self.imaginary_parts, strict=True)]

    @property
    def gives_chi(self) -> bool:
        """Whether every frequency has an axis. If not, there are only projections of χ."""
        return len(self.axes) == self.response.order

    @property
    def imaginary_parts(self) -> list[float]:
        """How far above the real axis each frequency of χ lies."""
        eta = self.response.eta or 0.0
        return [eta] * (self.response.order - 1) + [eta + (self.window.rate or 0.0)]


@dataclass(frozen=True)
class Settings(Request):
    """A request in which nothing is left to derive."""

    response: ResolvedResponse
    pulse: ResolvedPulse
    time: ResolvedTime
    window: ResolvedWindow
