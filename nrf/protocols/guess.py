"""A first guess at the probe, envelope, window and times, from a system's own scales."""

from collections.abc import Callable
from functools import cached_property
from math import ceil, exp, floor, inf, log, pi, prod, sqrt
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.numbers import rounded_down, rounded_up
from nrf.core.profile import Profile, Steps
from nrf.core.scales import FieldCoupling, Needs
from nrf.errors import SpecError
from nrf.protocols.bands import Bands, cheapest, covering
from nrf.protocols.pulses import PROBE_REACH
from nrf.protocols.settings import (
    Envelope,
    Request,
    ResolvedPulse,
    ResolvedResponse,
    ResolvedTime,
    ResolvedWindow,
)
from nrf.protocols.slow_modes import Waiting, waiting
from nrf.protocols.transform import DEFAULT_FALL

SOFT_END = 0.2
"""The part of the time on each side of the probe that is for switching on and fading out."""

_SHARE = 0.25  # of the tolerance, for each source of error at its worst
_STEPS_OF_BOOKKEEPING = 200  # what an evolution costs beside its steps
_NARROWEST_BAND = 32.0  # over the span, so that a pulse of that band is short beside it
_SLOW_RAMP = 0.8  # the part of the lead-in over which an undamped system is switched on

_UNDAMPED = (
    "a line of the system has no damping, so its response never dies away and has no transform at "
    "real frequencies. Set response.eta to evaluate χ exactly at ω + iη, or choose a window.kind "
    "other than none, or give the system a damping rate (gamma, or model.jumps). "
    "A class of your own can state its rate in scales()."
)
_LASTING = (
    "response.eta is missing: the lines are damped, but a population that the field moves never "
    "comes back, so χ has a pole where frequencies cancel, and a trace never dies away. Set "
    'response.eta, or give the excited levels a lifetime. response.protocol = "three-pulse" '
    "needs neither."
)


class Background(NamedTuple):
    """A strong field beneath every evolution."""

    amplitude: float = 0.0
    sidebands: float = 0.0
    """How far they lie from what they dress."""
    start: float = 0.0


class LeadIn(NamedTuple):
    """How the test functions are switched on before the probe."""

    start: float = 0.0
    envelope: Envelope | None = None
    tau_g: float | None = None
    ramp: float | None = None


def can_rotate(request: Request, profile: Profile, by_kicks: bool = False) -> bool:
    """Whether the solver can follow the envelopes alone.

    A Gaussian window would blur a sweep band by band. After kicks it is divided out exactly.
    """
    follows_envelopes = profile.steps is Steps.ENVELOPES and request.pulse.is_tangent
    is_damped = profile.scales.decay > 0 or request.response.eta is not None
    return follows_envelopes and (by_kicks if request.window.tau_w else is_damped)


