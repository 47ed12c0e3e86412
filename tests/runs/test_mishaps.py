"""Kills, crashes and full disks lose nothing."""

import fcntl
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import nrf
from nrf.runs import traces
from tests.helpers import OSCILLATOR, ROOT, cli, compute, make_spec, span, wait_for

SLOWLY = {"PAUSE": "1"}


@pytest.mark.slow
@pytest.mark.parametrize(("number", "workers"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_saves_what_is_finished_and_says_how_to_go_on(bench, number, workers):
    longer = ("--set", "response.omega1.num=65")
    held = SLOWLY | {"HOLD": "100"}
    child = bench.start("nrf", "run", "s.toml", *longer, f"--workers={workers}", env=held)
    wait_for(lambda: len(bench.calls()) > 50)
    assert nrf.status("s.toml").total == 516  # status works during a run
    child.send_signal(number)
    code, said = bench.finish(child)
    assert code == 1 and "repeat the command" in said
    assert "Traceback" not in said and "Warning" not in said
    assert 0 < len(bench.calls()) - 20 * workers <= nrf.status("s.toml").done < 516
    nrf.run("s.toml", workers=1, converge=False)
    assert bench.same_as_unbroken()


@pytest.mark.medium
def test_a_signal_ends_a_running_command_too(bench):
    spec = Path("s.toml").read_text().replace('evolve = "slow.py:evolve"', """kind = "command"
command = ["sh", "-c",
  "[ -e $CALLS ] || exec touch $CALLS; echo $$ >> $CALLS; exec sleep 600"]""")  # fmt: skip
    Path("c.toml").write_text(spec)  # its first job, the short reference, runs alone and fails
    child = bench.start("nrf", "run", "c.toml", "--workers=2")
    wait_for(lambda: len(bench.calls()) == 2)
    child.terminate()
    assert bench.finish(child)[0] == 1

    def gone(pid):
        state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, check=False)
        return state.stdout.strip()[:1] in (b"", b"Z")

    wait_for(lambda: all(map(gone, bench.calls())))


def wait_for_calls(bench, child, count):
    wait_for(lambda: len(bench.calls()) >= count or child.poll() is not None)


def wait_for_a_save(child):
    def files():
        return set(Path("runs/s/traces").glob("[!.]*.h5"))

    before = files()
    wait_for(lambda: files() - before or child.poll() is not None)


def survive_kills(bench, kills, points):
    rng, saved, grid = random.Random(kills), [0], f"--set=response.omega1.num={points}"
    for number in range(kills):
        workers, begun = rng.choice([1, 2]), len(bench.calls())
        child = bench.start("nrf", "run", "s.toml", grid, f"--workers={workers}", env=SLOWLY)
        if number % 4 == 0:
            wait_for_a_save(child)
        else:
            wait_for_calls(bench, child, begun + rng.randint(1, 70 * workers))
        child.kill()
        bench.finish(child)  # the pipes close only when the workers have gone as well
        if Path("runs/s/spec.toml").exists():
            state = nrf.status("s.toml")
            assert state.done >= saved[-1] and not state.damaged
            # At most three seconds of finished evolutions, and the batches under way, are lost.
            assert len(bench.calls()) - begun - (state.done - saved[-1]) < workers * 4 / 0.03
            saved.append(state.done)
    assert 0 < saved[-1] < state.total
    assert cli("run", "s.toml", grid, "--workers=1", "--no-converge").code == 0
    assert cli("run", "s.toml", grid, "--workers=1", "--out=whole", "--no-converge").code == 0
    assert (nrf.assemble("runs/s").chi == nrf.assemble("whole").chi).all()


@pytest.mark.slow
def test_hard_kills(bench):
    survive_kills(bench, 2, 129)


@pytest.mark.slow
def test_fifty_hard_kills(bench):
    survive_kills(bench, 50, 513)


@pytest.mark.slow
def test_a_thousand_kills_in_the_study_the_run_and_assemble():
    subprocess.run([sys.executable, "-m", "tests.runs.kills", "1000"], cwd=ROOT, check=True)


@pytest.mark.medium
def test_a_killed_worker_costs_nothing(bench, monkeypatch):
    monkeypatch.setenv("DOOMED", str(Path("died").absolute()))
    assert cli("run", "s.toml", "--workers=2", "--no-converge").code == 0
    assert Path("died").exists() and bench.same_as_unbroken()


@pytest.mark.slow
def test_an_evolution_that_always_kills_its_worker_does_not_stop_the_others(bench, monkeypatch):
    monkeypatch.setenv("DOOMED", "always")
    done = cli(
        "run", "s.toml", "--workers=2", "--set=response.omega1=[0.0, 0.125]", "--no-converge"
    )
    state = nrf.status("s.toml")
    assert done.code == 1 and "ends the worker" in done.err
    assert (state.done, state.total, sum(state.failures.values())) == (10, 12, 2)


@pytest.mark.slow
def test_a_full_disk(bench):
    nrf.run("s.toml", shard=(1, 2), workers=1, converge=False)

    def small_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))

    code, said = bench.finish(bench.start("nrf", "run", "s.toml", preexec_fn=small_files))
    assert code == 1 and "cannot write" in said and "Traceback" not in said
    assert nrf.status("s.toml").done >= 32 and not list(Path("runs/s/traces").glob(".*"))
    nrf.run("s.toml", workers=1, converge=False)
    assert bench.same_as_unbroken()


