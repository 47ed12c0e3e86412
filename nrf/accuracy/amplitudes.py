"""Amplitudes between the noise and the higher orders, from errors that are guessed or measured."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import product
from math import exp, inf, log10, pi, sqrt
from typing import NamedTuple

import numpy as np

from nrf.core.numbers import rounded_down
from nrf.protocols.guess import FirstGuess
from nrf.protocols.pulses import probe_area, probe_weight
from nrf.protocols.stencil import leading_error_power, slope_weights
from nrf.solvers.base import Arithmetic
from nrf.spec.spec import Resolved

LADDERS: tuple[tuple[float, ...], ...] = (
    (-1.0, 1.0),
    (-1.0, -0.5, 0.5, 1.0),
    (-1.0, -0.75, -0.5, 0.5, 0.75, 1.0),
)
STRONGER = 1.5
"""The factor by which a study varies the amplitudes."""

_PER_DECADE = 12


class Balance(NamedTuple):
    """The relative errors of χ at some amplitudes."""

    noise: float
    probe: float
    """From higher orders of the probe."""
    test: float
    square: float = 0.0
    """From the square of a test function, which a forward difference keeps. It goes as ε."""

    @property
    def higher_orders(self) -> float:
        return self.probe + self.test

    @property
    def total(self) -> float:
        return self.noise + self.higher_orders + self.square


def with_amplitudes(spec: Resolved, f0: Sequence[float], epsilon: float | None) -> Resolved:
    """Return a spec with this ladder and, if it has test functions, this ε."""
    epsilon = epsilon if spec.response.order > 1 else spec.pulse.epsilon
    return replace(spec, pulse=replace(spec.pulse, f0=tuple(f0), epsilon=epsilon))


def scaled_ladder(ladder: Sequence[float], probe: float) -> tuple[float, ...]:
    """Return the rungs F0 of a ladder that ends at ±1, for a probe of about this peak field."""
    return tuple(float(f"{rounded_down(2 * pi * probe) * rung:.6g}") for rung in ladder)


def growth(spec: Resolved, guess: FirstGuess) -> float:
    """Return by how much a test function grows from the probe to the end of its table."""
    end = spec.time.stop + 8 * spec.time.step
    return 1.0 if guess.tests_are_kicks else exp(min(guess.eta * end, 100.0))


def usual_epsilon(spec: Resolved, guess: FirstGuess) -> float:
    """Return the ε at which a resonant test function does as much as the probe."""
    area = probe_area(spec.pulse.tau_f)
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
    if (room := headroom(spec, guess)) >= 1:
        return spec
    if "pulse.f0" not in fixed:
        return spec.with_keys(spec.pulse.scaled(f0=rounded_down(room)))
    probe, tests = peak_fields(spec, guess)
    left = rounded_down((room * (probe + tests) - probe) / tests)
    return spec if "pulse.epsilon" in fixed else spec.with_keys(spec.pulse.scaled(epsilon=left))


def _noise_gain(ladder: Sequence[float], order: int) -> float:
    """Return how much more noise a ladder lets through than its outermost pair of rungs."""
    top = max(abs(rung) for rung in ladder)
    return sum(
        abs(float(weight)) * top * (top / abs(rung)) ** (order - 1)
        for rung, weight in zip(ladder, slope_weights(ladder), strict=True)
    )


def noise_factor(spec: Resolved) -> float:
    """Return by how much its differences magnify the noise of a trace."""
    rungs, order = spec.pulse.f0 or (1.0,), spec.response.order
    size = max(map(abs, rungs)) ** order * (spec.pulse.epsilon or 1.0) ** (order - 1)
    return _noise_gain(rungs, order) / max(size, 1e-300)


def carried(balance: Balance, old: Resolved, new: Resolved, guess: FirstGuess) -> Balance:
    """Return the higher orders at other amplitudes, by their power laws."""
    before, after = (leading_error_power(each.pulse.f0 or ()) for each in (old, new))
    sizes = zip(balance[1:3], peak_fields(old, guess), peak_fields(new, guess), strict=True)
    probe, test = ((min(b, 1.0) ** (1 / before) * y / (x or 1.0)) ** after for b, x, y in sizes)
    return Balance(0.0, probe, test)


def rebalanced(
    spec: Resolved,
    guess: FirstGuess,
    balance: Balance,
    arithmetics: Sequence[Arithmetic],
    fixed: Collection[str],
    reach: tuple[float, float, float],
) -> tuple[Resolved, float]:
    """Return the cheapest ladder and arithmetic that are good enough, or else the best.

    `balance` is of `spec`, whose arithmetic is the first of `arithmetics`, and is carried to other
    amplitudes by its power laws. `reach` is the least factor on the fields, and the greatest on the
    probe and on the test functions. The error that is expected comes second.
    """
    order, rungs, aim = guess.order, spec.pulse.f0 or (), guess.error
    least, *most = (round(_PER_DECADE * log10(factor)) for factor in reach)
    probes, tests = (10 ** (np.arange(min(least, end), end + 1) / _PER_DECADE) for end in most)
    x, y = np.meshgrid([1.0] if "pulse.f0" in fixed else probes, tests)
    if "pulse.epsilon" in fixed or order == 1:
        x = y = np.minimum(x[:1], 1.0 if "pulse.f0" in fixed else tests[-1] if order > 1 else inf)
    peaks, power = peak_fields(spec, guess), leading_error_power(rungs)
    too_strong = x * peaks[0] + y * peaks[1] > (spec.pulse.max_field or inf)
    own = tuple(rung / max(map(abs, rungs)) for rung in rungs)
    others = [each for each in LADDERS if len(each) >= len(own) and "pulse.f0" not in fixed]
    others = others if balance.noise else others[:1]  # with no noise, weaker fields are cheaper
    levels = [each.noise.absolute + each.noise.relative for each in arithmetics] or [1.0]
    options = []
    for (number, level), ladder in product(enumerate(levels), others or [own]):
        bias = balance.square * y / x + sum(
            (error ** (1 / power) * factor) ** leading_error_power(ladder)
            for error, factor in ((balance.probe, x), (balance.test, y))
        )
        gain = level / levels[0] * _noise_gain(ladder, order) / _noise_gain(own, order)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            noise = np.nan_to_num(gain * balance.noise / (x * y ** (order - 1)))
        cost = np.where(too_strong, inf, bias + noise)
        if (enough := ~too_strong & (np.maximum(bias, noise) <= aim / 2)).any():
            # Noise is known less well than the bias, so it gets most of the margin.
            distance = 1e-6 * aim * (np.abs(np.log(x)) + np.abs(np.log(y)))
            cost = np.where(enough, np.maximum(bias, aim / 1000) / 10 + noise + distance, inf)
        at = cost.argmin()
        f0 = rungs if "pulse.f0" in fixed else scaled_ladder(ladder, x.flat[at] * peaks[0])
        epsilon = spec.pulse.epsilon or 1.0
        epsilon = epsilon if x is y else rounded_down(epsilon * y.flat[at] / x.flat[at])
        solver = arithmetics[number].solver if arithmetics else spec.solver
        error = float(bias.flat[at] + noise.flat[at])
        options.append((with_amplitudes(replace(spec, solver=solver), f0, epsilon), error))
        if (noise.flat[at] if "pulse.f0" in fixed else error) <= aim:
            return options[-1]
    return min(options, key=lambda option: option[1])


def guessed_amplitudes(
    spec: Resolved, guess: FirstGuess, arithmetics: Sequence[Arithmetic]
) -> tuple[Resolved, float]:
    """Return amplitudes for a system that states its scales and its noise. Those given are kept."""
    scales, order, pulse, suppression = guess.scales, guess.order, spec.pulse, guess.suppression
    # On resonance a field acts for as long as the system remembers it; a short one, by its area.
    sharpness = min(1.0, guess.needs.linewidth / scales.gap)
    width, grown = probe_area(pulse.tau_f), growth(spec, guess)
    kick = width * scales.gap if pulse.carrier or not pulse.tau_f else min(1.0, width * scales.gap)
    probe_limit = scales.field * sqrt(sharpness) / kick
    test_limit, test_kick = scales.field * sharpness**scales.saturation_power, 1.0
    if guess.tests_are_kicks:
        test_limit, test_kick = probe_limit, kick
        suppression *= float(probe_weight(pulse.tau_f, np.array(guess.probed)))
    f0 = pulse.ladder or scaled_ladder(LADDERS[0], probe_limit / 100)
    epsilon = pulse.epsilon or rounded_down(test_limit / sqrt(grown) / probe_limit)
    start = with_amplitudes(replace(spec, solver=arithmetics[0].solver), f0, epsilon)
    (probe, tests), level = peak_fields(start, guess), arithmetics[0].noise
    kicked, driven = kick * probe / scales.field, test_kick * epsilon * probe / scales.field
    noise = level.absolute + level.relative * (
        guess.needs.pump / scales.field / sharpness + kicked + (order - 1) * driven
    )
    # What a growing test function does late is weighted down, so it counts as at half its time.
    strengths = probe / probe_limit, tests / sqrt(grown) / test_limit
    power, weight = leading_error_power(f0), 1 / sqrt(suppression)
    higher = weight * (order * strengths[0]) ** power, weight * (order * strengths[1]) ** power
    square = (order - 1) * epsilon * spec.time.stop / width * (pulse.difference == "forward")
    balance = Balance(
        _noise_gain(f0, order) * noise / max(suppression * kicked * driven ** (order - 1), 1e-300),
        *higher,
        square / suppression,
    )
    fixed = [
        key for key, given in (("pulse.f0", pulse.f0), ("pulse.epsilon", pulse.epsilon)) if given
    ]
    # A test function must not saturate the system even at its end, where it might diverge.
    reach = 1e-14, probe_limit / probe, test_limit / (tests or test_limit)
    return rebalanced(start, guess, balance, arithmetics, fixed, reach)
