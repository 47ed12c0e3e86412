"""However nrf is ended, the outside program ends with it."""

import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import tomli_w

from nrf.errors import INTERRUPTED
from tests.helpers import make_spec, wait_for
from tests.solvers.test_outside import alive

pytestmark = [
    pytest.mark.medium,
    pytest.mark.skipif(not Path("/proc/self").exists(), reason="needs /proc"),
]

COMMAND = [sys.executable, "-m", "nrf", "run", "slow.toml", "--workers=1", "--no-converge"]
SCRIPT = [sys.executable, "-c", "import nrf; nrf.run('slow.toml', workers=1, converge=False)"]
PROGRAM = """
(while [ ! -e {spec_dir}/go ] && [ $((n += 1)) -lt 2000 ]; do sleep 0.1; done) &
echo $! > {spec_dir}/pid; wait; cp field.dat trace.dat
"""


def is_guarded(process, group):
    """Whether nrf has started the shell that ends a process group once nrf is gone."""
    words = ["ps", "-ww", "-o", "args=", "--ppid", str(process.pid)]
    return f" -{group}" in subprocess.run(words, capture_output=True, text=True, check=False).stdout


def started(words, stderr=subprocess.PIPE, hangup=signal.SIG_DFL):
    """Return nrf's process, and the number of a child of its program, once that is running."""
    solver = {"kind": "command", "command": ["sh", "-c", PROGRAM], "unwatched": ["go", "pid"]}
    spec = make_spec({"kind": "custom", "decay_rate": 1.0}, 0.5, solver=solver, pulse__f0=0.1)
    Path("slow.toml").write_text(tomli_w.dumps(spec))
    before = signal.signal(signal.SIGHUP, hangup)
    process = subprocess.Popen(words, stderr=stderr, text=True)
    signal.signal(signal.SIGHUP, before)
    wait_for(lambda: Path("pid").exists() and Path("pid").read_text())
    child = int(Path("pid").read_text())
    wait_for(lambda: is_guarded(process, os.getpgid(child)))
    return process, child


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGQUIT])
def test_a_signal_to_end_interrupts_the_command_and_its_program(number):
    process, child = started(COMMAND)
    process.send_signal(number)
    assert INTERRUPTED in process.communicate(timeout=60)[1]
    assert process.returncode == 1
    wait_for(lambda: not alive(child))


def test_a_terminal_that_is_gone_does_not_hinder_the_end():
    terminal, stream = pty.openpty()
    process, child = started(COMMAND, stderr=stream)
    os.close(stream)
    os.close(terminal)
    process.send_signal(signal.SIGHUP)
    assert process.wait(timeout=60) > 0
    wait_for(lambda: not alive(child))


@pytest.mark.parametrize(("words", "number"), [(COMMAND, signal.SIGKILL), (SCRIPT, signal.SIGHUP)])
def test_a_program_does_not_outlive_a_process_that_handles_no_signal(words, number):
    process, child = started(words)
    process.send_signal(number)
    process.communicate(timeout=60)
    assert process.returncode == -number
    wait_for(lambda: not alive(child))


def test_an_ignored_hangup_stays_ignored():
    process, _ = started(COMMAND, hangup=signal.SIG_IGN)
    process.send_signal(signal.SIGHUP)
    Path("go").touch()
    process.communicate(timeout=60)
    assert process.returncode == 0
