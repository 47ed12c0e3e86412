"""A check passes only if a step of the solver's own is part of its error, or is vouched for."""

import numpy as np
import pytest

import nrf
from tests.euler import euler
from tests.helpers import error

OMEGA = np.array([0.3, 0.9])
RIGHT = 1 / (1 - 1j * OMEGA)
KEYS = {"decay_rate": 1.0, "pulse": {"f0": 0.1}}


@pytest.mark.parametrize("cap", [0.002, 0.006, 0.02])
def test_a_check_measures_a_capped_step_however_short(cap):
    result = nrf.response(
        lambda f, t: euler(f, t, min(f.max_step, cap)), OMEGA, converge=False, **KEYS
    )
    true, found = error(result.chi[0], RIGHT), result.check()
    assert true / 2 < found.estimated_error < 3 * true
    assert not found.untested


def test_a_step_that_follows_the_samples_is_measured():
    result = nrf.response(
        lambda f, t: euler(f, t, (t[1] - t[0]) / 1000), OMEGA, converge=False, **KEYS
    )
    found = result.check()
    assert found.passed and error(result.chi[0], RIGHT) < 2 * found.estimated_error


def test_a_step_that_nothing_shortens_fails_the_check_until_it_is_vouched_for():
    def fixed(field, times):
        return euler(field, times, 0.01)

    result = nrf.response(fixed, OMEGA, out="run", **KEYS)
    assert error(result.chi[0], RIGHT) > 1e-3
    (warning,) = result.warnings
    assert "own step" in warning and "solver.step_is_converged" in warning
    found = result.check()
    assert not found.passed and found.warnings == [warning]

    vouched = {"solver.step_is_converged": True}
    result = nrf.response(fixed, OMEGA, out="run", overrides=vouched, **KEYS)
    assert not result.warnings and "leaves out solver.dt" in result.notes[0]
    assert result.check().passed


@pytest.mark.parametrize("noise", [2e-16, 1e-9])
def test_noise_does_not_hide_such_a_step(noise):
    rng = np.random.default_rng(0)

    def fixed(field, times):
        return euler(field, times, 0.01) * (1 + noise * rng.normal(size=len(times)))

    assert "own step" in nrf.response(fixed, OMEGA, converge=False, **KEYS).check().warnings[0]


def test_a_system_with_no_memory_has_no_step():
    found = nrf.response(lambda field, times: field(times), OMEGA, converge=False, **KEYS).check()
    assert found.passed and not found.untested
