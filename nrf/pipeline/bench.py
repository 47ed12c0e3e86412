"""The evolutions of a pilot run and of a study, kept with the traces of a folder."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from shutil import rmtree
from statistics import median
from tempfile import mkdtemp

from nrf.accuracy.bench import Bench, Job
from nrf.core.fields import Failure, Field, Trace
from nrf.core.messages import refuse
from nrf.core.progress import Bar, progress
from nrf.errors import RunError, SpecError
from nrf.protocols.base import Assembly
from nrf.runs.evolutions import Evolutions
from nrf.runs.folder import RunFolder
from nrf.runs.runner import Runner
from nrf.runs.traces import TraceStore
from nrf.spec.spec import Resolved

_SECONDS_PER_TRACE, _SECONDS_PER_SAMPLE = 3e-4, 2e-7  # to name, store, read and transform it


@dataclass
class FolderBench(Bench):
    runner: Runner
    folder: RunFolder
    store: TraceStore
    bar: Bar
    shard: tuple[int, int] = (1, 1)
    waiting: dict[str, str] = field(default_factory=dict)
    _fullness: float = 1.0
    _slowness: float = 1.0
    _dearest: float = 0.0

    def _completed(self, wanted: Sequence[tuple[Job, list[Field] | None]]) -> list[Evolutions]:
        every = [Evolutions(*job, self.store, fields=fields) for job, fields in wanted]
        self.bar.total += sum(each.total - each.done for each in every)
        for each in self._in_turn(every):
            self.store.scan()
            before = each.done
            each.refresh()  # another job, or another shard, may have had the same fields
            self.bar(each.done - before)
            self.runner.complete(each, self.folder.path, self.bar)
            self.waiting |= each.waiting
        for each in every:
            each.refresh()
        return every

    def _in_turn(self, every: list[Evolutions]) -> list[Evolutions]:
        """Return what is missing, in pieces.

        Shards all need the whole study. Each begins at a place of its own and goes round, so those
        that run together find most of it done.
        """
        number, count = self.shard
        if count == 1:
            return [each for each in every if each.missing]
        size = max(self.runner.backend.workers, sum(len(e.missing) for e in every) // (4 * count))
        pieces = [piece for each in every for piece in each.pieces(size)]
        start = (number - 1) * len(pieces) // count
        return pieces[start:] + pieces[:start]

    def _failure(self, name: str) -> Failure:
        if name in self.waiting:
            return Failure(self.waiting[name], "waiting")
        return self.runner.failures.get(name) or Failure(
            self.store.failures.get(name, "it is lost")
        )

    def values(self, jobs: Sequence[Job]) -> list[Assembly | Failure]:
        found: list[Assembly | Failure] = []
        for each in self._completed([(job, None) for job in jobs]):
            if each.missing:
                found.append(self._failure(each.name(each.missing[0][0])))
            else:
                found.append(each.plan.values(each.read))
                self.calibrate((each.spec, each.plan))
        return found

    def traces(self, job: Job, fields: list[Field]) -> list[Trace | Failure]:
        (each,) = self._completed([(job, list(dict.fromkeys(fields)))])
        names = map(each.name, fields)
        return [self.store.read(n) if n in self.store else self._failure(n) for n in names]

    def calibrate(self, job: Job) -> None:
        """Learn how full the bonds get, or how slow someone else's code is.

        The first evolutions of the dearest job so far tell most of those to come.
        """
        cost, truncates = self.runner.cost(*job), job[0].solver.profile(job[0].model).truncation
        if (cost.guessed or truncates) and cost.seconds >= self._dearest:
            fields = list(islice(chain.from_iterable(job[1].families()), 3))
            traces = [each for each in self.traces(job, fields) if isinstance(each, Trace)]
            note = "seconds" if cost.guessed else "work"
            if seen := [each.notes[note] for each in traces if note in each.notes]:
                self._dearest = cost.seconds
                if cost.guessed:
                    self._slowness = median(seen) / cost.seconds
                else:
                    self._fullness = median(seen)

    def is_guessed(self, job: Job) -> bool:
        """Whether `seconds` gives only the ratios of costs."""
        return self.runner.cost(*job).guessed

    def is_timed(self, job: Job) -> bool:
        return bool(self._dearest) or not self.is_guessed(job)

    def seconds(self, job: Job) -> float:
        return self._seconds(job, self._fullness)

    def clocked(self, job: Job) -> float:
        """Return `seconds`, at the speed that someone else's code has shown on this machine."""
        return self._seconds(job, self._fullness * self._slowness)

    def _seconds(self, job: Job, factor: float) -> float:
        plan, evolving = job[1], factor * self.runner.cost(*job).seconds
        keeping = _SECONDS_PER_TRACE + _SECONDS_PER_SAMPLE * plan.times.size
        return plan.most_evolutions() * (evolving + keeping)

    def preparations(self, specs: Sequence[Resolved]) -> float:
        """Return the seconds of all that is done once for some specs, such as a ground state."""
        each = (self.runner.evolver(spec).preparations() for spec in specs)
        return sum({name: time for own in each for name, time in own.items()}.values())

    def problems(self, job: Job) -> list[str]:
        spec, plan = job
        try:
            spec.solver.profile(spec.model)
            refuse(plan.time_problems(spec.dt) or plan.size_problems())
            return self.runner.evolver(spec).refusals(plan.typical_field(), plan.times)
        except SpecError as error:
            return list(error.problems)

    def longest_step(self, job: Job) -> float:
        return self.runner.evolver(job[0], self.folder.path).longest_step(job[1].typical_field())

    def require_nothing_waiting(self, command: str) -> None:
        if self.waiting:
            what = next(iter(self.waiting.values()))
            raise RunError(
                f"the study needs {len(self.waiting)} more job(s): {what} Then repeat `{command}`."
            )


@contextmanager
def bench_in(
    folder: RunFolder, store: TraceStore, runner: Runner, shard: tuple[int, int] = (1, 1)
) -> Iterator[FolderBench]:
    with progress("study", 0) as bar:
        yield FolderBench(runner, folder, store, bar, shard)


@contextmanager
def scratch_folder() -> Iterator[RunFolder]:
    """Yield a folder that goes afterwards, but for failed jobs to which an error points."""
    folder, jobs_stay = RunFolder(Path(mkdtemp(prefix="nrf-"))), False
    try:
        folder.traces.mkdir()
        yield folder
    except RunError as error:
        jobs_stay = str(folder.path / "jobs") in str(error)
        raise
    finally:
        rmtree(folder.traces if jobs_stay else folder.path, ignore_errors=True)
