"""Batches of evolutions on the cores of this machine."""

import os
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import TypeAlias

import numpy as np

from nrf.signals import Failure, Field, Times, Trace
from nrf.solvers.base import Solver

Outcomes: TypeAlias = list[Trace | Failure]

_BATCH_SECONDS = 0.5
_BATCH_SAMPLES = 2**21
_HEARTBEAT = 1.0


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def evolve_batch(solver: Solver, fields: list[Field], times: Times, threads: int) -> Outcomes:
    return [
        Failure("the evolution diverged. Lower pulse.f0 or pulse.epsilon, or shorten solver.dt.")
        if isinstance(outcome, Trace) and not np.isfinite(outcome.values).all()
        else outcome
        for outcome in solver.evolve(fields, times, threads)
    ]


def _batches(families: Iterable[list[Field]], size: float) -> Iterator[list[Field]]:
    """Join whole families, whose members share the start of their evolution, into batches."""
    batch: list[Field] = []
    for family in families:
        if batch and len(batch) + len(family) > size:
            yield batch
            batch = []
        batch += family
    if batch:
        yield batch


def evolve_all(
    solver: Solver, families: list[list[Field]], times: Times, workers: int
) -> Iterator[list[tuple[Field, Trace | Failure]]]:
    """Yield evolutions as they finish, and an empty list now and then while none does.

    The kernels release the GIL, so threads serve as workers. Where there are fewer families
    than workers, each evolution gets several threads.
    """
    total = sum(len(family) for family in families)
    size = min(_BATCH_SECONDS / solver.seconds(times), _BATCH_SAMPLES / times.size, total / workers)
    threads = max(1, workers // max(1, len(families)))
    waiting = _batches(families, size)
    running: dict[Future[Outcomes], list[Field]] = {}
    pool = ThreadPoolExecutor(workers)
    try:
        while True:
            for batch in islice(waiting, 2 * workers - len(running)):
                running[pool.submit(evolve_batch, solver, batch, times, threads)] = batch
            if not running:
                return
            finished, _ = wait(running, _HEARTBEAT, FIRST_COMPLETED)
            yield [
                pair
                for future in finished
                for pair in zip(running.pop(future), future.result(), strict=True)
            ]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
