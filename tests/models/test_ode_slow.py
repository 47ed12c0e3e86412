"""Slow modes and conserved quantities of an equation, against harmonic balance."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import nrf
from nrf.core.equation import Equation
from nrf.models import EquationModel, Ode
from nrf.protocols.grid import Grid
from nrf.protocols.slow_modes import nearest_sum
from tests.helpers import ROOT, error, evolved

FRICTION, HARDENING = 0.4, 0.2


def heated(y, f, rate):
    """A resonator whose stiffness follows its temperature y[2]."""
    x, v, heat = y
    return [v, f - FRICTION * v - x * (1 + heat) - HARDENING * x**3, rate * (x**2 - heat)]


def resonator(rate):
    return Ode(rhs=heated, state=[0, 0, 0], parameters={"rate": rate})


def green(w):
    return 1 / (1 - w**2 - 1j * FRICTION * w)


def kerr(rate, a, b, c):
    heat = sum(2 * rate / (rate - 1j * w) for w in (a + b, b + c, a + c))
    return -(6 * HARDENING + heat) * green(a) * green(b) * green(c) * green(a + b + c)


def span(model, *omegas, **keys):
    axes = {f"omega{number}": omega for number, omega in enumerate(omegas, 1)}
    response = {"order": len(omegas), **axes, **keys}
    return nrf.plan({"model": model, "response": response}).spec["time"]["stop"]


@pytest.mark.medium
@pytest.mark.parametrize("rate", [1e-2, 1e-3])
def test_a_slow_mode_that_is_driven_is_waited_for(rate):
    result = evolved(resonator(rate), 1.0, "-omega1", "omega1", converge=False)
    assert error(result.chi, kerr(rate, 1, -1, 1)) < 1e-3
    assert not result.warnings


@pytest.mark.parametrize("rate", [1e-6, 5e-8, 1e-11, 1e-14, 1e-25])
def test_one_that_is_too_slow_to_evolve_is_refused_by_name(rate):
    with pytest.raises(nrf.SpecError, match=rf"mode of y\[2\] .* rate {rate:g}.*response\.eta"):
        evolved(resonator(rate), 1.0, "-omega1", "omega1")


def test_the_key_that_the_refusal_names_settles_it():
    result = evolved(resonator(1e-9), 1.0, "-omega1", "omega1", eta=0.05)
    assert error(result.chi, kerr(1e-9, 1 + 0.05j, -1 + 0.05j, 1 + 0.05j)) < 1e-3


@pytest.mark.parametrize("rate", [1e-4, 1e-12])
def test_a_slow_mode_costs_nothing_where_no_sum_of_frequencies_meets_it(rate):
    result = evolved(resonator(rate), [0.33, 1.0], "omega1", "omega1")
    w = result.axes["omega1"]
    assert error(result.chi[0], kerr(rate, w, w, w)) < 1e-3
    assert result._spec.time.stop < 200


def test_the_traces_of_such_a_run_do_not_serve_frequencies_that_meet_it():
    evolved(resonator(1e-9), 1.0, 1.0, [0.5], out="run")
    other = nrf.assemble("run", overrides={"response.omega3": [-0.7]})
    assert error(other.chi, kerr(1e-9, 1, 1, -0.7)) < 1e-3
    with pytest.raises(nrf.SpecError, match="does not wait for a slow mode"):
        nrf.assemble("run", overrides={"response.omega3": [-1.0]})
    with pytest.raises(nrf.SpecError, match=r"mode of y\[2\]"):
        evolved(resonator(1e-9), 1.0, 1.0, [-1.0], out="run")


@pytest.mark.parametrize("rate", [1e-2, 1e-12])
def test_a_mode_costs_nothing_at_an_order_that_does_not_show_it(rate):
    assert span(resonator(rate), 0.0) == span(resonator(1.0), 0.0)
    assert span(resonator(rate), 1.0, -1.0) == span(resonator(1.0), 1.0, -1.0)


@pytest.mark.parametrize(
    "rhs",
    [
        lambda y, f: [f - y[0] * (1 + y[1]), -1e-9 * y[1]],
        lambda y, f: [f - y[0], 1e-9 * (y[0] - y[1])],
    ],
    ids=["not driven", "not seen"],
)
def test_nor_does_one_that_is_never_driven_or_seen(rhs):
    plain = Ode(rhs=lambda y, f: f - y, state=0)
    assert span(Ode(rhs=rhs, state=[0, 0]), 0.0, 0.0, 0.0) == span(plain, 0.0, 0.0, 0.0)


@pytest.mark.parametrize(
    ("decay", "words"), [(1e-9, "decays at the rate 1e-09"), (0, "no damping")]
)
def test_a_ringing_mode_is_refused_from_the_order_that_shows_it(decay, words):
    def raman(y, f):
        return [f - y[0] * (1 + y[1]), y[2], y[0] ** 2 - 4 * y[1] - 2 * decay * y[2]]

    model = Ode(rhs=raman, state=[0, 0, 0])
    assert span(model, 0.5) < 20
    with pytest.raises(nrf.SpecError, match=rf"y\[1\], y\[2\] at the frequency 2 .*{words}.*eta"):
        span(model, 0.5, 0.5, 0.5)


def test_a_run_of_release_0_2_that_missed_the_mode_opens_but_is_not_served_again():
    shutil.copytree(ROOT / "tests/runs/faulty/slow-mode", "old")
    without_heat = -6 * HARDENING * green(1) ** 3 * green(-1)
    assert error(nrf.load("old/run").chi, without_heat) < 1e-3
    with pytest.raises(nrf.SpecError, match="cannot be extended"):
        nrf.run("old/spec.toml", out="old/run", workers=1)


def test_a_rate_that_a_class_states_is_kept():
    class Stated(EquationModel):
        kind = "test-stated-rate"

        def equation(self):
            return Equation([0.0, 0.0], lambda y, f: (y[1], f[0] - y[0] - 0.2 * y[1]))

        def scales(self):
            return replace(super().scales(), decay=0.01)

    assert span(Stated(), 1.0) > 900


@pytest.mark.parametrize("seed", range(5))
def test_the_nearest_sum_is_that_of_all_subsets_at_all_points(seed):
    random = np.random.default_rng(seed)
    first, third = random.normal(size=(2, 4))
    grid = Grid.of([tuple(first), "omega1", tuple(third), "-omega3"])
    sums = {size: [] for size in range(5)}
    for subset in np.ndindex(2, 2, 2, 2):
        total = sum(taken * w for taken, w in zip(subset, grid.frequencies(), strict=True))
        sums[sum(subset)].append(np.abs(total).min())
    for fewest, most in [(1, 1), (2, 2), (3, 4), (1, 3)]:
        least = min(min(sums[size]) for size in range(fewest, most + 1))
        assert nearest_sum(grid, fewest, most) == pytest.approx(least, abs=1e-14)


ALPHA, HARD = 0.15, 2.0


def spin(m, f):
    torque = np.cross(m, np.array([f, -HARD * m[1], 1.0]))
    return -torque - ALPHA * np.cross(m, torque)


def transverse(w):
    """Return the linear response of m_x and m_y, for each frequency."""
    matrix = np.array([[-ALPHA, -1 - HARD], [1, -ALPHA * (1 + HARD)]])
    return np.array([np.linalg.solve(-1j * z * np.eye(2) - matrix, [ALPHA, -1]) for z in w])


def longitudinal(first, second):
    """Return χ̄ of m_z = 1 − (m_x² + m_y²)/2, for each pair of frequencies."""
    return -np.sum(transverse(first) * transverse(second), axis=1)


def warped(u, f):
    """The same spin in the coordinates u = exp(m) − 1, in which no polynomial is conserved."""
    return (1 + u) * spin(np.log1p(u), f)


MAGNETS = {
    "a spin": Ode(rhs=spin, state=[0, 0, 1], observe=lambda m, f: m[2]),
    "from afar": Ode(rhs=spin, state=[0.6, 0, 0.8], observe=lambda m, f: m[2]),
    "warped": Ode(rhs=warped, state=[0, 0, np.e - 1], observe=lambda u, f: np.log1p(u[2])),
    "two spins": Ode(
        rhs=lambda m, f: [spin(m[0], f), spin(m[1], -f)],
        state=[[0, 0, 1], [0, 0, 1]],
        observe=lambda m, f: m[:, 2].mean(),
    ),
}


@pytest.mark.medium
@pytest.mark.parametrize("name", MAGNETS)
def test_the_rectification_of_a_spin_follows_from_its_length(name):
    w = np.array([0.0, 1.2, 1.8])
    result = evolved(MAGNETS[name], w, "-omega1")
    assert error(result.chi[0], longitudinal(w, -w)) < 1e-3
    assert not result.warnings


@pytest.mark.parametrize("rate", [1e-4, 1e-9])
def test_a_slowly_restored_length_that_the_field_keeps_costs_nothing(rate):
    model = Ode(
        rhs=lambda m, f: spin(m, f) + rate * (1 - m @ m) * m,
        state=[0, 0, 1],
        observe=lambda m, f: m[2],
    )
    w = np.array([1.2, 1.8])
    result = evolved(model, w, "-omega1")
    assert error(result.chi[0], longitudinal(w, -w)) < 1e-3
    assert result._spec.time.stop < 100


@pytest.mark.parametrize("rate", [1e-8, 1e-15])
def test_a_slow_pull_on_one_component_does_change_that_length(rate):
    model = Ode(
        rhs=lambda m, f: spin(m, f) + rate * (1 - m[2]) * np.array([0, 0, 1]),
        state=[0, 0, 1],
        observe=lambda m, f: m[2],
    )
    with pytest.raises(nrf.SpecError, match=r"mode of y\[2\]"):
        span(model, 1.2, -1.2)


def test_a_slow_leak_of_populations_counts_only_if_the_field_changes_their_total():
    def rhs(p, f, loss):
        flux = (1 + f) * p[0] - 3 * p[1]
        return [1e-9 * (1 - p[0]) - flux, flux - 1e-9 * loss * p[1]]

    even = Ode(rhs=rhs, state=[0.75, 0.25], parameters={"loss": 1})
    assert error(evolved(even, 0.0, 0.0).chi, 3 / 32) < 1e-3  # p₀ = 3/(4 + f)
    with pytest.raises(nrf.SpecError, match=r"mode of y\[0\], y\[1\]"):
        span(Ode(rhs=rhs, state=[0.6, 0.2], parameters={"loss": 2}), 0.0, 0.0)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-7])
def test_a_long_span_finds_no_pole_where_the_frequencies_sum_to_zero(tolerance):
    second = np.linspace(-2, 2, 9)
    result = evolved(MAGNETS["a spin"], 1.5, second, time={"stop": 300}, tolerance=tolerance)
    assert error(result.chi[0, 0], longitudinal(np.full(9, 1.5), second)) < tolerance
    assert not result.warnings


@pytest.mark.medium
def test_central_differences_keep_the_length_too():
    w = np.array([1.2, 1.8])
    result = evolved(MAGNETS["a spin"], w, "-omega1", pulse={"difference": "central"})
    assert error(result.chi[0], longitudinal(w, -w)) < 1e-3
    assert not result.warnings


@pytest.mark.parametrize("strength", [1.0, 1e-9])
def test_a_conserved_quantity_that_the_field_changes_keeps_its_pole(strength):
    def rhs(y, f):
        return [f - y[0], strength * y[0] ** 2]

    model = Ode(rhs=rhs, state=[0, 0], observe=lambda y, f: y[1])
    result = evolved(model, 0.5, [-0.5, -0.49, 1.0])
    w = np.array([-0.49, 1.0])
    right = 2 * strength / ((1 - 0.5j) * (1 - 1j * w) * -1j * (0.5 + w))
    assert error(result.chi[0, 0, 1:], right) < 1e-3
    assert np.isnan(result.chi[0, 0, 0])
    assert "has a pole" in result.warnings[0]
