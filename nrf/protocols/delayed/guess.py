"""The first guess for delayed pulses: instant kicks where a solver has them, or else a width."""

from dataclasses import replace
from math import ceil, inf, log, pi, sqrt
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.numbers import rounded_down, rounded_up
from nrf.core.profile import Profile
from nrf.core.scales import FieldCoupling, Needs
from nrf.errors import SpecError
from nrf.protocols.bands import Bands, covering
from nrf.protocols.delayed.scan import FILTER_WIDTH
from nrf.protocols.guess import FirstGuess, LeadIn, can_rotate
from nrf.protocols.pulses import PROBE_REACH
from nrf.protocols.settings import Request, ResolvedPulse
from nrf.protocols.transform import SHARP_REACH, SHARP_SAMPLES

CYCLED = 2.0
"""The least carrier × width of a pulse that has no weight at the opposite frequency."""

_SAMPLES_OF_BOOKKEEPING = 1500  # what an evolution of kicks costs beside its samples
_ONE_LINE = 1.25  # the ratio of natural frequencies up to which one carrier serves them all
_WITH_A_CARRIER = 2e-3  # an error that is small beside that of such pulses


class ThirdPulse(NamedTuple):
    """What a third pulse asks of the guess. The defaults are those of two pulses."""

    longest_waiting: float = 0.0
    is_phase_matched: bool = False


def spectra_problems(request: Request) -> list[str]:
    pulse = request.pulse
    found = []
    if any(isinstance(axis, str) for axis in request.axes):
        found.append("a 2D spectrum has two free axes. Give omega2 its own values")
    if pulse.envelope or pulse.ramp:
        found.append("a 2D spectrum has no test function. Remove pulse.envelope, tau_g and ramp")
    if pulse.bandwidth and pulse.tau_f:
        found.append("pulse.bandwidth is for instant kicks. Remove it, or pulse.tau_f")
    return found


def uses_kicks(request: Request, profile: Profile, third: ThirdPulse) -> bool:
    """Whether 2D spectra get instant kicks. A key that only finite pulses have asks for those."""
    pulse = request.pulse
    has_carrier = pulse.carrier or third.is_phase_matched
    is_able = profile.takes_kicks and (not has_carrier or can_rotate(request, profile, True))
    if not (pulse.is_kick or pulse.bandwidth):
        is_finite = pulse.tau_f or pulse.has_amplitudes or pulse.max_field or request.time.start
        return is_able and not is_finite
    if is_able:
        return True
    stated = f"bandwidth = {pulse.bandwidth}" if pulse.bandwidth else "tau_f = 0"
    cause = "an instant kick needs a built-in solver and a field that couples linearly"
    if profile.takes_kicks:
        cause = "only the tangent equations of a model of levels give a kick a carrier"
    raise SpecError(f"pulse.{stated}: {cause}. Remove it, for short pulses.")


class ScanGuess(FirstGuess):
    """For χ², where the pulses' spectrum is divided out."""

    is_scan = True

    def _duration(self) -> float:
        """With damping, no window shortens the delays."""
        return self._decayed(self.damping) if self.damping else super()._duration()

    def _lead_in(self) -> LeadIn:
        """With damping, the delays fit into the decay after the first pulse."""
        lead_in = super()._lead_in()
        return lead_in._replace(start=0.0, ramp=0.0) if self.damping else lead_in

    def _bands(self) -> Bands | None:
        return None

    def _widest(self) -> float:
        """The cost falls as the square of the pulses' width, so they are as wide as can be."""
        return 2.0 / max(self.probed, self.top)

    @property
    def epsilon(self) -> float | None:
        """In a central difference all pulses are alike, and so are their sizes."""
        pulse = self.request.pulse
        if pulse.difference == "central":
            return pulse.epsilon or 1 / (self.order - 1)
        return pulse.epsilon


class SpectraGuess(ScanGuess):
    """What the guesses for 2D spectra share."""

    is_of_spectra = True

    def __init__(self, request: Request, profile: Profile, third: ThirdPulse) -> None:
        super().__init__(request, profile)
        self.longest_waiting = third.longest_waiting
        self.is_phase_matched = third.is_phase_matched
        self.axes: list[Floats] = [request.grid.values(0), request.grid.values(1)]

    def _duration_of_each(self, error: float) -> float:
        """Return the span of τ and of t, where each has a window of its own."""
        window = self.request.window
        rate = self.damping + (window.rate or 0.0)
        decayed = self._decay_times(1, error / 2) / rate if rate else inf
        return min(decayed, sqrt(2 * log(1 / error)) * (window.tau_w or inf))

    def _lead_in(self) -> LeadIn:
        return LeadIn()


