"""Amplitudes by measurement: their trials, and the balance of noise and higher orders."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from math import hypot, sqrt

from nrf.accuracy.amplitudes import (
    EPSILON,
    F0,
    STRONGER,
    Balance,
    Reach,
    carried,
    headroom,
    noise_factor,
    peak_fields,
    rebalanced,
)
from nrf.accuracy.converge import History
from nrf.accuracy.lines import Lines
from nrf.accuracy.measurement import UNRELIABLE_ABOVE, Measurement
from nrf.core.fields import Failure
from nrf.core.profile import Arithmetic
from nrf.core.setting import Role, Setting, WeightedSum
from nrf.protocols.guess import FirstGuess
from nrf.protocols.stencil import leading_error_power
from nrf.spec.spec import Resolved

_STRIDE = 5.0  # the factor on the amplitudes up to which a power law is followed into the unknown
_NUDGE = 0.97  # on the amplitudes: it changes all the noise, and little else

_Measured = Measurement[Resolved]


def amplitude_settings(lines: Lines, spec: Resolved, may_rise: bool = True) -> list[Setting]:
    """Return the noise, the higher orders of the probe, and those of the test functions.

    Three amplitudes give a power law and what departs from it, which is taken for noise.
    """
    guess, pulse = lines.guess, spec.pulse
    if pulse.is_tangent or spec.needs_pilot:
        return []
    power = leading_error_power(pulse.ladder)
    # Stronger fields are the better trial, since they stand further above the noise.
    rises = may_rise and headroom(spec, guess) >= STRONGER
    down = 1 / STRONGER
    up = STRONGER if rises else down**2
    stronger, weaker = pulse.scaled(f0=up), pulse.scaled(f0=down)

    slope = (down**power - 1) / (up**power - 1)
    noise_power = guess.order - 0.5
    gain = hypot(down**-noise_power, slope * up**-noise_power, 1 - slope)
    departure = WeightedSum([weaker, stronger, {}], [1 / gain, -slope / gain, (slope - 1) / gain])
    also = [EPSILON] if guess.order > 1 else []
    of_arithmetic = [
        key for each in _open_arithmetics(spec, ())[1:] for key in _keys_of(each, spec)
    ]
    noise = Setting(
        F0, "noise or round-off", departure, role=Role.NOISE, other_keys=also + of_arithmetic
    )

    bias = WeightedSum.against(stronger, up**power)
    is_forward = pulse.difference == "forward"
    if guess.order == 1 or (guess.is_scan and not is_forward):
        return [noise, Setting(F0, "higher orders", bias, other_keys=also)]

    factor = STRONGER if rises else down
    other_tests = pulse.scaled(epsilon=factor)
    test_power = 1 if is_forward else max(power, 2)
    tests = WeightedSum.against(other_tests, factor**test_power)
    if test_power == power and not is_forward:  # F0 scales the test functions too
        weights = [*bias.weights, *(-weight for weight in tests.weights)]
        bias = WeightedSum([*bias.variations, *tests.variations], weights)
    if guess.growing and peak_fields(spec, guess)[1] > guess.scales.field > 0:
        # They saturate the end of the trace, and what is lost there falls only as their amplitude.
        tests = WeightedSum.against(other_tests, factor)
    return [
        noise,
        Setting(F0, "higher orders", bias, other_keys=also),
        Setting(EPSILON, "test functions too strong", tests, other_keys=[] if is_forward else [F0]),
    ]


def measure_amplitudes(lines: Lines, spec: Resolved) -> _Measured | Failure:
    """Measure the noise and the higher orders alone."""
    (values,) = lines.values([spec])
    if isinstance(values, Failure):
        return values
    bare = Measurement(spec, values)
    measured = lines.with_trials(bare, amplitude_settings(lines, spec))
    if measured.untested and not lines.is_waiting:  # stronger fields have failed
        measured = lines.with_trials(bare, amplitude_settings(lines, spec, may_rise=False))
    if measured.untested or not measured.errors:
        return measured
    noise, probe, *tests = measured.errors
    unsure = noise.size + probe.size
    if unsure <= UNRELIABLE_ABOVE * measured.peak:
        return measured
    # Saturation departs from the power law too, but unlike noise it is smooth.
    nudge = WeightedSum([{}, spec.pulse.scaled(f0=_NUDGE)], [0.7, -0.7])
    nudged = lines.with_trials(bare, [replace(noise.setting, trial=nudge)])
    if nudged.untested or nudged.noise > 0.25 * unsure:
        return measured
    saturated = replace(nudged, errors=[*nudged.errors, probe._replace(size=unsure)])
    return lines.with_trials(saturated, [each.setting for each in tests])


def balance_of(measured: _Measured) -> Balance:
    """Return the relative errors that the amplitudes of a measurement leave."""
    if not measured.peak:
        return Balance(1.0, 0.0, 0.0)
    sizes = [each.size for each in measured.errors if each.setting.key in (F0, EPSILON)]
    noise, probe, test = [*map(measured.relative, sizes), 0.0, 0.0, 0.0][:3]
    if measured.spec.pulse.difference == "forward" and len(sizes) > 2:
        return Balance(noise, probe / 2, probe / 2, square=test)
    return Balance(noise, probe, test)


@dataclass
class Tuner:
    """Amplitudes have an optimum, and so a step of their own in the refinement loop."""

    lines: Lines
    usual_amplitudes: Callable[[Resolved, Collection[str]], Resolved] = lambda spec, fixed: spec
    """Where to go on from amplitudes that are far off."""

    def best(self, spec: Resolved, fixed: Collection[str], enough: float = 0.0) -> _Measured | None:
        """Return the best amplitudes for a spec, as measured; None if its own fail."""
        lines, guess = self.lines, self.lines.guess
        if guess.is_scan and spec.pulse.difference == "central":
            fixed = {*fixed, EPSILON}  # pulses of one size share their evolutions
        first = measure_amplitudes(lines, spec)
        if isinstance(first, Failure):
            return None
        if not first.errors:
            return first
        history, tried = History([first]), [spec]

        def step() -> _Measured | None:
            for other in self.candidates(history, fixed):
                if other not in tried and lines.allows(other):
                    tried.append(other)
                    lines.announce(history.last, other)
                    measured = measure_amplitudes(lines, other)
                    if isinstance(measured, Measurement):
                        return measured if measured.errors else None
            return None

        history.extend(step, max(guess.error, enough), patience=3)
        return history.best

    def candidates(self, history: History[Resolved], fixed: Collection[str]) -> Iterator[Resolved]:
        """Yield the amplitudes to try next, the most promising first."""
        guess = self.lines.guess
        base = history.best if history.best.error < 5 * UNRELIABLE_ABOVE else history.last
        spec, balance = base.spec, _pooled(history.steps, base, guess)
        if balance.total <= guess.error:
            return
        is_far_off = balance.noise + balance.higher_orders > UNRELIABLE_ABOVE
        if is_far_off and len(history.steps) == 1 and F0 not in fixed:
            usual = self.usual_amplitudes(spec, fixed)
            pairs = zip(peak_fields(spec, guess), peak_fields(usual, guess), strict=True)
            if any(max(pair) > _STRIDE * min(pair) for pair in pairs):
                yield usual
        longest_stride = _STRIDE
        if not is_far_off and not any(map(_is_biased, history.steps)):
            # Higher orders as large as the noise could be hidden by it.
            room = sqrt(UNRELIABLE_ABOVE / (balance.noise or UNRELIABLE_ABOVE))
            longest_stride = min(_STRIDE, max(2.0, room))
        weakest = 1e-6
        if not (balance.noise or balance.square):  # noise may yet show in weaker fields
            weakest = min(sqrt(guess.error / 10 / balance.total), 0.5)
        if is_far_off:
            weakest = max(weakest, _STRIDE**-2)
        arithmetics = _open_arithmetics(spec, fixed)
        for stride in (longest_stride, STRONGER):  # the shorter one, should the longer diverge
            for allowed in (arithmetics, arithmetics[:1]):
                reach = Reach(weakest, stride, stride)
                other, error = rebalanced(spec, guess, balance, allowed, fixed, reach)
                if error < max(balance.total / 2, guess.error):
                    yield other


def _is_biased(measured: _Measured) -> bool:
    balance = balance_of(measured)
    return balance.higher_orders > balance.noise


def _pooled(steps: list[_Measured], base: _Measured, guess: FirstGuess) -> Balance:
    """Return the errors at one measurement's amplitudes, each from where it was seen best.

    Noise hides higher orders that are smaller, and far higher orders pass for noise.
    """
    own, spec = balance_of(base), base.spec
    biased = [each for each in steps if _is_biased(each)]
    noisy = [each for each in steps if each not in biased and each.spec.solver == spec.solver]
    if base in biased:
        level = noisy[-1].noise / noise_factor(noisy[-1].spec) if noisy else 0.0
        return own._replace(noise=base.relative(level * noise_factor(spec)))
    if not biased:
        return own
    least_biased = min(biased, key=lambda each: balance_of(each).higher_orders)
    seen = carried(balance_of(least_biased), least_biased.spec, spec, guess)
    return own._replace(probe=seen.probe, test=seen.test)


def _open_arithmetics(spec: Resolved, fixed: Collection[str]) -> list[Arithmetic]:
    """Return the arithmetic of a spec, and the finer ones that change no `fixed` key."""
    every = list(spec.solver.profile(spec.model).arithmetics)
    while every and _keys_of(every[0], spec):
        del every[0]
    return [each for each in every if not any(key in fixed for key in _keys_of(each, spec))]


def _keys_of(arithmetic: Arithmetic, spec: Resolved) -> list[str]:
    """Return the keys that would change with another arithmetic."""
    return list(spec.changes_to(spec.with_keys(arithmetic.changes)))
