"""Whole processes, timed, and the plain C loop that they are set against."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

from nrf.core.process import usable_cores

EVOLUTIONS, STEPS, K_POINTS = 251 * 8, 16_400, 800


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    """The peak memory of the largest process."""


# A process starts out with the peak memory of its parent, so a small one must start it.
_LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


def nrf_process(*arguments):
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, "-m", "nrf", *map(str, arguments)]
    # Otherwise every import would be compiled afresh, as it is for no user.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    return Cost(*map(float, subprocess.check_output(command, env=environment).split()))


@contextmanager
def compiled_c(name):
    with TemporaryDirectory() as folder:
        program, flags = Path(folder, "program"), ["-O3", "-march=native", "-ffast-math"]
        subprocess.run(
            ["cc", *flags, Path(__file__).with_name(name), "-o", program, "-lm"], check=True
        )
        yield program


def baseline_seconds():
    """Return the unit B: the whole map's k-steps at the C loop's rate, shared among the cores."""
    with compiled_c("baseline.c") as program:
        outputs = [subprocess.check_output([program, str(16 * STEPS)]) for _ in range(5)]
    rate = median(float(output.split()[0]) for output in outputs)
    return EVOLUTIONS * STEPS * K_POINTS / (rate * usable_cores())
