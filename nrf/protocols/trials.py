"""The settings that a protocol declares: the samples, the span, and the widths of its pulses."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import exp, log

from nrf.core.numbers import rounded_down, rounded_up
from nrf.core.setting import LONGEST_STRIDE, Changes, Setting, WeightedSum
from nrf.protocols.guess import FirstGuess
from nrf.protocols.pulses import PROBE_REACH
from nrf.protocols.settings import Settings

BLURS = {"pulse.tau_g": "blur of the envelope", "window.tau_w": "blur of the window"}
"""The widths of Gaussians, each with the cause of its error."""

_SAFE_RATE = 0.8  # of the damping; a power of t slows the decay of a chain of resonances


@dataclass(frozen=True)
class Stepping:
    """How a solver steps from one sample to the next."""

    dt: float
    """As in the spec."""
    substeps: int
    longest_dt: Callable[[], float]
    """Returns the longest step that would do for the system, whatever the pulses are."""


@dataclass(frozen=True)
class Trials:
    """The settings of some resolved `keys`, for traces that fade at the rate `damping`."""

    keys: Settings
    guess: FirstGuess
    stepping: Stepping
    damping: float
    is_at_rest: bool = True

    def settings(self) -> Iterator[Setting]:
        guess = self.guess
        yield self._samples()
        # Gaussians define the lines of a 2D spectrum, and χ where nothing decays.
        if guess.damping and not guess.is_of_spectra:
            yield from self._blurs()
        is_defined_by_window = self.keys.window.tau_w and not guess.damping
        is_finite = not self.keys.pulse.is_kick
        if is_finite and (guess.is_of_spectra or is_defined_by_window):
            yield self._pulse_width()
        begins_with_first_pulse = guess.is_scan and (guess.damping or not guess.lead_in.start)
        if (guess.order > 1 or not self.is_at_rest) and not begins_with_first_pulse:
            yield self._start()
        yield self._stop()
        if guess.is_of_spectra and is_finite and self.keys.pulse.carrier:
            cause = "such pulses miss the counter-rotating terms, which kicks have"
            yield Setting("pulse.carrier", cause, trial=None)

    def _samples(self) -> Setting:
        """Halve `time.step`, while the solver takes the very same steps."""
        step = self.keys.time.step
        dt = self.stepping.dt
        substeps = self.stepping.substeps
        denser: Changes = {"time.step": step / 2, "solver.dt": min(dt, step / 2)}
        trial = WeightedSum.against(denser)
        if substeps % 2:
            halved = {"solver.dt": step / substeps / 2}
            trial = WeightedSum([halved, denser | halved], [1, -1])
        return Setting("time.step", "aliasing", trial, lambda fraction: denser)

    def _start(self) -> Setting:
        lead = -self.keys.time.start
        other = _longer(lead, self.damping)
        ratio = _decay(other - lead, self.damping)
        return Setting(
            "time.start",
            "test functions begin too late" if self.is_at_rest else "the system is not at rest",
            WeightedSum.against({"time.start": -other}, ratio),
            lambda fraction: {"time.start": -_long_enough(lead, self.damping, fraction)},
        )

    def _stop(self) -> Setting:
        guess = self.guess
        pulse = self.keys.pulse
        stop = self.keys.time.stop
        rate = self.damping + (self.keys.window.rate or 0.0)
        tests_grow = guess.growing and guess.order > 1 and not guess.is_scan

        def later(fraction: float) -> Changes:
            new_stop = _long_enough(stop, rate, fraction)
            weaker = rounded_down(exp(guess.eta * (stop - new_stop) / 2))
            return {"time.stop": new_stop} | (pulse.scaled(epsilon=weaker) if tests_grow else {})

        other = _longer(stop, rate)
        # The longer a finite test function grows, the more harm it does. So try a shorter trace.
        fields_rise = not pulse.is_tangent and guess.eta > 0 and not guess.is_scan
        if fields_rise and (tests_grow or pulse.max_field):
            other = rounded_up(stop - min(2 / rate, stop / 3))
        trial = WeightedSum.against({"time.stop": other}, _decay(other - stop, rate))
        return Setting("time.stop", "the trace has not decayed", trial, later)

    def _blurs(self) -> Iterator[Setting]:
        """A Gaussian of the duration τ blurs χ by 1/τ²."""
        guess = self.guess
        time = self.keys.time
        tau_g = self.keys.pulse.tau_g or 0.0
        tau_w = self.keys.window.tau_w or 0.0
        memory = guess.needs.memory / (guess.scales.decay or guess.damping)

        def stretched(end: float, factor: float) -> float:
            return rounded_up(max(end, min(factor * end, 1.5 * memory)))

        def flatter(fraction: float) -> Changes:
            factor = min(fraction**-0.5, LONGEST_STRIDE)
            start = time.start if guess.is_scan else -stretched(-time.start, factor)
            return {"pulse.tau_g": rounded_up(factor * tau_g), "time.start": start}

        def wider(fraction: float) -> Changes:
            factor = min(fraction**-0.5, LONGEST_STRIDE)
            stop = stretched(time.stop, factor)
            return {"window.tau_w": rounded_up(factor * tau_w), "time.stop": stop}

        if tau_g and guess.order > 1:
            trial = WeightedSum.against(flatter(0.25), 0.25)
            yield Setting("pulse.tau_g", BLURS["pulse.tau_g"], trial, flatter)
        if tau_w:
            trial = WeightedSum.against(wider(0.25), 0.25)
            yield Setting("window.tau_w", BLURS["window.tau_w"], trial, wider)

    def _pulse_width(self) -> Setting:
        """Return the error against pulses of no width.

        It goes as τ_f², or for some systems as τ_f where two interactions fall within one pulse.
        If the pulses are narrow, wider ones show both terms, and cost less.
        """
        guess = self.guess
        pulse = self.keys.pulse
        resized = self._resized
        power = 1 if guess.is_of_spectra and guess.order > 2 and not pulse.carrier else 2
        if guess.is_of_spectra and pulse.carrier and pulse.tau_f * guess.probed < 1:
            # A parabola in τ_f², as such pulses are not narrow.
            trial = WeightedSum([{}, resized(1.5), resized(2.0)], [-7 / 5, 64 / 35, -3 / 7])
        elif guess.is_of_spectra and 4 * pulse.tau_f * max(guess.top, guess.probed) < 1:
            trial = WeightedSum([{}, resized(2.0), resized(4.0)], [-5 / 3, 2.0, -1 / 3])
        else:
            trial = WeightedSum.against(resized(0.7), 0.7**power)

        def narrower(fraction: float) -> Changes:
            return resized(rounded_down(fraction ** (1 / power)))

        return Setting("pulse.tau_f", "pulses too wide", trial, narrower)

    def _resized(self, factor: float) -> Changes:
        """Return pulses that are so many times as wide, with the steps that go with them."""
        pulse = self.keys.pulse
        time = self.keys.time
        own_dt = self.stepping.dt
        tau_f, dt, step = (float(f"{factor * x:.12g}") for x in (pulse.tau_f, own_dt, time.step))
        if pulse.carrier:  # which is what the steps resolve
            dt = min(own_dt, tau_f / 2)
            step = min(time.step, tau_f)
        changes: Changes = {"pulse.tau_f": tau_f, "solver.dt": dt, "time.step": step}
        if factor > 1:
            changes |= pulse.scaled(f0=1 / factor)  # for the same areas
            changes["solver.dt"] = min(dt, max(own_dt, self.stepping.longest_dt()))
            changes["time.start"] = min(time.start, -rounded_up(2 * PROBE_REACH * tau_f))
        return changes


def _longer(span: float, rate: float) -> float:
    """Return a clearly longer span. It gains at least a quarter, in case of a slower mode."""
    stretch = max(min(2 / rate, span), span / 4) if rate else span / 2
    return rounded_up(span + stretch)


def _decay(stretch: float, rate: float) -> float:
    """Return the factor on the error of a span that is so much longer."""
    return exp(-_SAFE_RATE * rate * stretch) if rate else 0.2


def _long_enough(span: float, rate: float, fraction: float) -> float:
    """Return the span that leaves a fraction of the error of this one."""
    needed = span - log(fraction) / (_SAFE_RATE * rate) if rate else 2 * span
    return rounded_up(min(needed, LONGEST_STRIDE * span))
