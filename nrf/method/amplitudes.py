"""Amplitudes between the noise and the saturation of a system."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import exp, pi, sqrt

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.rounding import rounded_down
from nrf.core.scales import Noise
from nrf.method.defaults import Defaults
from nrf.method.pulses import probe_weight
from nrf.method.stencil import leading_error_power, slope_weights
from nrf.spec.schema import Spec, settled

LADDERS = ((-1.0, 1.0), (-1.0, -0.5, 0.5, 1.0), (-1.0, -0.75, -0.5, 0.5, 0.75, 1.0))
_TRIALS = np.logspace(0, -14, 281)

# The bias is relative to χ itself and so is known well. The noise is not, and a near-symmetry may
# make χ far smaller than its natural size. So the noise gets this much room where that is free.
_ROOM = 1e4


@dataclass(frozen=True)
class Amplitudes:
    f0: tuple[float, ...]
    epsilon: float
    arithmetic: int
    """Which of the solver's noise levels they are meant for."""
    error: float
    """The relative error expected from noise and from higher orders together."""


def noise_gain(ladder: Sequence[float], order: int) -> float:
    """Return how much more noise a ladder lets through than its outermost pair of rungs."""
    top = max(abs(rung) for rung in ladder)
    return sum(
        abs(float(weight)) * top * (top / abs(rung)) ** (order - 1)
        for rung, weight in zip(ladder, slope_weights(ladder), strict=True)
    )


class ErrorModel:
    """The relative error of χ against the peak fields of the probe and of the test functions."""

    def __init__(self, spec: Spec, defaults: Defaults) -> None:
        scales, self.order, self.smallness = defaults.scales, defaults.order, defaults.smallness
        self.budget = defaults.error
        width, stop = sqrt(2 * pi) * settled(spec.pulse.tau_f), settled(spec.time.stop)
        # On resonance the effect of a field piles up for as long as the system remembers it.
        self.sharpness = min(1.0, defaults.needs.linewidth / scales.gap)
        self.field = scales.field
        self.kick = min(1.0, width * scales.gap)  # a short probe acts through its area
        self.probe_limit = scales.field * sqrt(self.sharpness) / self.kick
        self.test_limit = scales.field * self.sharpness**scales.saturation_power
        # A growing test function must stay weak to the end, though late times count for little.
        growth = exp(min((spec.response.eta or 0.0) * stop, 100.0))
        self.test_limit /= sqrt(growth)
        self.strongest_test = self.test_limit / sqrt(growth) / max(1, self.order - 1)
        self.pump = abs(spec.pump.amplitude) / scales.field / self.sharpness if spec.pump else 0.0
        # A forward difference keeps the square of each test function, which acts all along.
        forward = spec.pulse.difference == "forward"
        self.lingering = (self.order - 1) * stop / width if forward else 0.0
        self.test_kick = 1.0
        if defaults.two_pulse:  # the test function is another probe
            self.test_limit = self.strongest_test = self.probe_limit
            self.test_kick, self.lingering = self.kick, float(forward)
            self.smallness *= float(probe_weight(width / sqrt(2 * pi), np.array(defaults.probed)))

    def bias(self, probe: Floats, test: Floats, ladder: Sequence[float]) -> Floats:
        strength = np.hypot(
            probe / self.probe_limit, 1.5 * (self.order - 1) * test / self.test_limit
        )
        higher: Floats = (sqrt(self.order) * strength) ** leading_error_power(ladder) / sqrt(
            self.smallness
        )
        return higher + self.lingering * test / probe / self.smallness

    def noise(self, probe: Floats, test: Floats, ladder: Sequence[float], level: Noise) -> Floats:
        gain = noise_gain(ladder, self.order)
        kicked, driven = self.kick * probe / self.field, self.test_kick * test / self.field
        noise = level.absolute + level.relative * (self.pump + kicked + (self.order - 1) * driven)
        with np.errstate(over="ignore", divide="ignore"):
            return gain * noise / (self.smallness * kicked * driven ** (self.order - 1))

    def best(self, ladder: Sequence[float], level: Noise) -> tuple[float, float]:
        """Return the peak fields of the probe and of the test functions."""
        probe, test = np.meshgrid(self.probe_limit * _TRIALS, self.strongest_test * _TRIALS)
        bias, noise = self.bias(probe, test, ladder), self.noise(probe, test, ladder, level)
        cost = np.where(bias < 1e-2, bias + noise, np.inf)  # any stronger, and it may diverge
        if (enough := (bias <= self.budget / 2) & (noise <= self.budget / 2)).any():
            cost = np.where(enough, bias / _ROOM + noise, np.inf)
        return float(probe.flat[cost.argmin()]), float(test.flat[cost.argmin()])


def choose_amplitudes(spec: Spec, defaults: Defaults, levels: Sequence[Noise]) -> Amplitudes:
    """Return the cheapest ladder and arithmetic that are good enough, keeping what `spec` gives.

    `levels` are the solver's noise levels, cheapest first. If none will do, this returns the best.
    """
    model, given = ErrorModel(spec, defaults), spec.pulse.ladder
    options = []
    for arithmetic, level in enumerate(levels):
        for ladder in [given] if given else LADDERS:
            probe, test = model.best(ladder, level)
            if given:
                top = max(abs(rung) for rung in given)
                epsilon = spec.pulse.epsilon or rounded_down(test / max(probe, top / (2 * pi)))
            else:
                epsilon = spec.pulse.epsilon or rounded_down(test / probe)
                probe = min(probe, test / epsilon) if model.order > 1 else probe
                top = rounded_down(2 * pi * probe)
            fields = np.array(top / (2 * pi)), np.array(epsilon * top / (2 * pi))
            bias = float(model.bias(*fields, ladder))
            noise = float(model.noise(*fields, ladder, level))
            f0 = given or tuple(float(f"{top * rung:.6g}") for rung in ladder)
            options.append(Amplitudes(f0, epsilon, arithmetic, bias + noise))
            if (noise if given else bias + noise) <= model.budget:
                return options[-1]
    return min(options, key=lambda option: option.error)
