"""The study of a run of evolutions: which lines it takes, what it may spend, and its steps."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import replace
from math import ceil, log10

from nrf.accuracy import own_step
from nrf.accuracy.amplitudes import within_max_field
from nrf.accuracy.converge import History
from nrf.accuracy.diagnose import Diagnosis, with_longer_span
from nrf.accuracy.guess import first_guess, with_usual_amplitudes
from nrf.accuracy.lines import Lines, Workplace
from nrf.accuracy.measurement import UNRELIABLE_ABOVE, Measurement
from nrf.accuracy.pilot import with_pilot
from nrf.accuracy.sample import CHEAP_SECONDS, Budget
from nrf.accuracy.tuning import Tuner, amplitude_settings, balance_of, measure_amplitudes
from nrf.core.fields import Failure
from nrf.core.profile import Evolution
from nrf.core.setting import Changes, Declared
from nrf.errors import RunError
from nrf.protocols.base import Plan
from nrf.protocols.settings import USUAL_TOLERANCE
from nrf.protocols.thinning import Thinning
from nrf.spec.spec import Resolved, Spec

# Times CHEAP_SECONDS, where the first guess is less sure.
_FOR_AN_UNKNOWN_SOLVER = 8.0
_FOR_A_TIGHT_TOLERANCE = 16.0
_FUNCTION_SECONDS = 20.0  # what one measurement of a user's function counts as, whatever it takes
_BESIDE_THE_RUN = 0.5  # a measurement that takes no more than this part of the run is cheap too
# Times the seconds that count as cheap, for all the rounds together.
_BUDGET = 1.5
_FORCED_BUDGET = 30.0
_THRIFTY_BUDGET = 3.5  # times the first measurement
# How many times dearer than the first guess the chosen settings may be.
_DEAREST = 8.0
_THRIFTY_DEAREST = 3.0


class Study(Lines):
    """Some `lines` of a plan, with the tuning of amplitudes and the diagnosis of the solver."""

    def __init__(
        self,
        place: Workplace,
        spec: Resolved,
        plan: Plan,
        lines: list[int],
        thinning: Thinning | None = None,
    ) -> None:
        super().__init__(place, spec, plan.part(lines).thinned(thinning))
        self.thinning = thinning
        self.spec, self.lines = spec, lines
        self.given: Spec = spec
        """The spec as its author gave it, from which a coarser guess can be made."""
        self.is_single_round = False
        """Whether all its evolutions must be known beforehand, since the user runs them."""
        self.tuner = Tuner(self, self._usual_amplitudes)
        self.diagnosis = Diagnosis(self, spec)

    @classmethod
    def of_run(cls, place: Workplace, spec: Resolved, plan: Plan, is_forced: bool) -> "Study":
        """Return the usual study if it is cheap or asked for; otherwise that of a single line."""
        usual = cls(place, spec, plan, plan.sample_lines(None, None))
        if place.may_evolve:
            usual.calibrate(spec)
        if is_forced or usual.is_cheap():
            return usual.with_budget(is_forced)
        return cls(place, spec, plan, plan.sample_lines(None, 1), plan.thrifty_thinning()).thrifty()

    def measurement_seconds(self) -> float:
        """Return the time of one measurement, without what the run has to prepare anyway."""
        return self.price(self.trial_specs(self.spec))

    def evolutions(self) -> int:
        """Return about how many evolutions one measurement takes."""
        specs = self.new(self.trial_specs(self.spec)).values()
        return sum(self.plan(spec).most_evolutions() for spec in specs)

    def _run_seconds(self) -> float:
        return self.seconds(self.spec) / self.fraction + self.preparation_seconds([self.spec])

    def _cheap_seconds(self, measurement: float) -> float:
        """Return the most that a measurement may take, and count as cheap."""
        effort = self.profile.effort
        if self.spec.response.tolerance < USUAL_TOLERANCE:
            effort = max(effort, _FOR_A_TIGHT_TOLERANCE)
        if self.diagnosis.is_suspect:
            effort = max(effort, _FOR_AN_UNKNOWN_SOLVER)
        seconds = effort * CHEAP_SECONDS
        cost = self.place.runner.cost(self.spec, self.plan(self.spec))
        if cost.guessed:  # only ratios are known; a program is taken to be slow, and a function not
            seconds *= 0 if cost.runs_in == "program" else measurement / _FUNCTION_SECONDS
        return max(seconds, _BESIDE_THE_RUN * self._run_seconds())

    def is_cheap(self) -> bool:
        measurement = self.measurement_seconds()
        return self.profile.can_pilot and measurement <= self._cheap_seconds(measurement)

    def with_budget(self, is_forced: bool = False) -> "Study":
        measurement = self.measurement_seconds()
        cheap = self._cheap_seconds(measurement)
        own = self.seconds(self.spec)
        if is_forced:
            budget = Budget(_FORCED_BUDGET * max(cheap, measurement), is_forced=True)
        elif not self.profile.can_pilot:
            budget = Budget(0.0)
        elif self.is_thrifty:
            seconds = max(_BUDGET * cheap, _THRIFTY_BUDGET * measurement)
            budget = Budget(seconds, _THRIFTY_DEAREST * own)
        else:
            budget = Budget(_BUDGET * cheap, max(_DEAREST * own, _BUDGET * cheap * self.fraction))
        # A few rounds leave no room for a margin. A thinned scan needs one for the peak of χ.
        if 6 * measurement > budget.seconds and not self.thinning:
            budget.aim = 0.9
        budget.planned = measurement + own / self.fraction
        self.budget = budget
        return self

    def thrifty(self) -> "Study":
        self.is_thrifty = True
        self.is_single_round = not self.profile.can_pilot
        return self.with_budget()

    def settings(self, spec: Resolved) -> Iterable[Declared]:
        return [*amplitude_settings(self, spec), *super().settings(spec)]

    def trial_specs(self, spec: Resolved) -> list[Resolved]:
        specs = super().trial_specs(spec)
        if self.diagnosis.doubts_decay(spec):
            specs.append(with_longer_span(spec, 3))
        return specs

    def measure(self, spec: Resolved) -> Measurement[Resolved] | Failure:
        """Measure every setting; but only the amplitudes, if those swamp all else."""
        if self.is_single_round:
            return self._measure_as_planned(spec)
        amplitudes = measure_amplitudes(self, spec)
        if isinstance(amplitudes, Failure):
            return amplitudes
        if amplitudes.errors and amplitudes.error > 5 * UNRELIABLE_ABOVE:
            return self.diagnosis.with_repeatability(amplitudes)
        return self.diagnosis.measure(amplitudes)

    def _measure_as_planned(self, spec: Resolved) -> Measurement[Resolved] | Failure:
        measured = super().measure(spec)
        if isinstance(measured, Failure) or self.is_waiting:
            return measured
        for error in measured.errors:
            other = spec.with_keys(error.setting.variations[-1])
            if error.setting.key == "solver.dt" and own_step.ignores_step(self, spec, other):
                measured.errors.remove(error)
                if own_step.has_memory(self, spec):
                    measured.untested["solver.dt"] = own_step.UNREACHED
                break
        return measured

    def changed(self, spec: Resolved, changes: Changes, fixed: Collection[str]) -> Resolved:
        return within_max_field(super().changed(spec, changes, fixed), self.guess, fixed)

    def start(self, spec: Resolved, fixed: Collection[str]) -> Resolved:
        """Tune the amplitudes. Fine steps and a long span may gather too much noise for that."""
        if self.is_single_round:
            return spec
        tolerance = spec.response.tolerance
        enough = tolerance if self.budget.aim > Budget.aim else 0.0
        best = self.tuner.best(spec, fixed, enough)
        if not best:
            return spec
        noise = best.relative(best.noise)
        reachable = 10.0 ** min(-3, ceil(log10(noise))) if noise > tolerance else 0.0
        if reachable > tolerance:
            coarser = self._coarser_guess(reachable, fixed)
            other = self.tuner.best(coarser, fixed, enough) if self.allows(coarser) else None
            if other and other.error < best.error:
                return other.spec
        return best.spec

    def _coarser_guess(self, error: float, fixed: Collection[str]) -> Resolved:
        guess = with_pilot(self.place, first_guess(self.given, error), fixed)
        changes_fixed_key = any(key in fixed for key in self.spec.changes_to(guess))
        return self.spec if changes_fixed_key else guess

    def tuned(self, spec: Resolved, fixed: Collection[str], enough: float) -> Resolved | None:
        if self.is_single_round:
            return spec
        best = self.tuner.best(spec, fixed, enough)
        return best.spec if best else None

    def tuned_by_law(self, measured: Measurement[Resolved]) -> Resolved:
        """Against noise, no law tells how much stronger the fields may be."""
        balance = balance_of(measured)
        if balance.total > 2 * balance.noise:
            for other in self.tuner.candidates(History([measured]), ()):
                if self.price([other]):  # it has not been tried
                    return other
        return measured.spec

    def _usual_amplitudes(self, spec: Resolved, fixed: Collection[str]) -> Resolved:
        if self.profile.evolution is not Evolution.DIRECT:
            return spec
        epsilon = spec.pulse.epsilon if self.guess.is_scan else None
        free = replace(spec, pulse=replace(spec.pulse, f0=None, epsilon=epsilon))
        with suppress(RunError):
            usual = with_pilot(self.place, with_usual_amplitudes(free, self.guess)[0], ())
            usual = replace(usual, solver=replace(usual.solver, noise=spec.solver.noise))
            return super().changed(spec, spec.changes_to(usual), fixed)
        return spec
