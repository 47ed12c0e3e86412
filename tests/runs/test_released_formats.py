"""Run folders written by earlier releases. They are never regenerated, only added to.

Their settings are coarse, to keep them small. A source or data file that a spec names lies in the
run folder, which has been moved since it was written.

An iTEBD fixture must discard next to nothing. Where truncation cuts through a multiplet, rounding
decides which states stay, and the run would resume to the same χ only on the same processor.
"""

import csv
import json
import shutil
import tomllib
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
import pytest

import nrf
from nrf.computations.earlier_runs import require_extendable
from nrf.core.registry import Kind
from nrf.runs.folder import RunFolder
from tests.helpers import OSCILLATOR, compute, error, make_spec

FIXTURES = sorted((Path(__file__).parent / "fixtures").glob("format-*"))
RUN = Path("run")


def is_extendable(fixture):
    try:
        require_extendable(RunFolder(fixture))
    except nrf.SpecError:
        return False
    return True


def admitting_release_0_1():
    """Its runs are refused. But 0.2 wrote the same traces, so its folders stand in for those."""
    return patch.object(Kind, "unchanged_since", (0, 1))


def those(holding="traces", extendable=None):
    chosen = [fixture for fixture in FIXTURES if (fixture / holding).exists()]
    if extendable is not None:
        chosen = [fixture for fixture in chosen if is_extendable(fixture) == extendable]
    return pytest.mark.parametrize("fixture", chosen, ids=lambda path: path.name)


def those_that_go_on(holding="traces"):
    with admitting_release_0_1():
        parametrised = those(holding, extendable=True)
    return lambda test: parametrised(admitting_release_0_1()(test))


@pytest.fixture(autouse=True)
def _copied(request, _in_scratch_folder):
    if "fixture" in request.fixturenames:
        shutil.copytree(request.getfixturevalue("fixture"), RUN)


def tables(fixture):
    return tomllib.loads((fixture / "spec.toml").read_text(encoding="utf-8"))


def run(fixture, spec):
    """Run one of the copy's own specs, with the `--set` that says where its files are now."""
    stored, moved = tables(fixture), {}
    if stored["solver"]["kind"] == "itebd":
        pytest.importorskip("tenpy", reason="TeNPy is not installed")
    for name in ("model", "solver"):
        if "directory" in stored[name]:
            moved[f"{name}.directory"] = "."
    if "file" in stored["model"]:
        moved["model.file"] = Path(stored["model"]["file"]).name
    return nrf.run(RUN / spec, out=RUN, overrides=moved, workers=1, converge=False)


def released(fixture):
    """Return the χ or the spectra that the release wrote, read without nrf."""
    name, dataset = (
        ("chi.h5", "chi") if (fixture / "chi.h5").exists() else ("spectra.h5", "spectrum")
    )
    with h5py.File(fixture / name) as file:
        return file[dataset][()]


def assembled(fixture):
    if (fixture / "chi.h5").exists():
        return nrf.assemble(RUN).chi
    return nrf.spectra(RUN, format=None).spectrum


def released_estimate(fixture):
    if (report := fixture / "check.json").exists():
        return json.loads(report.read_bytes())["estimated_error"]
    with h5py.File(fixture / "chi.h5") as file:
        return file.attrs.get("estimated_error")


def contents(folder):
    return {path: path.read_bytes() for path in (RUN / folder).glob("*")}


def rows_of(table):
    lines = Path(table).read_text(encoding="utf-8").splitlines()
    return list(csv.DictReader(line for line in lines if not line.startswith("#")))


def drop_every_third_trace():
    """Take rows out of the trace files, and return their ids.

    Whole files or shards would take whole differences with them. This leaves part of each, so the
    lower orders cancel only if the new traces match the stored ones.
    """
    dropped = set()
    for path in (RUN / "traces").iterdir():
        with h5py.File(path, "r+") as file:
            dropped.update(file["id"][::3])
            for name in set(file) - {"time", "failed_id", "failed_reason"}:
                kept = np.delete(file[name][()], np.s_[::3], axis=0)
                del file[name]
                file[name] = kept
            empty = not len(file["id"])
        if empty:
            path.unlink()
    return dropped


def ids_in(paths):
    ids = []
    for path in paths:
        with h5py.File(path) as file:
            ids += list(file["id"])
    return ids


def test_the_current_format_has_a_fixture():
    compute(make_spec(OSCILLATOR, 1.0), RUN)
    with h5py.File(RUN / "chi.h5") as file:
        version = file.attrs["format_version"]
    assert any(path.name.startswith(f"format-{version}-") for path in FIXTURES)


