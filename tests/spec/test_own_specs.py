"""nrf accepts every spec that it wrote itself, and resolves it to the same settings."""

import shutil
from pathlib import Path

import pytest

import nrf
from nrf.spec.reader import read_tables
from tests.accuracy.unusual_cases import case
from tests.crystals import OBLIQUE, write_wannier
from tests.helpers import OSCILLATOR, ROOT, make_spec
from tests.test_released_interface import SPECS

EXAMPLES = sorted(path.stem for path in (ROOT / "nrf" / "examples").glob("*.toml"))
OWN_FILES = ("spec.toml", "spec.given.toml")


def assert_plan_repeats(spec):
    resolved = nrf.plan(spec).spec
    assert nrf.plan(resolved).spec == resolved


def assert_run_repeats(spec):
    """Run a spec, and then each of its run's own files: in place, and as a copy in a new folder."""
    run = Path(nrf.run(spec, out="run", workers=1))
    settings = read_tables(run / "spec.toml")
    traces = set((run / "traces").iterdir())
    for name in OWN_FILES:
        copy = shutil.copy(run / name, f"copy-of-{name}")
        for source, out in ((run / name, run), (copy, run), (copy, f"run-of-{name}")):
            repeated = Path(nrf.run(source, out=out, workers=1))
            assert read_tables(repeated / "spec.toml") == settings, (source, out)
    assert set((run / "traces").iterdir()) == traces


@pytest.mark.parametrize("name", SPECS)
def test_the_plan_of_each_key_repeats(name, tmp_path):
    write_wannier(tmp_path, OBLIQUE)
    Path("own.py").write_text("def evolve(field, times, mass):\n    return field(times)[0]\n")
    assert_plan_repeats(SPECS[name])


@pytest.mark.medium
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_plan_of_an_example_repeats(name):
    assert_plan_repeats(nrf.init(name))


@pytest.mark.parametrize("seed", range(20))
def test_the_plan_of_an_unusual_spec_repeats(seed, tmp_path):
    assert_plan_repeats(case(seed).spec_in(tmp_path))


@pytest.mark.medium
@pytest.mark.parametrize("seed", (30, 31, 35, 37, 39, 41))
def test_the_run_of_an_unusual_spec_repeats(seed, tmp_path):
    assert_run_repeats(case(seed).spec_in(tmp_path))


def test_a_run_repeats_whose_own_files_are_larger_than_a_users_may_be(monkeypatch):
    """nrf writes a list with a line for each item, and a model from Python had no file at all."""
    monkeypatch.setattr("nrf.core.limits.SPEC_BYTES", 100)
    assert_run_repeats(make_spec(OSCILLATOR, [0.3, 0.5, 0.7]))
    Path("large.toml").write_text("#" * 101)
    with pytest.raises(nrf.SpecError, match="too large for a spec"):
        nrf.plan("large.toml")
