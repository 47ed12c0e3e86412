"""The first guess for delayed pulses: instant kicks where a solver has them, or else a width."""

from dataclasses import replace
from functools import cached_property
from math import inf, log, pi, sqrt

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.numbers import rounded_down, rounded_up
from nrf.core.scales import Scales
from nrf.errors import SpecError
from nrf.protocols.bands import Bands, covering
from nrf.protocols.delayed.scan import FILTER_WIDTH
from nrf.protocols.guess import FirstGuess, LeadIn
from nrf.protocols.pulses import PROBE_REACH
from nrf.protocols.settings import Request, ResolvedPulse
from nrf.protocols.transform import SHARP_REACH, SHARP_SAMPLES

CYCLED = 2.0
"""The least carrier × width of a pulse that has no weight at the opposite frequency."""

_SAMPLES_OF_BOOKKEEPING = 1500  # what an evolution of kicks costs beside its samples
_ONE_LINE = 1.25  # the ratio of natural frequencies up to which one carrier serves them all
_WITH_A_CARRIER = 2e-3  # an error that is small beside that of such pulses


def spectra_problems(request: Request) -> list[str]:
    pulse = request.pulse
    causes = {
        "a 2D spectrum has two free axes. Give omega2 its own values": any(
            isinstance(axis, str) for axis in request.axes
        ),
        "a 2D spectrum has no test function. Remove pulse.envelope, tau_g and ramp": bool(
            pulse.envelope or pulse.ramp
        ),
        "pulse.bandwidth is for instant kicks. Remove it, or pulse.tau_f": bool(
            pulse.bandwidth and pulse.tau_f
        ),
    }
    return [why for why, so in causes.items() if so]


class ScanGuess(FirstGuess):
    """For χ², where the pulses' spectrum is divided out."""

    tests_are_kicks = True

    def __init__(self, request: Request, scales: Scales) -> None:
        super().__init__(request, scales)
        if request.pulse.difference == "central":  # all pulses are alike, and so are their sizes
            self.epsilon = request.pulse.epsilon or 1 / (self.order - 1)

    def _stop(self, window_rate: float | None, tau_w: float | None) -> float:
        """With damping, no window shortens the delays."""
        return super()._stop(None, None) if self.damping else super()._stop(window_rate, tau_w)

    def _bands(self) -> Bands | None:
        return None

    def _widest(self) -> float:
        """The cost falls as the square of the pulses' width, so they are as wide as can be."""
        return 2.0 / max(self.probed, self.top)

    def _lead_in(self) -> LeadIn:
        # With damping, the delays fit into the decay after the first pulse.
        lead_in = super()._lead_in()
        return lead_in._replace(start=0.0, ramp=0.0) if self.damping else lead_in


