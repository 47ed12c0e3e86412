"""When a study is worth its cost, and how it settles a run."""

import logging
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from nrf.accuracy.budget import Budget
from nrf.accuracy.defaults import first_guess, with_usual_amplitudes
from nrf.accuracy.descent import Path, best_of
from nrf.accuracy.estimate import estimate
from nrf.accuracy.findings import Findings
from nrf.accuracy.gauge import Gauge
from nrf.accuracy.measurement import GROSS, Measurement
from nrf.accuracy.pilot import piloted
from nrf.accuracy.study import Study
from nrf.core.fields import Failure
from nrf.core.messages import changes_text
from nrf.core.progress import duration
from nrf.errors import RunError
from nrf.pipeline.bench import FolderBench
from nrf.protocols.base import Plan
from nrf.protocols.settings import USUAL_TOLERANCE
from nrf.spec.spec import Resolved, Spec

CHEAP_SECONDS = 40.0
"""Of one core. A measurement that takes no longer is cheap outright."""

_FOR_OTHERS, _WHERE_UNSURE = 8.0, 16.0  # times that: for others' code, and for the least sure guess
_BESIDE_THE_RUN = 0.5
_BUDGET, _FORCED_BUDGET = 1.5, 30.0  # times what counts as cheap, for all the rounds together
_DEAREST_RUN = 8.0  # times the first guess's
_COUNTED_AS = 20.0  # seconds: what a cheap first measurement of others' code takes from the budget
_WORTH_TELLING = 1800.0  # seconds of one core

log = logging.getLogger("nrf")


def with_pilot(spec: Resolved, bench: FolderBench, fixed: Collection[str]) -> Resolved:
    if not spec.needs_pilot:
        return spec
    log.info("a pilot run is looking for amplitudes between noise and saturation")
    guess = spec.protocol.first_guess(spec, spec.solver.profile(spec.model).scales)
    return piloted(spec, guess, bench, fixed)


