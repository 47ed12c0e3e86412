"""What every protocol offers: its rules for a request, and its plan for resolved settings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from math import ceil, floor, prod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from nrf.core import limits
from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Field, Times
from nrf.core.profile import Profile
from nrf.core.progress import Progress
from nrf.core.registry import Kind, Registry
from nrf.errors import SpecError
from nrf.protocols.derivatives import Derivative, Mixture, differentiation_of
from nrf.protocols.guess import FirstGuess
from nrf.protocols.mixing import Reader
from nrf.protocols.settings import Request, Settings
from nrf.protocols.signs import Tail
from nrf.protocols.slow_modes import slow_mode_problems
from nrf.protocols.thinning import Thinning

PROTOCOLS: Registry[Protocol] = Registry("nrf.protocols")


@dataclass(frozen=True)
class Assembly:
    """Values of χ, and the absolute errors that their traces reveal."""

    chi: Complexes
    noise: Floats
    """For each component, the largest effect of noise."""
    cut_off: Floats
    """For each component, the largest effect of the trace having ended too early."""
    tail: Tail = Tail()  # noqa: RUF009, as it is frozen
    """Of the trace whose early end matters most."""
    jump: float | None = None
    """When one of the traces jumps."""
    nearby: Complexes = field(default_factory=lambda: np.zeros(0, complex))
    """For a sample of few values, more beside them, from which to tell the size of noise."""
    change: Complexes = field(default_factory=lambda: np.zeros(0, complex))
    """What a pump changes of each value, where that is wanted."""
    stated_bias: float = 0.0
    """About how much χ is off in a way that no trial shows: what pulses with a carrier do not
    drive, or what a sum gains from a symmetry that is not exact."""
    is_forbidden: bool = False
    """Whether a symmetry makes every value exactly zero."""
    early: Complexes = field(default_factory=lambda: np.zeros(0, complex))
    """For a thinned χ², the values of its early delays alone. In the late ones, what the samples
    fold onto a frequency does not cancel as it does in the whole scan."""

    @staticmethod
    def joined(parts: Iterable[Assembly]) -> Assembly:
        """Return all the values of some assemblies in one row, with their largest errors."""
        parts = list(parts)
        unfinished = max(parts, key=lambda part: part.cut_off.max())
        return Assembly(
            np.concatenate([part.chi.ravel() for part in parts]),
            np.array(max(part.noise.max() for part in parts)),
            np.array(unfinished.cut_off.max()),
            unfinished.tail,
            next((part.jump for part in parts if part.jump is not None), None),
            np.concatenate([part.nearby for part in parts]),
            np.concatenate([part.change.ravel() for part in parts]),
            max(part.stated_bias for part in parts),
        )


class Protocol(Kind, ABC):
    """Which pulses are applied. Its own keys, if any, stand in the table of its `heading`."""

    heading = "response"
    registry = PROTOCOLS
    view_keys: ClassVar[tuple[str, ...]] = ()
    """Those of its keys that only say which part of the result is wanted."""
    has_background: ClassVar[bool] = False
    """Whether a strong field lies beneath its pulses."""

    def frequencies(self, order: int) -> int:
        """Return how many frequency axes it has."""
        return order

    def outer_sizes(self) -> dict[str, int]:
        """Return the lengths of the result's axes before the frequencies, by their keys."""
        return {}

    def request_problems(self, request: Request) -> list[str]:
        """Return what it cannot do of a request."""
        return []

    def vanishing(self, request: Request) -> list[bool]:
        """Return whether each component is zero for any system, as an isotropic one may be."""
        return [not weights for weights in request.combinations]

    def with_defaults(self) -> Self:
        """Return this as a new run has it. A stored run keeps what it had."""
        return self

    def alternatives(self, request: Request) -> list[Protocol]:
        """Return the other protocols that give the same result."""
        keyless = [each() for each in PROTOCOLS.defined().values() if not each.key_names()]
        if self not in keyless or not request.gives_chi:
            return []
        order = request.response.order
        return [
            each
            for each in keyless
            if each != self and each.frequencies(order) == order
            if not each.request_problems(request)
        ]

    def prefers_tangents(self, profile: Profile) -> bool:
        """Whether it takes tangent equations by default, from the order that the solver names."""
        return profile.prefers_tangents

    def first_guess(self, request: Request, profile: Profile) -> FirstGuess:
        is_linear = request.response.order == 1
        return FirstGuess(request, profile.without_populations() if is_linear else profile)

    @abstractmethod
    def plan(self, settings: Settings) -> Plan: ...

    def spectra(self, settings: Settings) -> SpectralPlan:
        """Return the plan that makes 2D spectra from the same traces."""
        raise SpecError(
            f'this run is a {self.kind}. 2D spectra need response.protocol = "two-pulse" or '
            '"three-pulse".'
        )


