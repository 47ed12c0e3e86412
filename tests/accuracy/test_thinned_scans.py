"""A thrifty study of a scan takes a few of its delays, and still states an honest error."""

import json
from pathlib import Path

import numpy as np
import pytest

import nrf
from nrf.accuracy import study
from nrf.protocols.thinning import Thinning
from tests.accuracy import references
from tests.accuracy.unusual import outcome
from tests.helpers import error, make_spec, span

GAMMA, A, B = 0.08, 0.5, 0.3
OSCILLATOR = {"kind": "oscillator", "gamma": GAMMA, "a": A, "b": B}
AXIS = span(-2, 2, 41)


@pytest.fixture(autouse=True)
def all_is_dear(monkeypatch):
    monkeypatch.setattr(study, "CHEAP_SECONDS", 1e-6)


def scan(model=OSCILLATOR, axes=(AXIS, AXIS), **keys):
    spec = make_spec(model, *axes, response__protocol="two-pulse", **keys)
    return nrf.run(spec, out="run", workers=1)


def is_thinned(folder="run"):
    return "thinning" in json.loads(Path(folder, "run.json").read_text())["findings"]


def oscillator_error(result):
    def linear(omega):
        return 1 / (1 - omega**2 - 2j * GAMMA * omega)

    first, last = np.ix_(*result.axes.values())
    return error(result.chi[0], -2 * A * linear(first) * linear(last) * linear(first + last))


@pytest.mark.parametrize("step", [0.5, 0.25, 0.35])
def test_the_kept_delays_sum_a_decay_whatever_the_step_of_the_scan(step):
    thinning = Thinning.of(2000, 0.5, 1.0)
    delays, counts = thinning.quadrature(np.arange(0, 1000, step))
    total = step * (counts @ np.exp(-0.01 * delays) - 0.5)
    assert len(delays) < 100 and total == pytest.approx(100, rel=0.01)


def test_a_short_scan_is_not_thinned():
    assert Thinning.of(79, 0.5, 1.0) is None and Thinning.of(80, 0.5, 1.0)


def test_a_scan_with_a_gaussian_window_is_studied_whole():
    """A few delays would overstate the error of the pulses' width forty times."""
    gaussians = {"pulse.envelope": "gaussian", "pulse.tau_g": 25}
    gaussians |= {"window.kind": "gaussian", "window.tau_w": 25}
    undamped = OSCILLATOR | {"gamma": 0.0}
    planned = nrf.plan(make_spec(undamped, AXIS, AXIS, response__protocol="two-pulse", **gaussians))
    assert planned.study_evolutions > 4 * planned.evolutions


def test_the_study_of_the_papers_map_adds_a_fraction_of_its_run():
    chain, axis = {"kind": "rice-mele", "hy": 0.5, "hz": 0.1}, span(-2.5, 2.5, 11)
    spec = make_spec(chain, axis, axis, solver__gamma=0.01, response__protocol="two-pulse")
    planned = nrf.plan(spec)
    assert 0 < planned.study_evolutions < 0.5 * planned.evolutions


@pytest.mark.medium
@pytest.mark.parametrize(
    ("key", "value"), [("solver.dt", 0.4), ("time.stop", 70), ("pulse.f0", 0.5)]
)
def test_a_coarse_setting_is_sized_and_named(key, value):
    result = nrf.assemble(scan(**{key: value}))
    true = oscillator_error(result)
    assert is_thinned() and true > 1e-3 and 0.7 * true < result.estimated_error < 3 * true
    assert f"limited by {key}" in result.warnings[0] and "nrf check" in result.warnings[0]


@pytest.mark.medium
def test_what_the_samples_fold_onto_late_delays_is_no_error():
    """The second harmonic lies beyond π/step. It cancels only in the sum over all delays."""
    result = nrf.assemble(scan(time__step=1.1))
    assert is_thinned() and not result.warnings
    assert oscillator_error(result) < result.estimated_error < 1e-3


@pytest.mark.medium
def test_a_loose_bound_gives_way_to_the_whole_scan():
    """Far from the resonance, the few delays overstate the error many times."""
    result = nrf.assemble(scan(axes=(span(1.6, 2, 5), [-1.8]), solver__dt=0.4))
    true = oscillator_error(result)
    assert not is_thinned() and 0.7 * true < result.estimated_error < 3 * true


@pytest.mark.medium
def test_the_stored_trials_serve_other_views():
    folder = scan(solver__dt=0.4)
    near = nrf.assemble(folder, overrides={"response.omega1": span(0.9, 1.1, 5)})
    assert 0.7 * oscillator_error(near) < near.estimated_error < 3 * oscillator_error(near)
    far = nrf.assemble(folder, overrides={"response.omega1": 1.8, "response.omega2": -1.8})
    assert oscillator_error(far) < far.estimated_error
    assert is_thinned() and nrf.spectra(folder, format=None).estimated_error > near.estimated_error


@pytest.mark.medium
@pytest.mark.parametrize("keys", [{"time.step": 0.7}, {"time.stop": 70}])
def test_the_errors_of_2d_spectra_are_sized(keys):
    folder = scan(axes=(span(-2, 2, 21), span(0, 2, 11)), response__order=3, **keys)
    found = nrf.spectra(folder, format=None)
    exact = references.oscillator_kick_spectra(1, GAMMA, A, B, found.omega_tau, found.omega_t)
    true = error(found.spectrum[0, 1:], exact[1:])
    assert is_thinned() and true > 1e-3 and 0.7 * true < found.estimated_error < 3 * true


@pytest.mark.medium
@pytest.mark.parametrize("seed", [239, 325, 369, 437])
def test_an_unusual_scan_is_right_and_its_error_is_sized(seed):
    found = outcome(seed, ".")
    assert is_thinned(f"{seed}/run") and found.verdict == "right", str(found)
    assert 0.7 < found.estimated_error / found.error < 3, str(found)
