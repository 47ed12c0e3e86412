"""Measuring whether a user's code is still the code that gave a run's traces.

A run keeps a short reference evolution for each set of field components that it drives. A command
repeats those before it reuses a trace, and again after it has added any. So it does not matter how
the code has changed: by an import, a global, a data file, a compiled library or the environment.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from typing import TypeVar

import numpy as np

from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.identity import Identity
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
from nrf.runs.traces import TraceStore
from nrf.spec.spec import Resolved
from nrf.usercode.comparison import is_repeated

_ATTEMPTS = 3  # at an evolution that has succeeded before; a program may fail now and then

T = TypeVar("T")

log = logging.getLogger("nrf")


class CodeChanged(SpecError):
    """A user's code no longer gives the traces that a folder holds."""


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

    def __init__(self, folder: RunFolder, runner: Runner) -> None:
        self.folder = folder
        self.runner = runner
        self._earlier_files = set(own_trace_files(folder.traces))
        self._references = read_references(folder.references)
        self._repeated = [each.field for each in self._references]
        """Fields whose components have been compared with stored traces, or soon will be."""
        self._tried = list(self._repeated)
        """Fields whose components have a reference, or have failed to give one."""

    def require_unchanged(self, spec: Resolved, store: TraceStore) -> None:
        """Refuse to reuse the traces of a folder's spec, if the code that it names has changed."""
        self.require_references_repeated(spec)
        if _has_own_code(spec) and not spec.needs_pilot:
            self._repeat_unguarded_traces(spec, spec.plan(), store)

    def require_references_repeated(self, spec: Resolved) -> None:
        for reference in self._references:
            self._require_repeated(reference, spec)

    def add_references(self, spec: Resolved, plan: Plan, store: TraceStore) -> None:
        """Evolve a reference for each set of components in a plan that has none yet."""
        if not _has_own_code(spec):
            return
        self._repeat_unguarded_traces(spec, plan, store)
        for field in strongest_fields(chain.from_iterable(plan.families())):
            if not _is_among(field, self._tried):
                self._tried.append(field)
                self._add_reference(spec, field, short_times(field, plan))

    def require_same_in_workers(self, spec: Resolved, plan: Plan) -> None:
        """Try the workers with no field, while a pilot run has yet to find the amplitudes."""
        if _has_own_code(spec) and self._runs_elsewhere(spec, Field.of(), plan.times):
            self._first_trace(spec, Field.of(), short_times(Field.of(), plan))

    @contextmanager
    def setting_doubtful_traces_aside(self) -> Iterator[None]:
        try:
            yield
        except (WorkersDiffer, CodeChanged):
            self.set_new_traces_aside()
            raise

    def set_new_traces_aside(self) -> None:
        self.folder.set_traces_aside(set(own_trace_files(self.folder.traces)) - self._earlier_files)

    def require_no_change_meanwhile(self, spec: Resolved) -> None:
        """Repeat the references where the evolutions have run, if this command has added any."""
        if not self._references:
            return
        if set(own_trace_files(self.folder.traces)) <= self._earlier_files:
            return
        for reference in self._references:
            if not self._is_repeated(reference, spec, self.runner.backend):
                raise CodeChanged(
                    "your code, or something that it reads, has changed during the run: it no "
                    "longer gives the trace that it gave at the start. The traces of this command "
                    f"may mix two systems, so they are set aside in {self.folder.old_traces}. "
                    "Undo the change and repeat the command, or run afresh with --overwrite."
                )

    def _repeat_unguarded_traces(self, spec: Resolved, plan: Plan, store: TraceStore) -> None:
        """Repeat in full an earlier trace of each set of components that has no reference.

        Those are left by an earlier release, by an interrupted pilot run, or by a system that does
        not respond within a short evolution.
        """
        name_of = Identity(spec.model, spec.solver, plan.times)
        unguarded = (
            field
            for field in chain.from_iterable(plan.families() if self._earlier_files else ())
            if not _is_among(field, self._repeated)
            and store.file_of(name_of(field)) in self._earlier_files
        )
        for field in strongest_fields(unguarded):
            trace = store.read(name_of(field))
            self._require_repeated(Reference(_solver_keys(spec), field, plan.times, trace), spec)
            self._repeated.append(field)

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
        if runs_elsewhere and not self._is_repeated(reference, spec, Local(1)):
            raise WorkersDiffer("a worker gives another trace for the same field")
        return outcome

    def _require_repeated(self, reference: Reference, spec: Resolved) -> None:
        """Repeat a reference in this process, and in a worker if evolutions run there."""
        workers = self.runner.backend
        runs_elsewhere = self._runs_elsewhere(spec, reference.field, reference.times)
        if not self._is_repeated(reference, spec, Local(1) if runs_elsewhere else workers):
            raise CodeChanged(
                "your code no longer gives the trace that it gave for this run: it has been "
                "edited, or a value, a file or a library that it uses has changed. Undo that; or "
                "choose a new folder with --out, or discard the old run with --overwrite."
            )
        if runs_elsewhere and not self._is_repeated(reference, spec, workers):
            raise WorkersDiffer("a worker gives another trace for the same field")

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
            raise RunError(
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
