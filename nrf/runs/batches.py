"""Handing out evolutions in batches, a bounded number at a time."""

from collections import Counter, deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import nullcontext
from dataclasses import dataclass, replace
from time import monotonic
from typing import NamedTuple

from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.messages import error_text
from nrf.errors import NrfError, RunError
from nrf.runs.backend import Backend
from nrf.solvers.base import Cost, Evolver
from nrf.usercode.calling import calling_own_code

Finished = list[tuple[Field, Trace | Failure]]

CRASHED = Failure("it ends the worker that runs it: a crash, or out of memory.")

_BATCH_SECONDS = 0.5
_BATCH_SAMPLES = 2**20
_HEARTBEAT = 1.0
_CRASHES = 2  # of a worker that had one evolution only, before that evolution is blamed


class Evolved(NamedTuple):
    outcomes: Sequence[Trace | Failure]
    seconds: float


@dataclass
class Evolving:
    """The work of evolving batches of fields."""

    evolver: Evolver
    calls_own_code: bool
    """Whether it calls a user's Python, which runs in one thread of a process at a time."""

    def __call__(self, piece: tuple[list[Field], Times], threads: int = 1) -> Evolved:
        with calling_own_code() if self.calls_own_code else nullcontext():
            return self._evolved(*piece, threads)

    def _evolved(self, fields: list[Field], times: Times, threads: int) -> Evolved:
        began = monotonic()
        try:
            outcomes = list(self.evolver.evolve(fields, times, threads))
        except Exception as error:
            error.add_note(error_text(error))  # its traceback does not leave a worker
            raise
        if len(outcomes) != len(fields):
            raise ValueError(f"it returned {len(outcomes)} traces for {len(fields)} field(s)")
        return Evolved(outcomes, monotonic() - began)

    def cancel(self) -> None:
        self.evolver.cancel()


def evolve_all(
    work: Evolving,
    families: list[list[Field]],
    times: Times,
    backend: Backend,
    cost: Cost,
) -> Generator[Finished, None, None]:
    """Yield evolutions as they finish, and an empty list now and then while none does."""
    if not cost.shares_prefixes:
        families = [[field] for family in families for field in family]
    queue = _Queue(families, times, backend)
    backend.begin(work, cost, queue.left, max(1, len(families)))
    try:
        while queue.fill():
            yield queue.collect()
    finally:
        for future in queue.running:
            future.cancel()
        if queue.running:
            backend.abandon()


def _timed(outcome: Trace | Failure, seconds: float) -> Trace | Failure:
    if not isinstance(outcome, Trace):
        return outcome
    return replace(outcome, notes={**outcome.notes, "seconds": seconds})


class _Queue:
    def __init__(self, families: list[list[Field]], times: Times, backend: Backend) -> None:
        self.times, self.backend = times, backend
        self.waiting = deque(families)
        self.left = sum(map(len, families))
        self.running: dict[Future[Evolved], list[Field]] = {}
        self.size = 1.0  # until the solver's speed has been seen
        self.suspects: deque[Field] = deque()
        self.crashes: Counter[Field] = Counter()
        self.alone = False

    def fill(self) -> bool:
        """Top up the running batches, and return whether there are any."""
        if self.suspects:
            # A dead worker takes its neighbours' batches with it. One at a time shows the culprit.
            if not self.running:
                self.alone = True
                self._submit([self.suspects.popleft()])
            return True
        self.alone = self.alone and bool(self.running)
        workers = self.backend.workers
        while self.waiting and not self.alone and len(self.running) < self.backend.backlog:
            size = min(self.size, _BATCH_SAMPLES / self.times.size, self.left / (2 * workers))
            batch = list(self.waiting.popleft())
            while self.waiting and len(batch) + len(self.waiting[0]) <= size:
                batch += self.waiting.popleft()
            self.left -= len(batch)
            if self._submit(batch).done():
                break  # computed on the spot; let it be saved before the next begins
        return bool(self.running)

    def _submit(self, batch: list[Field]) -> Future[Evolved]:
        future = self.backend.submit((batch, self.times))
        self.running[future] = batch
        return future

    def collect(self) -> Finished:
        finished: Finished = []
        for future in wait(self.running, _HEARTBEAT, FIRST_COMPLETED).done:
            batch = self.running.pop(future)
            try:
                outcomes, seconds = future.result()
            except (NrfError, OSError, MemoryError):
                raise
            except CancelledError:
                raise RunError("the cluster has gone away. Repeat the command to go on.") from None
            except Exception as error:
                finished += self._after(error, batch)
            else:
                self.size = min(4 * len(batch), _BATCH_SECONDS * len(batch) / max(seconds, 1e-6))
                timed = (_timed(each, seconds / len(batch)) for each in outcomes)
                finished += zip(batch, timed, strict=True)
        return finished

    def _after(self, error: Exception, batch: list[Field]) -> Finished:
        """Deal with a batch that raised, so that one bad evolution does not stop the others."""
        if self.backend.lost_worker(error):
            self.crashes.update(batch if self.alone else ())
            if self.crashes[batch[0]] < _CRASHES:
                self.suspects += batch
                return []
            return [(batch[0], CRASHED)]
        if len(batch) > 1:
            self.suspects += batch
            return []
        *_, what = getattr(error, "__notes__", [f"{type(error).__name__}: {error}"])
        return [(batch[0], Failure(f"the solver raised {what}"))]
