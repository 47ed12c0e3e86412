"""The seam between a run and the place where its evolutions are computed."""

from abc import ABC, abstractmethod
from concurrent.futures import Future
from functools import lru_cache
from time import monotonic
from typing import NamedTuple

import cloudpickle
import numpy as np

from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.threads import use_one_thread
from nrf.solvers.base import Solver


class Evolved(NamedTuple):
    outcomes: list[Trace | Failure]
    seconds: float


class Backend(ABC):
    """Somewhere to send batches. Queues and workers are left to the library behind it."""

    @property
    @abstractmethod
    def workers(self) -> int:
        """How many batches can run at once."""

    def begin(self, solver: Solver, seconds: float, pieces: int) -> None:
        """Get ready for about so much work of one solver, in at most so many batches."""
        self.solver = solver
        self.packed = cloudpickle.dumps(solver)

    @abstractmethod
    def submit(self, fields: list[Field], times: Times) -> Future[Evolved]: ...

    def lost_worker(self, error: BaseException) -> bool:
        """Whether `error` means that a worker died. If so, be ready for more batches."""
        return False

    def abandon(self) -> None:  # noqa: B027
        """Stop, as far as possible, the batches that are still running."""


def evolve_batch(solver: Solver, fields: list[Field], times: Times, threads: int = 1) -> Evolved:
    began = monotonic()
    outcomes = [
        Failure("the evolution diverged. Lower pulse.f0 or pulse.epsilon, or shorten solver.dt.")
        if isinstance(outcome, Trace) and not np.isfinite(outcome.values).all()
        else outcome
        for outcome in solver.evolve(fields, times, threads)
    ]
    return Evolved(outcomes, monotonic() - began)


@lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Solver:
    use_one_thread()
    solver: Solver = cloudpickle.loads(packed)
    return solver


def evolve_packed(packed: bytes, fields: list[Field], times: Times) -> Evolved:
    """Evolve a batch in a worker, which keeps the driver's solver and its tables for the next."""
    return evolve_batch(_unpacked(packed), fields, times)
