"""What a process of nrf runs on: its cores, memory and threads, and the signals that end it."""

import os
import signal
import sys
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path

KERNEL_THREADS = "nrf-kernel"
"""How the names of the threads that evolve batches begin."""

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
"""The environment of a worker, so that workers do not fight over the cores."""

PREPARING_CORES = ContextVar("preparing_cores", default=1)
"""How many cores an evolver may use while it prepares, as the workers then wait."""

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_bytes() -> float:
    """Return the memory of this machine, or of the container on it."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=16e9)


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def use_one_thread() -> None:
    """Give one thread to each library that this process has loaded, or will load."""
    from threadpoolctl import threadpool_limits

    settings = dict(ONE_THREAD)
    numba = sys.modules.get("numba")
    if numba:
        del settings["NUMBA_NUM_THREADS"]  # numba refuses a change of it once loaded
        numba.set_num_threads(1)
    os.environ.update(settings)
    threadpool_limits(1)


def ending_signals() -> list[signal.Signals]:
    """Return the signals on which nrf saves and stops. Under `nohup`, SIGHUP is not among them."""
    numbers = [signal.SIGINT, signal.SIGTERM, signal.SIGQUIT]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    return numbers
