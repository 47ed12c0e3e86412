"""Amplitudes for a system of unknown scales, found by a few short evolutions.

The pulses of the components that were asked for are raised together, decade by decade, until the
response stops following a power of them. From there the study's own trials balance the higher
orders against the noise, on a few mixed traces.
"""

import logging
from collections.abc import Collection, Iterator
from dataclasses import replace
from math import inf, pi, sqrt
from typing import NamedTuple

import numpy as np

from nrf.accuracy.amplitudes import (
    STRONGER,
    headroom,
    usual_epsilon,
    with_amplitudes,
)
from nrf.accuracy.lines import Lines, Workplace
from nrf.accuracy.measurement import UNRELIABLE_ABOVE, Measurement
from nrf.accuracy.tuning import Tuner
from nrf.core.arrays import Floats, peak
from nrf.core.fields import Failure, Field, Trace
from nrf.core.numbers import rounded_down, rounded_up
from nrf.core.progress import Progress
from nrf.core.scales import Noise
from nrf.errors import RunError
from nrf.protocols.base import Assembly, Part, Plan
from nrf.protocols.derivatives import Derivative, Mixture
from nrf.protocols.guess import FirstGuess
from nrf.protocols.mixing import CREST, Reader, Weights, combine
from nrf.protocols.pulses import ladder_for
from nrf.protocols.settings import Settings
from nrf.protocols.transform import fall
from nrf.spec.spec import Resolved

_WEAKEST, _FIRST, _STRONGEST = -28, -8, 26  # decades of the probe's peak
_CLEAN = 0.03  # the misfit to a power law below which a response counts as following it
_BENT = 3e-3  # and the one at which it is seen to leave it
_LOST_DECADES = 6  # with no power law, after which none is sought above
_STIFF = 20.0  # times the fewest calls of the field, from which an adaptive integrator crawls
_LIFETIMES = 4.0  # on each side of the probe
_EXAMPLES = 4

log = logging.getLogger("nrf")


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


class _Observed(NamedTuple):
    columns: Floats
    """The observable that each example asks for."""
    work: float
    """The most calls of the field that a function made; 0 for other solvers."""


class _PowerLaw:
    """The response to all the pulses at once, by decade of the probe's peak."""

    def __init__(self, spec: Resolved, lines: Lines) -> None:
        self.spec, self.lines = spec, lines
        room = headroom(with_amplitudes(spec, [2 * pi], spec.pulse.epsilon), lines.guess)
        self.unit: float = rounded_down(room / STRONGER) if room < inf else 1.0
        self.top = 0 if room < inf else _STRONGEST
        self.examples = lines.plan(spec).examples()
        self.reason = "the trace does not depend on the field."
        """Why there may be no power law."""
        self._least_work = inf
        self._responses: dict[int, Floats | None] = {}
        rest = self._observed([Field.of(*each.background) for each, _ in self.examples])
        if isinstance(rest, Failure):
            raise PilotFailed(f"the pilot run failed even with no field: {rest.reason}")
        self.rest = rest.columns

    def _observed(self, fields: list[Field]) -> _Observed | Failure:
        columns, work = [], 0.0
        for outcome, (_, observable) in zip(
            self.lines.traces(self.spec, fields), self.examples, strict=True
        ):
            if isinstance(outcome, Failure):
                return outcome
            self.reason = next(iter(outcome.warnings), self.reason)
            columns.append(outcome.values[:, observable])
            work = max(work, outcome.notes.get("work", 0.0))
        return _Observed(np.array(columns), work)

    def response(self, decade: int) -> Floats | None:
        """Return the change that the pulses make; None if an evolution fails or gets stiff."""
        if decade not in self._responses:
            self._responses[decade] = self._response_to(self.unit * 10.0**decade)
        return self._responses[decade]

    def _response_to(self, probe: float) -> Floats | None:
        f0 = ladder_for(probe)
        plan = self.lines.plan(with_amplitudes(self.spec, f0, self.spec.pulse.epsilon))
        observed = self._observed([plan.typical_field(each) for each, _ in self.examples])
        if isinstance(observed, Failure):
            seen = [each for each in self._responses.values() if each is not None]
            if not seen or any(each.any() for each in seen):  # else it has never responded
                self.reason = observed.reason
            return 0 * self.rest if observed.kind == "silent" else None
        if observed.work > _STIFF * self._least_work:
            return None
        self._least_work = min(self._least_work, observed.work or inf)
        return observed.columns - self.rest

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
        edges: list[float] = []
        last_clean: int | None = None
        previous = inf
        for decade in range(self._start(), self.top + 1):
            misfit = self.misfit(decade)
            if previous < _CLEAN and misfit > max(_BENT, 3 * previous):
                edges.insert(0, self.unit * 10.0**decade * max(0.1, sqrt(_BENT / misfit)))
                if self._grows_like_a_higher_order(decade):
                    return edges
            if misfit < _CLEAN:
                last_clean = decade
            is_long_lost = last_clean is not None and decade > last_clean + _LOST_DECADES
            if misfit == inf or (is_long_lost and misfit > previous / 2):
                return edges
            previous = misfit
        if last_clean == self.top:  # the law is exact, or lasts as far as `pulse.max_field` allows
            edges.insert(0, self.unit)
        return edges

    def _grows_like_a_higher_order(self, decade: int) -> bool:
        first, second, third = (self.misfit(decade - j) for j in (2, 1, 0))
        if not 5 * second < third < 2000 * second:
            return False
        return 5 * first < second or decade == self.top or self.misfit(decade + 1) > 3 * third


