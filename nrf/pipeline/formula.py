"""`formula`: χ by perturbation theory alone, with the error of its mesh."""

from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from nrf.computations.base import Status
from nrf.computations.by_formula import ByFormula
from nrf.computations.compute import Options, compute
from nrf.computations.console import Console, report
from nrf.errors import SpecError
from nrf.pipeline.assemble import assembled
from nrf.pipeline.request import Reading, Source, check_shard
from nrf.pipeline.result import Result
from nrf.pipeline.scans.running import ScanRequest
from nrf.pipeline.scans.whole import scanned
from nrf.runs.folder import AnyPath, scratch_folder
from nrf.runs.runner import runner_on
from nrf.spec.linear import linear_tables
from nrf.spec.spec import Overrides


def formula(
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
    linear: bool = False,
) -> Result | Status:
    """Return the χ of a spec by perturbation theory, and keep it in a run folder.

    Args:
        spec, out, overrides, workers, overwrite, dask, mpi: as for `run`. A dictionary with no
            `out` leaves no folder.
        shard: as for `run`. One that leaves pieces to others returns the run's `Status`.
        converge: True takes finer meshes whatever they cost; False takes only one mesh.
        linear: whether to give χ¹ along the spec's last frequency, in place of what it asks for.
            The folder is by default that of the spec with "-linear" added.

    >>> spec = {"model": nrf.models.RiceMele(hy=0.5, hz=0.1)}
    >>> nrf.formula(spec | {"response": {"order": 1, "omega1": [0.5, 1.0], "eta": 0.2}})
    <nrf.Result xx (omega1: 2), 0 warnings>
    """
    check_shard(shard, overwrite)
    with runner_on(workers, dask, mpi) as runner:
        reading = Reading.of(spec, out, overrides)
        if linear:
            reading = _linear(reading, has_own_folder=out is not None)
        options = Options(overwrite, converge, shard)
        if shard and not reading.place:
            raise SpecError("shards need a folder to share. Give `out`.")
        if reading.is_scan:
            return scanned(ByFormula, ScanRequest(reading), runner, options)
        given, kept = reading.spec(), reading.folder()
        with nullcontext(kept) if kept else scratch_folder() as folder:
            console = Console()
            status = compute(ByFormula, given, folder, runner, console, options)
            if shard and (status.done < status.total or folder.unsettled.exists()):
                return status
            result = assembled(folder)
    report(replace(result, warnings=console.unlogged(result.warnings)))
    return replace(result, _folder=kept)


def _linear(reading: Reading, has_own_folder: bool) -> Reading:
    """Return the request for the linear response that goes with a spec."""
    given = ScanRequest(reading).first_spec() if reading.is_scan else reading.spec()
    place = reading.place
    if place and not has_own_folder:
        place = Path(f"{place}-linear")
    return replace(reading, tables=linear_tables(reading.tables, given), place=place, changes={})
