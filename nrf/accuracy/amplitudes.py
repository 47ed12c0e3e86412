"""Amplitudes between the noise and the saturation of a system."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from math import exp, pi, sqrt

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.rounding import rounded_down
from nrf.core.scales import Noise
from nrf.protocols.guess import FirstGuess
from nrf.protocols.pulses import probe_weight
from nrf.protocols.stencil import leading_error_power, slope_weights
from nrf.solvers.base import Arithmetic
from nrf.spec.spec import Resolved

LADDERS = ((-1.0, 1.0), (-1.0, -0.5, 0.5, 1.0), (-1.0, -0.75, -0.5, 0.5, 0.75, 1.0))
_TRIALS = np.logspace(0, -14, 281)

# The bias is relative to χ itself and so is known well. The noise is not, and a near-symmetry may
# make χ far smaller than its natural size. So the noise gets this margin where that is free.
_NOISE_MARGIN = 1e4


def with_amplitudes(spec: Resolved, f0: Sequence[float], epsilon: float | None) -> Resolved:
    """Return a spec with this ladder and, if it has test functions, this ε."""
    epsilon = epsilon if spec.response.order > 1 else spec.pulse.epsilon
    return replace(spec, pulse=replace(spec.pulse, f0=tuple(f0), epsilon=epsilon))


def scaled_ladder(ladder: Sequence[float], probe: float) -> tuple[float, ...]:
    """Return the rungs F0 of a ladder that ends at ±1, for a probe of about this peak field."""
    return tuple(float(f"{rounded_down(2 * pi * probe) * rung:.6g}") for rung in ladder)


def noise_gain(ladder: Sequence[float], order: int) -> float:
    """Return how much more noise a ladder lets through than its outermost pair of rungs."""
    top = max(abs(rung) for rung in ladder)
    return sum(
        abs(float(weight)) * top * (top / abs(rung)) ** (order - 1)
        for rung, weight in zip(ladder, slope_weights(ladder), strict=True)
    )


class ErrorModel:
    """The relative error of χ against the peak fields of the probe and of the test functions."""

    def __init__(self, spec: Resolved, guess: FirstGuess) -> None:
        scales, self.order, self.suppression = guess.scales, guess.order, guess.suppression
        self.budget = guess.error
        width, stop = sqrt(2 * pi) * spec.pulse.tau_f, spec.time.stop
        # On resonance the effect of a field piles up for as long as the system remembers it.
        self.sharpness = min(1.0, guess.needs.linewidth / scales.gap)
        self.field = scales.field
        self.kick = min(1.0, width * scales.gap)  # a short probe acts through its area
        self.probe_limit = scales.field * sqrt(self.sharpness) / self.kick
        self.test_limit = scales.field * self.sharpness**scales.saturation_power
        # A growing test function must stay weak to the end, though late times count for little.
        growth = exp(min((spec.response.eta or 0.0) * stop, 100.0))
        self.test_limit /= sqrt(growth)
        self.strongest_test = self.test_limit / sqrt(growth) / max(1, self.order - 1)
        self.pump = guess.needs.pump / scales.field / self.sharpness
        # A forward difference keeps the square of each test function, which acts all along.
        forward = spec.pulse.difference == "forward"
        self.square_term = (self.order - 1) * stop / width if forward else 0.0
        self.test_kick = 1.0
        if guess.tests_are_kicks:  # the test function is another probe
            self.test_limit = self.strongest_test = self.probe_limit
            self.test_kick, self.square_term = self.kick, float(forward)
            self.suppression *= float(probe_weight(width / sqrt(2 * pi), np.array(guess.probed)))

    def bias(self, probe: Floats, test: Floats, ladder: Sequence[float]) -> Floats:
        strength = np.hypot(
            probe / self.probe_limit, 1.5 * (self.order - 1) * test / self.test_limit
        )
        higher: Floats = (sqrt(self.order) * strength) ** leading_error_power(ladder) / sqrt(
            self.suppression
        )
        return higher + self.square_term * test / probe / self.suppression

    def noise(self, probe: Floats, test: Floats, ladder: Sequence[float], level: Noise) -> Floats:
        gain = noise_gain(ladder, self.order)
        kicked, driven = self.kick * probe / self.field, self.test_kick * test / self.field
        noise = level.absolute + level.relative * (self.pump + kicked + (self.order - 1) * driven)
        with np.errstate(over="ignore", divide="ignore"):
            return gain * noise / (self.suppression * kicked * driven ** (self.order - 1))

    def best(self, ladder: Sequence[float], level: Noise) -> tuple[float, float]:
        """Return the peak fields of the probe and of the test functions."""
        probe, test = np.meshgrid(self.probe_limit * _TRIALS, self.strongest_test * _TRIALS)
        bias, noise = self.bias(probe, test, ladder), self.noise(probe, test, ladder, level)
        cost = np.where(bias < 1e-2, bias + noise, np.inf)  # any stronger, and it may diverge
        if (enough := (bias <= self.budget / 2) & (noise <= self.budget / 2)).any():
            cost = np.where(enough, bias / _NOISE_MARGIN + noise, np.inf)
        return float(probe.flat[cost.argmin()]), float(test.flat[cost.argmin()])


def choose_amplitudes(
    spec: Resolved, guess: FirstGuess, arithmetics: Sequence[Arithmetic]
) -> tuple[Resolved, float]:
    """Return `spec` with the cheapest ladder and arithmetic that are good enough, or else the best.

    Amplitudes that it gives are kept. The error expected of them all comes second.
    """
    model, given, options = ErrorModel(spec, guess), spec.pulse.ladder, []
    if arithmetics[0].bounded and (strong := _saturating(spec, guess, arithmetics[0].noise)):
        return replace(strong, solver=arithmetics[0].solver), 0.0
    for (solver, level, _), ladder in product(arithmetics, [given] if given else LADDERS):
        probe, test = model.best(ladder, level)
        if given:
            f0, least = given, max(map(abs, given)) / (2 * pi)
            epsilon = spec.pulse.epsilon or rounded_down(test / max(probe, least))
        else:
            epsilon = spec.pulse.epsilon or rounded_down(test / probe)
            f0 = scaled_ladder(ladder, min(probe, test / epsilon) if model.order > 1 else probe)
        top = np.array(max(map(abs, f0)) / (2 * pi))
        bias = float(model.bias(top, epsilon * top, ladder))
        noise = float(model.noise(top, epsilon * top, ladder, level))
        options.append((with_amplitudes(replace(spec, solver=solver), f0, epsilon), bias + noise))
        if (noise if given else bias + noise) <= model.budget:
            return options[-1]
    return min(options, key=lambda option: option[1])


def _saturating(spec: Resolved, guess: FirstGuess, noise: Noise) -> Resolved | None:
    """Return amplitudes for growing test functions from third order on, where float64 is tight.

    `ErrorModel` keeps them weak to the very end, which there drowns the mixed trace in round-off.
    But bounded observables may saturate at a time t that counts only as exp(−ηt), so the test
    functions can begin that much stronger.
    """
    order, eta, scales, pulse = guess.order, guess.eta, guess.scales, spec.pulse
    if (
        order < 3
        or 2 * eta <= scales.decay
        or pulse.f0
        or pulse.epsilon
        or pulse.difference != "central"
    ):
        return None
    sharpness, tolerance = min(1.0, guess.damping / scales.gap), spec.response.tolerance
    if noise.relative > noise.absolute:  # the noise falls with the field, so the probe can be weak
        probe = scales.field * sqrt(sharpness * tolerance) / 10
        test = scales.field * sharpness * tolerance * (order - 2)
        f0 = float(f"{2 * pi * probe:.2g}")
        return with_amplitudes(spec, (-f0, f0), float(f"{test / probe:.2g}"))
    probe = (
        sqrt(guess.error / order) * scales.field / min(1.0, sqrt(2 * pi) * guess.tau_f * scales.gap)
    )
    weight = min(2 * guess.error, 20 * exp(-min(eta * guess.stop, 100.0)))
    test = weight * scales.field * sharpness / (order - 1)
    return with_amplitudes(spec, scaled_ladder(LADDERS[0], probe), rounded_down(test / probe))
