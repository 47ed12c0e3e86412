"""The sample of a run of evolutions: a few of its lines, whose traces are kept with the run's."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, islice
from math import inf
from pathlib import Path
from statistics import median

from nrf.accuracy.sample import Sample
from nrf.core.fields import Failure, Field, Trace
from nrf.core.messages import refuse
from nrf.core.profile import Evolution
from nrf.core.progress import Bar
from nrf.core.setting import Declared
from nrf.errors import SpecError
from nrf.protocols.base import Assembly, Part
from nrf.protocols.trials import Stepping, Trials
from nrf.runs.evolutions import Evolutions
from nrf.runs.runner import Runner
from nrf.runs.traces import TraceStore
from nrf.spec.spec import Resolved

# To name, store, read and transform a trace.
_SECONDS_PER_TRACE = 3e-4
_SECONDS_PER_SAMPLE = 2e-7


@dataclass
class Workplace:
    """Where the evolutions of a study run, and where they are kept."""

    runner: Runner
    folder: Path
    store: TraceStore
    bar: Bar
    shard: tuple[int, int] = (1, 1)
    may_evolve: bool = True
    """False for `nrf plan`, which only counts the work of a study."""
    waiting: dict[str, str] = field(default_factory=dict)
    """What the evolutions that someone else has to run are waiting for, by their names."""


class Lines(Sample[Resolved]):
    """Evolves a `part` of the plan of `spec`, for that spec and for its variations."""

    def __init__(self, place: Workplace, spec: Resolved, part: Part) -> None:
        super().__init__()
        self.place = place
        self.plan, self.frequencies, self.fraction = part
        self.profile = spec.solver.profile(spec.model)
        self.guess = spec.protocol.first_guess(spec, self.profile)
        self.has_independent_errors = self.profile.evolution is Evolution.TRUNCATED
        self._solver = spec.solver
        self._fullness = 1.0
        """The part of its largest size that a truncated state has been seen to reach."""
        self._dearest_seen = 0.0
        self._prepared = set(self._preparations([spec]))
        """What the run has to prepare anyway, and what the study has been charged for."""

    def settings(self, spec: Resolved) -> Iterable[Declared]:
        return self.declared(spec, self.guess.damping)

    def declared(
        self, spec: Resolved, damping: float, is_at_rest: bool = True, longest_step: float = inf
    ) -> Iterator[Declared]:
        """Yield the settings of the solver and the protocol, for traces that fade at `damping`."""
        needs = self.guess.needs
        substeps = self.plan(spec).times.substeps(min(spec.dt, longest_step))
        if spec.solver.has_step(needs):
            step = spec.solver.step_setting(spec.time.step, substeps)
            can_double = 2 * spec.time.step / substeps <= longest_step
            yield step if can_double else replace(step, cheaper=None)
        yield from spec.model.accuracy_settings()
        yield from spec.solver.all_settings(spec.model, needs)
        stepping = Stepping(spec.dt, substeps, partial(self._longest_dt, spec))
        yield from Trials(spec, self.guess, stepping, damping, is_at_rest).settings()

    def _longest_dt(self, spec: Resolved) -> float:
        return replace(spec.solver, dt=None).with_defaults(spec.model, self.guess.needs).dt or 0.0

    def longest_step(self, spec: Resolved) -> float:
        """Return a step that the solver never exceeds, whatever `solver.dt` is."""
        evolver = self.place.runner.evolver(spec, self.place.folder)
        return evolver.longest_step(self.plan(spec).typical_field())

    def compute(self, specs: Sequence[Resolved]) -> list[Assembly | Failure]:
        self.budget.spent += self._unprepared_seconds(specs)
        self._prepared.update(self._preparations(specs))
        every = [Evolutions(spec, self.plan(spec), self.place.store) for spec in specs]
        self._complete(every)
        found: list[Assembly | Failure] = []
        for each in every:
            if each.missing:
                found.append(self._failure(each.name(each.missing[0][0])))
            else:
                found.append(each.plan.values(each.read))
                self.calibrate(each.spec)
        return found

    def traces(self, spec: Resolved, fields: list[Field]) -> list[Trace | Failure]:
        """Return the traces of any fields, on the times of a spec."""
        store = self.place.store
        evolutions = Evolutions(spec, self.plan(spec), store, fields=list(dict.fromkeys(fields)))
        self._complete([evolutions])
        names = map(evolutions.name, fields)
        return [store.read(name) if name in store else self._failure(name) for name in names]

    def _complete(self, every: list[Evolutions]) -> None:
        place = self.place
        place.bar.total += sum(each.total - each.done for each in every)
        for each in self._in_turn(every):
            place.store.scan()
            before = each.done
            each.refresh()  # another trial, or another shard, may have had the same fields
            place.bar(each.done - before)
            try:
                place.runner.complete(each, place.folder, place.bar)
            except SpecError:  # as of a mean field that has no stable state on another mesh
                if each.spec.solver == self._solver:
                    raise
            place.waiting |= each.waiting
            self.is_waiting |= bool(each.waiting)
        for each in every:
            each.refresh()

    def _in_turn(self, every: list[Evolutions]) -> list[Evolutions]:
        """Return the missing evolutions in the order in which this shard takes them.

        Shards all need the whole study. Each begins at a place of its own and goes round, so those
        that run together find most of it done.
        """
        number, count = self.place.shard
        if count == 1:
            return [each for each in every if each.missing]
        families = sum(len(each.missing) for each in every)
        size = max(self.place.runner.backend.workers, families // (4 * count))
        pieces = [piece for each in every for piece in each.pieces(size)]
        start = (number - 1) * len(pieces) // count
        return pieces[start:] + pieces[:start]

    def _failure(self, name: str) -> Failure:
        place = self.place
        if name in place.waiting:
            return Failure(place.waiting[name], "waiting")
        stored = Failure(place.store.failures.get(name, "it is lost"))
        return place.runner.failures.get(name, stored)

    def calibrate(self, spec: Resolved) -> None:
        """Learn how full a truncated state gets, from the first evolutions of the dearest spec."""
        if self.profile.evolution is not Evolution.TRUNCATED:
            return
        plan = self.plan(spec)
        seconds = self.place.runner.cost(spec, plan).seconds
        if seconds < self._dearest_seen:
            return
        outcomes = self.traces(spec, list(islice(chain.from_iterable(plan.families()), 3)))
        notes = [each.notes for each in outcomes if isinstance(each, Trace)]
        works = [each["work"] for each in notes if "work" in each]
        if works:
            self._fullness = median(works)
            self._dearest_seen = seconds

    def seconds(self, spec: Resolved) -> float:
        plan = self.plan(spec)
        evolving = self._fullness * self.place.runner.cost(spec, plan).seconds
        keeping = _SECONDS_PER_TRACE + _SECONDS_PER_SAMPLE * plan.times.size
        return plan.most_evolutions() * (evolving + keeping)

    def preparation_seconds(self, specs: Sequence[Resolved]) -> float:
        """Return the time of all that is done once for some specs, such as their ground states."""
        return sum(self._preparations(specs).values())

    def price(self, specs: Sequence[Resolved]) -> float:
        return super().price(specs) + self._unprepared_seconds(specs)

    def _unprepared_seconds(self, specs: Sequence[Resolved]) -> float:
        by_name = self._preparations(specs)
        return sum(by_name[name] for name in by_name if name not in self._prepared)

    def _preparations(self, specs: Sequence[Resolved]) -> dict[str, float]:
        by_name: dict[str, float] = {}
        for spec in specs:
            by_name |= self.place.runner.evolver(spec).preparations()
        return by_name

    def problems(self, spec: Resolved) -> list[str]:
        try:
            plan = self.plan(spec)
            spec.solver.profile(spec.model)
            refuse(plan.time_problems(spec.dt) or plan.size_problems())
            return self.place.runner.evolver(spec).refusals(plan.typical_field(), plan.times)
        except SpecError as error:
            return list(error.problems)
