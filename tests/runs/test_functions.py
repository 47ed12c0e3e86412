"""A function that is handed over as an object is hashed as it is loaded."""

import sys
from functools import partial
from importlib import import_module, invalidate_caches
from pathlib import Path

import pytest

import nrf
from nrf.core import fingerprint

SOURCE = """
import numpy as np
import my_helper

K, TABLE, CACHE, calls = 1.0, {"gain": np.ones(1)}, None, 0
SEEN = []

def evolve(field, times):
    global calls
    calls += 1
    SEEN.append(1)
    return (K * 1) * TABLE["gain"] * my_helper.gain() * field(times)

class System:
    def __call__(self, field, times):
        return evolve(field, times)
"""
EDITS = [("(K * 1)", "(K * 22)"), ("= 1.0,", "= 22.0,"), ("ones(1)", "ones(1) * 22")]
FORMS = [lambda mine: mine.evolve, lambda mine: partial(mine.evolve), lambda mine: mine.System()]


@pytest.fixture
def imported(monkeypatch):
    """Returns the module as a new process would find it."""

    def forget():
        for name in ("my_system", "my_helper"):
            sys.modules.pop(name, None)
        invalidate_caches()

    Path("my_system.py").write_text(SOURCE)
    Path("my_helper.py").write_text("def gain():\n    return 1\n")
    monkeypatch.syspath_prepend(Path.cwd())
    yield lambda: forget() or import_module("my_system")
    forget()


def chi(evolve):
    return nrf.response(evolve, 0.5, decay_rate=1.0, pulse={"f0": 0.1}, out="run").chi.item()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("edit", [*EDITS, ("return 1\n", "return 22\n")])
def test_traces_of_the_code_before_an_edit_are_not_served_after_it(imported, form, edit):
    old = form(imported())
    for path in Path().glob("my_*.py"):
        path.write_text(path.read_text().replace(*edit))
    assert chi(old) == pytest.approx(1)
    with pytest.raises(nrf.SpecError, match="edited"):
        chi(form(imported()))


def test_counters_are_no_edit_but_a_changed_value_is(imported):
    mine = imported()
    assert chi(mine.evolve) == chi(mine.evolve) == chi(imported().evolve)
    mine = imported()
    mine.K = 2.0
    with pytest.raises(nrf.SpecError, match="edited"):
        chi(mine.evolve)


def test_a_run_that_the_release_hashed_resumes(imported, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(fingerprint, "extended", lambda released, more: released)
        first = chi(imported().evolve)
    for path in Path("run/traces").iterdir():
        path.unlink()
    monkeypatch.setattr("nrf.core.kept.HANDED_OVER", {})
    assert chi(imported().evolve) == first
