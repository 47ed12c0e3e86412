"""Workers compute what the caller would, and a function runs in one thread at a time."""

import logging
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import nrf

pytestmark = pytest.mark.medium

FUNCTION = """
import os, threading
from pathlib import Path

GAIN = 2.0

def evolve(field, times):
    Path(f"process-{os.getpid()}").touch()
    f = field(times)
    return f + gain() * f**2 / 2
"""
AMPLITUDES = {"f0": 0.1, "epsilon": 0.5}


def gain(evolve, **options):
    """Return χ̄²(0, 0), which is the gain."""
    result = nrf.response(evolve, 0.0, 0.0, decay_rate=1.0, converge=False, **options)
    return round(result.chi.real.item(), 2)


def processes():
    return {int(path.name.partition("-")[2]) for path in Path().glob("process-*")}


def spec(evolve):
    return {
        "model": nrf.models.Custom(decay_rate=1.0),
        "solver": nrf.solvers.Python(evolve=evolve),
        "response": {"order": 2, "omega1": [0.0, 0.3, 0.6], "omega2": 0.0},
        "pulse": AMPLITUDES,
    }


@pytest.mark.parametrize("where", ["its own module", "another module"])
def test_workers_have_a_global_that_was_set_in_memory(module_of, where, caplog):
    caplog.set_level(logging.INFO, "nrf")
    other = module_of("GAIN = 2.0", "my_values")
    reads = "GAIN" if where == "its own module" else "my_values.GAIN"
    mine = module_of(f"{FUNCTION}import my_values\ngain = lambda: {reads}")
    mine.GAIN = other.GAIN = 3.0
    assert gain(mine.evolve, workers=2) == 3
    assert processes() - {os.getpid()} and "runs on one core" not in caplog.text


UNSENDABLE = {
    "beside a lock": "lock = threading.Lock()\ndef gain():\n    with lock:\n        return GAIN",
    "imported in the call": "def gain():\n    import my_system\n    return my_system.GAIN",
    "missing in the file": "def gain():\n    import my_system\n    return my_system.LATE",
}


@pytest.mark.parametrize("how", UNSENDABLE)
def test_a_value_that_cannot_be_sent_keeps_the_work_in_this_process(module_of, how, caplog):
    caplog.set_level(logging.INFO, "nrf")
    mine = module_of(FUNCTION + UNSENDABLE[how])
    mine.GAIN = mine.LATE = 3.0
    assert gain(mine.evolve, workers=2) == 3
    assert "runs on one core" in caplog.text


def test_a_function_that_cannot_be_pickled_still_gives_its_chi():
    exec(FUNCTION + UNSENDABLE["beside a lock"], space := {"__name__": "cell"})
    assert gain(space["evolve"], workers=2, pulse=AMPLITUDES) == 2


def test_a_value_that_only_the_caller_has_changed_is_a_change(module_of):
    mine = module_of(FUNCTION + UNSENDABLE["beside a lock"])
    assert gain(mine.evolve, workers=2, pulse=AMPLITUDES, out="run") == 2
    mine.GAIN = 3.0
    with pytest.raises(nrf.SpecError, match="has changed"):
        gain(mine.evolve, workers=2, pulse=AMPLITUDES, out="run")


def test_a_function_that_runs_only_in_workers_is_tested_there():
    caller = os.getpid()

    def evolve(field, times):
        assert os.getpid() != caller
        return field(times) ** 2

    for _ in range(2):
        assert gain(evolve, workers=2, pulse=AMPLITUDES, out="run") == 2


@pytest.mark.slow
def test_a_function_that_ends_its_process_is_not_tried_in_the_caller():
    with pytest.raises(nrf.RunError, match="a crash"):
        nrf.response(lambda field, times: os._exit(1), 0.5, decay_rate=1.0, workers=2)


SHARING = """
import time
import numpy as np

state = {}

def evolve(field, times):
    state["f"] = field(times)
    time.sleep(0.005)  # which lets another thread in, if anything does
    return state["f"] ** 2
"""


def test_two_threads_of_the_caller_take_turns_in_a_function(module_of):
    mine = module_of(SHARING)
    with ThreadPoolExecutor(3) as pool:
        assert [*pool.map(lambda f: gain(f, pulse=AMPLITUDES), [mine.evolve] * 3)] == [2, 2, 2]


@pytest.fixture
def threaded_cluster(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.syspath_prepend(Path.cwd())
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=4, **options) as cluster:
        yield cluster.scheduler_address


def test_so_do_the_threads_of_a_dask_worker_which_is_refused_if_it_differs(
    module_of, threaded_cluster
):
    run = nrf.run(spec(module_of(SHARING).evolve), out="run", dask=threaded_cluster, converge=False)
    assert nrf.load(run).chi.real.round(2).ravel().tolist() == [2, 2, 2]
    other = module_of(FUNCTION + UNSENDABLE["beside a lock"], "my_other")
    other.GAIN = 3.0
    with pytest.raises(nrf.RunError, match="workers do not compute what this process does"):
        nrf.run(spec(other.evolve), out="other", dask=threaded_cluster, converge=False)
    assert not list(Path("other/traces").iterdir())
