"""A key that a class gains later outdates nothing that is stored, while it keeps its default."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import nrf
from nrf.core.identity import identity
from nrf.core.section import Section
from nrf.models.base import MODELS
from nrf.protocols.base import PROTOCOLS
from nrf.runs.folder import RunFolder
from nrf.solvers.base import SOLVERS
from tests.helpers import CHAIN, make_spec, own_kinds

FIXTURES = Path(__file__).parent / "fixtures"
RELEASED_WITH_STAMPS = [
    path.parent for path in sorted(FIXTURES.glob("*/run.json")) if (path.parent / "chi.h5").exists()
]
RUN = Path("run")
RING = make_spec(
    {"kind": "spin-chain", "coupling": [0.2, 0.1, 0.0], "field": [0.1, 0.0, 0.9]},
    [0.4, 0.7],
    solver={"kind": "exact", "sites": 4},
    response__eta=0.5,
)


@pytest.fixture
def gain_keys(monkeypatch):
    """Return a function after which each model, solver and protocol of nrf has one more key."""

    def gain():
        for registry in (MODELS, SOLVERS, PROTOCOLS):
            for cls in own_kinds(registry):
                key = f"new_in_{cls.heading}"
                body = {"__module__": cls.__module__, "__annotations__": {key: float}, key: 0.5}
                later = type(cls)(cls.__name__, (cls,), body)
                later.kind = cls.kind
                monkeypatch.setitem(registry._classes, cls.kind, later)

    return gain


def stored_files():
    """Return each file with its inode, which changes when the file is written again."""
    files = (path for path in RUN.rglob("*") if path.is_file() and path.name != "run.log")
    return {path: (path.stat().st_ino, path.read_bytes()) for path in files}


def assert_same(result, earlier):
    assert np.allclose(result.chi, earlier.chi, rtol=1e-9, atol=0)
    assert result.estimated_error == earlier.estimated_error
    assert (result.warnings, result.notes) == (earlier.warnings, earlier.notes)


@pytest.mark.parametrize(
    ("command", "spec"),
    [(nrf.run, RING), (nrf.formula, make_spec(CHAIN, [0.4, 0.7], solver__gamma=0.5))],
    ids=["evolutions", "sums"],
)
def test_a_finished_run_stays_finished(command, spec, gain_keys):
    command(spec, out=RUN, workers=1)
    earlier, files = nrf.load(RUN), stored_files()
    assert earlier.estimated_error
    gain_keys()
    assert RunFolder(RUN).stored().resolved.flat()["model.new_in_model"] == 0.5
    assert_same(nrf.load(RUN), earlier)
    assert stored_files() == files
    command(spec, out=RUN, workers=1)
    assert_same(nrf.assemble(RUN), earlier)
    assert stored_files().keys() == files.keys()
    with pytest.raises(nrf.SpecError, match=r"differs in solver.new_in_solver = 0\.6"):
        command(spec, out=RUN, overrides={"solver.new_in_solver": 0.6}, workers=1)


@pytest.mark.parametrize("name", ["itebd-spins", "reduced", None])
def test_new_evolutions_start_from_the_stored_state(name, gain_keys):
    if name:
        pytest.importorskip("tenpy", reason="TeNPy is not installed")
        shutil.copytree(FIXTURES / f"format-1-{name}", RUN)
    else:
        nrf.run(RING, out=RUN, workers=1, converge=False)
    states = set((RUN / "solver").iterdir())
    gain_keys()
    spec = RunFolder(RUN).spec()
    spec.solver.build(spec.model, spec.dt).prepare(RUN)
    assert states and set((RUN / "solver").iterdir()) == states


@pytest.mark.parametrize("fixture", RELEASED_WITH_STAMPS, ids=lambda path: path.name)
def test_a_released_result_is_served_as_it_is(fixture, gain_keys):
    shutil.copytree(fixture, RUN)
    files = stored_files()
    gain_keys()
    loaded = nrf.load(RUN)
    assert stored_files() == files
    assembled = nrf.assemble(RUN)  # which takes the error from run.json
    assert assembled.estimated_error == loaded.estimated_error
    assert not any("run.json" in warning for warning in assembled.warnings)


def test_a_released_run_keeps_its_error_when_its_spec_is_written_again(gain_keys):
    shutil.copytree(FIXTURES / "format-1-study", RUN)
    earlier = nrf.load(RUN)
    remarks = (RUN / "run.json").read_bytes()
    gain_keys()
    nrf.run(RUN / "spec.given.toml", out=RUN, overrides={"solver.noise": 1e-20}, workers=1)
    assert "new_in_solver" in (RUN / "spec.toml").read_text()
    assert (RUN / "run.json").read_bytes() == remarks
    assert nrf.assemble(RUN).estimated_error == earlier.estimated_error


class Term(Section):
    strength: float


class LaterTerm(Term):
    conjugate: bool = False


class Terms(Section):
    terms: tuple[Term, ...]


class LaterTerms(Section):
    terms: tuple[LaterTerm, ...]


def test_the_tables_in_a_list_may_gain_keys_too():
    earlier = identity(Terms(terms=[{"strength": 1}]))
    assert identity(LaterTerms(terms=[{"strength": 1.0}])) == earlier
    assert identity(LaterTerms(terms=[{"strength": 1.0, "conjugate": True}])) != earlier
