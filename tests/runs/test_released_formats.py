"""Run folders written by earlier releases. They are never regenerated, only added to."""

import shutil
from pathlib import Path

import pytest

import nrf
from nrf.runs.hdf5 import FORMAT_VERSION
from tests.helpers import error

FIXTURES = sorted((Path(__file__).parent / "fixtures").glob("format-*"))


def test_the_current_format_has_a_fixture():
    assert any(path.name.startswith(f"format-{FORMAT_VERSION}-") for path in FIXTURES)


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_it_opens_whole(fixture):
    shutil.copytree(fixture, "run")
    stored, files = nrf.load("run"), sorted(Path("run/traces").iterdir())
    state = nrf.run("run")
    assert state.done == state.total and sorted(Path("run/traces").iterdir()) == files
    assert nrf.plot("run", kinds=["error"]) and nrf.export("run", csv="chi.csv").exists()
    assert error(nrf.assemble("run").chi, stored.chi) < 1e-9
    assert nrf.compare_perturbative("run").max_error < 1e-3
