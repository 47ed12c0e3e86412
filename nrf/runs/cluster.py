"""A Dask cluster, or the ranks of an MPI job."""

import pickle
import signal
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf
from threading import current_thread, main_thread
from time import monotonic
from typing import Any

from nrf.core.process import ending_signals
from nrf.errors import INTERRUPTED, RunError, SpecError
from nrf.runs.backend import Backend, cancel_work, do_packed

_CONNECT_SECONDS = 20
_QUEUED, _QUEUED_BYTES = 400, 2**27


def _missing(option: str, extra: str, error: Exception) -> SpecError:
    return SpecError(
        f"{option} needs the `{extra}` extra, which cannot be loaded ({error}). "
        f"In nrf's folder, run `pip install '.[{extra}]'`."
    )


@dataclass
class _Call:
    packed: bytes
    piece: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return do_packed, (self.packed, self.piece)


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
        """Send bytes that do the piece as they are loaded, so that a scheduler needs no nrf."""
        future: Future[Any] = self._executor.submit(
            pickle.loads, pickle.dumps(_Call(self.packed, piece))
        )
        return future

    def lost_worker(self, error: BaseException) -> bool:
        """Dask retries a dead worker's tasks itself, and gives up on one that keeps killing."""
        if isinstance(error, ModuleNotFoundError) and not hasattr(error, "__notes__"):
            raise RunError(
                f"a worker cannot load this run: {error}. Install the same nrf, and what your "
                "solver imports, where the workers run. Then repeat the command."
            ) from None
        return type(error).__name__ == "KilledWorker"


class _Elastic(_Remote):
    @property
    def backlog(self) -> int:
        """An adaptive cluster grows only for the work that it can see."""
        return max(super().backlog, min(_QUEUED, _QUEUED_BYTES // len(self.packed)))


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
        yield _Elastic(client.get_executor(pure=False), lambda: sum(client.nthreads().values()))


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
    if MPI.COMM_WORLD.Get_rank() and current_thread() is main_thread():
        for number in ending_signals():  # it is for rank 0 to save, and end the job
            signal.signal(number, lambda *_: cancel_work())
    with MPICommExecutor(MPI.COMM_WORLD, root=0) as executor:
        if executor is not None:
            try:
                yield _Remote(executor, lambda: ranks - 1)
            except BaseException as error:
                if not isinstance(error, Exception):  # an interrupt; waiting for ranks could hang
                    print(INTERRUPTED, file=sys.stderr, flush=True)
                    MPI.COMM_WORLD.Abort(1)
                raise
    if executor is None:
        raise SystemExit(0)
