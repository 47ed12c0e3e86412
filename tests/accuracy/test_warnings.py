"""The checks that `assemble` makes for free."""

import numpy as np
import pytest

import nrf
from tests.helpers import CHAIN, OSCILLATOR, cli, compute, error, make_spec, span

SQUARE = (span(-1.5, 1.5, 7), span(-1.5, 1.5, 7))


@pytest.mark.medium
@pytest.mark.parametrize(
    ("words", "changes"),
    [
        ("has not decayed", {"time__stop": 15.0}),
        ("exchange symmetry", {"time__start": -12.0}),
        ("almost no weight", {"pulse__tau_f": 3.0}),
        ("aliasing", {"pulse__tau_f": 0.4, "time__step": 0.95}),
        ("noise", {"pulse__epsilon": 1e-12, "solver__precision": "float64"}),
        ("before the probe", {"pulse__epsilon": 0.02, "pulse__difference": "forward"}),
    ],
)
def test_a_fault_is_put_in_words(tmp_path, words, changes):
    nrf.run(make_spec(OSCILLATOR, *SQUARE, **changes), out=tmp_path, converge=False)
    done = cli("assemble", tmp_path)
    assert done.code == 0 and words in done.err and done.err.startswith("warning: ")
    assert cli("assemble", tmp_path, "--strict").code == 1
    assert any(words in warning for warning in nrf.load(tmp_path).warnings)


@pytest.mark.medium
def test_a_good_run_has_none(tmp_path):
    nrf.run(make_spec(OSCILLATOR, *SQUARE), out=tmp_path)
    done = cli("assemble", tmp_path, "--strict")
    assert (done.code, done.err) == (0, "")


@pytest.mark.parametrize("difference", ["forward", "central"])
@pytest.mark.parametrize(
    ("axes", "f0", "epsilon"), [((0.5,), [1e-6, 1e-4], 1e-6), ((0.5, 0.5), [0.01, 1.0], 1e-8)]
)
def test_the_papers_amplitudes_in_float64_always_warn(tmp_path, axes, f0, epsilon, difference):
    pulse = {"f0": f0, "epsilon": epsilon, "tau_f": 0.1, "difference": difference}
    solver = {"gamma": 0.1, "precision": "float64"}
    result = compute(make_spec(CHAIN, *axes, span(-2, 2, 9), pulse=pulse, solver=solver), tmp_path)
    assert any("round-off" in text and "double-double" in text for text in result.warnings)


def test_frequencies_that_the_traces_cannot_give_are_nan(tmp_path):
    nrf.run(make_spec(OSCILLATOR, 0.4, 0.5), out=tmp_path, converge=False)
    result = nrf.assemble(tmp_path, overrides={"response.omega2": [0.5, 60.0]})
    assert np.isfinite(result.chi[0, 0, 0]) and np.isnan(result.chi[0, 0, 1])
    assert len(result.warnings) == 2
    assert nrf.check(tmp_path).limited_by == "pulse.tau_f"


def test_a_plateau_on_an_undamped_resonance_is_flagged_before_the_run(tmp_path, caplog):
    changes = {"model__gamma": 0, "window": {"kind": "gaussian", "tau_w": 5.0}}
    nrf.plan(make_spec(OSCILLATOR, 1.4, 0.5, **changes))
    assert "depends on how long the plateau" in caplog.text


def test_a_late_start_is_sized_with_no_study():
    whole = compute(make_spec(OSCILLATOR, 1.3, span(-2, 2, 9)), "whole")
    late = compute(make_spec(OSCILLATOR, 1.3, span(-2, 2, 9), time__start=-25), "late")
    (warning,) = (each for each in late.warnings if "begin too late" in each)
    stated = float(warning.split("about ")[1].split()[0])
    assert stated / 3 < error(late.chi, whole.chi) < 3 * stated and not whole.warnings


def test_a_constant_vector_potential_is_called_zero_with_no_study():
    static, slow = (make_spec(CHAIN, [omega], [1.0], solver__gamma=0.5) for omega in (0.0, 0.1))
    assert "zero by gauge invariance" in compute(static, "static").warnings[0]
    assert not compute(slow, "slow").warnings
