"""Measuring whether a user's code is still the code that gave a run's traces.

A run keeps a short reference evolution for each set of field components that it drives. A command
repeats those before it reuses a trace, and again after it has added any. So it does not matter how
the code has changed: by an import, a global, a data file, a compiled library or the environment.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Self, TypeVar

import numpy as np

from nrf.core.atomic import write_text
from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.identity import EvolutionNames
from nrf.core.section import Table
from nrf.errors import RunError, SpecError
from nrf.protocols.base import Plan
from nrf.runs.backend import Backend, WorkersDiffer
from nrf.runs.batches import CRASHED
from nrf.runs.folder import RunFolder, own_trace_files
from nrf.runs.local import Local
from nrf.runs.references import (
    Reference,
    components_of,
    read_references,
    short_times,
    strongest_fields,
    write_references,
)
from nrf.runs.runner import Runner
from nrf.runs.traces import TraceStore, last_evolution
from nrf.spec.spec import Resolved
from nrf.usercode.comparison import is_repeated

_ATTEMPTS = 3  # at an evolution that has succeeded before; a program may fail now and then

T = TypeVar("T")

log = logging.getLogger("nrf")


class CodeChanged(SpecError):
    """A user's code no longer gives the traces or the sums that a folder holds."""

    @classmethod
    def since(cls, what: str) -> Self:
        return cls(
            f"your code no longer gives {what} that it gave for this run: it has been "
            "edited, or a value, a file or a library that it uses has changed. Undo that; or "
            "choose a new folder with --out, or discard the old run with --overwrite."
        )


class _RepeatFailed(RunError):
    """An evolution that has succeeded before now fails."""


def on_faithful_workers(runner: Runner, compute: Callable[[], T]) -> T:
    """Return `compute()`. If this machine's workers differ from this process, do without them."""
    try:
        return compute()
    except WorkersDiffer as error:
        if not runner.backend.keep_to_this_process():
            raise
        log.info("note: your code runs on one core, in this process, since %s.", error.cause)
    runner.failures.clear()
    return compute()


