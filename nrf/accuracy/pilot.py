"""Amplitudes for a system of unknown scales, found by a few short evolutions.

The pulses of the components that were asked for are raised together, decade by decade, until the
response stops following a power of them. From there the study's own trials balance the higher
orders against the noise, on a few mixed traces.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from math import inf, pi, sqrt

import numpy as np

from nrf.accuracy.amplitudes import (
    LADDERS,
    STRONGER,
    growth,
    headroom,
    scaled_ladder,
    with_amplitudes,
)
from nrf.accuracy.bench import Bench
from nrf.accuracy.budget import Budget
from nrf.accuracy.descent import best_of
from nrf.accuracy.gauge import Gauge
from nrf.accuracy.measurement import GROSS, Measurement
from nrf.accuracy.tuning import Tuner
from nrf.core.arrays import Floats, peak
from nrf.core.fields import Failure, Field, Trace
from nrf.core.progress import Progress
from nrf.core.rounding import rounded_down, rounded_up
from nrf.core.scales import Noise
from nrf.errors import RunError
from nrf.protocols import pulses
from nrf.protocols.base import Assembly, Plan
from nrf.protocols.derivatives import Derivative, Mixture
from nrf.protocols.guess import FirstGuess
from nrf.protocols.mixing import CREST, Reader, Weights, combine
from nrf.protocols.settings import Settings
from nrf.protocols.transform import fall
from nrf.spec.spec import Resolved

_WEAKEST, _FIRST, _STRONGEST = -28, -8, 26  # decades of the probe's peak
_CLEAN = 0.03  # the misfit to a power law below which a response counts as following it
_BENT = 3e-3  # and the one at which it is seen to leave it
_LOST_DECADES = 6  # with no power law, after which none is sought above
_SLOWER, _NOTICED = 20.0, 0.5  # times the quickest evolution, and seconds
_AGAIN = 0.9  # times a field, to time it once more: the same field is never evolved twice
_LIFETIMES = 4.0  # on each side of the probe
_EXAMPLES = 4


class PilotFailed(RunError):
    """A pilot run has found no amplitudes."""


class _Examples(Plan):
    """The spectra of a few mixed traces of a plan, under test functions that are cosines."""

    def __init__(self, settings: Settings, whole: Plan, chosen: list[tuple[Derivative, int]]):
        super().__init__(settings)
        self.times, self.chosen = whole.times, chosen

    def examples(self) -> list[tuple[Derivative, int]]:
        return self.chosen

    def groups(self) -> Iterator[list[Mixture]]:
        yield [{each: 1.0} for each in self.chosen]

    def dearest(self) -> Derivative:
        return self.chosen[0][0]

    def _sums(self) -> dict[int, Weights]:
        cosines = (self.differentiation.first_part(each) for each, _ in self.chosen)
        return dict(enumerate(map(self.differentiation.weights, cosines)))

    def families(self) -> Iterator[list[Field]]:
        yield list(dict.fromkeys(field for each in self._sums().values() for field in each))

    def most_evolutions(self) -> int:
        return sum(map(len, self.families()))

    def assemble(self, read: Reader, progress: Progress) -> Assembly:
        t, sums = self.times.values, combine(self._sums(), read)
        weight = fall(t, t[-1], 0.5) * (t >= self.arrival)
        weight *= np.exp(-sum(self.settings.imaginary_parts) * np.maximum(t, self.arrival))
        mixed = [[part[:, a] for part in sums[j]] for j, (_, a) in enumerate(self.chosen)]
        noise = [CREST * sqrt(variance @ weight**2) for _, variance in mixed]
        spectra = np.fft.rfft([trace * weight for trace, _ in mixed])
        return Assembly(spectra, np.array(noise), np.zeros(len(mixed)))


class _Climb:
    """The response to all the pulses at once, by decade of the probe's peak."""

    def __init__(self, spec: Resolved, gauge: Gauge) -> None:
        self.spec, self.gauge = spec, gauge
        room = headroom(with_amplitudes(spec, [2 * pi], spec.pulse.epsilon), gauge.guess)
        self.unit: float = rounded_down(room / STRONGER) if room < inf else 1.0
        self.top = 0 if room < inf else _STRONGEST
        self.examples = gauge.plan(spec).examples()
        self.reason, self.quickest = "the trace does not depend on the field.", inf
        self._responses: dict[int, Floats | None] = {}
        beneath = [Field.of(*derivative.background) for derivative, _ in self.examples]
        if isinstance(rest := self._observed(beneath), Failure):
            raise PilotFailed(f"the pilot run failed even with no field: {rest.reason}")
        self.rest = rest[0]

    def _observed(self, fields: list[Field]) -> tuple[Floats, float] | Failure:
        """Return the observables that were asked for, and the seconds of the slowest field."""
        outcomes = self.gauge.bench.traces(self.gauge.job(self.spec), fields)
        traces = [each for each in outcomes if isinstance(each, Trace)]
        if failure := next((each for each in outcomes if isinstance(each, Failure)), None):
            return failure
        self.reason = next((said for each in traces for said in each.warnings), self.reason)
        columns = [each.values[:, a] for each, (_, a) in zip(traces, self.examples, strict=True)]
        return np.array(columns), max(each.notes.get("seconds", 0.0) for each in traces)

    def _at(self, probe: float) -> tuple[Floats, float] | Failure:
        f0 = scaled_ladder(LADDERS[0], probe)
        plan = self.gauge.plan(with_amplitudes(self.spec, f0, self.spec.pulse.epsilon))
        return self._observed([plan.typical_field(each) for each, _ in self.examples])

    def _is_slow(self, probe: float, seconds: float) -> bool:
        """Whether the field slows the solver. A busy machine may hold up one evolution."""
        limit = _SLOWER * self.quickest + _NOTICED
        if seconds <= limit:
            return False
        return isinstance(again := self._at(_AGAIN * probe), Failure) or again[1] > limit

    def response(self, decade: int) -> Floats | None:
        """Return the change that the pulses make; None if an evolution fails or gets slow."""
        if decade not in self._responses:
            found = self._at(probe := self.unit * 10.0**decade)
            if isinstance(found, Failure):
                seen = [each for each in self._responses.values() if each is not None]
                if not seen or any(each.any() for each in seen):  # else it never responded
                    self.reason = found.reason
                self._responses[decade] = 0 * self.rest if found.kind == "silent" else None
            else:
                slow = self._is_slow(probe, found[1])
                self._responses[decade] = None if slow else found[0] - self.rest
                self.quickest = min(self.quickest, found[1])
        return self._responses[decade]

    def misfit(self, decade: int) -> float:
        """Return how far the step up to this decade is from the best whole power of the pulses."""
        if (weak := self.response(decade - 1)) is None or (strong := self.response(decade)) is None:
            return inf
        size = peak(strong)
        return min(peak(strong - 10.0**m * weak) for m in range(1, 6)) / size if size else 1.0

    def _start(self) -> int:
        """Return where to begin. What is not noise is saturated, and weak fields are safe."""
        for decade in range(_FIRST, _WEAKEST, -4):
            if self.misfit(decade) < _CLEAN:
                return decade
            if (response := self.response(decade - 1)) is not None and not response.any():
                break
        return _FIRST

    def edges(self) -> list[float]:
        """Return the peak fields at which a power law ends, the highest first.

        One may also end where an adaptive integrator first notices the field, and begin again.
        """
        clean, before, found = None, inf, list[float]()
        for decade in range(self._start(), self.top + 1):
            misfit = self.misfit(decade)
            if before < _CLEAN and misfit > max(_BENT, 3 * before):
                found.insert(0, self.unit * 10.0**decade * max(0.1, sqrt(_BENT / misfit)))
                if self._grows_like_a_higher_order(decade):
                    return found
            clean, lost = decade if misfit < _CLEAN else clean, misfit > before / 2
            before = misfit
            if misfit == inf or (clean is not None and decade > clean + _LOST_DECADES and lost):
                return found
        # That is an exact power law, or one that lasts as far as `pulse.max_field` allows.
        return [self.unit] * (clean == self.top) + found

    def _grows_like_a_higher_order(self, decade: int) -> bool:
        first, second, third = (self.misfit(decade - j) for j in (2, 1, 0))
        if not 5 * second < third < 2000 * second:
            return False
        return 5 * first < second or decade == self.top or self.misfit(decade + 1) > 3 * third


