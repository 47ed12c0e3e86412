"""`run`: settle the settings of a folder, and compute the evolutions that it still lacks."""

import logging
import shutil
from time import monotonic

from nrf._version import __version__
from nrf.accuracy.defaults import first_guess
from nrf.accuracy.pilot import PilotFailed
from nrf.core.progress import progress
from nrf.errors import SpecError
from nrf.pipeline.console import Console
from nrf.pipeline.continuing import resolve_in, stored_spec_for
from nrf.pipeline.drude import keep_drude_term
from nrf.pipeline.earlier_runs import require_extendable
from nrf.pipeline.planning import disk_bytes
from nrf.pipeline.remarks import Pending
from nrf.pipeline.request import Source, check_shard, differences, read_request, refuse_mixing
from nrf.pipeline.settling import (
    conclude,
    forget_the_error,
    measure_on_whole_run,
    settle,
    still_pending,
)
from nrf.pipeline.status import Status, status_of
from nrf.protocols.base import Plan
from nrf.runs.code_check import CodeChanged, CodeCheck, on_faithful_workers
from nrf.runs.evolutions import Evolutions
from nrf.runs.folder import AnyPath, RunFolder, own_trace_files
from nrf.runs.runner import Runner, runner_on
from nrf.runs.traces import TraceStore
from nrf.spec.compare import spec_digest
from nrf.spec.spec import Overrides, Spec

log = logging.getLogger("nrf")


def run(
    spec: Source,
    *,
    out: AnyPath | None = None,
    overrides: Overrides = None,
    workers: int | None = None,
    overwrite: bool = False,
    shard: tuple[int, int] | None = None,
    dask: str | None = None,
    mpi: bool = False,
    converge: bool | None = None,
) -> Status:
    """Run the evolutions that are missing. Raises RunError if any fails, once the others are saved.

    Args:
        spec: a TOML file, a run folder, or a dictionary of tables or of objects.
        out: the run folder; by default `runs/<stem>`.
        overrides: values by keys such as "solver.nk".
        workers: how many cores to use; by default all.
        overwrite: whether first to remove what nrf wrote in the folder.
        shard: (I, N) runs the Ith of N parts, and returns that part's status.
        dask: a scheduler's address.
        mpi: whether to use the ranks of MPI. All but the first serve it, and then exit.
        converge: whether a study is to refine the settings and measure the error. By default it
            does where it is cheap.

    >>> spec = {"model": nrf.models.Oscillator(gamma=0.2), "response": {"order": 1, "omega1": 1}}
    >>> nrf.run(spec, out="runs/linear").done
    2
    """
    check_shard(shard, overwrite)
    with runner_on(workers, dask, mpi) as runner:
        given, folder = read_request(spec, out, overrides)
        if folder is None:
            raise SpecError("a spec that is not a file has no name for its run folder. Give `out`.")
        return run_in(folder, given, runner, Console(), overwrite, converge, shard)


def run_in(
    folder: RunFolder,
    given: Spec,
    runner: Runner,
    console: Console,
    overwrite: bool,
    converge: bool | None,
    shard: tuple[int, int] | None = None,
) -> Status:
    """Do what `run` does, for a spec that has been read."""

    def compute() -> Status:
        code = CodeCheck(folder, runner, shard)
        plan = _admit(given, code, overwrite, converge, console)
        with TraceStore(folder.traces, verify=True) as store:
            store.set_damaged_aside()
            evolutions = _evolve(given, plan, store, code, converge)
            store.tidy()
            evolutions.require_all(f"What has finished is saved. {folder.how_to_finish()}")
            conclude(evolutions, folder, console)
            if not shard or shard[0] == 1:
                keep_drude_term(folder, evolutions.spec, runner.backend)
            return status_of(folder, evolutions)

    is_settled = folder.exists() and not overwrite and not folder.unsettled.exists()
    earlier = folder.stored() if is_settled else None
    try:
        return on_faithful_workers(runner, compute)
    except PilotFailed:
        if earlier and own_trace_files(folder.traces):
            folder.restore(earlier)  # the run that this spec was to extend
        raise


