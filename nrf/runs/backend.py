"""The seam between a run and the place where its evolutions are computed."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import Future
from functools import lru_cache
from time import monotonic
from typing import NamedTuple

import cloudpickle

from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.messages import raised
from nrf.core.threads import use_one_thread
from nrf.solvers.base import Cost, Evolver


class Evolved(NamedTuple):
    outcomes: Sequence[Trace | Failure]
    seconds: float


class Backend(ABC):
    """Somewhere to send batches. Queues and workers are left to the library behind it."""

    @property
    @abstractmethod
    def workers(self) -> int:
        """How many batches can run at once."""

    def begin(self, evolver: Evolver, cost: Cost, evolutions: int, pieces: int) -> None:
        """Get ready for so many evolutions of one cost, in at most so many batches."""
        self.evolver, self.packed = evolver, cloudpickle.dumps(evolver)

    @abstractmethod
    def submit(self, fields: list[Field], times: Times) -> Future[Evolved]: ...

    def lost_worker(self, error: BaseException) -> bool:
        """Whether `error` means that a worker died. If so, be ready for more batches."""
        return False

    def abandon(self) -> None:  # noqa: B027
        """Stop, as far as possible, the batches that are still running."""


def evolve_batch(evolver: Evolver, fields: list[Field], times: Times, threads: int = 1) -> Evolved:
    began = monotonic()
    try:
        outcomes = list(evolver.evolve(fields, times, threads))
    except Exception as error:
        error.add_note(raised(error))  # its traceback does not leave a worker
        raise
    if len(outcomes) != len(fields):
        raise ValueError(f"it returned {len(outcomes)} traces for {len(fields)} field(s)")
    return Evolved(outcomes, monotonic() - began)


@lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Evolver:
    use_one_thread()
    evolver: Evolver = cloudpickle.loads(packed)
    return evolver


def evolve_packed(packed: bytes, fields: list[Field], times: Times) -> Evolved:
    """Evolve a batch in a worker, which keeps the evolver and its tables for the next."""
    return evolve_batch(_unpacked(packed), fields, times)
