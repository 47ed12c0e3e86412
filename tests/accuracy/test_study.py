"""`run` settles its settings by measurement."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import nrf
from nrf.accuracy.findings import Findings
from nrf.core import limits
from nrf.runs.runner import Runner
from tests.accuracy.test_check import true_error
from tests.helpers import CHAIN, OSCILLATOR, cli, compute, make_spec, span

CRITICAL = {"kind": "oscillator", "gamma": 1.0, "a": 0.3}
HARD = make_spec(CRITICAL, span(4, 6, 12), "-omega1")  # its first guess is a few times off


def names(folder):
    found = []
    for path in Path(folder, "traces").glob("*.h5"):
        with h5py.File(path) as file:
            found += file["id"][()].tolist()
    return found


@pytest.mark.medium
def test_the_first_guess_is_refined_until_it_meets_the_tolerance():
    assert true_error(compute(HARD, "guess")) > 1e-3
    result = compute(HARD, "run", converge=None)
    assert true_error(result) / 2 < result.estimated_error < 1e-3
    assert result.warnings == result.notes == ()


@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    [{"time.start": -8.0}, {"solver.dt": 0.2}, {"pulse.f0": [-30.0, 30.0], "pulse.epsilon": 2.0}],
)
def test_a_given_key_is_kept_and_its_error_is_told(given):
    result = nrf.assemble(nrf.run(HARD, out="run", overrides=given, workers=1))
    assert given.items() <= result._spec.flat().items()
    assert 1 / 2 < result.estimated_error / true_error(result) < 2
    (warning,) = result.warnings
    assert any(f"limited by {key}" in warning for key in given)


@pytest.mark.slow
def test_the_same_spec_gives_the_same_settings_in_shards_too():
    whole = compute(HARD, "whole", converge=None)
    for number in (3, 1, 2):
        nrf.run(HARD, out="parts", shard=(number, 3), workers=2)
    parts = nrf.assemble("parts")
    assert parts._spec == whole._spec and np.array_equal(parts.chi, whole.chi)
    assert parts.estimated_error == whole.estimated_error
    assert sorted(names("parts")) == sorted(set(names("whole")))


@pytest.mark.slow
@pytest.mark.parametrize("after", [1, 7])
def test_an_interrupted_study_goes_on_and_repeats_nothing(monkeypatch, after):
    whole, complete, calls = compute(HARD, "whole", converge=None), Runner.complete, []

    def interrupted(*arguments):
        calls.append(complete(*arguments))
        if len(calls) == after:
            raise KeyboardInterrupt

    monkeypatch.setattr(Runner, "complete", interrupted)
    with pytest.raises(KeyboardInterrupt):
        nrf.run(HARD, out="run", workers=1)
    assert cli("assemble", "run").code == 1 and cli("status", "run").code == 0
    assert cli("run", "run/spec.toml", "--workers=1").code == 0
    assert np.array_equal(nrf.load("run").chi, whole.chi)
    assert sorted(names("run")) == sorted(set(names("whole")))


def test_a_first_guess_is_never_served_while_its_study_is_unfinished(monkeypatch):
    monkeypatch.setattr(Findings, "of", lambda *arguments: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        nrf.run(make_spec(CRITICAL, 5.0, "-omega1"), out="run")
    done = cli("export", "run", "--csv=chi.csv")
    assert done.code == 1 and "study" in done.err


@pytest.mark.slow
def test_the_line_of_the_peak_is_measured_though_the_sample_missed_it():
    sharp = OSCILLATOR | {"omega0": 1.0, "gamma": 0.02}
    axis = [*np.linspace(0.1, 0.3, 6), 1.0, *np.linspace(2.0, 2.5, 16)]
    result = compute(make_spec(sharp, axis, span(0.1, 0.3, 16), time__start=-60.0), "run", None)
    assert [1.0] in json.loads(Path("run/run.json").read_text())["findings"]["frequencies"]
    assert 1 / 2 < result.estimated_error / true_error(result) < 2


@pytest.mark.medium
def test_without_a_study_every_output_says_so_and_strict_passes():
    ran = cli("run", nrf.init("oscillator"), "--no-converge")
    assembled = cli("assemble", "--strict")
    result = nrf.load()
    assert (ran.code, assembled.code, result.estimated_error) == (0, 0, None)
    table = nrf.export(csv="chi.csv").read_text()
    for text in (ran.err, assembled.err, table, result.to_xarray().attrs["description"]):
        assert "not measured" in text and "`nrf check` would take about" in text
    before = len(names("runs/oscillator"))
    stated = int(result.notes[0].split("about ")[1].split()[0].replace(",", ""))
    nrf.check()
    assert 1 / 2 < (len(names("runs/oscillator")) - before) / stated < 2
    assert nrf.load().notes == ()


@pytest.mark.parametrize(
    ("model", "changes", "tolerances"),
    [
        (OSCILLATOR | {"gamma": 0.5}, {}, (1e-3, 1e-10)),
        (OSCILLATOR, {"response__eta": 0.3}, (1e-2, 1e-4, 1e-7, 1e-10)),
        (CHAIN, {"solver__gamma": 0.3}, (1e-2, 1e-4, 1e-7, 1e-10)),
    ],
)
@pytest.mark.slow
def test_a_tighter_tolerance_never_gives_a_worse_result(model, changes, tolerances):
    spec, best = make_spec(model, 0.7, "omega1", 0.4, solver__precision="float64", **changes), 1.0
    for tolerance in tolerances:
        spec["response"]["tolerance"] = tolerance
        true = true_error(result := compute(spec, str(tolerance), converge=None))
        assert true < max(tolerance, 3 * best)  # within the scatter of noise
        assert true < tolerance or result.warnings
        best = min(best, true)


def test_check_says_that_a_mesh_is_at_its_limit(monkeypatch):
    compute(make_spec(CHAIN, [0.5, 1.0], solver__gamma=0.2, solver__nk=110), "run")
    monkeypatch.setattr(limits, "K_POINTS", 120)
    done = cli("check", "run")
    assert "not tested: solver.nk" in done.out and "limit" in done.out
    assert "solver.nk" not in [share.key for share in nrf.check("run").shares]
    assert "leaves out solver.nk" in nrf.export("run", csv="chi.csv").read_text()


@pytest.mark.slow
def test_a_ring_is_the_system_of_a_run_and_check_varies_it(monkeypatch):
    ising = {"kind": "spin-chain", "coupling": [-1.0, 0, 0], "field": [0, 0, 0.9]}
    solver = {"kind": "exact", "sites": 4}
    spec = make_spec(ising, [1.5], solver=solver, response__eta=0.3, response__components="zz")
    result = compute(spec, "run", converge=None)
    assert result.estimated_error < 1e-3 and "solver.sites" in result.notes[0]
    assert nrf.check("run").advice == {"solver.sites": 6}
    monkeypatch.setattr("nrf.solvers.resources.memory_bytes", lambda: 3e4)
    assert "memory" in nrf.check("run").untested["solver.sites"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_advice_is_new_is_accepted_and_helps(seed):
    rng = np.random.default_rng(seed)
    pushes = {
        "solver.dt": rng.uniform(0.4, 0.8),
        "time.stop": rng.uniform(8, 25),
        "time.start": -rng.uniform(8, 25),
        "pulse.f0": 10 ** rng.uniform(-0.5, 0.3),
        "pulse.epsilon": 10 ** rng.uniform(-13, -11),
    }
    given = {key: pushes[key] for key in rng.choice(list(pushes), 2, replace=False).tolist()}
    spec = make_spec(OSCILLATOR, [0.6, 1.3], span(-2, 2, 17), solver__precision="float64")
    before = nrf.assemble(nrf.run(spec, out="before", overrides=given, converge=False))
    found = nrf.check("before", workers=1)
    assert not found.passed and found.advice
    for advice in (found.advice, *(share.advice for share in found.shares)):
        assert all(value != before._spec.flat().get(key) for key, value in advice.items())
    after = nrf.run("before/spec.toml", out="after", overrides=found.advice, converge=False)
    assert true_error(nrf.assemble(after)) < min(true_error(before) / 2, 1e-3)


def test_a_run_that_will_not_fit_on_the_disk_says_so_first(monkeypatch, caplog):
    usage = shutil.disk_usage(".")
    compute(HARD, "roomy")
    assert "disk" not in caplog.text
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=1000))
    compute(HARD, "run")
    assert "the disk of run has 0.001 MB free" in caplog.text


@pytest.mark.medium
def test_damaged_remarks_are_told_and_made_again():
    whole = compute(HARD, "run", converge=None)
    path = Path("run/run.json")
    path.write_text(path.read_text().replace('"estimated_error": ', '"estimated_error": 1'))
    assert nrf.load("run").estimated_error is None and "damaged" in nrf.load("run").warnings[0]
    assert compute(HARD, "run", converge=None).estimated_error == whole.estimated_error
