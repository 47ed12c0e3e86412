"""A Dask cluster, or the ranks of an MPI job."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from math import inf
from time import monotonic
from typing import Any

from nrf.errors import RunError, SpecError
from nrf.runs.backend import Backend, do_packed

_CONNECT_SECONDS = 20


def _missing(option: str, extra: str, error: Exception) -> SpecError:
    return SpecError(
        f"{option} needs the `{extra}` extra, which cannot be loaded ({error}). "
        f"In nrf's folder, run `pip install '.[{extra}]'`."
    )


class _Remote(Backend):
    def __init__(self, executor: Any, count_workers: Callable[[], int]) -> None:
        self._executor, self._count_workers = executor, count_workers
        self._workers, self._counted_at = 1, -inf

    @property
    def workers(self) -> int:
        """The threads of the cluster, which may grow and shrink during the run."""
        if monotonic() - self._counted_at > 2:
            self._workers, self._counted_at = max(1, self._count_workers()), monotonic()
        return self._workers

    def submit(self, piece: Any) -> Future[Any]:
        future: Future[Any] = self._executor.submit(do_packed, self.packed, piece)
        return future

    def lost_worker(self, error: BaseException) -> bool:
        """Dask retries a dead worker's tasks itself, and gives up on one that keeps killing."""
        return type(error).__name__ == "KilledWorker"


@contextmanager
def dask(address: str) -> Iterator[Backend]:
    try:
        from distributed import Client
    except ImportError as error:
        raise _missing("--dask", "dask", error) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise SpecError(f"--dask {address}: {error}. Write it as tcp://HOST:PORT.") from None
    except OSError:
        raise RunError(
            f"--dask {address}: no scheduler answers. Start it, or fix the address."
        ) from None
    with client:
        yield _Remote(client.get_executor(pure=False), lambda: sum(client.nthreads().values()))


@contextmanager
def mpi() -> Iterator[Backend]:
    """Rank 0 drives the run. The others do what it sends them, and then exit."""
    try:
        from mpi4py import MPI
        from mpi4py.futures import MPICommExecutor
    except (ImportError, RuntimeError) as error:
        raise _missing("--mpi", "mpi", error) from None
    if (ranks := MPI.COMM_WORLD.Get_size()) < 2:
        raise SpecError(
            "--mpi: there is only one rank, and rank 0 just hands out the work. "
            "Start it as `mpiexec -n 3 nrf run SPEC --mpi`, or under srun."
        )
    with MPICommExecutor(MPI.COMM_WORLD, root=0) as executor:
        if executor is not None:
            yield _Remote(executor, lambda: ranks - 1)
    if executor is None:
        raise SystemExit(0)
