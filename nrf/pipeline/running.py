"""`run`: compute the evolutions that a folder still lacks."""

import logging
from contextlib import AbstractContextManager, closing
from time import monotonic

from nrf._version import __version__
from nrf.core.progress import progress
from nrf.errors import SpecError
from nrf.execution import cluster
from nrf.execution.backend import Backend
from nrf.execution.batches import evolve_all
from nrf.execution.local import local
from nrf.method.diagnostics import plan_warnings
from nrf.pipeline.evolutions import Evolutions
from nrf.pipeline.opening import how_to_finish
from nrf.pipeline.request import Source, differences, read_request, refuse_mixing, resolve_in
from nrf.pipeline.resolve import plan_within_limits, resolve, seconds_each
from nrf.pipeline.status import Status, status_of
from nrf.solvers import make_solver
from nrf.spec.schema import Overrides, Spec
from nrf.storage.folder import AnyPath, RunFolder
from nrf.storage.traces import TraceStore, TraceWriter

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
) -> Status:
    """Run what is missing of `spec`, a TOML file or its tables, into `out` or `runs/<stem>`.

    `overrides` maps keys such as "solver.nk" to values. `shard` = (I, N) runs the Ith of N parts,
    and the status returned is then that part's. `dask` is a scheduler's address. With `mpi`, all
    ranks but the first serve it and then exit. Raises RunError if any evolution fails, once all
    the others are saved.
    """
    if shard and not 1 <= shard[0] <= shard[1] <= 10**9:
        raise SpecError(f"--shard {shard[0]}/{shard[1]}: I/N needs I from 1 to N. Count from 1.")
    if shard and overwrite:
        raise SpecError(
            "--overwrite with --shard: the shards would remove each other's work. "
            "Give them a new folder with --out."
        )
    with backend_for(workers, dask, mpi) as backend:
        request = read_request(spec, out, overrides)
        if (folder := request.folder) is None:
            raise SpecError("a spec that is not a file has no name for its run folder. Give `out`.")
        plan = plan_within_limits(_settle(request.given, folder, overwrite, backend))
        with TraceStore(folder.traces, verify=True) as store:
            set_damaged_aside(store)
            evolutions = Evolutions(plan, store, shard or (1, 1))
            part = f", shard {shard[0]}/{shard[1]}" if shard else ""
            _run_missing(evolutions, folder, backend, part)
            store.tidy()
            evolutions.require_all(f"What has finished is saved. {how_to_finish(folder)}")
            return status_of(folder, evolutions)


def backend_for(
    workers: int | None, dask: str | None, mpi: bool
) -> AbstractContextManager[Backend]:
    chosen = {"--workers": workers is not None, "--dask": dask is not None, "--mpi": mpi}
    if sum(chosen.values()) > 1:
        options = " and ".join(option for option, given in chosen.items() if given)
        raise SpecError(f"{options}: each says where evolutions run. Give only one of them.")
    if dask is not None:
        return cluster.dask(dask)
    return cluster.mpi() if mpi else local(workers)


def _settle(given: Spec, folder: RunFolder, overwrite: bool, backend: Backend) -> Spec:
    """Return the resolved spec, once it is the folder's. A refused spec changes nothing."""
    continuing = folder.exists() and not overwrite
    if continuing and (changed := differences(given, folder)):
        with TraceStore(folder.traces) as store:
            if len(store) or store.damaged or not store.failures:
                raise refuse_mixing(folder, changed)
        continuing, overwrite = False, True  # every evolution failed, so there is nothing to lose
    resolved = resolve_in(given, folder, backend) if continuing else resolve(given, backend)
    for warning in plan_warnings(plan_within_limits(resolved), make_solver(resolved).scales()):
        log.warning("%s", warning)
    if overwrite:
        folder.clear()
    folder.prepare(given, resolved, replace=continuing)
    if continuing or folder.spec() == resolved:
        return resolved
    return _settle(given, folder, False, backend)  # another shard came first


def _run_missing(evolutions: Evolutions, folder: RunFolder, backend: Backend, part: str) -> None:
    stored, total, began = evolutions.done, evolutions.total, monotonic()
    folder.record(f"nrf {__version__}{part}: {stored} of {total} stored, {backend.workers} workers")
    log.info("%d evolutions to run, %d already stored", total - stored, stored)
    if evolutions.missing:
        folder.drop_results()
    try:
        complete(evolutions, folder, backend, "evolving")
    finally:
        folder.record(
            f"{evolutions.done} of {total} stored after {monotonic() - began:.1f} s{part}"
        )
    for reason, count in evolutions.failures().items():
        folder.record(f"{count} failed: {reason}")


def set_damaged_aside(store: TraceStore) -> None:
    for path in store.damaged:
        log.warning("%s is damaged; it is set aside, and its evolutions run again", path)
    store.set_damaged_aside()


def complete(evolutions: Evolutions, folder: RunFolder, backend: Backend, label: str) -> None:
    """Run and save the missing evolutions. What has finished is saved even on an interrupt."""
    if not evolutions.missing:
        return
    plan, solver = evolutions.plan, make_solver(evolutions.plan.spec)
    solver.prepare(folder.path)
    writer = TraceWriter(evolutions.store, plan.spec, plan.times)
    batches = evolve_all(
        solver, evolutions.missing, plan.times, backend, seconds_each(plan, solver)
    )
    with closing(batches):
        try:
            with progress(label, evolutions.total - evolutions.done) as advance:
                for finished in batches:
                    for field, outcome in finished:
                        writer.add(evolutions.name(field), field, outcome)
                    writer.save_if_due()
                    advance(len(finished))
        finally:
            writer.save()
            evolutions.waiting = writer.waiting
            evolutions.refresh()
