"""Amplitudes for a system of unknown scales, found by a few short evolutions.

First the probe alone is raised, decade by decade, until the response no longer follows a power of
it. That marks saturation. Then χ itself is computed on a few lines: near saturation, which gives
the size of the higher orders, and where those should be small enough, which shows the noise.
"""

from collections.abc import Callable
from dataclasses import replace
from math import exp, inf, pi, sqrt

import numpy as np

from nrf.accuracy.amplitudes import LADDERS, noise_gain, scaled_ladder, with_amplitudes
from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.rounding import rounded_down, rounded_up
from nrf.core.scales import Noise
from nrf.errors import RunError
from nrf.protocols import Sweep, pulses
from nrf.protocols.guess import FirstGuess
from nrf.spec.spec import Resolved

Evolve = Callable[[list[Field], Times], list[Trace | Failure]]

_WEAKEST, _FIRST, _STRONGEST = -28, -8, 14  # decades of the probe's peak
_CLEAN = 0.03  # the misfit to a power law below which a response counts as following it
_LOST = 0.7  # and above which it has certainly stopped
_LIFETIMES = 4.0  # on each side of the probe
_LINES = 3


class _Kicks:
    """The response to the probe alone, along one field component, by decade of its peak."""

    def __init__(self, spec: Resolved, evolve: Evolve, component: int) -> None:
        self.evolve, self.probe = evolve, pulses.probe(spec.pulse.tau_f, component)
        times = spec.plan().times
        self.times = times._replace(first=int(self.probe.start / times.step) - 2)
        (rest,) = evolve([Field.of()], self.times)
        if isinstance(rest, Failure):
            raise RunError(f"the pilot run failed even with no field: {rest.reason}")
        self.rest, self.reason = rest.values, "the trace does not depend on the field."
        self._responses: dict[int, Floats | None] = {}

    def response(self, decade: int) -> Floats | None:
        """Return the change that the probe makes, or None if the evolution fails."""
        if decade not in self._responses:
            (trace,) = self.evolve([Field.of((self.probe, 10.0**decade))], self.times)
            if isinstance(trace, Trace):
                self._responses[decade] = trace.values - self.rest
            else:
                self.reason = trace.reason
                self._responses[decade] = 0 * self.rest if trace.kind == "silent" else None
        return self._responses[decade]

    def misfit(self, decade: int) -> float:
        """Return how far the step up to this decade is from the best whole power of the probe."""
        weak, strong = self.response(decade - 1), self.response(decade)
        if weak is None or strong is None:
            return inf
        size = peak(strong)
        return min(peak(strong - 10.0**m * weak) for m in range(1, 5)) / size if size else 1.0

    def grows_like_a_higher_order(self, decade: int) -> bool:
        """Whether the misfit has been growing as a higher order would.

        One that appears from nowhere may be an adaptive integrator waking up, which passes.
        """
        first, second, third = (self.misfit(decade + j) for j in (-1, 0, 1))
        return 5 * first < second < 2000 * first and 3 * second < third < 2000 * second

    def saturation(self) -> float | None:
        """Return the peak at which a twentieth of the response is of higher order."""
        start = _FIRST
        # Unless this is noise, it is saturated already. Weak fields are the safe ones to try.
        for decade in range(_FIRST, _WEAKEST, -4):
            if self.misfit(decade) < _CLEAN:
                start = decade
                break
            if (response := self.response(decade - 1)) is not None and not response.any():
                break
        clean = None
        for decade in range(start, _STRONGEST + 1):
            misfit = self.misfit(decade)
            if misfit < _CLEAN:
                clean = decade
            elif misfit == inf or (
                clean is not None and (misfit > _LOST or self.grows_like_a_higher_order(clean))
            ):
                break
        if clean is None:
            return None
        if clean == _STRONGEST:
            return 1.0  # an exact power law, for which any amplitude will do
        return 10.0**clean * min(5.0, sqrt(0.05 / max(self.misfit(clean), 1e-9)))


def _short_sweep(spec: Resolved, guess: FirstGuess) -> Resolved:
    """Return a sweep over a few lifetimes only. A growing test function keeps its whole span."""
    start, stop, pulse = spec.time.start, spec.time.stop, spec.pulse
    if guess.tests_are_kicks:  # a few lines of a sweep tell as much as a whole scan of delays
        start, pulse = -stop, replace(pulse, ramp=0.2, epsilon=balanced_epsilon(spec, guess))
        axes = spec.axes + ("omega1",) * (guess.order - len(spec.axes))
        spec = replace(spec, protocol=Sweep(), axes=axes)
    if guess.scales.decay and not guess.eta:
        reach = max(_LIFETIMES / guess.damping, 2 * pulses.PROBE_REACH * pulse.tau_f)
        start, stop = max(start, -reach), min(stop, reach)
    return replace(spec, pulse=pulse, time=replace(spec.time, start=start, stop=stop))