def usual_epsilon(spec: Resolved, guess: FirstGuess) -> float:
    """Return the ε at which a resonant test function does as much as the probe."""
    area = pulses.probe_area(spec.pulse.tau_f)
    if spec.pulse.difference == "forward":
        return rounded_down(guess.error * area / spec.time.stop)
    return rounded_down(min(1.0, guess.needs.linewidth * area) * growth(spec, guess) ** -0.75)


def _shortened(spec: Resolved, guess: FirstGuess) -> Resolved:
    """Return a spec of a few lifetimes only. A growing test function keeps its whole span."""
    if not guess.scales.decay or guess.eta:
        return spec
    reach = max(_LIFETIMES / guess.damping, 2 * pulses.PROBE_REACH * spec.pulse.tau_f)
    start = max(spec.time.start, min(-reach, guess.background.start))
    return replace(spec, time=replace(spec.time, start=start, stop=min(spec.time.stop, reach)))


def piloted(spec: Resolved, guess: FirstGuess, bench: Bench, fixed: Collection[str]) -> Resolved:
    """Return `spec` with amplitudes, and with the `solver.noise` that was seen at them."""
    spec = with_amplitudes(spec, (-1.0, 1.0), spec.pulse.epsilon or usual_epsilon(spec, guess))
    short = _shortened(spec, guess)
    chosen = (whole := short.plan()).examples()[:_EXAMPLES]
    gauge = Gauge(bench, lambda settings: _Examples(settings, whole, chosen), guess)
    climb, found = _Climb(short, gauge), list[Measurement]()
    for probe in climb.edges():
        start = with_amplitudes(short, scaled_ladder(LADDERS[0], probe), spec.pulse.epsilon)
        if path := Tuner(gauge, Budget(gauge, gauge.seconds)).tuning(start, fixed):
            found.append(best_of(path))
        if found and found[-1].error < GROSS:
            break
    if not found:
        raise PilotFailed(
            f"the pilot run found no field at which the response is clean: {climb.reason}",
            "Check that the solver applies the field and gives the same trace each time, "
            "or give pulse.f0 and pulse.epsilon.",
        )
    best = min(reversed(found), key=lambda each: min(each.error, 5 * GROSS))
    if spec.solver.noise is None:
        silent = np.zeros((whole.times.size, len(spec.letters[0])))
        unit = gauge.plan(best.spec).values(lambda field: Trace(silent, Noise(1.0))).noise
        level = best.noise / float(unit)
        noise = rounded_up(level) if 1e-30 < level < 1e30 else 0.0
        spec = replace(spec, solver=replace(spec.solver, noise=noise))
    return with_amplitudes(spec, best.spec.pulse.f0 or (), best.spec.pulse.epsilon)
