"""Amplitudes for a system of unknown scales, found by a few short evolutions.

First the probe alone is raised, decade by decade, until the response no longer follows a power of
it. That marks saturation. Then χ itself is computed on a few lines: near saturation, which gives
the size of the higher orders, and where those should be small enough, which shows the noise.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from math import exp, inf, pi, sqrt
from typing import Any

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.rounding import rounded_down, rounded_up
from nrf.core.scales import Noise
from nrf.errors import RunError
from nrf.method import pulses
from nrf.method.amplitudes import LADDERS, noise_gain
from nrf.method.defaults import Defaults
from nrf.method.mixing import peak
from nrf.method.plan import sample_times
from nrf.method.sweep import Line, Sweep
from nrf.spec.parse import amended
from nrf.spec.schema import Spec, settled

Evolve = Callable[[list[Field], Times], list[Trace | Failure]]

_WEAKEST, _FIRST, _STRONGEST = -28, -8, 14  # decades of the probe's peak
_CLEAN = 0.03  # the misfit to a power law below which a response counts as following it
_LOST = 0.7  # and above which it has certainly stopped
_LIFETIMES = 4.0  # on each side of the probe
_LINES = 3


@dataclass(frozen=True)
class Piloted:
    settings: dict[str, Any]
    error: float
    """What noise and higher orders are expected to leave; infinite if χ seems to vanish."""


class _Kicks:
    """The response to the probe alone, along one field component, by decade of its peak."""

    def __init__(self, spec: Spec, evolve: Evolve, component: int) -> None:
        self.evolve, self.probe = evolve, pulses.probe(settled(spec.pulse.tau_f), component)
        times = sample_times(spec)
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

    def creeps(self, decade: int) -> bool:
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
            elif misfit == inf or (clean is not None and (misfit > _LOST or self.creeps(clean))):
                break
        if clean is None:
            return None
        if clean == _STRONGEST:
            return 1.0  # an exact power law, for which any amplitude will do
        return 10.0**clean * min(5.0, sqrt(0.05 / max(self.misfit(clean), 1e-9)))


def _shortened(spec: Spec, defaults: Defaults) -> Spec:
    """Return the spec over a few lifetimes only. A growing test function keeps its whole span."""
    if not defaults.scales.decay or spec.response.eta:
        return spec
    reach = max(_LIFETIMES / defaults.damping, 2 * pulses.PROBE_REACH * settled(spec.pulse.tau_f))
    start, stop = max(settled(spec.time.start), -reach), min(settled(spec.time.stop), reach)
    return amended(spec, {"time.start": start, "time.stop": stop})


def balanced_epsilon(spec: Spec, defaults: Defaults) -> float:
    """Return the ε at which a resonant test function does as much as the probe."""
    area, stop = sqrt(2 * pi) * settled(spec.pulse.tau_f), settled(spec.time.stop)
    if spec.pulse.difference == "forward":
        return rounded_down(defaults.error * area / stop)
    growth = exp(-min((spec.response.eta or 0.0) * stop, 100.0) * 0.75)
    return rounded_down(min(1.0, defaults.needs.linewidth * area) * growth)


class _Mixed:
    """χ on one line for each of a few combinations of field components."""

    def __init__(self, spec: Spec, evolve: Evolve) -> None:
        self.spec, self.evolve = spec, evolve
        sweep, groups = Sweep(spec), defaultdict[tuple[int, ...], list[Line]](list)
        for line in sorted(sweep.lines, key=lambda line: line.tones):
            groups[line.probe, *(c for c, _ in line.tones)].append(line)
        self.sample = sweep.sample_of(
            [group[len(group) // 2] for group in groups.values()][:_LINES]
        )
        self.unit_noise = 0.0

    def __call__(self, probe: float) -> Complexes | None:
        """Return χ with this peak of the probe, and note what a noise of 1 would do to it."""
        sweep = self.sample.plan(
            amended(self.spec, {"pulse.f0": [-2 * pi * probe, 2 * pi * probe]})
        )
        fields = [field for family in sweep.families() for field in family]
        outcomes = self.evolve(fields, sweep.times)
        traces = {f: t for f, t in zip(fields, outcomes, strict=True) if isinstance(t, Trace)}
        if len(traces) < len(fields):
            return None
        marked = self.sample.values(sweep, lambda f: Trace(0 * traces[f].values, Noise(1.0)))
        self.unit_noise = float(marked.noise)
        return self.sample.values(sweep, traces.__getitem__).chi


def pilot(spec: Spec, defaults: Defaults, evolve: Evolve) -> Piloted:
    """Return `pulse.f0`, `pulse.epsilon` and `solver.noise` for a spec that lacks the first."""
    order, budget = spec.response.order, defaults.error
    settings = (
        {"pulse.epsilon": spec.pulse.epsilon or balanced_epsilon(spec, defaults)}
        if order > 1
        else {}
    )
    if defaults.two_pulse:  # a few lines of a sweep tell as much as a whole scan of delays
        swept = {
            "response.protocol": "sweep",
            "time.start": -settled(spec.time.stop),
            "pulse.ramp": 0.2,
        }
        spec = amended(spec, swept | ({"response.omega3": "omega1"} if spec.projected else {}))
    tried = {"pulse.epsilon": balanced_epsilon(spec, defaults)} if defaults.two_pulse else settings
    short = amended(_shortened(spec, defaults), tried | {"pulse.f0": 1.0})
    used = {letter for name in settled(spec.response.components) for letter in name[1:]}
    kicks = [_Kicks(short, evolve, spec.model.field_letters.index(x)) for x in sorted(used)]
    limits = [limit for kick in kicks if (limit := kick.saturation())]
    if not limits:
        raise RunError(
            f"the pilot run found no field at which the response is clean: {kicks[0].reason}",
            "Check that the solver applies the field and gives the same trace each time, "
            "or give pulse.f0 and pulse.epsilon.",
        )
    mixed, strong = _Mixed(short, evolve), min(limits)
    bias, _ = _halving(mixed, strong)
    while bias == inf and strong > 1e-6 * min(limits):  # the test functions made it fail
        strong /= 10
        bias, _ = _halving(mixed, strong)
    # The bias falls as F0². Other lines may be more nonlinear than these, hence the margin.
    weak = strong * min(1.0, sqrt(budget / 30 / max(min(bias, 0.1), 1e-12)))
    seen, moved = _halving(mixed, weak)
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
    top = rounded_down(2 * pi * probe)
    found: dict[str, Any] = {"pulse.f0": [float(f"{top * rung:.6g}") for rung in ladder]}
    return Piloted(
        found | settings | {"solver.noise": rounded_up(level) if level > 1e-30 else 0.0}, error
    )


def _halving(mixed: _Mixed, probe: float) -> tuple[float, float]:
    """Return how far χ moves when the amplitudes are halved: relative to itself, and in all."""
    full, half = mixed(probe), mixed(probe / 2)
    if full is None or half is None:
        return inf, inf
    moved = peak(full - half)
    return (moved / peak(full) if peak(full) else 1.0), moved
