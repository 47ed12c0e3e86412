"""The cores of this machine."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from nrf.core.process import KERNEL_THREADS, ONE_THREAD, usable_cores
from nrf.errors import SpecError
from nrf.runs.backend import Backend, Work, do_packed
from nrf.solvers.base import Cost

# A process takes a second or two to start. Threads take turns for the Python around each kernel,
# which counts for more the shorter the evolutions and the more numerous the workers.
_WORTH_PROCESSES = 3.0  # seconds of that Python, in all
_PYTHON_PER_PIECE, _PYTHON_SHARE = 5e-4, 0.15


def _serve(driver: int) -> None:
    """Leave interrupts to the driver, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == driver:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Put off Ctrl-C. A process that starts meanwhile is deaf to it, even during its imports."""
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # loky would start it, which lifts the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class Local(Backend):
    """Threads for solvers that release the GIL, unless the work is long; otherwise processes.

    With fewer batches than workers, each evolution gets several threads. A single worker is this
    very thread, where a debugger can stop in the user's function.
    """

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._threads = ThreadPoolExecutor(workers, KERNEL_THREADS)
        self._processes: Any = None
        self._in_processes, self._threads_each = False, 1

    @property
    def workers(self) -> int:
        return self._workers

    def begin(self, work: Work, cost: Cost, count: int, pieces: int) -> None:
        self.work, self._threads_each = work, max(1, self.workers // pieces)
        python = _PYTHON_PER_PIECE * pieces + _PYTHON_SHARE * cost.seconds * count
        long = python > _WORTH_PROCESSES and pieces >= self.workers and cost.runs_in == "kernel"
        if cost.shares_memory:
            self._threads_each = self.workers
            long = False
        self._frees_gil = cost.runs_in != "python"
        self._in_processes = self.workers > 1 and (long or not self._frees_gil)
        if self._in_processes:
            super().begin(work, cost, count, pieces)

    @property
    def has_other_processes(self) -> bool:
        return self.workers > 1

    def keep_to_this_process(self) -> bool:
        had_others = self.workers > 1
        self._workers = 1
        self._end_processes()
        return had_others

    def submit(self, piece: Any) -> Future[Any]:
        future: Future[Any] = Future()
        if self._in_processes:
            try:
                pool = self._pool()
                with _interrupts_held():  # the first piece starts the workers
                    future = pool.submit(do_packed, self.packed, piece)
            except BrokenExecutor as error:
                future.set_exception(error)
        elif self._frees_gil:
            future = self._threads.submit(self.work, piece, self._threads_each)
        else:
            try:
                future.set_result(self.work(piece))
            except Exception as error:
                future.set_exception(error)
        return future

    def _pool(self) -> Any:
        if self._processes is None:
            # Unlike multiprocessing, loky does not run the user's script again in each worker.
            from loky import ProcessPoolExecutor

            self._processes = ProcessPoolExecutor(
                self.workers, initializer=_serve, initargs=(os.getpid(),), env=ONE_THREAD
            )
        return self._processes

    def lost_worker(self, error: BaseException) -> bool:
        if lost := isinstance(error, BrokenExecutor):
            self._end_processes()
        return lost

    def _end_processes(self) -> None:
        if self._processes is not None:
            self._processes.shutdown(kill_workers=True)
            self._processes = None

    def abandon(self) -> None:
        self.work.cancel()
        self._end_processes()

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        if self._processes is not None:
            self._processes.shutdown()


def checked_workers(workers: int | None) -> int:
    if workers is not None and not 1 <= workers <= 4096:
        raise SpecError(f"workers = {workers}: give 1 to 4096, or leave it out to use every core.")
    return workers or usable_cores()


@contextmanager
def local(workers: int | None) -> Iterator[Backend]:
    import scipy.linalg  # noqa: F401  # it brings its own BLAS, which is limited only once loaded

    backend = Local(checked_workers(workers))
    try:
        with threadpool_limits(1):
            yield backend
    finally:
        backend.close()
