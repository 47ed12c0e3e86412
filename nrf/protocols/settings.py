"""What is asked for, and by which pulses and times: as given, and with every default filled in."""

import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import copysign, pi
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field

from nrf.core import limits, polarisation
from nrf.core.arrays import Complexes
from nrf.core.messages import shown
from nrf.core.polarisation import AXES, CIRCULAR, Combination, Vector, unit_vector
from nrf.core.section import Section, Table
from nrf.core.setting import Changes
from nrf.core.tensors import Component
from nrf.core.values import (
    LARGEST,
    Complex,
    Count,
    Finite,
    Flag,
    Name,
    NonNegative,
    Number,
    Positive,
    as_complex,
    listed,
)
from nrf.protocols.axes import Axis
from nrf.protocols.grid import Grid
from nrf.protocols.pulses import Gaussian, Kick, Probe

Envelope = Annotated[Literal["plateau", "gaussian", "exponential"], Name]
Difference = Annotated[Literal["central", "forward", "tangent"], Name]
WindowKind = Annotated[Literal["none", "gaussian", "exponential", "plateau"], Name]
_Components = Annotated[tuple[str, ...], BeforeValidator(listed), Field(min_length=1)]
_Negative = Annotated[Number, Field(lt=0)]
_Ladder = Annotated[
    tuple[Number, ...], BeforeValidator(listed), Field(min_length=1, max_length=limits.RUNGS)
]

USUAL_TOLERANCE = 1e-3


class Response(Section):
    """[response], apart from its protocol and its frequency axes.

    Args:
        order: n, the number of times that the field acts.
        components: strings such as ["xxy", "yxx"]: the observable, then the field of each
            frequency; or "all", for the independent ones. By default, the first letter of each.
        eta: takes χ at ω + iη, for every frequency.
        tolerance: the error aimed for, relative to the peak of χ.
        polarisations: more letters for the components, each with its shares along x, y and z.
        isotropic: whether to take the mean over all orientations of the system.
    """

    heading = "response"

    order: Annotated[Count, Field(le=limits.ORDER)]
    components: _Components | None = None
    eta: Positive | None = None
    tolerance: Annotated[Finite, Field(ge=1e-10, le=0.5)] = USUAL_TOLERANCE
    polarisations: dict[str, tuple[Complex, ...]] | None = None
    isotropic: Flag | None = None

    @cached_property
    def vectors(self) -> dict[str, Vector]:
        """The polarisations that have a letter, beside the model's own components."""
        given = (self.polarisations or {}).items()
        return CIRCULAR | {a: unit_vector([*map(as_complex, shares)], AXES) for a, shares in given}

    def problems(self) -> list[str]:
        return [
            f"response.polarisations.{letter} = {shown(shares)}: a polarisation has one letter, "
            "other than x, y and z, and its shares along those. Write it as in m = [1, 1.4142, 0]."
            for letter, shares in (self.polarisations or {}).items()
            if not (re.fullmatch("[A-Za-w]", letter) and self.vectors[letter])
        ]

    @classmethod
    def key_names(cls) -> list[str]:
        return [*super().key_names(), "protocol", "omega1", "omega2", "omega3"]


class Pulse(Section):
    """The probe and the test functions. What is left out is derived.

    Args:
        tau_f: the probe's width τ_f, as in the paper's Eq. (5). For 2D spectra, 0 is an instant
            kick.
        envelope: that of the test functions: "plateau" by default, "gaussian", or with
            `response.eta` "exponential".
        tau_g: the Gaussian envelope's width τ_g, as in Eqs. (10) and (11).
        ramp: the fraction of the time before the probe over which they are switched on.
        epsilon: their peak ε relative to the probe's.
        f0: the values of F0 that are evolved, which nrf calls the rungs of a ladder. The probe
            peaks at F0/2π. They may be negative, and a single one stands for ±F0.
        difference: how to differentiate: by "central" or "forward" differences, or by "tangent"
            equations.
        max_field: a limit on the probe and the test functions together, wherever nrf chooses or
            varies them, a pilot run included. A pump comes on top.
        carrier: the frequency of delayed pulses; or with `bandwidth`, the centre of a band.
        bandwidth: the half-width of the bands in which `lindblad` takes the frequencies.

    >>> Pulse(f0=1e-3).ladder
    (-0.001, 0.001)
    """

    heading = "pulse"

    tau_f: NonNegative | None = None
    envelope: Envelope | None = None
    tau_g: Positive | None = None
    ramp: Annotated[Finite, Field(ge=0, le=1)] | None = None
    epsilon: Positive | None = None
    f0: _Ladder | None = None
    difference: Difference | None = None
    max_field: Positive | None = None
    carrier: NonNegative | None = None
    bandwidth: Positive | None = None

    @property
    def ladder(self) -> tuple[float, ...]:
        """The rungs of `f0`, with a single one standing for the pair ∓F0."""
        rungs = self.f0 or ()
        return (-rungs[0], rungs[0]) if len(rungs) == 1 else rungs

    @property
    def is_tangent(self) -> bool:
        """Whether tangent equations differentiate the traces, so that there are no amplitudes."""
        return self.difference == "tangent"

    @property
    def is_kick(self) -> bool:
        """Whether the pulses are instant kicks."""
        return self.tau_f == 0

    @property
    def has_amplitudes(self) -> bool:
        """Whether it gives F0 or ε."""
        return self.f0 is not None or self.epsilon is not None

    @property
    def probe_peak(self) -> float:
        """The field at the centre of the strongest probe; 0 if there are no amplitudes."""
        return max(map(abs, self.ladder), default=0.0) / (2 * pi)

    def scaled(self, f0: float = 1.0, epsilon: float = 1.0) -> Changes:
        """Return the changes that multiply F0 and ε, as far as there are such."""

        def product(value: float, factor: float) -> float:
            size = min(max(abs(value) * factor, 1 / LARGEST), LARGEST)
            return copysign(float(f"{size:.12g}"), value)

        changes: Changes = {}
        if self.f0 and f0 != 1:
            changes["pulse.f0"] = [product(rung, f0) for rung in self.f0]
        if self.f0 and self.epsilon and epsilon != 1:
            changes["pulse.epsilon"] = product(self.epsilon, epsilon)
        return changes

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
            if value is not None and self.is_tangent
        ]
        if self.is_kick and self.max_field:
            found.append(
                f"pulse.max_field = {self.max_field}: the instant kicks of pulse.tau_f = 0 have no "
                "finite field. Remove one of the two keys."
            )
        if self.f0 is not None and (0 in self.f0 or len(set(self.f0)) < len(self.f0)):
            found.append(
                f"pulse.f0 = {list(self.f0)}: a rung that is zero or repeated cannot separate "
                "the powers of F0. Give distinct, nonzero amplitudes."
            )
        return found


