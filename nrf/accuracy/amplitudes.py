"""Amplitudes between the noise and the higher orders, from errors that are guessed or measured."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from math import exp, inf, log10, sqrt
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.numbers import rounded_down
from nrf.core.profile import Arithmetic
from nrf.core.scales import Noise
from nrf.protocols.guess import FirstGuess
from nrf.protocols.pulses import LADDERS, ladder_for
from nrf.protocols.stencil import leading_error_power, slope_weights
from nrf.spec.spec import Resolved

F0 = "pulse.f0"
EPSILON = "pulse.epsilon"

STRONGER = 1.5
"""The factor by which a study varies the amplitudes."""

_PER_DECADE = 12
_WEAKEST = 1e-14  # of the fields at which the higher orders are guessed


class Balance(NamedTuple):
    """The relative errors of χ at some amplitudes."""

    noise: float
    probe: float
    """From higher orders of the probe."""
    test: float
    """From higher orders of the test functions."""
    square: float = 0.0
    """From the square of a test function, which a forward difference keeps. It goes as ε."""

    @property
    def higher_orders(self) -> float:
        return self.probe + self.test

    @property
    def total(self) -> float:
        return self.noise + self.higher_orders + self.square


class Reach(NamedTuple):
    """The factors by which the fields may change."""

    least: float
    most_on_probe: float
    most_on_tests: float


def with_amplitudes(spec: Resolved, f0: Sequence[float], epsilon: float | None) -> Resolved:
    """Return a spec with this ladder and, if it has test functions, this ε."""
    epsilon = epsilon if spec.response.order > 1 else spec.pulse.epsilon
    return replace(spec, pulse=replace(spec.pulse, f0=tuple(f0), epsilon=epsilon))


def growth(spec: Resolved, guess: FirstGuess) -> float:
    """Return by how much a test function grows from the probe to the end of its table."""
    end = spec.time.stop + 8 * spec.time.step
    return 1.0 if guess.is_scan else exp(min(guess.eta * end, 100.0))


def usual_epsilon(spec: Resolved, guess: FirstGuess) -> float:
    """Return the ε at which a resonant test function does as much as the probe."""
    area = spec.pulse.probe.area
    if spec.pulse.difference == "forward":
        return rounded_down(guess.error * area / spec.time.stop)
    return rounded_down(min(1.0, guess.needs.linewidth * area) * growth(spec, guess) ** -0.75)


def peak_fields(spec: Resolved, guess: FirstGuess) -> tuple[float, float]:
    """Return the most that the probe reaches, and the test functions together."""
    probe = spec.pulse.probe_peak
    return probe, probe * (guess.order - 1) * (spec.pulse.epsilon or 0.0) * growth(spec, guess)


def headroom(spec: Resolved, guess: FirstGuess) -> float:
    """Return by what factor the pulses may rise within `pulse.max_field`."""
    return (spec.pulse.max_field or inf) / (sum(peak_fields(spec, guess)) or 1.0)


def within_max_field(spec: Resolved, guess: FirstGuess, fixed: Collection[str]) -> Resolved:
    """Return a spec with F0, or else ε, lowered as far as `pulse.max_field` needs."""
    room = headroom(spec, guess)
    if room >= 1:
        return spec
    if F0 not in fixed:
        return spec.with_keys(spec.pulse.scaled(f0=rounded_down(room)))
    if EPSILON in fixed:
        return spec
    probe, tests = peak_fields(spec, guess)
    left_for_tests = room * (probe + tests) - probe
    return spec.with_keys(spec.pulse.scaled(epsilon=rounded_down(left_for_tests / tests)))


def _noise_gain(ladder: Sequence[float], order: int) -> float:
    """Return how much more noise a ladder lets through than its outermost pair of rungs."""
    top = max(abs(rung) for rung in ladder)
    return sum(
        abs(float(weight)) * top * (top / abs(rung)) ** (order - 1)
        for rung, weight in zip(ladder, slope_weights(ladder), strict=True)
    )


def noise_factor(spec: Resolved) -> float:
    """Return by how much its differences magnify the noise of a trace."""
    ladder = spec.pulse.ladder
    order = spec.response.order
    size = max(map(abs, ladder)) ** order * (spec.pulse.epsilon or 1.0) ** (order - 1)
    return _noise_gain(ladder, order) / max(size, 1e-300)


def carried(balance: Balance, old: Resolved, new: Resolved, guess: FirstGuess) -> Balance:
    """Return the higher orders at other amplitudes, by their power laws."""
    old_power = leading_error_power(old.pulse.ladder)
    new_power = leading_error_power(new.pulse.ladder)
    old_probe, old_tests = peak_fields(old, guess)
    new_probe, new_tests = peak_fields(new, guess)

    def at_field(error: float, old_field: float, new_field: float) -> float:
        strength = min(error, 1.0) ** (1 / old_power) * new_field / (old_field or 1.0)
        return float(strength**new_power)

    probe = at_field(balance.probe, old_probe, new_probe)
    test = at_field(balance.test, old_tests, new_tests)
    return Balance(0.0, probe, test)


class _Choice(NamedTuple):
    """Some amplitudes, and the errors that are expected of them."""

    spec: Resolved
    bias: float
    noise: float

    @property
    def error(self) -> float:
        return self.bias + self.noise


class _Search:
    """A grid of factors on the fields of a spec, over which its errors follow their power laws."""

    def __init__(
        self,
        spec: Resolved,
        guess: FirstGuess,
        balance: Balance,
        fixed: Collection[str],
        reach: Reach,
    ) -> None:
        self.spec = spec
        self.guess = guess
        self.balance = balance
        self.rungs = spec.pulse.ladder
        self.keeps_f0 = F0 in fixed
        self.keeps_epsilon = EPSILON in fixed or guess.order == 1
        self.on_probe, self.on_tests = self._factors(reach)

    def _factors(self, reach: Reach) -> tuple[Floats, Floats]:
        """Return every pair of factors on the probe and on the test functions that may be tried."""
        on_probe = np.ones(1) if self.keeps_f0 else _log_spaced(reach.least, reach.most_on_probe)
        on_tests = _log_spaced(reach.least, reach.most_on_tests)
        if not self.keeps_epsilon:
            on_probe, on_tests = np.meshgrid(on_probe, on_tests)
            return on_probe.ravel(), on_tests.ravel()
        if not self.keeps_f0 and self.guess.order > 1:
            on_probe = np.minimum(on_probe, on_tests[-1])
        return on_probe, on_probe

    def ladders(self) -> list[tuple[float, ...]]:
        """Return the ladders that may be taken, the shortest first."""
        usual = [each for each in LADDERS if len(each) >= len(self.rungs)]
        if self.keeps_f0 or not usual:
            top = max(map(abs, self.rungs))
            return [tuple(rung / top for rung in self.rungs)]
        return usual if self.balance.noise else usual[:1]  # without noise, weaker fields do as well

    def best(self, ladder: Sequence[float], noise_ratio: float) -> _Choice:
        """Return the best amplitudes on a ladder, for traces with so many times the noise."""
        bias = self._bias(ladder)
        noise = self._noise(ladder, noise_ratio)
        place = self._cost(bias, noise).argmin()
        on_probe = self.on_probe[place]
        f0 = self.rungs
        if not self.keeps_f0:
            f0 = ladder_for(on_probe * self.spec.pulse.probe_peak, ladder)
        epsilon = self.spec.pulse.epsilon or 1.0
        if not self.keeps_epsilon:
            epsilon = rounded_down(epsilon * self.on_tests[place] / on_probe)
        spec = with_amplitudes(self.spec, f0, epsilon)
        return _Choice(spec, float(bias[place]), float(noise[place]))

    def _bias(self, ladder: Sequence[float]) -> Floats:
        old_power = leading_error_power(self.rungs)
        power = leading_error_power(ladder)
        probe = (self.balance.probe ** (1 / old_power) * self.on_probe) ** power
        tests = (self.balance.test ** (1 / old_power) * self.on_tests) ** power
        square = self.balance.square * self.on_tests / self.on_probe
        return np.asarray(probe + tests + square)

    def _noise(self, ladder: Sequence[float], noise_ratio: float) -> Floats:
        order = self.guess.order
        gain = noise_ratio * _noise_gain(ladder, order) / _noise_gain(self.rungs, order)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            signal = self.on_probe * self.on_tests ** (order - 1)
            return np.nan_to_num(gain * self.balance.noise / signal)

    def _cost(self, bias: Floats, noise: Floats) -> Floats:
        """Return what is to be least: the error, unless some factors meet the aim with a margin."""
        aim = self.guess.error
        probe, tests = peak_fields(self.spec, self.guess)
        field = self.on_probe * probe + self.on_tests * tests
        is_allowed = field <= (self.spec.pulse.max_field or inf)
        is_enough = is_allowed & (np.maximum(bias, noise) <= aim / 2)
        if not is_enough.any():
            return np.where(is_allowed, bias + noise, inf)
        # Noise is known less well than the bias, so it gets most of the margin. Ties stay near.
        distance = np.abs(np.log(self.on_probe)) + np.abs(np.log(self.on_tests))
        cost = np.maximum(bias, aim / 1000) / 10 + noise + 1e-6 * aim * distance
        return np.where(is_enough, cost, inf)


def _log_spaced(least: float, most: float) -> Floats:
    first = round(_PER_DECADE * log10(least))
    last = round(_PER_DECADE * log10(most))
    return np.asarray(10 ** (np.arange(min(first, last), last + 1) / _PER_DECADE))


def rebalanced(
    spec: Resolved,
    guess: FirstGuess,
    balance: Balance,
    arithmetics: Sequence[Arithmetic],
    fixed: Collection[str],
    reach: Reach,
) -> tuple[Resolved, float]:
    """Return the cheapest ladder and arithmetic that are good enough, or else the best.

    `balance` holds the errors of `spec`, whose arithmetic is the first of `arithmetics`. The error
    that is expected of the new spec comes second.
    """
    search = _Search(spec, guess, balance, fixed, reach)
    arithmetics = arithmetics or [Arithmetic(Noise(1.0))]  # any level does, as only ratios count
    choices = []
    for arithmetic in arithmetics:
        noise_ratio = _level(arithmetic) / _level(arithmetics[0])
        for ladder in search.ladders():
            choice = search.best(ladder, noise_ratio)
            found = choice.spec.with_keys(arithmetic.changes), choice.error
            # No arithmetic lowers the bias of amplitudes that are given.
            curable = choice.noise if F0 in fixed else choice.error
            if curable <= guess.error:
                return found
            choices.append(found)
    return min(choices, key=lambda found: found[1])


def _level(arithmetic: Arithmetic) -> float:
    return arithmetic.noise.absolute + arithmetic.noise.relative


class _Action(NamedTuple):
    """How a kind of pulse acts on a system."""

    effect: float
    """The size of its response, relative to that of a static field of the same peak."""
    limit: float
    """The peak at which that response stops being linear."""


def _sharpness(guess: FirstGuess) -> float:
    return min(1.0, guess.needs.linewidth / guess.scales.gap)


def _actions(spec: Resolved, guess: FirstGuess) -> tuple[_Action, _Action]:
    """Return those of the probe and of a test function.

    A short pulse acts by its area. On resonance, a long one acts for as long as it is remembered.
    """
    scales = guess.scales
    effect = spec.pulse.probe.area * scales.gap
    if not (spec.pulse.carrier or spec.pulse.is_kick):
        effect = min(1.0, effect)
    probe = _Action(effect, scales.field * sqrt(_sharpness(guess)) / effect)
    if guess.is_scan:
        return probe, probe
    return probe, _Action(1.0, scales.field * _sharpness(guess) ** scales.saturation_power)


def _guessed_balance(spec: Resolved, guess: FirstGuess, epsilon: float, rounding: Noise) -> Balance:
    """Return the errors of a spec's amplitudes, from the scales of its system."""
    pulse = spec.pulse
    order = guess.order
    field = guess.scales.field
    ladder = pulse.ladder
    probe, test = _actions(spec, guess)
    suppression = guess.suppression
    if guess.is_scan:
        suppression *= float(pulse.probe.weight(guess.probed))

    # Responses, relative to that at which the system turns nonlinear.
    to_probe = probe.effect * pulse.probe_peak / field
    to_test = test.effect * epsilon * pulse.probe_peak / field
    to_pump = guess.needs.pump / field / _sharpness(guess)
    noise = rounding.absolute + rounding.relative * (to_pump + to_probe + (order - 1) * to_test)
    signal = max(suppression * to_probe * to_test ** (order - 1), 1e-300)

    def higher_orders(peak: float, action: _Action) -> float:
        strength = order * peak / action.limit
        return float(strength ** leading_error_power(ladder) / sqrt(suppression))

    # What a growing test function does late is weighted down, so it counts as at half its time.
    tests_peak = peak_fields(spec, guess)[1] / sqrt(growth(spec, guess))
    square = 0.0
    if pulse.difference == "forward":
        square = (order - 1) * epsilon * spec.time.stop / pulse.probe.area / suppression
    return Balance(
        noise=_noise_gain(ladder, order) * noise / signal,
        probe=higher_orders(pulse.probe_peak, probe),
        test=higher_orders(tests_peak, test),
        square=square,
    )


def guessed_amplitudes(
    spec: Resolved, guess: FirstGuess, arithmetics: Sequence[Arithmetic]
) -> tuple[Resolved, float]:
    """Return amplitudes for a system that states its scales and its noise. Those given are kept.

    It starts from a hundredth of the fields that saturate the system.
    """
    probe, test = _actions(spec, guess)
    f0 = spec.pulse.ladder or ladder_for(probe.limit / 100)
    balanced = test.limit / sqrt(growth(spec, guess)) / probe.limit
    epsilon = spec.pulse.epsilon or rounded_down(balanced)
    start = with_amplitudes(spec.with_keys(arithmetics[0].changes), f0, epsilon)
    balance = _guessed_balance(start, guess, epsilon, arithmetics[0].noise)
    # A test function must not saturate the system even at its end, where it might diverge.
    probe_peak, tests_peak = peak_fields(start, guess)
    reach = Reach(_WEAKEST, probe.limit / probe_peak, test.limit / (tests_peak or test.limit))
    given = [f"pulse.{key}" for key in spec.pulse.table()]
    return rebalanced(start, guess, balance, arithmetics, given, reach)