@pytest.mark.medium
@those("chi.h5")
def test_it_opens_whole(fixture):
    state, result = nrf.status(RUN), nrf.load(RUN)
    assert state.done == state.total > 0 and state.assembled
    assert not state.failures and not state.damaged
    assert np.array_equal(result.chi, released(fixture))
    assert list(result.components) == tables(fixture)["response"]["components"]
    assert result.chi.shape[1:] == tuple(map(len, result.axes.values()))
    assert result.estimated_error == released_estimate(fixture)

    # Figures are slow, so only one kind that reads chi.h5, and one that reads a sweep's traces.
    is_sweep = (fixture / "traces").exists() and tables(fixture)["response"]["protocol"] == "sweep"
    kinds = ["cuts", "traces"] if is_sweep else ["cuts"]
    figures = nrf.plot(RUN, kinds=kinds)
    assert len(figures) >= len(kinds) and all(figure.stat().st_size for figure in figures)
    rows = rows_of(nrf.export(RUN, csv="chi.csv"))
    exported = [complex(float(row["re"]), float(row["im"])) for row in rows]
    assert error(exported, result.chi.ravel()) < 1e-9


@pytest.mark.medium
@those("spectra.h5")
def test_its_spectra_open_whole(fixture):
    state, found = nrf.status(RUN), nrf.spectra(RUN, csv="spectra.csv")
    assert state.done == state.total > 0
    assert {path.suffix for path in found.files if path.exists()} == {".h5", ".png", ".csv"}
    rows = [row for row in rows_of("spectra.csv") if row.get("dataset", "spectrum") == "spectrum"]
    assert len(rows) == found.spectrum.size
    with h5py.File(fixture / "spectra.h5") as file:
        timed = ("waiting",) if "waiting" in file else ("signal", "tau", "t")
        for name in ("spectrum", "omega_tau", "omega_t", *timed):
            stored = file[name][()]
            atol = 1e-9 * np.nanmax(np.abs(stored))
            np.testing.assert_allclose(getattr(found, name), stored, rtol=0, atol=atol)


@pytest.mark.medium
@those("perturbative.h5")
def test_it_still_agrees_with_perturbation_theory(fixture):
    assert nrf.plot(RUN, kinds=["error"])
    assert nrf.compare_perturbative(RUN).max_error < 1e-3


@those()
def test_it_assembles_as_it_did(fixture):
    assert error(assembled(fixture), released(fixture)) < 1e-9


@those_that_go_on("check.json")
def test_its_estimate_outlasts_a_run_and_an_assembly(fixture):
    run(fixture, "spec.given.toml")
    assert nrf.assemble(RUN).estimated_error == released_estimate(fixture)
    assert nrf.load(RUN).estimated_error == released_estimate(fixture)


@those_that_go_on("check.json")
def test_it_can_be_checked_again(fixture):
    # An estimate may come from other refinements than it did, but is of the same size.
    estimate = nrf.check(RUN, lines=1, workers=1).estimated_error
    assert 0.5 < estimate / released_estimate(fixture) < 2


@pytest.mark.medium
@those_that_go_on()
@pytest.mark.parametrize("spec", ["spec.given.toml", "spec.toml"])
def test_its_own_spec_leaves_nothing_to_run(fixture, spec):
    before = contents("traces"), contents("solver")
    state = run(fixture, spec)
    assert state.done == state.total > 0
    assert (contents("traces"), contents("solver")) == before


@those_that_go_on()
def test_it_resumes(fixture):
    dropped = drop_every_third_trace()
    traces, ground_states, before = contents("traces"), contents("solver"), nrf.status(RUN)
    assert 0 < before.done < before.total or before.total == 1
    assert not before.damaged

    state = run(fixture, "spec.given.toml")
    computed = ids_in(contents("traces").keys() - traces.keys())
    assert state.done == state.total == before.total
    assert len(computed) == before.total - before.done and set(computed) <= dropped
    assert contents("traces").items() >= traces.items()
    assert contents("solver").items() >= ground_states.items()
    # The states of these two are found again, to 12 digits.
    if tables(fixture)["solver"]["kind"] not in ("exact", "hartree-fock"):
        assert contents("solver") == ground_states, "the stored ground state must be the one used"
    # Differences magnify rounding. With other BLAS kernels and no FMA, it came to 1e-9 at most.
    assert error(assembled(fixture), released(fixture)) < 1e-6


@those("spec.toml", extendable=False)
def test_one_that_cannot_go_on_is_refused_and_left_whole(fixture):
    def files():
        return {path: path.read_bytes() for path in RUN.rglob("*") if path.is_file()}

    before = files()
    with pytest.raises(nrf.SpecError, match=r"from release 0\.[12].*cannot be extended"):
        run(fixture, "spec.given.toml")
    with pytest.raises(nrf.SpecError, match="cannot be extended or checked"):
        nrf.check(RUN, workers=1)
    assert files() == before