def balanced_epsilon(spec: Resolved, guess: FirstGuess) -> float:
    """Return the ε at which a resonant test function does as much as the probe."""
    area, stop = sqrt(2 * pi) * spec.pulse.tau_f, spec.time.stop
    if spec.pulse.difference == "forward":
        return rounded_down(guess.error * area / stop)
    growth = exp(-min((spec.response.eta or 0.0) * stop, 100.0) * 0.75)
    return rounded_down(min(1.0, guess.needs.linewidth * area) * growth)


class _Mixed:
    """χ on one line for each of a few combinations of field components."""

    def __init__(self, spec: Resolved, evolve: Evolve) -> None:
        self.spec, self.evolve, self.sample = spec, evolve, spec.plan().sample(None, _LINES)
        self.unit_noise = 0.0

    def __call__(self, probe: float) -> Complexes | None:
        """Return χ with this peak of the probe, and note what a noise of 1 would do to it."""
        f0 = (-2 * pi * probe, 2 * pi * probe)
        sweep = self.sample.plan(with_amplitudes(self.spec, f0, self.spec.pulse.epsilon))
        fields = [field for family in sweep.families() for field in family]
        outcomes = self.evolve(fields, sweep.times)
        traces = {f: t for f, t in zip(fields, outcomes, strict=True) if isinstance(t, Trace)}
        if len(traces) < len(fields):
            return None
        marked = sweep.values(lambda f: Trace(0 * traces[f].values, Noise(1.0)))
        self.unit_noise = float(marked.noise)
        return sweep.values(traces.__getitem__).chi


def pilot(spec: Resolved, guess: FirstGuess, evolve: Evolve) -> tuple[Resolved, float]:
    """Return `spec` with amplitudes and `solver.noise`, and the error that they should leave.

    That is infinite if χ seems to vanish.
    """
    order, budget = spec.response.order, guess.error
    spec = with_amplitudes(spec, (-1.0, 1.0), spec.pulse.epsilon or balanced_epsilon(spec, guess))
    short = _short_sweep(spec, guess)
    driven = sorted({field for component in spec.components for field in component[1:]})
    kicks = [_Kicks(short, evolve, component) for component in driven]
    limits = [limit for kick in kicks if (limit := kick.saturation())]
    if not limits:
        raise RunError(
            f"the pilot run found no field at which the response is clean: {kicks[0].reason}",
            "Check that the solver applies the field and gives the same trace each time, "
            "or give pulse.f0 and pulse.epsilon.",
        )
    mixed, strong = _Mixed(short, evolve), min(limits)
    bias, _ = _change_on_halving(mixed, strong)
    while bias == inf and strong > 1e-6 * min(limits):  # the test functions made it fail
        strong /= 10
        bias, _ = _change_on_halving(mixed, strong)
    # The bias falls as F0². Other lines may be more nonlinear than these, hence the margin.
    weak = strong * min(1.0, sqrt(budget / 30 / max(min(bias, 0.1), 1e-12)))
    seen, moved = _change_on_halving(mixed, weak)
    noise = seen / 2**order  # at `weak`, from its larger value at half of that
    level = 3 * moved / mixed.unit_noise if mixed.unit_noise and moved < inf else 0.0

    options = []
    for ladder in LADDERS:
        probes = np.geomspace(weak, strong, 40)
        higher = (10 * bias * (probes / strong) ** 2) ** (len(ladder) / 2)
        errors = higher + noise * noise_gain(ladder, order) * (weak / probes) ** order
        options.append((float(errors.min()), ladder, float(probes[errors.argmin()])))
    enough = [option for option in options if option[0] <= 2 * budget]
    error, ladder, probe = enough[0] if enough else min(options)
    if bias > 0.5:  # nothing but noise, even near saturation
        error, ladder, probe = inf, LADDERS[0], weak
    if spec.solver.noise is None:
        spec = replace(
            spec, solver=replace(spec.solver, noise=rounded_up(level) if level > 1e-30 else 0.0)
        )
    return with_amplitudes(spec, scaled_ladder(ladder, probe), spec.pulse.epsilon), error


def _change_on_halving(mixed: _Mixed, probe: float) -> tuple[float, float]:
    """Return how far χ moves when the amplitudes are halved: relative to itself, and in all."""
    full, half = mixed(probe), mixed(probe / 2)
    if full is None or half is None:
        return inf, inf
    moved = peak(full - half)
    return (moved / peak(full) if peak(full) else 1.0), moved
