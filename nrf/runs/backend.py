"""The seam between a run and the place where its work is done."""

from abc import ABC, abstractmethod
from concurrent.futures import Future
from functools import lru_cache
from typing import Any, Protocol

import cloudpickle

from nrf.core.process import use_one_thread
from nrf.errors import RunError
from nrf.solvers.base import Cost
from nrf.usercode.calling import pickled


class WorkersDiffer(RunError):
    """Workers would not compute what this process does with a user's code."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"the workers do not compute what this process does: {cause.rstrip('.')}. Give them "
            "the same files, libraries and environment, and pass values in model.parameters; or "
            "run with --workers 1."
        )
        self.cause = cause.rstrip(".")


class Work(Protocol):
    """What does the pieces of a run: batches of evolutions, or parts of a sum over k."""

    def __call__(self, piece: Any, threads: int = 1) -> Any: ...

    def cancel(self) -> None:
        """End whatever the pieces have started outside this process."""


class Backend(ABC):
    """Somewhere to send pieces of work. Queues and workers are left to the library behind it."""

    @property
    @abstractmethod
    def workers(self) -> int:
        """How many pieces can run at once."""

    @property
    def backlog(self) -> int:
        """How many pieces to hand over at a time."""
        return 2 * self.workers

    def begin(self, work: Work, cost: Cost, count: int, pieces: int) -> None:
        """Get ready for `count` times some cost, in at most so many pieces."""
        self.work = work
        try:
            self.packed = pickled(work)
        except Exception as error:
            raise WorkersDiffer(f"your code cannot be sent to them ({error})") from None

    @property
    def has_other_processes(self) -> bool:
        """Whether work that holds the GIL is done outside this process."""
        return True

    def keep_to_this_process(self) -> bool:
        """Do all further work in this process, and return whether it can be so."""
        return False

    @abstractmethod
    def submit(self, piece: Any) -> Future[Any]: ...

    def lost_worker(self, error: BaseException) -> bool:
        """Whether `error` means that a worker died. If so, be ready for more pieces."""
        return False

    def abandon(self) -> None:  # noqa: B027
        """Stop, as far as possible, the pieces that are still running."""


_CURRENT: list[Work] = []


@lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Work:
    use_one_thread()
    _CURRENT[:] = [cloudpickle.loads(packed)]
    return _CURRENT[0]


def cancel_work() -> None:
    """End what this worker has started outside its process."""
    for work in _CURRENT:
        work.cancel()


def do_packed(packed: bytes, piece: Any) -> Any:
    """Do a piece in a worker, which keeps the work and its tables for the next."""
    return _unpacked(packed)(piece)
