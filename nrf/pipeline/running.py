"""`run`: compute the evolutions that a folder still lacks."""

import logging
from time import monotonic

from nrf._version import __version__
from nrf.errors import SpecError
from nrf.execution.local import evolve_all, usable_cores
from nrf.method.diagnostics import plan_warnings
from nrf.pipeline.evolutions import Evolutions
from nrf.pipeline.opening import how_to_finish
from nrf.pipeline.request import (
    Source,
    differences,
    read_request,
    refuse_mixing,
    resolve_in,
)
from nrf.pipeline.resolve import resolve, sweep_within_limits
from nrf.pipeline.status import Status, status_of
from nrf.progress import progress
from nrf.solvers import make_solver
from nrf.solvers.base import Solver
from nrf.spec.schema import Overrides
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
) -> Status:
    """Run what is missing of `spec`, a TOML file or its tables, into `out` or `runs/<stem>`.

    `overrides` maps keys such as "solver.nk" to values. Raises RunError if any evolution fails,
    once all the others are saved.
    """
    request = read_request(spec, out, overrides)
    given, folder, workers = request.given, request.folder, worker_count(workers)
    if folder is None:
        raise SpecError("a spec that is not a file has no name for its run folder. Give `out`.")
    if overwrite or not folder.exists():
        resolved = resolve(given)
    elif changed := differences(given, folder):
        raise refuse_mixing(folder, changed)
    else:
        resolved = resolve_in(given, folder)
    sweep, solver = sweep_within_limits(resolved), make_solver(resolved)
    for warning in plan_warnings(sweep, solver.scales()):
        log.warning("%s", warning)
    if overwrite:
        folder.clear()
    folder.prepare(given, resolved)
    with TraceStore(folder.traces, verify=True) as store:
        set_damaged_aside(store)
        evolutions, began = Evolutions(sweep, store), monotonic()
        stored, total = evolutions.done, evolutions.total
        folder.record(
            f"nrf {__version__}: {stored} of {total} evolutions stored, {workers} workers"
        )
        log.info("%d evolutions to run, %d already stored", total - stored, stored)
        if evolutions.missing:
            folder.drop_results()
        try:
            complete(evolutions, solver, folder, workers, "evolving")
        finally:
            evolutions.refresh()
            folder.record(f"{evolutions.done} of {total} stored after {monotonic() - began:.1f} s")
        for reason, count in evolutions.failures().items():
            folder.record(f"{count} failed: {reason}")
        evolutions.require_all(f"The rest are saved. {how_to_finish(folder)}")
        return status_of(folder, evolutions)


def worker_count(workers: int | None) -> int:
    if workers is not None and workers < 1:
        raise SpecError(
            f"workers = {workers}: at least one is needed. Leave it out to use all cores."
        )
    return workers or usable_cores()


def set_damaged_aside(store: TraceStore) -> None:
    for path in store.damaged:
        log.warning("%s is damaged; it is set aside, and its evolutions run again", path)
    store.set_damaged_aside()


def complete(
    evolutions: Evolutions, solver: Solver, folder: RunFolder, workers: int, label: str
) -> None:
    """Run and save the missing evolutions. What has finished is saved even on an interrupt."""
    if not evolutions.missing:
        return
    sweep = evolutions.sweep
    solver.prepare(folder.path)
    writer = TraceWriter(evolutions.store, sweep.spec, sweep.times)
    try:
        with progress(label, evolutions.total - evolutions.done) as advance:
            for finished in evolve_all(solver, evolutions.missing, sweep.times, workers):
                for field, outcome in finished:
                    writer.add(evolutions.name(field), field, outcome)
                writer.save_if_due()
                advance(len(finished))
    finally:
        writer.save()
