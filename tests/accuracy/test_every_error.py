"""Every result states an error, however dear its run; and `plan` counts what that takes."""

import json
import logging
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import nrf
from nrf.accuracy import study
from nrf.core import limits
from nrf.solvers.bloch.expansion import HIGHEST_EXPANSION
from tests.accuracy.test_check import true_error
from tests.accuracy.test_own_faults import curved
from tests.accuracy.test_study import HARD, names
from tests.helpers import CHAIN, OSCILLATOR, cli, compute, error, make_spec, span

LINES = make_spec(CHAIN, span(0.2, 2.0, 7), span(-2, 2, 21), solver__gamma=0.2)


@pytest.fixture
def all_is_dear(monkeypatch):
    monkeypatch.setattr(study, "CHEAP_SECONDS", 1e-6)


def findings(folder):
    return json.loads(Path(folder, "run.json").read_text())["findings"]


def meshes_tried(folder):
    (mesh,) = (each for each in findings(folder)["settings"] if each["key"] == "solver.nk")
    return [each["solver.nk"] for each in mesh["trial"]["variations"] if each]


@pytest.mark.parametrize("nk", [6, 9, 14])
def test_a_dear_run_that_misses_its_tolerance_fails_strict(all_is_dear, nk):
    result = compute(LINES | {"solver": {"gamma": 0.2, "nk": nk}}, "run", converge=None)
    true = true_error(result)
    assert true > 1e-3 and true / 2 < result.estimated_error < 20 * true
    assert "solver.nk" in result.warnings[0] and cli("assemble", "run", "--strict").code == 1


def test_a_dear_run_is_measured_on_one_line_against_coarser_meshes(all_is_dear):
    result = compute(LINES | {"solver": {"gamma": 0.2, "nk": 300}}, "run", converge=None)
    assert true_error(result) / 2 < result.estimated_error < 1e-3 and not result.warnings
    assert max(meshes_tried("run")) < 300 and len(findings("run")["lines"]) <= 2


def test_a_coarser_mesh_gives_no_false_warning(all_is_dear):
    """Its bound alone would miss the tolerance, so a finer one is tried."""
    result = compute(LINES | {"solver": {"gamma": 0.2, "nk": 20}}, "run", converge=None)
    assert true_error(result) < result.estimated_error * 2 and not result.warnings
    assert min(meshes_tried("run")) > 20


@pytest.mark.medium
def test_a_dear_run_is_refined_where_its_first_guess_misses(all_is_dear):
    result = compute(HARD, "run", converge=None)
    assert true_error(result) / 2 < result.estimated_error < 1e-3


def test_a_line_far_below_the_peak_does_not_stand_for_the_whole(all_is_dear):
    sharp = OSCILLATOR | {"omega0": 1.0, "gamma": 0.05}
    axis = [1.0, *np.linspace(2.0, 2.5, 6)]
    result = compute(make_spec(sharp, axis, "omega1", time__start=-30.0), "run", None)
    assert [1.0] in findings("run")["frequencies"]
    assert 1 / 2 < result.estimated_error / true_error(result) < 2


def relax(folder):
    """Be the program dx/dt = f + f² − x, exact for a field that is linear between its rows."""
    for table in Path(folder, "jobs").glob("*/field.dat"):
        t, field = np.loadtxt(table).T
        h, drive, x = t[1] - t[0], field + field**2, np.zeros(len(t))
        mean = -np.expm1(-h) / h
        for n in range(len(t) - 1):
            x[n + 1] = (
                np.exp(-h) * x[n] + (mean - np.exp(-h)) * drive[n] + (1 - mean) * drive[n + 1]
            )
        np.savetxt(table.with_name("trace.dat"), np.c_[t, x])


def files_spec(*axes, **keys):
    pulse = {"f0": 0.01, "epsilon": 1.0} if len(axes) > 1 else {"f0": 0.01}
    model = {"kind": "custom", "decay_rate": 1.0}
    return make_spec(model, *axes, solver={"kind": "files"}, pulse=pulse, **keys)