class SpectraGuess(ScanGuess):
    """For the 2D spectra of two pulses."""

    instant_kicks = True
    phase_matched = False
    most_delays = 2500
    """What bounds the width of finite pulses from below."""

    @cached_property
    def has_kicks(self) -> bool:
        """Keys that mean something only for finite pulses ask for those."""
        pulse, scales = self.request.pulse, self.scales
        able = scales.takes_kicks and (self.can_rotate or not (pulse.carrier or self.phase_matched))
        if (pulse.tau_f == 0 or pulse.bandwidth) and not able:
            stated = f"bandwidth = {pulse.bandwidth}" if pulse.bandwidth else "tau_f = 0"
            cause = "an instant kick needs a built-in solver and a field that couples linearly"
            if scales.takes_kicks:
                cause = "only the tangent equations of lindblad give a kick a carrier"
            raise SpecError(f"pulse.{stated}: {cause}. Remove it, for short pulses.")
        finite = (
            pulse.tau_f or pulse.f0 or pulse.epsilon or pulse.max_field or self.request.time.start
        )
        return pulse.tau_f == 0 or bool(pulse.bandwidth) or (able and not finite)

    @property
    def _axes(self) -> list[Floats]:
        return [self.request.grid.values(axis) for axis in (0, 1)]

    def _stop(self, window_rate: float | None, tau_w: float | None) -> float:
        if not self.has_kicks:
            return super()._stop(window_rate, tau_w)
        return self._stop_of_each(self.error, window_rate, tau_w)

    def _stop_of_each(self, error: float, window_rate: float | None, tau_w: float | None) -> float:
        """Return the span of τ and of t, where each has a window of its own."""
        rate = self.damping + (window_rate or 0.0)
        decayed = self._decay_times(1, error / 2) / rate if rate else inf
        stop = min(decayed, sqrt(2 * log(1 / error)) * (tau_w or inf))
        return rounded_up(stop) if stop < inf else super()._stop(window_rate, tau_w)

    def _bands(self) -> Bands | None:
        pulse, axes = self.request.pulse, self._axes
        if not self.has_kicks:
            return (
                covering(np.concatenate(axes), self._least_width, pulse.carrier)
                if pulse.carrier
                else None
            )

        def cost(width: float, lag: float = 0.0) -> float:
            samples = self.stop * width + lag
            return samples * (_SAMPLES_OF_BOOKKEEPING + samples)

        def in_bands(bands: Bands) -> float:
            pairs = bands.count(axes[0]) * bands.count(axes[1])
            unsigned = inf if self.phase_matched and not bands.carrier else 1
            return unsigned * pairs * cost(bands.width / 2, PROBE_REACH * FILTER_WIDTH / 2)

        asked = pulse.bandwidth or pulse.carrier or self.phase_matched
        if not asked and (self.request.time.step or not self.can_rotate):
            return None
        bands = self._cheapest_bands(axes, in_bands)
        whole = cost(max(self.top / SHARP_REACH, self.probed / 2.5))
        return bands if asked or 2 * in_bands(bands) < whole else None

    @property
    def _least_width(self) -> float:
        """That of a band of lines, however few frequencies are asked for."""
        return 4 * (self.damping or self.memory / self.stop)

    def _fastest_in_a_band(self) -> float:
        return super()._fastest_in_a_band() if self.has_kicks else self.fastest

    def _tau_f(self, *widths: float) -> float:
        if self.has_kicks:
            return 0.0
        if (self.scales.gauge_field or self.scales.superconducts) and not self.bands:
            return super()._tau_f()
        # A spectrum errs as the square of the width.
        narrow = sqrt(self.error) / max(self.probed, self.top)
        return super()._tau_f(max(narrow, self.stop / self.most_delays))

    def _lead_in(self) -> LeadIn:
        is_cut = self.has_kicks or self.damping or self.request.window.rate
        return LeadIn(0.0 if is_cut else -self.stop)

    def steps(self, longest_dt: float, dt: float | None = None) -> tuple[float, float]:
        if not self.bands and self.tau_f:
            return super().steps(longest_dt, dt)
        if not self.bands:
            highest = self.top * (self.order if self.scales.overtones else 1)
            sampled = min(SHARP_REACH / highest, 2.5 / (self.probed or self.top))
            return self._steps_within(
                min(sampled, self.stop / (2 * SHARP_SAMPLES + 1)), longest_dt, dt
            )
        if self.tau_f:
            # The samples resolve the carrier, and keep its third harmonic off the frequencies.
            reach = self.bands.carrier + max(self.bands.width, 1 / self.tau_f)
            return self._steps_within(
                min(1.4 / reach, self.tau_f), min(longest_dt, self.tau_f / 2), dt
            )
        # The filter must have next to no weight at the nearest alias of a band's edge.
        far = sqrt(1 + 2 * log(4 / self.error) / FILTER_WIDTH**2)
        step = self.request.time.step or rounded_down(2 * pi / (self.bands.width * (1 + far)))
        return dt or step / -(-step // min(longest_dt, step)), step

    def pulse(self) -> ResolvedPulse:
        return replace(super().pulse(), bandwidth=None) if self.tau_f else super().pulse()


class ThreePulseGuess(SpectraGuess):
    """Finite pulses get a carrier if the frequencies lie in a narrow band around one.

    With phase matching they need one, and it comes from the system or from the user.
    """

    def __init__(self, request: Request, scales: Scales, phase_matched: bool) -> None:
        self.phase_matched = phase_matched
        super().__init__(request, scales)

    @cached_property
    def _carrier(self) -> float:
        """That of finite pulses."""
        pulse = self.request.pulse
        if self.has_kicks or pulse.carrier is not None:
            return pulse.carrier or 0.0
        if self.phase_matched:
            return self._only_line()
        if pulse.tau_f:
            return 0.0
        band = covering(
            np.concatenate(self._axes), 4 * (self.damping or 1e-9 * max(self.reach) or 1.0)
        )
        return band.carrier if band.carrier >= 4 * band.width else 0.0

    def _only_line(self) -> float:
        """Return the frequency of a system whose natural frequencies all lie close together."""
        gap, top = self.scales.gap, self.scales.top
        if not 0 < top <= _ONE_LINE * gap:
            raise SpecError(
                "pulse.carrier is missing: with response.phase_matched, this run takes finite "
                "pulses, and their carrier decides which transitions they drive. Give the "
                "frequency of your laser."
            )
        return float(f"{gap:.6g}")

    def _stop(self, window_rate: float | None, tau_w: float | None) -> float:
        is_rough = self._carrier and not self.has_kicks
        return self._stop_of_each(
            max(self.error, _WITH_A_CARRIER * bool(is_rough)), window_rate, tau_w
        )

    def _bands(self) -> Bands | None:
        if self.has_kicks or not self._carrier:
            return super()._bands()
        return covering(np.concatenate(self._axes), self._least_width, self._carrier)

    def _tau_f(self, *widths: float) -> float:
        if self.has_kicks:
            return 0.0
        self.most_delays = 300 if self.bands else 500  # cycled ones are two widths apart
        plain = super()._tau_f()
        cycled = rounded_up(1.001 * CYCLED / self._carrier) if self._carrier else inf
        fits = cycled * self.top < (inf if self.phase_matched else 1)
        return max(plain, cycled) if fits else plain

    def _lead_in(self) -> LeadIn:
        return LeadIn()
