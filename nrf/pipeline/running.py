"""`run`: compute the evolutions that a folder still lacks."""

import logging
from time import monotonic

from nrf._version import __version__
from nrf.accuracy.defaults import resolve
from nrf.accuracy.warnings import plan_warnings
from nrf.errors import SpecError
from nrf.pipeline.continuing import resolve_in
from nrf.pipeline.request import Source, differences, read_request, refuse_mixing
from nrf.pipeline.status import Status, status_of
from nrf.protocols.base import Plan
from nrf.runs.evolutions import Evolutions
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.runner import Runner, runner_on
from nrf.runs.traces import TraceStore
from nrf.spec.spec import Overrides, Resolved, Spec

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

    >>> spec = {"model": nrf.models.Oscillator(gamma=0.2), "response": {"order": 1, "omega1": 1}}
    >>> nrf.run(spec, out="runs/linear").done
    2
    """
    if shard and not 1 <= shard[0] <= shard[1] <= 10**9:
        raise SpecError(f"--shard {shard[0]}/{shard[1]}: I/N needs I from 1 to N. Count from 1.")
    if shard and overwrite:
        raise SpecError(
            "--overwrite with --shard: the shards would remove each other's work. "
            "Give them a new folder with --out."
        )
    with runner_on(workers, dask, mpi) as runner:
        given, folder = read_request(spec, out, overrides)
        if folder is None:
            raise SpecError("a spec that is not a file has no name for its run folder. Give `out`.")
        resolved, plan = _settle(given, folder, overwrite, runner)
        with TraceStore(folder.traces, verify=True) as store:
            store.set_damaged_aside()
            evolutions = Evolutions(resolved, plan, store, shard or (1, 1))
            _run_missing(
                evolutions, folder, runner, f", shard {shard[0]}/{shard[1]}" if shard else ""
            )
            store.tidy()
            evolutions.require_all(f"What has finished is saved. {folder.how_to_finish()}")
            return status_of(folder, evolutions)


def _settle(
    given: Spec, folder: RunFolder, overwrite: bool, runner: Runner
) -> tuple[Resolved, Plan]:
    """Return the resolved spec, once it is the folder's. A refused spec changes nothing."""
    continuing = folder.exists() and not overwrite
    if continuing and (changed := differences(given, folder)):
        with TraceStore(folder.traces) as store:
            if len(store) or store.damaged or not store.failures:
                raise refuse_mixing(folder, changed)
        continuing, overwrite = False, True  # every evolution failed, so there is nothing to lose
    resolved = resolve_in(given, folder, runner) if continuing else resolve(given, runner.piloting)
    for warning in plan_warnings(resolved, plan := runner.checked_plan(resolved)):
        log.warning("%s", warning)
    if overwrite:
        folder.clear()
    folder.prepare(given, resolved, replace=continuing)
    if continuing or folder.spec() == resolved:
        return resolved, plan
    return _settle(given, folder, False, runner)  # another shard came first


def _run_missing(evolutions: Evolutions, folder: RunFolder, runner: Runner, part: str) -> None:
    stored, total, began = evolutions.done, evolutions.total, monotonic()
    workers = runner.backend.workers
    folder.record(f"nrf {__version__}{part}: {stored} of {total} stored, {workers} workers")
    log.info("%d evolutions to run, %d already stored", total - stored, stored)
    if evolutions.missing:
        folder.drop_results()
    try:
        runner.complete(evolutions, folder.path, "evolving")
    finally:
        folder.record(
            f"{evolutions.done} of {total} stored after {monotonic() - began:.1f} s{part}"
        )
    for reason, count in evolutions.failures().items():
        folder.record(f"{count} failed: {reason}")