@pytest.mark.parametrize("keys", [{}, {"time__stop": 3.0}])
def test_files_writes_the_jobs_of_its_study_with_the_others(keys):
    omega = np.array([0.2, 0.5, 0.9])
    spec = files_spec(omega, "omega1", **keys)
    with pytest.raises(nrf.RunError, match=r"job\(s\) are waiting"):
        nrf.run(spec, out="run")
    jobs = set(Path("run/jobs").iterdir())
    planned = nrf.plan(spec)
    assert planned.evolutions < len(jobs) <= planned.evolutions + planned.study_evolutions
    relax("run")
    result = compute(spec, "run", converge=None)
    assert set(Path("run/jobs").iterdir()) == jobs
    true = error(result.chi[0], 2 / (1 - 2j * omega))
    assert true / 2 < result.estimated_error < max(3 * true, 1e-3)
    assert bool(result.warnings) == bool(keys) == (true > 1e-3)


def test_files_can_do_without_those_jobs():
    with pytest.raises(nrf.RunError, match=r"2 job\(s\) are waiting"):
        nrf.run(files_spec(0.5), out="run", converge=False)
    relax("run")
    assert compute(files_spec(0.5), "run").estimated_error is None


def test_files_refines_in_rounds_if_it_is_asked_to():
    for _ in range(5):
        try:
            result = compute(files_spec(0.5), "run", converge=True)
            break
        except nrf.RunError as waiting:
            assert "the study needs" in str(waiting)
        relax("run")
    assert abs(result.chi.item() - 1 / (1 - 0.5j)) < 1e-3 and result.estimated_error < 1e-3


def test_replaced_outputs_are_measured_again():
    with pytest.raises(nrf.RunError):
        nrf.run(files_spec(0.5), out="run")
    relax("run")
    assert compute(files_spec(0.5), "run", converge=None).estimated_error < 1e-3
    for number, trace in enumerate(sorted(Path("run/jobs").glob("*/trace.dat"))):
        np.savetxt(trace, np.loadtxt(trace) * [1, 1 + 0.01 * number])
    assert compute(files_spec(0.5), "run", converge=None).estimated_error > 3e-3


def test_the_spectra_of_a_second_order_run_state_their_error():
    spec = make_spec(OSCILLATOR, span(-2, 2, 9), span(-2, 2, 9), response__protocol="two-pulse")
    spec["model"]["gamma"] = 0.5
    wide = nrf.spectra(nrf.run(spec, out="wide", workers=1), format=None)
    narrow = nrf.run(spec, out="narrow", overrides={"pulse.tau_f": 0.05}, converge=False)
    true = error(wide.spectrum, nrf.spectra(narrow, format=None).spectrum)
    assert 0.05 < true < wide.estimated_error and "pulse.tau_f" in wide.warnings[0]


@pytest.mark.parametrize("is_dear", [False, True])
def test_plan_counts_the_study(request, is_dear):
    if is_dear:
        request.getfixturevalue("all_is_dear")
    planned = nrf.plan(LINES)
    nrf.run(LINES, out="run", workers=1)
    assert planned.study_seconds > 0
    assert 0.6 < len(names("run")) / (planned.evolutions + planned.study_evolutions) < 1.4
    assert nrf.plan(LINES, out="run").study_seconds is None


def test_plan_takes_the_number_of_workers():
    one, many = (nrf.plan(LINES, workers=count) for count in (1, 64))
    assert many.workers == 64 and one.study_seconds == pytest.approx(64 * many.study_seconds)
    assert "on 64 core(s)" in cli("plan", nrf.init("oscillator"), "--workers", 64).out
    assert "give 1 to 4096" in cli("plan", "oscillator.toml", "--workers", 0).err