@dataclass
class Sampled:
    """The study of a spec on some `parts` of its plan."""

    spec: Resolved
    plan: Plan
    parts: list[int]
    bench: FolderBench
    forced: bool = False
    is_check: bool = False
    """Whether to vary the size of a finite system too, and to leave out no trial for its cost."""
    cut_short: bool = False
    """Whether the settings were left unrefined for the cost."""

    def __post_init__(self) -> None:
        spec, self.sample = self.spec, self.plan.sample(self.parts)
        self.profile = profile = spec.solver.profile(spec.model)
        self.gauge = Gauge(
            self.bench,
            self.sample.plan,
            spec.protocol.first_guess(spec, profile.scales),
            foreign=not profile.arithmetics,
            left_out=() if self.is_check else spec.solver.size_keys,
        )

    def _clocked(self, specs: Sequence[Resolved]) -> float:
        return sum(self.bench.clocked(self.gauge.job(spec)) for spec in specs)

    @cached_property
    def seconds(self) -> float:
        """Of one measurement, on one core."""
        specs, ready = self.gauge.specs(self.spec), self.bench.preparations([self.spec])
        return self._clocked(specs) + self.bench.preparations(specs) - ready

    @property
    def _cheap_outright(self) -> float:
        doubt = _FOR_OTHERS if self.gauge.foreign or self.profile.rough_guess else 1.0
        is_strict = self.spec.response.tolerance < USUAL_TOLERANCE
        return CHEAP_SECONDS * (_WHERE_UNSURE if self.profile.truncation or is_strict else doubt)

    @cached_property
    def _cheap_seconds(self) -> float:
        whole = self._clocked([self.spec]) / self.sample.fraction
        whole += self.bench.preparations([self.spec])
        return max(self._cheap_outright, _BESIDE_THE_RUN * whole)

    def is_cheap(self) -> bool:
        return self.profile.can_pilot and self.seconds <= self._cheap_seconds

    @property
    def must_measure_noise(self) -> bool:
        """Whether to measure the noise of truncation on one line, even with no study.

        Most of the discarded weight is the same under every field, so it says little of that.
        """
        return bool(self.profile.truncation) and not self.gauge.guess.tests_are_kicks

    def cost(self) -> str:
        count = sum(
            self.sample.plan(each).most_evolutions() for each in self.gauge.specs(self.spec)
        )
        timed = self.bench.is_timed(self.gauge.job(self.spec))
        return (
            f"about {count:,} evolutions"
            + f", or {duration(max(1, self.seconds))} of one core" * timed
        )

    def _study(self, cost: Callable[[Sequence[Resolved]], float], cheap: float) -> Study:
        if self.forced:
            budget = Budget(self.gauge, cost, _FORCED_BUDGET * cheap)
        else:
            seconds = _BUDGET * cheap * self.profile.can_pilot
            longest = max(_DEAREST_RUN * cost([self.spec]), seconds * self.sample.fraction)
            budget = Budget(self.gauge, cost, seconds, longest)
        return Study(self.gauge, budget, self._usual_amplitudes, is_asked_for=self.forced)

    @cached_property
    def study(self) -> Study:
        return self._study(self._clocked, max(self._cheap_seconds, self.seconds * self.forced))

    def _counted_study(self) -> Study:
        """Return a study of someone else's code whose choices do not depend on its speed."""
        cost = self.gauge.seconds
        first, whole = cost(self.gauge.specs(self.spec)), cost([self.spec]) / self.sample.fraction
        may_refine = self.forced or self.seconds <= self._cheap_outright
        measurements = may_refine * self._cheap_outright / _COUNTED_AS
        study = self._study(cost, max(measurements * first, _BESIDE_THE_RUN * whole))
        most = 0.0 if self.forced else study.budget.seconds * self.seconds / first
        if most > _WORTH_TELLING:
            log.info(
                "the study may take up to %s of one core; --no-converge skips it", duration(most)
            )
        return study

    def _settling(
        self, fixed: Collection[str], coarser: Callable[[float], Resolved]
    ) -> Path | Failure:
        if not self.bench.is_guessed(self.gauge.job(self.spec)):
            return self.study.settling(self.spec, fixed, coarser)
        counted = self._counted_study()
        path = counted.settling(self.spec, fixed, coarser)
        # The search for advice changes no setting, so it may go by the clock.
        self.study.aim, self.study.budget.exhausted = counted.aim, counted.budget.exhausted
        self.study.budget.pay(counted.budget.paid)
        return path

    def _usual_amplitudes(self, spec: Resolved) -> Resolved:
        guess = self.gauge.guess
        epsilon = spec.pulse.epsilon if guess.tests_are_kicks else None
        if self.profile.can_pilot and not self.profile.truncation:
            free = replace(spec, pulse=replace(spec.pulse, f0=None, epsilon=epsilon))
            with suppress(RunError):
                usual = with_pilot(with_usual_amplitudes(free, guess)[0], self.bench, ())
                return replace(usual, solver=replace(usual.solver, noise=spec.solver.noise))
        return spec

    def _findings(self, own: Measurement, seen: Path) -> Findings:
        sizes = [f"solver.{key}" for key in self.spec.solver.size_keys]
        check = estimate(self.study, own, seen, sizes, self.sample.frequencies)
        return Findings.of(check, own, self.parts)

    def findings(self) -> Findings | Failure:
        """Measure the error of the spec as it stands."""
        own = self.study.measured(self.spec, at_any_cost=self.is_check)
        return own if isinstance(own, Failure) else self._findings(own, [])

    def settled(self, given: Spec, fixed: Collection[str]) -> tuple[Resolved, Findings] | Failure:
        """Return the best settings that keep the `fixed` keys, and their error."""

        def coarser(error: float) -> Resolved:
            guess = with_pilot(first_guess(given, error), self.bench, fixed)
            return (
                guess if all(guess.flat().get(key) == kept.get(key) for key in fixed) else self.spec
            )

        kept = self.spec.flat()
        if isinstance(path := self._settling(fixed, coarser), Failure):
            return path
        best, self.cut_short = best_of(path), self.study.budget.exhausted and not self.forced
        if best.relative(best.size - best.statistical) < GROSS:
            # Then the laws tell its error well enough.
            self.study.budget.limit(CHEAP_SECONDS / 8)
        findings = self._findings(best, path)
        if changes := self.spec.changes_to(best.spec):
            log.info("the study has set %s", changes_text(changes))
        return best.spec, findings
