"""The whole method against the oscillator's closed forms, written out here."""

import numpy as np
import pytest
from scipy.integrate import quad

import nrf
from tests.helpers import OSCILLATOR, compute, error, make_spec, span

W0, GAMMA, A, B = (OSCILLATOR[key] for key in ("omega0", "gamma", "a", "b"))
LAST = span(-2.0, 2.0, 21)
W = np.linspace(-2, 2, 21)


def g(z, gamma=GAMMA):
    return 1 / (W0**2 - z**2 - 2j * gamma * z)


def chi2(x, y, gamma=GAMMA):
    return -2 * A * g(x, gamma) * g(y, gamma) * g(x + y, gamma)


def chi3(x, y, z):
    cascade = 4 * A**2 * (g(x + y) + g(x + z) + g(y + z))
    return (cascade - 6 * B) * g(x) * g(y) * g(z) * g(x + y + z)


def test_first_order(tmp_path):
    assert error(compute(make_spec(OSCILLATOR, LAST), tmp_path).chi[0], g(W)) < 1e-3


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"pulse__difference": "forward"},
        {"pulse__f0": [1e-4, 1e-3]},  # taken literally, the paper's ladder would be 10% low
        {"pulse__f0": [-1e-3, 2e-3, 5e-3], "solver__precision": "double-double"},
        {"pulse__f0": 1e-3, "pulse__tau_f": 0.1, "window__kind": "none"},
        {"solver__dt": 0.03, "time__step": 0.1},
    ],
)
def test_second_order(tmp_path, changes):
    first = np.array([-1.3, 0.0, 0.4, 1.3])
    result = compute(make_spec(OSCILLATOR, first, LAST, **changes), tmp_path)
    assert error(result.chi[0], chi2(first[:, None], W)) < 1e-3
    assert not result.warnings


def test_third_order_cube(tmp_path):
    x, y = np.array([-0.4, 0.0, 1.3]), np.array([1.3, -1.3, 0.4])
    result = compute(make_spec(OSCILLATOR, x, y, LAST), tmp_path)
    assert error(result.chi[0], chi3(x[:, None, None], y[:, None], W)) < 1e-3


def test_tied_axes(tmp_path):
    result = compute(make_spec(OSCILLATOR, span(-1, 1, 5), "-omega1", "-omega2"), tmp_path / "a")
    w = np.linspace(-1, 1, 5)
    assert list(result.axes) == ["omega1"] and error(result.chi[0], chi3(w, -w, w)) < 1e-3
    result = compute(make_spec(OSCILLATOR, w, [0.2, 0.9], "omega1"), tmp_path / "b")
    assert error(result.chi[0], chi3(w[:, None], np.array([0.2, 0.9]), w[:, None])) < 1e-3


@pytest.mark.medium
@pytest.mark.parametrize("order", [4, 6])
def test_high_harmonics_follow_the_power_series(tmp_path, order):
    w = np.array([0.2, 0.45])
    x = [0, g(w)]  # the coefficients of exp(−inωt) under the drive exp(−iωt)
    for n in range(2, order + 1):
        square = sum(x[i] * x[n - i] for i in range(1, n))
        cube = sum(x[i] * x[j] * x[n - i - j] for i in range(1, n) for j in range(1, n - i))
        x.append(-g(n * w) * (A * square + B * cube))
    result = compute(make_spec(OSCILLATOR, w, *["omega1"] * (order - 1)), tmp_path)
    assert error(result.chi[0], x[order] * np.prod(range(1, order + 1))) < 1e-3


def test_fourth_order_at_distinct_frequencies(tmp_path):
    compute(make_spec(OSCILLATOR, 0.3, -0.8, 1.25, LAST), tmp_path)
    assert nrf.compare_perturbative(tmp_path).max_error < 1e-3


@pytest.mark.parametrize("gamma", [0.0, 0.1])
def test_eta_gives_chi_at_complex_frequencies(tmp_path, gamma):
    spec = make_spec(OSCILLATOR, [-0.6, 1.3], LAST, model__gamma=gamma, response__eta=0.08)
    expected = chi2(np.array([[-0.6], [1.3]]) + 0.08j, W + 0.08j, gamma)
    assert error(compute(spec, tmp_path).chi[0], expected) < 1e-3


def test_the_exponential_window_shifts_the_last_frequency(tmp_path):
    spec = make_spec(OSCILLATOR, 0.7, LAST, window={"kind": "exponential", "rate": 0.2})
    assert error(compute(spec, tmp_path).chi[0, 0], chi2(0.7, W + 0.2j)) < 1e-3
    assert nrf.compare_perturbative(tmp_path).max_error < 1e-3


def test_the_gaussian_window_gives_gaussian_lines(tmp_path):
    from scipy.special import wofz

    window = {"kind": "gaussian", "tau_w": 8.0}
    result = compute(make_spec(OSCILLATOR, LAST, model__gamma=0.0, window=window), tmp_path)
    line = lambda detuning: np.sqrt(np.pi / 2) * 8 * wofz(detuning * 8 / np.sqrt(2))  # noqa: E731
    assert error(result.chi[0], (line(W + W0) - line(W - W0)) / (2j * W0)) < 1e-3


def test_the_plateau_window_serves_an_undamped_system_below_its_resonance(tmp_path):
    changes = {"model__gamma": 0.0, "window__kind": "plateau", "time__stop": 120.0}
    result = compute(make_spec(OSCILLATOR, 0.2, [0.1, 0.3], **changes), tmp_path)
    assert error(result.chi[0, 0], chi2(0.2, np.array([0.1, 0.3]), 0.0)) < 1e-3


def test_the_gaussian_envelope_blurs_chi_at_fixed_total_frequency(tmp_path):
    pulse = {"envelope": "gaussian", "tau_g": 7.0, "tau_f": 0.4}
    value = compute(make_spec(OSCILLATOR, 1.2, 0.5, pulse=pulse), tmp_path).chi.item()

    def blurred(d):
        weight = 7 / np.sqrt(2 * np.pi) * np.exp(-24.5 * d**2 - 0.08 * ((0.5 - d) ** 2 - 0.25))
        return weight * chi2(1.2 + d, 0.5 - d)

    assert value == pytest.approx(quad(blurred, -2, 2, complex_func=True)[0], rel=1e-3)
    assert value != pytest.approx(chi2(1.2, 0.5), rel=0.05)


def test_a_forward_difference_leaves_its_square_on_the_harmonic_line(tmp_path):
    def deviation(difference):
        pulse = {"epsilon": 1e-2, "f0": 1e-4, "difference": difference}
        result = compute(make_spec(OSCILLATOR, 0.5, 0.5, pulse=pulse), tmp_path / difference)
        return error(result.chi, chi2(0.5, 0.5))

    assert deviation("central") < 1e-3 and deviation("forward") > 0.05
