"""Ctrl-C while libraries are loading."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import nrf
from tests.helpers import ROOT

PROGRAM = """
import os, signal, sys, time

class Dropped:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)

class Interrupting:
    def find_spec(self, name, *more):
        if name != {module!r}:
            return None
        sys.meta_path.remove(self)
        if {how!r} == "dropped":
            Dropped()
            for _ in range(6000):  # until the interrupt is raised again
                time.sleep(0.02)
            return None
        try:
            signal.raise_signal(signal.SIGINT)
        except BaseException:
            if {how!r} == "converted":
                raise ImportError("as a compiled library does") from None
            raise

sys.meta_path.insert(0, Interrupting())
from nrf.cli import main
main()
"""


@pytest.mark.parametrize(
    ("module", "how"), [("typer", "plain"), ("numpy", "converted"), ("numpy", "dropped")]
)
def test_an_early_interrupt_gives_one_line(module, how):
    program = PROGRAM.format(module=module, how=how)
    words = [sys.executable, "-c", program, "plan", nrf.init("oscillator")]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    assert done.returncode == 1 and done.stderr.startswith("error: interrupted")
    assert done.stderr.count("\n") == 1


@pytest.mark.slow
def test_a_worker_that_is_still_starting_takes_no_notice():
    Path("sitecustomize.py").write_text(
        "import signal, sys\n"
        "if any('popen_loky' in word for word in sys.orig_argv):\n"
        "    open('interrupted', 'w').close()\n"
        "    signal.raise_signal(signal.SIGINT)\n"
    )
    code = (
        "import nrf, signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "nrf.response(lambda f, t: f(t), 0.5, decay_rate=1, pulse={'f0': 1}, workers=2)"
    )
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(Path.cwd()), str(ROOT)])}
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, check=False)
    assert (done.returncode, done.stderr) == (0, b"") and Path("interrupted").exists()