def test_a_study_that_doubles_the_planned_time_says_what_it_refines(caplog, monkeypatch):
    monkeypatch.setattr("nrf.accuracy.sample.START_SECONDS", 0.0)
    with caplog.at_level(logging.INFO, "nrf"):
        compute(LINES, "good", converge=None)
        assert "is refining" not in caplog.text
        nrf.response(curved, 0.3, decay_rate=8.0)  # which in truth decays at the rate 1
    assert re.search(r"the study is refining .*since time.stop leaves an error of", caplog.text)


def test_a_setting_at_its_cap_is_reported_as_untested():
    pump = {"amplitude": 0.01, "frequency": 1.0, "width": 1.0, "delays": [0.0]}
    solver = {"gamma": 1.0, "nk": 4, "expansion": HIGHEST_EXPANSION}
    compute(make_spec(CHAIN, 1.0, solver=solver, pump=pump), "run")
    assert "limit" in nrf.check("run").untested["solver.expansion"]


@pytest.mark.parametrize("eta", [0.1, 0.3])
def test_no_warning_blames_a_start_that_nrf_chose(eta):
    model = {"kind": "rice-mele-hubbard", "hy": 0.5, "hz": 0.1, "u": 0.2}
    spec = make_spec(model, 0.5, "omega1", solver__kind="itebd", response__eta=eta)
    assert nrf.plan(spec).warnings == ()
    spec["time"] = {"start": -10.0}
    assert "time.start" in nrf.plan(spec).warnings[0]


def test_a_run_that_skipped_its_study_is_measured_when_it_is_repeated():
    skipped = compute(HARD, "run")
    measured = compute(HARD, "run", converge=None)
    assert np.array_equal(measured.chi, skipped.chi) and skipped.estimated_error is None
    assert 1 / 2 < measured.estimated_error / true_error(measured) < 2
    assert "--converge" in measured.warnings[0]
    assert compute(HARD, "run", converge=True).estimated_error < 1e-3


def test_a_low_line_of_files_does_not_hide_the_error_at_the_peak():
    omega = np.array([0.1, 1.5, 2.5])
    spec = files_spec(omega, "omega1", time__stop=7.5)
    for _ in range(3):
        with suppress(nrf.RunError):
            result = compute(spec, "run", converge=None)
        relax("run")
    true = error(result.chi[0], 2 / (1 - 2j * omega))
    assert result.estimated_error > true * 0.8 and (true < 1e-3 or result.warnings)


def test_a_mesh_at_its_cap_is_bounded_by_coarser_ones(monkeypatch):
    with monkeypatch.context() as capped:
        capped.setattr(limits, "K_POINTS", 10)
        result = compute(LINES | {"solver": {"gamma": 0.2, "nk": 10}}, "run", converge=None)
    assert result.estimated_error > true_error(result) > 1e-3 and "solver.nk" in result.warnings[0]


class Summed(nrf.solvers.Bloch):
    """Its damping is a geometric series, which is cut after some terms."""

    kind = "summed-in-test-every-error"

    terms: int | None = None

    def with_defaults(self, model, needs):
        return replace(super().with_defaults(model, needs), terms=self.terms or 4)

    def refinements(self, model, needs):
        return [replace(self, terms=2 * self.terms)]

    def build(self, model, dt):
        cut = replace(self, gamma=self.gamma * (1 - 2.0**-self.terms))
        return nrf.solvers.Bloch.build(cut, model, dt)


def test_a_key_that_a_subclass_adds_is_refined_more_than_once():
    arguments = nrf.models.RiceMele(hy=0.5, hz=0.1), np.linspace(0.1, 2.5, 13)
    found = nrf.response(*arguments, solver=Summed(gamma=0.2))
    right = nrf.response(*arguments, solver=nrf.solvers.Bloch(gamma=0.2), tolerance=1e-6)
    assert found._spec.solver.terms == 16 and not found.warnings
    assert error(found.chi, right.chi) < 2 * found.estimated_error < 1e-3