class CodeCheck:
    """The tests of one command. They do nothing for a system with no code of the user's."""

    def __init__(
        self, folder: RunFolder, runner: Runner, shard: tuple[int, int] | None = None
    ) -> None:
        self.folder = folder
        self.runner = runner
        self.shard = shard
        self._earlier_files: set[Path] = set()
        self._references = read_references(folder.references)
        self._tried = [each.field for each in self._references]
        """Fields whose components have a reference, or have failed to give one."""

    def forget_references(self) -> None:
        self._references = []
        self._tried = []

    def require_unchanged(self, spec: Resolved) -> None:
        """Refuse to reuse the traces of a folder's spec, if the code that it names has changed."""
        if not _has_own_code(spec):
            return
        for reference in self._references:
            self._require_repeated(reference, spec)
        # The marks of other shards may be those of commands that are still running.
        own_mark = self.folder.unconfirmed(self.shard)
        marks = [own_mark] if self.shard else self.folder.all_unconfirmed()
        for mark in filter(Path.exists, marks):
            self._confirm_interrupted(mark, spec)
        for reference in self._stand_ins(spec):
            self._require_repeated(reference, spec)

    @contextmanager
    def adding_traces(self, spec: Resolved) -> Iterator[None]:
        """Mark the traces to come as unconfirmed, and set them aside if the code differs."""
        self._earlier_files = self._trace_files()
        if _has_own_code(spec):
            names = "\n".join(path.name for path in self._earlier_files)
            with suppress(RunError):  # no trace can be added either to a folder that is read-only
                write_text(self.folder.unconfirmed(self.shard), names)
        try:
            yield
        except (WorkersDiffer, CodeChanged):
            self.set_new_traces_aside()
            raise

    def require_same_in_workers(self, spec: Resolved, plan: Plan) -> None:
        """Try the workers with no field, while a pilot run has yet to find the amplitudes."""
        if _has_own_code(spec) and self._runs_elsewhere(spec, Field.of(), plan.times):
            self._first_trace(spec, Field.of(), short_times(Field.of(), plan))

    def add_references(self, spec: Resolved, plan: Plan) -> None:
        """Evolve a reference for each set of components in a plan that has none yet."""
        if not _has_own_code(spec):
            return
        for field in strongest_fields(chain.from_iterable(plan.families())):
            if not _is_among(field, self._tried):
                self._tried.append(field)
                self._add_reference(spec, field, short_times(field, plan))

    def confirm_new_traces(self, spec: Resolved) -> None:
        """Repeat the references where the evolutions have run, if this command has added any."""
        has_added = not self._trace_files() <= self._earlier_files
        for reference in self._references if has_added else ():
            if not self._is_repeated(reference, spec, self.runner.backend):
                raise CodeChanged(
                    "your code, or something that it reads, has changed during the run: it no "
                    "longer gives the trace that it gave at the start. The traces of this command "
                    f"may mix two systems, so they are set aside in {self.folder.old_traces}. "
                    "Undo the change and repeat the command, or run afresh with --overwrite."
                )
        with suppress(OSError):
            self.folder.unconfirmed(self.shard).unlink()

    def set_new_traces_aside(self) -> None:
        self.folder.set_traces_aside(self._trace_files() - self._earlier_files)
        self.folder.unconfirmed(self.shard).unlink(missing_ok=True)

    def _trace_files(self) -> set[Path]:
        return set(own_trace_files(self.folder.traces))

    def _confirm_interrupted(self, mark: Path, spec: Resolved) -> None:
        """Repeat the last trace of a command that never came to its last test.

        The `mark` lists the files from before it. If the trace differs, the others are set aside.
        """
        earlier = set(mark.read_text(errors="replace").split())
        added = [path for path in self._trace_files() if path.name not in earlier]
        if last := last_evolution(added):
            its_spec, field, times, trace = last
            reference = Reference(_solver_keys(its_spec), field, times, trace)
            if not self._is_repeated_here(reference, spec):
                self.folder.unsettle()
                self.folder.set_traces_aside(added)
                log.info(
                    "note: an interrupted command left traces of other code. They are set aside "
                    "in %s.",
                    self.folder.old_traces,
                )
        mark.unlink(missing_ok=True)

    def _stand_ins(self, spec: Resolved) -> list[Reference]:
        """Return a whole stored trace for each set of components that has no reference.

        That is so after an earlier release, or for a system that responds only late.
        """
        if spec.needs_pilot:
            return []
        plan = spec.plan()
        name_of = EvolutionNames(spec.model, spec.solver, plan.times)
        with TraceStore(self.folder.traces) as store:
            unguarded = strongest_fields(
                field
                for field in chain.from_iterable(plan.families())
                if not _is_among(field, self._tried) and name_of(field) in store
            )
            keys = _solver_keys(spec)
            return [Reference(keys, f, plan.times, store.read(name_of(f))) for f in unguarded]

    def _add_reference(self, spec: Resolved, field: Field, times: Times) -> None:
        """A short evolution that fails, or ends before any response, can tell nothing."""
        trace = self._first_trace(spec, field, times)
        if trace and (field.tangents or np.ptp(trace.values, axis=0).any()):
            self._references.append(Reference(_solver_keys(spec), field, times, trace))
            write_references(self.folder.references, self._references)

    def _first_trace(self, spec: Resolved, field: Field, times: Times) -> Trace | None:
        """Evolve a field in a worker, which a crash may end, and then compare this process."""
        outcome = self._evolve(spec, field, times, self.runner.backend)
        runs_elsewhere = self._runs_elsewhere(spec, field, times)
        if isinstance(outcome, Failure):
            may_try_here = runs_elsewhere and outcome is not CRASHED
            if may_try_here and isinstance(self._evolve(spec, field, times, Local(1)), Trace):
                raise WorkersDiffer(f"in a worker, {outcome.reason}")
            return None
        reference = Reference(_solver_keys(spec), field, times, outcome)
        if runs_elsewhere and not self._is_repeated_here(reference, spec):
            raise WorkersDiffer("a worker gives another trace for the same field")
        return outcome

    def _require_repeated(self, reference: Reference, spec: Resolved) -> None:
        """Repeat a reference in this process, and in a worker if evolutions run there."""
        if not self._is_repeated_here(reference, spec):
            raise CodeChanged.since("the trace")
        runs_elsewhere = self._runs_elsewhere(spec, reference.field, reference.times)
        if runs_elsewhere and not self._is_repeated(reference, spec, self.runner.backend):
            raise WorkersDiffer("a worker gives another trace for the same field")

    def _is_repeated_here(self, reference: Reference, spec: Resolved) -> bool:
        """Whether the caller repeats a reference; or a worker, if the code runs only there."""
        if self._runs_elsewhere(spec, reference.field, reference.times):
            with suppress(_RepeatFailed):
                return self._is_repeated(reference, spec, Local(1))
        return self._is_repeated(reference, spec, self.runner.backend)

    def _runs_elsewhere(self, spec: Resolved, field: Field, times: Times) -> bool:
        """Whether the user's Python is called in other processes than this."""
        cost = self.runner.evolver(spec).cost(field, times)
        return cost.runs_in == "python" and self.runner.backend.has_other_processes

    def _is_repeated(self, reference: Reference, spec: Resolved, backend: Backend) -> bool:
        where = {key: value for key, value in spec.solver.table().items() if _is_free(key, spec)}
        spec = replace(spec, solver=spec.solver.from_table(reference.solver | where))

        def evolve(field: Field) -> Trace:
            for _ in range(_ATTEMPTS):
                outcome = self._evolve(spec, field, reference.times, backend)
                if isinstance(outcome, Trace):
                    return outcome
                reason = outcome.reason
            raise _RepeatFailed(
                "nrf repeats a stored evolution to see whether your code has changed, and that "
                f"failed: {reason}",
                "Nothing is lost. Mend that and repeat the command, or run afresh with "
                "--overwrite.",
            )

        return is_repeated(reference.trace, reference.field, evolve)

    def _evolve(
        self, spec: Resolved, field: Field, times: Times, backend: Backend
    ) -> Trace | Failure:
        spec = replace(spec, solver=spec.solver.for_one_off())
        return self.runner.evolve_one(spec, field, times, self.folder.path, backend)


def _has_own_code(spec: Resolved) -> bool:
    """Whether a user's code takes part in the evolutions, and nrf can run those itself."""
    return spec.runs_own_code and spec.solver.profile(spec.model).can_pilot


def _is_among(field: Field, others: list[Field]) -> bool:
    """Whether one of the `others` has all the components of a field."""
    return any(components_of(field) <= components_of(other) for other in others)


def _is_free(key: str, spec: Resolved) -> bool:
    """Whether a key of the solver says only where its code is, or how that is started."""
    return key == "fingerprint" or key in spec.solver.incidental


def _solver_keys(spec: Resolved) -> Table:
    keys = spec.solver.table().items()
    return {key: value for key, value in keys if key != "kind" and not _is_free(key, spec)}
