"""`run`: settle the settings of a folder, and compute the evolutions that it still lacks."""

from nrf.computations.base import Status
from nrf.computations.by_evolution import ByEvolution
from nrf.computations.compute import Options, compute
from nrf.computations.console import Console
from nrf.errors import RunError, SpecError
from nrf.pipeline.request import Reading, Source, check_shard
from nrf.pipeline.scans.running import ScanRequest, compute_scan
from nrf.runs.folder import AnyPath
from nrf.runs.runner import runner_on
from nrf.runs.scan_folder import ScanFolder
from nrf.spec.spec import Overrides

_MOST_LISTED = 10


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
        converge: True lets the study refine the settings at far more cost. False skips it, so
            that no error is measured.

    >>> spec = {"model": nrf.models.Oscillator(gamma=0.2), "response": {"order": 1, "omega1": 1}}
    >>> nrf.run(spec, out="runs/linear").done
    2
    """
    check_shard(shard, overwrite)
    with runner_on(workers, dask, mpi) as runner:
        reading = Reading.of(spec, out, overrides)
        given = None if reading.is_scan else reading.spec()
        folder = reading.folder()
        if folder is None:
            raise SpecError("a spec that is not a file has no name for its run folder. Give `out`.")
        options = Options(overwrite, converge, shard)
        if given:
            return compute(ByEvolution, given, folder, runner, Console(), options)
        state = compute_scan(
            ByEvolution, ScanRequest(reading), ScanFolder(folder.path), runner, options
        )
    if state.failures:
        count = f"{len(state.failures)} of {state.total} points failed, and the others are saved."
        raise RunError(*(f"at {each}" for each in list(state.failures)[:_MOST_LISTED]), count)
    return state
