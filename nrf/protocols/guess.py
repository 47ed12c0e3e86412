"""A first guess at the probe, envelope, window and times, from a system's own scales."""

from collections.abc import Callable
from math import ceil, exp, floor, inf, log, pi, prod, sqrt
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.numbers import rounded_down, rounded_up
from nrf.core.scales import Needs, Scales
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

_SHARE = 0.25  # of the tolerance, for each source of error at its worst
_STEPS_OF_BOOKKEEPING = 200  # what an evolution costs beside its steps
_NARROWEST_BAND = 32.0  # over the span, so that a pulse of that band is short beside it
SOFT_END = 0.2  # of the time on each side of the probe, for switching on and fading out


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


class FirstGuess:
    """The settings of a sweep. A key that the request gives is kept, and respected."""

    tests_are_kicks = False
    """Whether the test functions are copies of the probe."""
    instant_kicks = False
    """Whether the result is defined for pulses of no width."""

    def __init__(
        self, request: Request, scales: Scales, background: Background | None = None
    ) -> None:
        self.request, self.scales, self.background = request, scales, background or Background()
        self.order, self.eta = request.response.order, request.response.eta or 0.0
        self.reach = request.grid.reach()
        self.probed = max(self.reach) if self.tests_are_kicks else self.reach[-1]
        """The highest frequency that a short pulse has to cover."""
        self.error = _SHARE * request.response.tolerance
        scales, self.slow_modes = self._waiting()
        self.scales = scales
        self.damping = scales.decay + self.eta
        self.growing = self.eta > scales.decay
        self.suppression = self._suppression()
        self.memory = log(1 / self.error) + 0.5 * (self.order - 1)
        self.stop = request.time.stop or self._stop(request.window.rate, request.window.tau_w)
        # Of an unknown system, only what the probe is to cover has to be resolved.
        self.top = scales.top or max(sum(self.reach), self.memory / self.stop)
        self.bands = self._bands()
        """Those in which the probed frequencies are taken, if any."""
        self.fastest = max(sum(self.reach) + self.background.sidebands / 2, self.top)
        if self.bands:
            self.probed = self.top = self.bands.width
            self.fastest = self._fastest_in_a_band()
        self.lead_in = self._lead_in() if self.order > 1 else LeadIn()
        self.start = request.time.start or min(self.lead_in.start, self.background.start)
        self.tau_f = self._tau_f() if request.pulse.tau_f is None else request.pulse.tau_f
        self.epsilon = request.pulse.epsilon
        pulse = request.pulse
        probe = max(map(abs, pulse.f0 or [0.0])) / (2 * pi)
        self.needs = Needs(
            error=self.error,
            # From third order on, poles on both sides of the real axis pinch each other.
            memory=_lifetimes(max(1, 2 * self.order - 3), self.error * self.suppression),
            linewidth=self.damping or self.memory / (self.stop - self.start),
            fastest=self.fastest + self.order * self.eta,
            order=self.order,
            reach=sum(self.reach),
            broadening=self.damping + (request.window.rate or 0.0),
            tangent=pulse.difference == "tangent",
            field=probe * (1 + (self.order - 1) * (pulse.epsilon or 1.0)) * bool(self.tau_f),
            pump=abs(self.background.amplitude),
            kicks=not (self.tau_f or self.bands),
            unrotated=(sum(self.reach) if self.tests_are_kicks else self.probed)
            + self.order * self.eta,
            components=tuple(sorted({a for each in request.components for a in each})),
        )

    def _waiting(self) -> Waiting:
        if not self.scales.modes:
            return Waiting(self.scales)
        sides = min(self.order, 2)  # of the probe
        lifetimes = sides * _lifetimes(self.order, self.error) / (1 - SOFT_END / 2)
        is_pumped = bool(self.background.amplitude)
        return waiting(
            self.request, self.scales, self.error, lifetimes, is_pumped, self.tests_are_kicks
        )

    def _suppression(self) -> float:
        """Return how far χ may lie, all over the grid, below its size among the resonances."""
        if not (self.scales.gauge_field and self.scales.gap):
            return 1.0
        factors = [min(1.0, max((w + self.eta) / self.scales.gap, 1e-3)) for w in self.reach]
        return max(prod(factors) * min(factors), 1e-6)

    def _decay_times(self, interactions: int, error: float) -> float:
        """Return the number of decay times after which a chain of interactions is below `error`.

        If all are resonant it goes as t^(interactions − 1) exp(−Γt). With η the widths differ.
        """
        if self.growing:
            return (log(1 / error) + 0.3 * interactions) / (1 - SOFT_END / 2)
        return _lifetimes(interactions * self.scales.pole_order, error) / (1 - SOFT_END / 2)

    def _stop(self, window_rate: float | None, tau_w: float | None) -> float:
        rate = self.damping + (window_rate or 0.0)
        # The longer a test function grows, the weaker it must begin, and the more noise counts.
        error = self.error * (1.0 if self.growing else self.suppression)
        decayed = self._decay_times(self.order, error) / rate if rate else inf
        if (stop := min(decayed, sqrt(2 * self.memory) * (tau_w or inf))) < inf:
            return rounded_up(stop)
        if self.request.window.kind == "plateau":
            raise SpecError(
                "time.stop is missing: nothing decays in this system, so the plateau window needs "
                "to be told where to end. Set time.stop to many periods of the slowest motion."
            )
        raise SpecError(_UNDAMPED)

    @property
    def can_rotate(self) -> bool:
        """Whether the solver can follow the envelopes alone. A Gaussian would blur band by band."""
        is_plain = self.damping and not (self.background.sidebands or self.request.window.tau_w)
        return bool(
            is_plain and self.scales.rotating and self.request.pulse.difference == "tangent"
        )

    def _bands(self) -> Bands | None:
        pulse, grid, span = self.request.pulse, self.request.grid, self.stop * min(self.order, 2)
        asked = pulse.bandwidth or pulse.carrier is not None

        def cost(bands: Bands) -> float:
            count = bands.count(grid.values(-1)) if grid.last_is_free else 1
            return count * (_STEPS_OF_BOOKKEEPING + 2 * span * bands.width)

        if not asked and (pulse.tau_f or not self.can_rotate):
            return None
        bands = self._cheapest_bands([grid.values(-1)], cost)
        whole = _STEPS_OF_BOOKKEEPING + 2 * span * max(self.top, self.probed)
        return bands if asked or 2 * cost(bands) < whole else None

    def _cheapest_bands(self, axes: list[Floats], cost: Callable[[Bands], float]) -> Bands:
        pulse = self.request.pulse
        if not self.can_rotate:
            key = "bandwidth" if pulse.bandwidth else "carrier"
            raise SpecError(
                f"pulse.{key} = {pulse.bandwidth or pulse.carrier}: bands of frequencies need the "
                "tangent equations of the lindblad solver, damping or response.eta, and no pump or "
                "Gaussian window. Remove it."
            )
        if pulse.bandwidth:
            centred = covering(np.concatenate(axes), pulse.bandwidth, pulse.carrier)
            return centred._replace(width=pulse.bandwidth)
        return cheapest(axes, _NARROWEST_BAND / self.stop, pulse.carrier, cost)

    def _fastest_in_a_band(self) -> float:
        return 2 * self.top

    def _widest(self) -> float:
        top = self.top / (2 if self.scales.long_steps else 1)
        return (2.0 if self.bands else 1.25) / max(self.probed, top)

    def _tau_f(self, *widths: float) -> float:
        """Return the probe's width, which is at most any of `widths`."""
        # A Gaussian blur of χ also blurs the probe's spectrum, which must be flat on that scale.
        flat = sqrt(self.error * (self.request.window.tau_w or inf) * self._widest())
        inside = min(-(self.request.time.start or -inf), self.stop) / (2 * PROBE_REACH)
        return rounded_down(min(self._widest(), flat, inside, *widths))

    def _lead_in(self) -> LeadIn:
        pulse, tau_g = self.request.pulse, None
        envelope = pulse.envelope or ("exponential" if self.eta else "plateau")
        # The test functions have to be at full strength for as long as the system remembers. With
        # no damping it remembers for ever, and all that helps is to switch them on slowly.
        lead, ramp = 2 * self.stop, 0.8
        if self.damping:
            lead = self._decay_times(self.order - 1, self.error * self.suppression) / self.damping
            ramp = SOFT_END
        if envelope == "gaussian":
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

    def steps(self, longest_dt: float, dt: float | None = None) -> tuple[float, float]:
        """Return the solver's step, unless `dt` gives it, and `time.step`, a multiple of it."""
        # The nearest alias of the last frequency must lie far out in the probe's spectrum.
        last = self.probed + 2 * self.background.sidebands
        far = sqrt(self.probed**2 + 2 * (self.needs.memory + 5) / self.tau_f**2)
        longest = min(2 * pi / (last + far), 2.5 / max(last, self.top))
        is_coarse = self.needs.tangent or self.scales.long_steps
        longest_dt = min(longest_dt, self.tau_f / (1 if is_coarse else 2))
        return self._steps_within(longest, longest_dt, dt)

    def _steps_within(
        self, longest: float, longest_dt: float, dt: float | None
    ) -> tuple[float, float]:
        if step := self.request.time.step:
            return dt or step / max(1, ceil(step / longest_dt)), step
        dt = dt or rounded_down(min(longest_dt, longest))
        return dt, float(f"{dt * max(1, floor(longest / dt)):.12g}")

    def response(self) -> ResolvedResponse:
        return ResolvedResponse.from_table(self.request.response.table())

    def pulse(self) -> ResolvedPulse:
        """Return all of it but the amplitudes that are still open."""
        given = self.request.pulse
        return ResolvedPulse(
            tau_f=self.tau_f,
            envelope=given.envelope or self.lead_in.envelope,
            tau_g=given.tau_g or self.lead_in.tau_g,
            ramp=self.lead_in.ramp if given.ramp is None else given.ramp,
            epsilon=self.epsilon,
            f0=given.f0,
            difference=given.difference or "central",
            max_field=given.max_field,
            carrier=self.bands.carrier if self.bands else given.carrier,
            bandwidth=self.bands.width if self.bands else None,
        )

    def time(self, step: float) -> ResolvedTime:
        given, quiet = self.request.time, rounded_up(2 * PROBE_REACH * self.tau_f or step)
        start, stop = given.start or min(-quiet, self.start), given.stop or max(self.stop, quiet)
        return ResolvedTime(start=start, stop=stop, step=step, slow_modes=self.slow_modes)

    def window(self) -> ResolvedWindow:
        given = self.request.window
        if not self.damping and given.kind in (None, "none"):
            raise SpecError(_UNDAMPED)
        if given.kind is None:
            # A sudden end would ring at every frequency, and swamp a χ that is small off resonance.
            return ResolvedWindow(kind="plateau", fall=SOFT_END)
        fall = given.fall or DEFAULT_FALL if given.kind == "plateau" else None
        return ResolvedWindow(kind=given.kind, tau_w=given.tau_w, rate=given.rate, fall=fall)


def _lifetimes(poles: int, error: float) -> float:
    """Return the Γt beyond which t^(poles − 1) exp(−Γt) holds the part `error` of its integral."""
    from scipy.special import gammainccinv

    return float(gammainccinv(poles, error))


_UNDAMPED = (
    "the system has no damping, so its response never dies away and has no Fourier transform at "
    "real frequencies. Set response.eta to evaluate χ exactly at ω + iη, or choose a window.kind "
    "other than none, or give the system a damping rate (gamma, or model.jumps). "
    "A class of your own can state its rate in scales()."
)