class Time(Section):
    """The times of a trace. What is left out is derived.

    Args:
        start: the first time, with the probe at 0. It is rounded outward to a whole sample.
        stop: the last time, likewise.
        step: the spacing of the samples.
        slow_modes: written by nrf: for each slow mode that the span does not wait for, the fewest
            and the most frequencies whose sum drives it, and how far from zero that sum must stay.

    >>> Time(stop=200).table()
    {'stop': 200.0}
    """

    heading = "time"

    start: _Negative | None = None
    stop: Positive | None = None
    step: Positive | None = None
    slow_modes: tuple[tuple[Count, Count, Positive], ...] | None = None


class Window(Section):
    """What multiplies the mixed trace before its Fourier transform.

    Args:
        kind: "plateau", "gaussian", "exponential" or "none".
        tau_w: the width of the Gaussian window.
        rate: the rate of the exponential window.
        fall: the last fraction of `time.stop` over which the plateau falls; 0.5, or 0.2 if the kind
            is derived too.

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

    tau_f: NonNegative = field()
    difference: Difference = field()

    @property
    def probe(self) -> Probe:
        return Kick() if self.is_kick else Gaussian(self.tau_f)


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

    def with_keys(self, changes: Mapping[str, Any]) -> Self:
        """Return this with new values for some settings. One past its limit raises a SpecError."""
        by_section: dict[str, Table] = defaultdict(dict)
        for key, value in changes.items():
            heading, name = key.split(".")
            by_section[heading][name] = value
        sections = {
            heading: replace(getattr(self, heading), **keys) for heading, keys in by_section.items()
        }
        return replace(self, **sections)

    def no_tighter_than(self, tolerance: float) -> Self:
        """Return this with at least that `response.tolerance`."""
        return self.with_keys({"response.tolerance": max(self.response.tolerance, tolerance)})

    def vectors_of(self, name: str) -> list[Vector] | None:
        """Return the polarisation of each letter of a component; None if it is no component."""
        found: list[Vector] = []
        isotropic = self.response.isotropic
        for number, letter in enumerate(name):
            letters = AXES if isotropic else self.letters[bool(number)]
            vector = {letter: 1.0} if letter in letters else self.response.vectors.get(letter)
            if not vector or set(vector) - set(letters):
                return None
            found.append(vector)
        return found if len(name) == self.response.order + 1 else None

    def combinations_with(self, signs: Sequence[float]) -> list[Combination]:
        """Return `combinations`, with the conjugate vector for each letter of a negative sign."""
        made = polarisation.isotropic if self.response.isotropic else polarisation.combination

        def vectors(name: str) -> list[Vector]:
            pairs = zip(self.vectors_of(name) or [], signs, strict=True)
            return [
                {a: x.conjugate() for a, x in e.items()} if sign < 0 else e for e, sign in pairs
            ]

        return [made(vectors(name), *self.letters) for name in self.response.components or ()]

    @cached_property
    def combinations(self) -> list[Combination]:
        """For each component that is named, the weights of the model's own."""
        return self.combinations_with([1] * (self.response.order + 1))

    @cached_property
    def components(self) -> list[Component]:
        """The model's own that those need, as numbers."""
        return list(dict.fromkeys(each for weights in self.combinations for each in weights))

    @cached_property
    def weights(self) -> Complexes | None:
        """The matrix that turns `components` into those that are named; None if they are those."""
        if self.combinations == [{each: 1} for each in self.components]:
            return None
        rows = [[row.get(each, 0) for each in self.components] for row in self.combinations]
        return np.array(rows, complex)

    def polarisation_note(self) -> str:
        """Return what its components' letters mean, beyond the model's own."""
        used = set("".join(self.response.components or ()))
        own = "".join(self.letters)
        said = [
            f"{letter} = " + " + ".join(f"({share:.6g}) {axis}" for axis, share in vector.items())
            for letter, vector in self.response.vectors.items()
            if letter in used and letter not in own
        ]
        if said:
            said.append("a field is e exp(-i omega t) and the observable conj(e).Q")
        if self.response.isotropic:
            said.append("the mean over all orientations is taken")
        return "; ".join(said)

    def name_of(self, component: Component) -> str:
        observables, fields = self.letters
        return observables[component[0]] + "".join(fields[each] for each in component[1:])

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
