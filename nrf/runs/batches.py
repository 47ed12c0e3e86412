"""The batch loop: handing out the pieces of a computation, a bounded number at a time."""

from collections import Counter, deque
from collections.abc import Generator, Hashable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from dataclasses import dataclass
from time import monotonic
from typing import Generic, Protocol, TypeVar

from nrf.core.fields import Failure
from nrf.core.messages import error_text
from nrf.errors import NrfError, RunError
from nrf.runs.backend import Backend
from nrf.solvers.base import Cost

Piece = TypeVar("Piece", bound=Hashable)
Value = TypeVar("Value", covariant=True)

CRASHED = Failure("it ends the worker that runs it: a crash, or out of memory.")

_BATCH_SECONDS = 0.5
_HEARTBEAT = 1.0
_CRASHES = 2  # of a worker that had one piece only, before that piece is blamed


class Computing(Protocol[Piece, Value]):
    """What computes pieces: evolutions, or parts of a sum. It is copied to the workers."""

    def __call__(self, pieces: list[Piece], threads: int) -> Sequence[Value | Failure]: ...

    def cancel(self) -> None:
        """End whatever the pieces have started outside this process."""


def complete(
    computing: Computing[Piece, Value],
    families: list[list[Piece]],
    backend: Backend,
    cost: Cost,
    largest_batch: float = 1,
) -> Generator[list[tuple[Piece, Value | Failure]], None, None]:
    """Yield pieces with their outcomes as they finish, and an empty list while none does.

    The pieces of a family stay in one batch, if that is cheaper. One that crashes its worker is
    tried again, alone, and never stops the others.
    """
    if not cost.shares_prefixes:
        families = [[piece] for family in families for piece in family]
    queue = _Queue[Piece, Value](families, backend, largest_batch)
    backend.begin(_Timed(computing), cost, queue.left, max(1, len(families)))
    try:
        while queue.fill():
            yield queue.collect()
    finally:
        for future in queue.running:
            future.cancel()
        if queue.running:
            backend.abandon()


@dataclass
class _Timed(Generic[Piece, Value]):
    """Computes a batch in a worker, and tells how long that took."""

    computing: Computing[Piece, Value]

    def __call__(
        self, piece: list[Piece], threads: int = 1
    ) -> tuple[Sequence[Value | Failure], float]:
        began = monotonic()
        try:
            outcomes = list(self.computing(piece, threads))
        except Exception as error:
            error.add_note(error_text(error))  # its traceback does not leave a worker
            raise
        if len(outcomes) != len(piece):
            raise ValueError(f"it returned {len(outcomes)} traces for {len(piece)} field(s)")
        return outcomes, monotonic() - began

    def cancel(self) -> None:
        self.computing.cancel()


class _Queue(Generic[Piece, Value]):
    def __init__(self, families: list[list[Piece]], backend: Backend, largest: float) -> None:
        self.backend = backend
        self.largest = largest
        self.waiting = deque(families)
        self.left = sum(map(len, families))
        self.running: dict[Future[tuple[Sequence[Value | Failure], float]], list[Piece]] = {}
        self.size = 1.0
        """Of the next batch. It grows once the speed of the work has been seen."""
        self.suspects: deque[Piece] = deque()
        self.crashes: Counter[Piece] = Counter()
        self.is_alone = False
        """Whether a suspect is running, with nothing beside it."""

    def fill(self) -> bool:
        """Top up the running batches, and return whether there are any."""
        if self.suspects:
            # A dead worker takes its neighbours' batches with it. One at a time shows the culprit.
            if not self.running:
                self.is_alone = True
                self._submit([self.suspects.popleft()])
            return True
        if not self.running:
            self.is_alone = False
        while self.waiting and not self.is_alone and len(self.running) < self.backend.backlog:
            size = min(self.size, self.largest, self.left / (2 * self.backend.workers))
            batch = list(self.waiting.popleft())
            while self.waiting and len(batch) + len(self.waiting[0]) <= size:
                batch += self.waiting.popleft()
            self.left -= len(batch)
            if self._submit(batch):
                break  # let it be saved before the next begins
        return bool(self.running)

    def _submit(self, batch: list[Piece]) -> bool:
        """Hand over a batch, and return whether it was computed on the spot."""
        future = self.backend.submit(batch)
        self.running[future] = batch
        return future.done()

    def collect(self) -> list[tuple[Piece, Value | Failure]]:
        finished: list[tuple[Piece, Value | Failure]] = []
        for future in wait(self.running, _HEARTBEAT, FIRST_COMPLETED).done:
            batch = self.running.pop(future)
            try:
                outcomes, seconds = future.result()
            except (NrfError, OSError, MemoryError):
                raise
            except CancelledError:
                raise RunError("the cluster has gone away. Repeat the command to go on.") from None
            except Exception as error:
                finished += self._failed(batch, error)
            else:
                self.size = min(4 * len(batch), _BATCH_SECONDS * len(batch) / max(seconds, 1e-6))
                finished += zip(batch, outcomes, strict=True)
        return finished

    def _failed(self, batch: list[Piece], error: Exception) -> list[tuple[Piece, Failure]]:
        """Return the piece that is to blame for an error; or none, until each has run alone."""
        if self.backend.lost_worker(error):
            if self.is_alone:
                self.crashes.update(batch)
            if self.crashes[batch[0]] >= _CRASHES:
                return [(batch[0], CRASHED)]
        elif len(batch) == 1:
            *_, what = getattr(error, "__notes__", [f"{type(error).__name__}: {error}"])
            return [(batch[0], Failure(f"the solver raised {what}"))]
        self.suspects += batch
        return []