def _shortened(spec: Resolved, guess: FirstGuess) -> Resolved:
    """Return a spec of a few lifetimes only. A growing test function keeps its whole span."""
    if not guess.scales.decay or guess.eta:
        return spec
    reach = max(_LIFETIMES / guess.damping, 2 * spec.pulse.probe.reach)
    start = max(spec.time.start, min(-reach, guess.background.start))
    return replace(spec, time=replace(spec.time, start=start, stop=min(spec.time.stop, reach)))


def with_pilot(place: Workplace, spec: Resolved, fixed: Collection[str]) -> Resolved:
    """Return `spec` with amplitudes if it lacks them, and with the `solver.noise` seen at those."""
    if not spec.needs_pilot:
        return spec
    log.info("a pilot run is looking for amplitudes between noise and saturation")
    guess = spec.guess()
    epsilon = spec.pulse.epsilon or usual_epsilon(spec, guess)
    short = _shortened(with_amplitudes(spec, (-1.0, 1.0), epsilon), guess)
    whole = short.plan()
    examples = whole.examples()[:_EXAMPLES]
    lines = Lines(place, spec, Part(lambda settings: _Examples(settings, whole, examples), []))
    best = _best_amplitudes(short, lines, fixed)
    if spec.solver.noise is None:
        silent = Trace(np.zeros((whole.times.size, len(spec.letters[0]))), Noise(1.0))
        level = best.noise / float(lines.plan(best.spec).values(lambda field: silent).noise)
        spec = spec.with_keys({"solver.noise": rounded_up(level) if 1e-30 < level < 1e30 else 0.0})
    return with_amplitudes(spec, best.spec.pulse.ladder, best.spec.pulse.epsilon)


def _best_amplitudes(spec: Resolved, lines: Lines, fixed: Collection[str]) -> Measurement[Resolved]:
    """Tune the amplitudes from each edge of a power law, until one gives a clean response."""
    law = _PowerLaw(spec, lines)
    tuned = []
    for probe in law.edges():
        start = with_amplitudes(spec, ladder_for(probe), spec.pulse.epsilon)
        best = Tuner(lines).best(start, fixed)
        if best:
            tuned.append(best)
            if best.error < UNRELIABLE_ABOVE:
                break
    if not tuned:
        raise PilotFailed(
            f"the pilot run found no field at which the response is clean: {law.reason}",
            "Check that the solver applies the field and gives the same trace each time, "
            "or give pulse.f0 and pulse.epsilon.",
        )
    return min(reversed(tuned), key=lambda each: min(each.error, 5 * UNRELIABLE_ABOVE))
