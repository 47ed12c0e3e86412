"""Plain specs on which a first guess, or a simple pilot run, is wrong."""

import re
from pathlib import Path

import numpy as np
import pytest

import nrf
from tests.accuracy import references
from tests.helpers import cli, error

CASES = Path(__file__).with_name("cases")


def run(name, workers=1, **options):
    return nrf.run(CASES / f"{name}.toml", out="run", workers=workers, **options)


def frequencies(result):
    spec = result._spec
    pairs = zip(spec.grid.frequencies(), spec.imaginary_parts, strict=True)
    return [omega + 1j * shift for omega, shift in pairs]


def oscillator(result, gamma=0.1, a=0.3, b=0.0):
    def slope(y, f):
        return y[1], f[0] - 2 * gamma * y[1] - y[0] - a * y[0] * y[0] - b * y[0] * y[0] * y[0]

    return references.harmonic_balance(slope, 2, result.components[0], *frequencies(result))


def chain(result):
    model, gamma = result._spec.model, result._spec.solver.gamma
    tables = references.rice_mele(model.hx, model.hy, model.hz)
    return references.bands_chi(tables, gamma, result.components[0], *frequencies(result))


def stated_size(result, *words):
    """Return the error that the one warning with these words states."""
    (text,) = (each for each in result.warnings if all(word in each for word in words))
    return float(re.search(r"(\d\.\de[-+]\d+)( or more)? of the peak", text)[1])


def green(omega):
    return 1 / (1 - omega**2 - 0.4j * omega)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


LOW = np.array([0.1, 0.3])


@pytest.mark.medium
@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("critical-damping", lambda result: oscillator(result, gamma=1.0)),
        ("large-eta", lambda result: oscillator(result, gamma=0.3)),
        ("false-noise", lambda result: oscillator(result, b=0.2)),
        ("dt-typed-in", chain),
        ("high-frequency", chain),
        ("small-gap", chain),
        ("new-constant", lambda result: 0.6 / ((0.2 - 1j * LOW) ** 2 * -2j * LOW)),
        slow("far-below-resonance", oscillator),
        slow("only-xyz", lambda result: -0.3 * green(0.5) ** 2 * green(1.0)),
        slow("two-pulse-forward", oscillator),
        slow("higgs", lambda result: np.array([-0.18761 - 0.04015j, -0.19952 - 0.19295j])),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_it_is_within_its_tolerance_and_does_not_warn(name, reference):
    result = nrf.assemble(run(name, converge=True))
    true, tolerance = error(result.chi[0], reference(result)), result._spec.response.tolerance
    assert true < tolerance and result.warnings == ()
    assert true / 3 < result.estimated_error < tolerance


def test_a_given_step_keeps_tangent_equations():
    assert nrf.plan(CASES / "dt-typed-in.toml").defaults["pulse.difference"] == "tangent"


@pytest.mark.slow
def test_a_small_response_is_not_called_zero():
    result = nrf.assemble(run("false-noise", overrides={"response.omega1": 5.0}))
    assert error(result.chi[0], oscillator(result, b=0.2)) < 1e-3 and result.warnings == ()


@pytest.mark.medium
def test_a_true_zero_is_called_zero():
    result = nrf.assemble(run("true-zero"))
    assert len(result.warnings) == 1 and "χ_xxxx is zero" in result.warnings[0]


def test_other_frequencies_are_judged_from_the_stored_trials():
    result = nrf.assemble(run("assemble-low"), overrides={"response.omega2": [0.001, 0.002]})
    assert 1 / 3 < stated_size(result, "time.start") / error(result.chi[0], chain(result)) < 3
    assert result.estimated_error is not None and result.notes == ()
    assert nrf.assemble("run", overrides={"response.omega2": [0.5, 1.5]}).warnings == ()


def test_a_warning_of_the_run_stays_with_the_result():
    run("lost-warning", converge=False)
    assert cli("assemble", "run", "--strict").code == 1
    assert "how long the plateau" in nrf.export("run", csv="chi.csv").read_text()


@pytest.mark.slow
def test_a_step_of_the_solvers_own_is_found_and_sized():
    fewer = {"response.omega1": 1.0, "pulse.f0": 0.02, "pulse.epsilon": 0.4, "time.step": 0.5}
    result = nrf.assemble(run("own-step", overrides=fewer | {"time.stop": 70, "time.start": -70}))
    size = stated_size(result, "own step", "solver.dt")
    assert 1 / 3 < size / error(result.chi[0], oscillator(result)) < 3
    assert not any("leaves out" in each for each in (*result.warnings, *result.notes))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cause", "reference"),
    [
        ("own-step", "own step", oscillator),
        ("six-digits", "noise", oscillator),
        ("itebd-second-order", "", lambda r: references.ising_chi(-1.0, 2.0, *frequencies(r))),
        ("itebd-third-order", "", lambda r: references.ising_chi(-2.8, 0.6, *frequencies(r))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_it_comes_close_and_says_how_close(name, cause, reference):
    result = nrf.assemble(run(name, workers=None))
    true = error(result.chi[0], reference(result))
    print(f"{name}: error {true:.1e}, estimate {result.estimated_error}")
    # Each amplitude rounds to six digits anew. Twelve within 4% of the chosen gave 0.004 to 0.015.
    assert true < (0.02 if name == "six-digits" else 0.01)
    assert true < 1e-3 or 1 / 3 < stated_size(result, "measured", cause) / true < 3


@pytest.mark.slow
def test_a_slow_mode_names_the_decay_rate():
    result = nrf.assemble(run("slow-mode", workers=None))
    true = abs(np.abs(result.chi).max() / 78660 - 1)
    assert true < 1e-3 or 1 / 3 < stated_size(result, "model.decay_rate") / true < 3


def error_from_kicks(found):
    model = {"kind": "spin-chain", "coupling": [0.0] * 3, "field": [0.0, 0.0, 1.0]}
    kicks = references.ring_kick_spectra(model, 2, "xxxx", found.omega_tau + 1j, found.omega_t + 1j)
    return error(found.spectrum[0, 1:], kicks[1:])


@pytest.mark.slow
def test_pulses_are_instant_by_default():
    found = nrf.spectra(run("pulse-width", workers=None), format=None)
    assert error_from_kicks(found) < 1e-3
    (warning,) = found.warnings  # a spin's response across its field is odd in the kicks
    assert "is zero" in warning


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.05, 0.1])
def test_the_width_of_the_pulses_errs_linearly(width):
    folder = run("pulse-width", workers=None, overrides={"pulse.tau_f": width})
    found = nrf.spectra(folder, format=None)
    assert 1 / 3 < stated_size(found, "pulse.tau_f") / error_from_kicks(found) < 3