class Part(NamedTuple):
    """A cheap part of a plan that stands for the whole, and can be repeated with other settings."""

    plan: Callable[[Settings], Plan]
    frequencies: list[list[float]]
    """The test frequencies in it; empty if the plan has no cheap part."""
    fraction: float = 1.0
    """Of the plan's work."""

    def thinned(self, thinning: Thinning | None) -> Part:
        """Return this part with only a few of its delays, if a thinning is given."""
        if not thinning:
            return self

        def plan(settings: Settings) -> Plan:
            found = self.plan(settings)
            found.thinning = thinning
            return found

        return Part(plan, self.frequencies, self.fraction * thinning.fraction)


class Probing(NamedTuple):
    """The frequency of an axis that a pulse has the least weight at."""

    key: str
    omega: float
    detuning: float
    """From the pulse's carrier."""
    step: float | None
    """Of the times that have to resolve it, unless they follow only the pulse's envelope."""


class Plan(ABC):
    """The fields of a run, and the way from their traces to χ."""

    probed_axes: Sequence[int] = (-1,)
    """The frequencies that come from the spectrum of a short pulse, and so cost nothing."""
    free_keys: Sequence[str] = ()
    """What else, beside the window, can change with no new evolution."""
    thinning: Thinning | None = None
    """Which delays it keeps, if it is the thinned part of a scan."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.grid = settings.grid
        self.probe = settings.pulse.probe
        self.differentiation = differentiation_of(settings)
        self.axes = self.grid.axes
        """Those of χ after the components."""
        self.arrival = -self.probe.reach
        start, stop = self._span()
        step = settings.time.step
        self.times = Times(floor(start / step + 1e-9), ceil(stop / step - 1e-9), step)

    def _span(self) -> tuple[float, float]:
        return self.settings.time.start, self.settings.time.stop

    @abstractmethod
    def groups(self) -> Iterator[list[Mixture]]:
        """Yield all the mixed traces that it needs, in groups whose fields may begin alike."""

    @abstractmethod
    def dearest(self) -> Derivative:
        """Return a derivative that costs about as much as any."""

    @abstractmethod
    def most_evolutions(self) -> int:
        """Return an upper bound on the number of fields, without building them."""

    @abstractmethod
    def assemble(self, read: Reader, progress: Progress) -> Assembly:
        """Return all of χ; `progress` is told of each finished fraction of the work."""

    def values(self, read: Reader) -> Assembly:
        """Return the values of a sample, flat, with their largest errors."""
        return Assembly.joined([self.assemble(read, lambda part: None)])

    def sample_lines(self, chi: Complexes | None, count: int | None) -> list[int]:
        """Return the numbers of about `count` lines that tell its error, given χ if known."""
        return []

    def part(self, lines: Sequence[int]) -> Part:
        """Return some of its lines. By default it has none, and stands for itself."""
        return Part(type(self), [])

    def thrifty_thinning(self) -> Thinning | None:
        """Return the few delays that can stand for all, if it is a long scan."""
        return None

    @abstractmethod
    def examples(self) -> list[tuple[Derivative, int]]:
        """Return a typical derivative, with its observable, for each component."""

    def trace_of_peak(self, chi: Complexes) -> tuple[Plan, Derivative, int] | None:
        """Return the plan, derivative and observable of the trace behind χ's peak, if any."""
        return None

    def exchange_asymmetry(self, chi: Complexes) -> float:
        """Return how far values differ that must agree, and that come from independent runs."""
        return 0.0

    def width_error(self) -> float:
        """Return a bound on the relative distance of its result from that of instant kicks."""
        return 0.0

    def notes(self) -> list[str]:
        """Return what should be known of its result, whatever the error."""
        return []

    def probings(self) -> list[Probing]:
        """Return how each of the `probed_axes` is reached."""
        if self.settings.pulse.bandwidth:  # then every frequency gets a band of its own
            return []
        reach = self.grid.reach()
        axes = [axis % self.grid.order for axis in self.probed_axes]
        return [Probing(f"omega{i + 1}", reach[i], reach[i], self.times.step) for i in axes]

    def _prefix(self, field: Field) -> Field:
        """Return the part of a field that others may share."""
        return field if field.tangents else field.before(self.arrival)

    def families(self) -> Iterator[list[Field]]:
        """Yield every distinct field once, in groups that begin alike."""
        seen: set[Field] = set()
        objects: dict[Any, Any] = {}

        def shared(thing: Any) -> Any:
            """Return one object for equal ones, as a million fields are held at once."""
            return objects.setdefault(thing, thing)

        for group in self.groups():
            families = defaultdict(list)
            sums = self.differentiation.sums(map(self.differentiation.recipe, group))
            for each in chain.from_iterable(sums.values()):
                if each in seen:
                    continue
                terms = (shared((shared(shape), shared(size))) for shape, size in each.terms)
                new = each._replace(terms=tuple(terms))
                seen.add(new)
                families[self._prefix(new)].append(new)
            yield from families.values()

    def typical_field(self, derivative: Derivative | None = None) -> Field:
        """Return a field with all the pulses of a derivative; by default, of the dearest."""
        part = self.differentiation.first_part(derivative or self.dearest())
        return max(self.differentiation.weights(part), key=lambda each: len(each.terms))

    def size_problems(self) -> list[str]:
        """Return which limits on the amount of work it is past."""
        stated = f"response.order = {self.settings.response.order}"
        count = self.most_evolutions()
        if count > limits.EVOLUTIONS:
            return [
                f"{stated}: this grid needs up to {count:.3g} evolutions, and the limit is "
                f"{limits.EVOLUTIONS:,}. Use fewer points on all axes but the last, or tie axes as "
                'in omega2 = "omega1".'
            ]
        terms = 3 * prod((m + 1) * (m + 2) // 2 for m in Counter(self.dearest().tests).values())
        if self.settings.pulse.is_tangent and terms > limits.TANGENT_PRODUCTS:
            return [
                f"{stated}: with so many distinct frequencies, a product of series has {terms:.3g} "
                f"terms, and the limit is {limits.TANGENT_PRODUCTS:,}. Tie frequencies, as in "
                'omega2 = "omega1".'
            ]
        return []

    def time_problems(self, dt: float) -> list[str]:
        """Return what is wrong with the span and the steps."""
        times = self.times
        time = self.settings.time
        tau_f = self.probe.width
        span = f"time.start = {time.start} to time.stop = {time.stop}"
        found = [
            f"time.{key} = {value}: this cuts into the probe, which is centred on t = 0 with "
            f"pulse.tau_f = {tau_f}. Move it to at least {5 * tau_f:.3g} from 0."
            for key, value in (("start", time.start), ("stop", time.stop))
            if abs(value) < 5 * tau_f
        ]
        width = self.settings.pulse.bandwidth
        if width and self.settings.window.tau_w and not self.settings.pulse.is_kick:
            found.append(
                f'window.kind = "gaussian": it would blur each band of pulse.bandwidth = {width} '
                "by itself. Use another window, or give this one to `nrf run`."
            )
        if times.size > limits.SAMPLES:
            found.append(
                f"{span} at time.step = {times.step} makes {times.size:.3g} samples; the limit "
                f"is {limits.SAMPLES:,}. Shorten the span, lengthen the step, or add damping."
            )
        count = times.substeps(dt)
        if times.size * count > limits.STEPS or count > limits.SUBSTEPS:
            found.append(
                f"solver.dt = {dt}: {span} takes {times.size * count:.3g} steps, {count:.3g} per "
                f"sample; the limits are {limits.STEPS:,} and {limits.SUBSTEPS:,}. "
                "Lengthen solver.dt."
            )
        if times.step > 2.5 * tau_f and not self.settings.pulse.is_kick:
            key = "solver.dt" if count == 1 and dt <= times.step else "time.step"
            found.append(
                f"{key} = {times.step} is too long: sampled at time.step = {times.step}, a probe "
                f"of pulse.tau_f = {tau_f} falls between the samples, and aliasing would swamp χ. "
                f"Set {key} to {tau_f:.3g} or less, or remove it."
            )
        return found + slow_mode_problems(self.settings)


@dataclass(frozen=True)
class Signal:
    """The terms of Q_NL per unit area of each pulse, as (components, terms, τ, t)."""

    tau: Floats
    t: Floats
    values: Floats
    """NaN beyond the end of the traces."""


class SpectralPlan(Plan):
    names: tuple[str, ...] = ()
    """Of the terms of its signal, which have two pulses."""
    waiting: Floats | None = None
    """The times that take their place with three."""
    omegas: tuple[Floats, Floats]
    """ω_τ and ω_t. They begin with the axes that were asked for."""

    @abstractmethod
    def spectra(self, read: Reader, progress: Progress) -> tuple[Assembly, Signal | None]:
        """Return the spectra as (components, terms, ω_τ, ω_t), and the signal that they are of.

        There is no signal in time where only bands of it are known.
        """