def _admit(
    given: Spec, code: CodeCheck, overwrite: bool, converge: bool | None, console: Console
) -> Plan:
    """Make a spec the folder's, and return its plan so far. A refused spec changes nothing."""
    folder = code.folder
    continuing = folder.exists() and not overwrite
    if continuing and not _goes_on(given, code):
        continuing = False
        overwrite = True
    spec = resolve_in(given, folder) if continuing else first_guess(given)
    warnings = console.introduce(spec)
    plan = code.runner.checked_plan(spec)
    if overwrite:
        folder.clear()
        code.forget_references()
    pending: Pending | None = Pending(converge, warnings)
    if continuing and spec_digest(folder.spec()) == spec_digest(spec):
        pending = still_pending(folder, converge, warnings)
    elif not continuing and folder.references.exists():  # the folder has lost its spec.toml
        code.require_unchanged(spec)
    folder.prepare(given, spec, replace=continuing, unsettled=pending.text() if pending else "")
    if continuing or folder.spec() == spec:
        return plan
    return _admit(given, code, False, converge, console)  # another shard came first


def _goes_on(given: Spec, code: CodeCheck) -> bool:
    """Whether a spec continues the folder's run. Another is refused, unless that has no traces."""
    folder = code.folder
    folder.spec()  # which refuses a folder of `nrf formula`
    require_extendable(folder)
    try:
        if changed := differences(given, folder):
            raise refuse_mixing(folder, changed)
        if given.runs_own_code:
            code.require_unchanged(stored_spec_for(given, folder))
    except SpecError:
        if not _came_to_nothing(folder):
            raise
        return False
    return True


def _came_to_nothing(folder: RunFolder) -> bool:
    """Whether a run holds no trace, as its pilot or every evolution has failed."""
    with TraceStore(folder.traces) as store:
        if len(store) or store.damaged:
            return False
        return folder.spec().needs_pilot or bool(store.failures)


def _evolve(
    given: Spec, plan: Plan, store: TraceStore, code: CodeCheck, converge: bool | None
) -> Evolutions:
    """Run the pilot, the study and the evolutions of χ, as far as the folder lacks them."""
    folder, runner = code.folder, code.runner
    shard = code.shard or (1, 1)
    try:
        with code.adding_traces(folder.spec()):
            resolved = settle(given, plan, store, code, shard)
            if resolved != plan.settings:
                plan = runner.checked_plan(resolved)
            code.add_references(resolved, plan)
            evolutions = Evolutions(resolved, plan, store, shard)
            if evolutions.replaced():
                forget_the_error(folder, resolved)
            _run_missing(evolutions, folder, runner, code.shard)
            if not evolutions.missing:
                measure_on_whole_run(evolutions, folder, runner, converge)
                code.confirm_new_traces(resolved)
    except CodeChanged:
        folder.unsettle()
        raise
    return evolutions


def _run_missing(
    evolutions: Evolutions, folder: RunFolder, runner: Runner, shard: tuple[int, int] | None
) -> None:
    part = f", shard {shard[0]}/{shard[1]}" if shard else ""
    stored, total, began = evolutions.done, evolutions.total, monotonic()
    workers = runner.backend.workers
    folder.record(f"nrf {__version__}{part}: {stored} of {total} stored, {workers} workers")
    log.info("%d evolutions to run, %d already stored", total - stored, stored)
    if evolutions.missing:
        folder.drop_results()
        needed = disk_bytes(evolutions.spec, evolutions.plan, total - stored)
        if needed > (free := shutil.disk_usage(folder.path).free):
            log.warning(
                "this run needs about %.3g MB more, and the disk of %s has %.3g MB free. Make "
                "room, or choose another with --out. What is saved by then is kept.",
                *(needed / 1e6, folder.path, free / 1e6),
            )
    try:
        with progress("evolving", total - stored) as advance:
            runner.complete(evolutions, folder.path, advance)
    finally:
        folder.record(
            f"{evolutions.done} of {total} stored after {monotonic() - began:.1f} s{part}"
        )
    for reason, count in evolutions.failures().items():
        folder.record(f"{count} failed: {reason}")
