"""`check`: a convergence study that puts an error on χ."""

from dataclasses import replace

import numpy as np

from nrf.accuracy.report import Check
from nrf.computations.compute import checked
from nrf.computations.console import report
from nrf.computations.earlier_runs import require_extendable
from nrf.pipeline.load import loaded
from nrf.pipeline.scans.gathering import of_points
from nrf.pipeline.scans.result import worst_check
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.runner import Runner, runner_on
from nrf.runs.scan_folder import ScanFolder


def check(
    run: AnyPath | None = None,
    *,
    lines: int | None = None,
    workers: int | None = None,
    dask: str | None = None,
    mpi: bool = False,
) -> Check:
    """Estimate the error of a run by refining each setting, and write that to `check.json`.

    Args:
        run: a run folder or its spec; by default the latest under `runs/`.
        lines: how many test frequencies to study; by default 5 or 8.
        workers, dask, mpi: where the evolutions run, as for `run`. They are stored with the run's.
    """
    with runner_on(workers, dask, mpi) as runner:
        scan = ScanFolder.find(run)
        if not scan:
            return _check(RunFolder.find(run), runner, lines)
        checks, missing = of_points(scan, "checking", lambda point: _check(point, runner, lines))
        return worst_check(scan.scan, checks, missing)


def _check(folder: RunFolder, runner: Runner, lines: int | None) -> Check:
    require_extendable(folder)
    spec = folder.stored().resolved
    if not spec.gives_chi:
        return checked(folder, runner, spec, np.zeros(0, complex), lines)
    result = loaded(folder)
    # Its notes on what was not measured are about to be out of date.
    earlier = result.estimated_error
    notes = (f"this check replaces the earlier estimate, {earlier:.1e}.",) if earlier else ()
    report(replace(result, notes=notes))
    return checked(folder, runner, result._spec, result.chi, lines)