def test_no_file_is_ever_locked():
    spec = make_spec(OSCILLATOR, 0.3, span(0, 1, 3))
    result = compute(spec, "run")
    held = [path.open("rb") for path in Path("run").rglob("*.h5")]
    for file in held:
        fcntl.flock(file, fcntl.LOCK_EX)  # HDF5's own lock would now fail
    assert (nrf.load("run").chi == result.chi).all() and (
        compute(spec, "run").chi == result.chi
    ).all()
    for file in held:
        file.close()


@pytest.mark.slow
def test_small_files_are_merged_while_a_reader_has_them_listed(bench, monkeypatch):
    monkeypatch.setattr(traces, "_SECONDS_UNSAVED", -1.0)
    monkeypatch.setattr(traces, "_OPEN_FILES", 1)
    monkeypatch.setattr("nrf.runs.batches._BATCH_SECONDS", 0.0)
    nrf.run("s.toml", shard=(1, 2), workers=1, converge=False)
    assert len(list(Path("runs/s/traces").iterdir())) > 30
    with traces.TraceStore(Path("runs/s/traces")) as reader:
        names = list(reader._places)
        monkeypatch.setattr(traces, "_FILES_UNMERGED", 5)
        nrf.run("s.toml", workers=1, converge=False)
        assert len(list(Path("runs/s/traces").iterdir())) == 1
        assert all(reader.read(name).values.any() for name in names)
    assert bench.same_as_unbroken()


def test_progress_outside_a_terminal_is_a_few_plain_lines(capsys, monkeypatch):
    from nrf.core import progress

    clock = iter(range(10_000))
    monkeypatch.setattr(progress, "monotonic", lambda: next(clock))
    with progress.progress("evolving", 1000) as advance:
        for _ in range(1000):
            advance(1)
    lines = capsys.readouterr().err.split("\n")
    assert 3 < len(lines) < 12 and lines[1] == "evolving: 1%, ETA 16:30"


@pytest.mark.slow
@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
def test_another_user_with_a_read_only_install_and_no_home():
    from tempfile import TemporaryDirectory

    # The interpreter may lie where others cannot enter, so give up root once it has started.
    program = (
        "import ctypes, os, sys; libc = ctypes.CDLL(None); libc.prctl(8, 1, 0, 0, 0); "  # keep caps
        "os.setgid(65534); os.setuid(65534); "
        "libc.capset((ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)(4, 4)); "  # read
        "from nrf.cli import main; main()"
    )
    with TemporaryDirectory() as install, TemporaryDirectory() as work:
        shutil.copytree(ROOT / "nrf", Path(install, "nrf"), ignore=lambda *_: ["__pycache__"])
        Path(install).chmod(0o555)
        Path(work).chmod(0o777)
        env = {"PYTHONPATH": install, "HOME": "/nonexistent"}
        for words in ("init undamped", "run undamped.toml", "assemble --strict", "plot"):
            command = [sys.executable, "-c", program, *words.split()]
            done = subprocess.run(command, cwd=work, env=env, capture_output=True, check=False)
            assert done.returncode == 0 and b"Traceback" not in done.stderr, done.stderr
        assert Path(work, "runs/undamped/chi.h5").stat().st_uid == 65534
        assert not list(Path(install).rglob("__pycache__"))