class KickGuess(SpectraGuess):
    """For the 2D spectra of two or three instant kicks, whole or in bands."""

    def _duration(self) -> float:
        return self._duration_of_each(self.error)

    @property
    def _can_rotate(self) -> bool:
        return can_rotate(self.request, self.profile, by_kicks=True)

    def _bands(self) -> Bands | None:
        pulse = self.request.pulse
        is_asked = pulse.bandwidth or pulse.carrier or self.is_phase_matched
        if not is_asked and (self.request.time.step or not self._can_rotate):
            return None

        def cost_of(samples: float) -> float:
            return samples * (_SAMPLES_OF_BOOKKEEPING + samples)

        def cost(bands: Bands) -> float:
            if self.is_phase_matched and not bands.carrier:  # whose sign tells the pathways
                return inf
            pairs = bands.count(self.axes[0]) * bands.count(self.axes[1])
            return pairs * cost_of((self.stop * bands.width + PROBE_REACH * FILTER_WIDTH) / 2)

        bands = self._cheapest_bands(self.axes, cost)
        sampling_rate = max(self._highest_natural / SHARP_REACH, self._highest_probed / 2.5)
        unbanded = cost_of(self.stop * sampling_rate)
        return bands if is_asked or 2 * cost(bands) < unbanded else None

    def _tau_f(self) -> float:
        return 0.0

    def _needs(self) -> Needs:
        in_bands = self.bands is not None
        return replace(super()._needs(), field=0.0, kicks=not in_bands, filtered_kicks=in_bands)

    def steps(self, longest_dt: float, dt: float | None = None) -> tuple[float, float]:
        if self.bands:
            # The filter must have next to no weight at the nearest alias of a band's edge.
            far = sqrt(1 + 2 * log(4 / self.error) / FILTER_WIDTH**2)
            step = self.request.time.step or rounded_down(2 * pi / (self.bands.width * (1 + far)))
            return dt or step / max(1, ceil(step / longest_dt)), step
        highest = self.order * self.top if self.scales.overtones else self.top
        resolving = min(SHARP_REACH / highest, 2.5 / (self.probed or self.top))
        longest_step = min(resolving, self.stop / (2 * SHARP_SAMPLES + 1))
        return self._steps_within(longest_step, longest_dt, dt)

    def _least_span(self, step: float) -> float:
        return step


class TwoPulseGuess(SpectraGuess):
    """For the 2D spectra of two finite pulses. With a carrier, they cover one band."""

    def _carrier(self) -> float:
        return self.request.pulse.carrier or 0.0

    def _most_delays(self) -> int:
        """Return how many a scan may have, which bounds the width of the pulses from below."""
        return 2500

    def _lead_in(self) -> LeadIn:
        is_damped = self.damping or self.request.window.rate
        return LeadIn() if is_damped else LeadIn(-self.stop)

    def _bands(self) -> Bands | None:
        if not self._carrier():
            return None
        # A band is as wide as a few lines, however few frequencies are asked for.
        narrowest = 4 * (self.damping or self.memory / self.stop)
        return covering(np.concatenate(self.axes), narrowest, self._carrier())

    def _fastest(self) -> float:
        return self._highest_driven

    def _tau_f(self) -> float:
        widest = super()._tau_f()
        if self.scales.coupling is not FieldCoupling.LINEAR and not self.bands:
            return widest
        # A spectrum errs as the square of the width.
        narrow = sqrt(self.error) / max(self.probed, self.top)
        return min(widest, rounded_down(max(narrow, self.stop / self._most_delays())))

    def steps(self, longest_dt: float, dt: float | None = None) -> tuple[float, float]:
        if not self.bands:
            return super().steps(longest_dt, dt)
        # The samples resolve the carrier, and keep its third harmonic off the frequencies.
        reach = self.bands.carrier + max(self.bands.width, 1 / self.tau_f)
        longest_step = min(1.4 / reach, self.tau_f)
        return self._steps_within(longest_step, min(longest_dt, self.tau_f / 2), dt)

    def pulse(self) -> ResolvedPulse:
        return replace(super().pulse(), bandwidth=None)


class ThreePulseGuess(TwoPulseGuess):
    """For three finite pulses, which get a carrier if the frequencies lie in a narrow band.

    With phase matching they need one, and it comes from the system or from the user.
    """

    def _carrier(self) -> float:
        pulse = self.request.pulse
        if pulse.carrier is not None:
            return pulse.carrier
        if self.is_phase_matched:
            return self._only_line()
        if pulse.tau_f:
            return 0.0
        narrowest = 4 * (self.damping or 1e-9 * max(self.reach) or 1.0)
        band = covering(np.concatenate(self.axes), narrowest)
        return band.carrier if band.carrier >= 4 * band.width else 0.0

    def _only_line(self) -> float:
        """Return the frequency of a system whose natural frequencies all lie close together."""
        gap = self.scales.gap
        if not (self.damping or self.request.window.kind):
            raise self._undamped()
        if not 0 < self.scales.top <= _ONE_LINE * gap:
            raise SpecError(
                "pulse.carrier is missing: with response.phase_matched, this run takes finite "
                "pulses, and their carrier decides which transitions they drive. Give the "
                "frequency of your laser."
            )
        return float(f"{gap:.6g}")

    def _most_delays(self) -> int:
        return 300 if self.bands else 500  # cycled pulses are two widths apart

    def _duration(self) -> float:
        error = max(self.error, _WITH_A_CARRIER) if self._carrier() else self.error
        return self._duration_of_each(error)

    def _lead_in(self) -> LeadIn:
        return LeadIn()

    def _tau_f(self) -> float:
        """Hold a cycle of the carrier, if phase matching needs that or the band allows it."""
        narrow = super()._tau_f()
        if not self._carrier():
            return narrow
        cycled = rounded_up(1.001 * CYCLED / self._carrier())
        if self.is_phase_matched or cycled * self.top < 1:
            return max(narrow, cycled)
        return narrow