class FirstGuess:
    """The settings of a sweep, each derived from those above it. A key that is given is kept."""

    is_scan = False
    """Whether the test functions are delayed copies of the probe."""
    is_of_spectra = False
    """Whether the result is that of instant kicks, so that the width of a pulse is an error."""
    longest_waiting = 0.0
    """The longest time between pulses over which neither η nor a window damps anything."""

    def __init__(
        self, request: Request, profile: Profile, background: Background | None = None
    ) -> None:
        self.request = request
        self.profile = profile
        self.background = background or Background()
        self.order = request.response.order
        self.eta = request.response.eta or 0.0
        self.reach = request.grid.reach()
        self.error = _SHARE * request.response.tolerance
        self.memory = log(1 / self.error) + 0.5 * (self.order - 1)
        self.scales, self.slow_modes = self._waiting()
        self.damping = self.scales.decay + self.eta
        self.growing = self.eta > self.scales.decay
        """Whether the test functions grow faster than the system decays."""

    def _waiting(self) -> Waiting:
        scales = self.profile.scales
        if not scales.modes:
            return Waiting(scales)
        sides = min(self.order, 2)  # of the probe
        lifetimes = sides * _lifetimes(self.order, self.error) / (1 - SOFT_END / 2)
        is_pumped = bool(self.background.amplitude)
        return waiting(self.request, scales, self.error, lifetimes, is_pumped, self.is_scan)

    # The span.

    @cached_property
    def suppression(self) -> float:
        """How far χ may lie, all over the grid, below its size among the resonances."""
        gap = self.scales.gap
        if self.scales.coupling is not FieldCoupling.VECTOR_POTENTIAL or not gap:
            return 1.0
        factors = [min(1.0, max((omega + self.eta) / gap, 1e-3)) for omega in self.reach]
        return max(prod(factors) * min(factors), 1e-6)

    def _decay_times(self, interactions: int, error: float) -> float:
        """Return the number of decay times after which a chain of interactions is below `error`.

        If all are resonant it goes as t^(interactions − 1) exp(−Γt). With η the widths differ.
        """
        if self.growing:
            return (log(1 / error) + 0.3 * interactions) / (1 - SOFT_END / 2)
        return _lifetimes(interactions * self.scales.pole_order, error) / (1 - SOFT_END / 2)

    @cached_property
    def stop(self) -> float:
        stop = self.request.time.stop or rounded_up(self._duration())
        if stop < inf:
            return stop
        if self.request.window.kind == "plateau":
            raise SpecError(
                "time.stop is missing: nothing decays in this system, so the plateau window needs "
                "to be told where to end. Set time.stop to many periods of the slowest motion."
            )
        raise self._undamped()

    def _undamped(self) -> SpecError:
        return SpecError(_LASTING if self.scales.dephasing else _UNDAMPED)

    def _duration(self) -> float:
        """Return the time after which the windowed trace has died away; infinite if never."""
        window = self.request.window
        decayed = self._decayed(self.damping + (window.rate or 0.0))
        return min(decayed, sqrt(2 * self.memory) * (window.tau_w or inf))

    def _decayed(self, rate: float) -> float:
        """Return the time after which a trace that fades at this rate is negligible."""
        # The longer a test function grows, the weaker it must begin, and the more noise counts.
        error = self.error if self.growing else self.error * self.suppression
        return self._decay_times(self.order, error) / rate if rate else inf

    @cached_property
    def lead_in(self) -> LeadIn:
        return self._lead_in() if self.order > 1 else LeadIn()

    def _lead_in(self) -> LeadIn:
        """The test functions have to be at full strength for as long as the system remembers."""
        pulse = self.request.pulse
        envelope = pulse.envelope or ("exponential" if self.eta else "plateau")
        if self.damping:
            lead = self._decay_times(self.order - 1, self.error * self.suppression) / self.damping
            ramp = SOFT_END
        else:  # it remembers for ever, and all that helps is to switch them on slowly
            lead = 2 * self.stop
            ramp = _SLOW_RAMP
        if envelope != "gaussian":
            return LeadIn(-rounded_up(lead), envelope, None, ramp)
        tau_g = pulse.tau_g or rounded_up(self._tau_g())
        whole = sqrt(2 * self.memory) * tau_g
        lead = min(lead, whole) if self.damping else whole
        at_start = exp(-0.5 * ((self.request.time.start or lead) / tau_g) ** 2)
        ramp = 0.0 if at_start <= self.error else SOFT_END
        return LeadIn(-rounded_up(lead), envelope, tau_g, ramp)

    def _tau_g(self) -> float:
        """Return the width at which the envelope is flat enough for as long as it matters."""
        if self.damping:
            return sqrt(self.order - 1) / (self.damping * sqrt(self.error))
        return self.stop / 2

    @property
    def start(self) -> float:
        return self.request.time.start or min(self.lead_in.start, self.background.start)

    # The frequencies.

    @property
    def _highest_probed(self) -> float:
        return max(self.reach) if self.is_scan else self.reach[-1]

    @property
    def _highest_natural(self) -> float:
        """Of an unknown system, only what the probe is to cover has to be resolved."""
        return self.scales.top or max(sum(self.reach), self.memory / self.stop)

    @property
    def _highest_driven(self) -> float:
        return max(sum(self.reach) + self.background.sidebands / 2, self._highest_natural)

    @property
    def _can_rotate(self) -> bool:
        return can_rotate(self.request, self.profile) and not self.background.sidebands

    @cached_property
    def bands(self) -> Bands | None:
        """The bands in which the probed frequencies are taken, if they are asked for or cheaper."""
        return self._bands()

    def _bands(self) -> Bands | None:
        pulse = self.request.pulse
        is_asked = pulse.bandwidth or pulse.carrier is not None
        if not is_asked and (pulse.tau_f or not self._can_rotate):
            return None
        probed = self.request.grid.values(-1)
        span = self.stop * min(self.order, 2)

        def cost_up_to(omega: float) -> float:
            return _STEPS_OF_BOOKKEEPING + 2 * span * omega

        def cost(bands: Bands) -> float:
            count = bands.count(probed) if self.request.grid.last_is_free else 1
            return count * cost_up_to(bands.width)

        bands = self._cheapest_bands([probed], cost)
        unbanded = cost_up_to(max(self._highest_natural, self._highest_probed))
        return bands if is_asked or 2 * cost(bands) < unbanded else None

    def _cheapest_bands(self, axes: list[Floats], cost: Callable[[Bands], float]) -> Bands:
        pulse = self.request.pulse
        if not self._can_rotate:
            key = "bandwidth" if pulse.bandwidth else "carrier"
            raise SpecError(
                f"pulse.{key} = {pulse.bandwidth or pulse.carrier}: bands of frequencies need the "
                "tangent equations of a model of levels, damping or response.eta, and no pump; "
                "in a sweep, no Gaussian window either. Remove it."
            )
        if pulse.bandwidth:
            centred = covering(np.concatenate(axes), pulse.bandwidth, pulse.carrier)
            return centred._replace(width=pulse.bandwidth)
        return cheapest(axes, _NARROWEST_BAND / self.stop, pulse.carrier, cost)

    @property
    def probed(self) -> float:
        """The highest frequency that a short pulse has to cover, counted from its carrier."""
        return self.bands.width if self.bands else self._highest_probed

    @property
    def top(self) -> float:
        """The highest natural frequency that the samples have to resolve, likewise."""
        return self.bands.width if self.bands else self._highest_natural

    def _fastest(self) -> float:
        """Return the highest frequency that the solver has to follow."""
        return 2 * self.bands.width if self.bands else self._highest_driven

    # The probe.

    @cached_property
    def tau_f(self) -> float:
        return self.request.pulse.tau_f or self._tau_f()

    def _tau_f(self) -> float:
        widest = self._widest()
        # A Gaussian blur of χ also blurs the probe's spectrum, which must be flat on that scale.
        flat = sqrt(self.error * (self.request.window.tau_w or inf) * widest)
        inside = min(-(self.request.time.start or -inf), self.stop) / (2 * PROBE_REACH)
        return rounded_down(min(widest, flat, inside))

    def _widest(self) -> float:
        top = self.top / 2 if self.profile.steps is Steps.LONG else self.top
        return (2.0 if self.bands else 1.25) / max(self.probed, top)

    @property
    def epsilon(self) -> float | None:
        """ε, if it is given or the protocol fixes it."""
        return self.request.pulse.epsilon

    # What is asked of the solver, and the settings that follow from its step.

    @cached_property
    def needs(self) -> Needs:
        return self._needs()

    def _needs(self) -> Needs:
        pulse = self.request.pulse
        growth = self.order * self.eta
        # From third order on, poles on both sides of the real axis pinch each other.
        poles = max(1, 2 * self.order - 3)
        return Needs(
            error=self.error,
            memory=_lifetimes(poles, self.error * self.suppression),
            linewidth=self.damping or self.memory / (self.stop - self.start),
            fastest=self._fastest() + growth,
            order=self.order,
            reach=sum(self.reach),
            broadening=self.damping + (self.request.window.rate or 0.0),
            tangent=pulse.is_tangent,
            field=pulse.probe_peak * (1 + (self.order - 1) * (pulse.epsilon or 1.0)),
            pump=abs(self.background.amplitude),
            unrotated=(sum(self.reach) if self.is_scan else self.probed) + growth,
        )

    def steps(self, longest_dt: float, dt: float | None = None) -> tuple[float, float]:
        """Return the solver's step, unless `dt` gives it, and `time.step`, a multiple of it."""
        # The nearest alias of the last frequency must lie far out in the probe's spectrum.
        last = self.probed + 2 * self.background.sidebands
        far = sqrt(self.probed**2 + 2 * (self.needs.memory + 5) / self.tau_f**2)
        longest_step = min(2 * pi / (last + far), 2.5 / max(last, self.top))
        is_coarse = self.needs.tangent or self.profile.steps is Steps.LONG
        longest_dt = min(longest_dt, self.tau_f if is_coarse else self.tau_f / 2)
        return self._steps_within(longest_step, longest_dt, dt)

    def _steps_within(
        self, longest_step: float, longest_dt: float, dt: float | None
    ) -> tuple[float, float]:
        step = self.request.time.step
        if step:
            return dt or step / max(1, ceil(step / longest_dt)), step
        dt = dt or rounded_down(min(longest_dt, longest_step))
        substeps = max(1, floor(longest_step / dt))
        return dt, float(f"{dt * substeps:.12g}")

    def response(self) -> ResolvedResponse:
        return ResolvedResponse.from_table(self.request.response.table())

    def pulse(self) -> ResolvedPulse:
        """Return every key of the pulses but the amplitudes that are still open."""
        given = self.request.pulse
        derived = {
            "tau_f": self.tau_f,
            "envelope": given.envelope or self.lead_in.envelope,
            "tau_g": given.tau_g or self.lead_in.tau_g,
            "ramp": self.lead_in.ramp if given.ramp is None else given.ramp,
            "epsilon": self.epsilon,
            "difference": given.difference or "central",
        }
        if self.bands:
            derived |= {"carrier": self.bands.carrier, "bandwidth": self.bands.width}
        return ResolvedPulse.from_table(given.table() | derived)

    def time(self, step: float) -> ResolvedTime:
        given = self.request.time
        least = rounded_up(self._least_span(step))
        start = given.start or min(-least, self.start)
        stop = given.stop or max(self.stop, least)
        return ResolvedTime(start=start, stop=stop, step=step, slow_modes=self.slow_modes)

    def _least_span(self, step: float) -> float:
        """Return the time that a trace has at least on each side of the probe."""
        return 2 * PROBE_REACH * self.tau_f

    def window(self) -> ResolvedWindow:
        given = self.request.window
        if not self.damping and given.kind in (None, "none"):
            raise self._undamped()
        if given.kind is None:
            # A sudden end would ring at every frequency, and swamp a χ that is small off resonance.
            return ResolvedWindow(kind="plateau", fall=SOFT_END)
        fall = (given.fall or DEFAULT_FALL) if given.kind == "plateau" else None
        return ResolvedWindow(kind=given.kind, tau_w=given.tau_w, rate=given.rate, fall=fall)


def _lifetimes(poles: int, error: float) -> float:
    """Return the Γt beyond which t^(poles − 1) exp(−Γt) holds the part `error` of its integral."""
    from scipy.special import gammainccinv

    return float(gammainccinv(poles, error))
