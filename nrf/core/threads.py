"""One thread for each worker, so that workers do not fight over the cores."""

import os
import sys
from contextvars import ContextVar

KERNEL_THREADS = "nrf-kernel"
"""How the names of the threads that evolve batches begin."""

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)

PREPARING_CORES = ContextVar("preparing_cores", default=1)
"""How many an evolver may use while it prepares, as the workers then wait."""


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def use_one_thread() -> None:
    """Limit the libraries that this process has loaded, and those that it will load."""
    from threadpoolctl import threadpool_limits

    settings = dict(ONE_THREAD)
    if numba := sys.modules.get("numba"):
        del settings["NUMBA_NUM_THREADS"]  # numba refuses a change of it once loaded
        numba.set_num_threads(1)
    os.environ.update(settings)
    threadpool_limits(1)
