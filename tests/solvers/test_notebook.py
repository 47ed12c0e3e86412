"""Objects that are used again in one process, while the values behind them change."""

import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import nrf

CELL = """
import functools, threading
import numpy as np

GAIN, calls, seen = 2.0, 0, []

def gain():
    global calls
    calls += 1
    seen.append(calls)
    return GAIN

def evolve(field, times):
    return gain() * field(times)

def rhs(y, f):
    return gain() * f - y
"""


def notebook(more=""):
    """Return the globals of code that, as in a notebook, has no file."""
    exec(CELL + more, space := {"__name__": "cell"})
    return space


def system(space, kind):
    if kind == "ode":
        return {"model": nrf.models.Ode(rhs=space["rhs"], state=[0.0])}
    solver = nrf.solvers.Python(evolve=space["evolve"])
    return {"model": nrf.models.Custom(decay_rate=1.0), "solver": solver}


def response(system, out="run", **options):
    return nrf.response(**system, omega1=0.0, out=out, **options)


def gain(*arguments, **options):
    """Return χ¹(0), which for both functions is the gain."""
    return round(response(*arguments, **options).chi.real.item(), 2)


@pytest.mark.medium
@pytest.mark.parametrize("kind", ["python", "ode"])
def test_an_object_that_is_used_again_follows_a_global(kind):
    same = system(space := notebook(), kind)
    first = response(same)
    space["GAIN"] = 3.0
    for refused in (lambda: response(same), first.check):
        with pytest.raises(nrf.SpecError, match="a value that they use has changed"):
            refused()
    assert gain(same, "other") == gain(system(space, kind), "other") == 3
    assert gain(same, overwrite=True) == 3


@pytest.mark.medium
@pytest.mark.parametrize("kind", ["python", "ode"])
def test_its_own_counters_are_no_edit(kind):
    same = system(space := notebook(), kind)
    assert response(same).check().passed and space["calls"]
    assert gain(same) == gain(system(space, kind)) == 2


@pytest.mark.medium
def test_a_function_that_cannot_be_pickled_can_be_checked_and_still_follows_a_global():
    space = notebook("lock = threading.Lock()\ndef gain():\n    with lock:\n        return GAIN")
    same = system(space, "python")
    assert response(same).check().passed
    space["GAIN"] = 3.0
    with pytest.raises(nrf.SpecError, match="has changed"):
        response(same)


@pytest.mark.medium
@pytest.mark.parametrize("kind", ["python", "ode"])
def test_a_cached_reader_is_warned_of_and_its_folder_is_not_served(kind):
    space = notebook("gain = functools.cache(lambda: np.loadtxt('gain.txt'))")
    Path("gain.txt").write_text("2.0")
    same = system(space, kind)
    assert gain(same) == 2
    Path("gain.txt").write_text("3.00")
    assert any("has not read it again" in each for each in response(same, "other").warnings)
    with pytest.raises(nrf.SpecError, match=r"gain\.txt"):
        response(same, "other")
    space["gain"].cache_clear()
    result = response(same, "other", overwrite=True)
    assert result.chi.real.round(2) == 3 and not result.warnings


@pytest.mark.medium
@pytest.mark.parametrize(
    "code",
    [
        "def set_gain(value):\n    global GAIN\n    GAIN = value\ngain = lambda: GAIN",
        "KEYS = {}\nset_gain = lambda value: KEYS.update(gain=value)\ngain = lambda: KEYS['gain']",
    ],
)
def test_a_value_that_a_module_lets_one_set_is_no_counter(code, monkeypatch):
    Path("settable.py").write_text(CELL + code)
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "settable", raising=False)
    space = vars(import_module("settable"))
    space["set_gain"](2.0)
    assert gain(system(space, "python")) == 2
    space["set_gain"](3.0)
    with pytest.raises(nrf.SpecError, match="has changed"):
        gain(system(space, "python"))


@pytest.mark.medium
def test_a_file_that_is_opened_for_writing_and_only_read_is_watched():
    same = system(notebook("gain = lambda: np.load('gain.npy', mmap_mode='r+')[0]"), "python")
    np.save("gain.npy", [2.0])
    assert gain(same) == 2
    np.save("gain.npy", [3.0])
    with pytest.raises(nrf.SpecError, match=r"gain\.npy"):
        gain(same)
