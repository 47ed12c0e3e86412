"""A user's function that a test can steer, and real `nrf` processes to run it.

The function reads these variables of the environment:

    CALLS   a file, to which each call adds the number of its process
    PAUSE   if set, each call takes at least the model's `pause`
    HOLD    the number of calls after which each call waits, until CROWD processes have called;
            with no CROWD, until it is ended
    DOOMED  a file that is written as one evolution kills its process, once; or "always"
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import nrf

SOURCE = """
import os, signal, time

def is_held():
    with open(os.environ["CALLS"]) as file:
        calls = file.read().split()
    crowd = float(os.environ.get("CROWD", "inf"))
    return len(calls) > int(os.environ["HOLD"]) and len(set(calls)) < crowd

def evolve(field, times, pause):
    if os.environ.get("PAUSE"):
        time.sleep(pause)
    with open(os.environ.get("CALLS", os.devnull), "a") as calls:
        print(os.getpid(), file=calls)
    while "HOLD" in os.environ and is_held():
        time.sleep(0.02)
    f = field(times)
    doomed = os.environ.get("DOOMED")
    if doomed and field(0.0) > 0 and field(50.0) > 0.999 * abs(f[times > 5]).max() > 0:
        if doomed == "always" or not os.path.exists(doomed):
            open(doomed, "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
    return f + 0.5 * f**2 * (1 + 0.01 * times)
"""

SPEC = """
[model]
kind = "custom"
decay_rate = 1.0
parameters = { pause = 0.03 }
[solver]
evolve = "slow.py:evolve"
[response]
order = 2
omega1 = { start = 0.0, stop = 1.0, num = 9 }
omega2 = [0.2, 0.7]
[pulse]
f0 = 0.01
"""


class Bench:
    """`s.toml`, the χ of an unbroken run of it, and ways to run it otherwise."""

    total = 68

    def __init__(self):
        Path("slow.py").write_text(SOURCE)
        Path("s.toml").write_text(SPEC)
        self.chi = nrf.assemble(nrf.run("s.toml", out="unbroken", workers=1, converge=False)).chi
        self.children = []
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.env = os.environ | {"PATH": path, "CALLS": str(Path("calls").absolute())}

    def start(self, *words, env=None, study=False, **options):
        if "nrf" in words and "run" in words and not study:
            words += ("--no-converge",)
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        self.children.append(subprocess.Popen(words, env=self.env | (env or {}), **options))
        return self.children[-1]

    def finish(self, child):
        out, err = child.communicate(timeout=200)
        return child.returncode, out + err

    def calls(self):
        return Path("calls").read_text().split() if Path("calls").exists() else []

    def same_as_unbroken(self, run="runs/s"):
        return (nrf.assemble(run).chi == self.chi).all()


@pytest.fixture
def bench():
    bench = Bench()
    yield bench
    for child in bench.children:
        child.kill()
        child.communicate()
