"""The formula of an equation, against closed forms, harmonic balance and evolution."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import nrf
from nrf.core.equation import Equation
from nrf.core.scales import Scales
from nrf.formulas import summation
from nrf.models import EquationModel, Ode, Oscillator
from tests.accuracy.references import harmonic_balance
from tests.helpers import cli, error, evolved, make_spec, span
from tests.models.test_ode_slow import MAGNETS, green, kerr, longitudinal, resonator, spin

W = np.array([-1.4, 0.0, 0.6, 1.1])

by_formula = partial(nrf.response, method="formula")


def coupled(y, f):
    """Two modes, with each kind of nonlinearity and two field components."""
    x, v, q = y
    force = f[0] * (1 + 0.3 * q) - 0.4 * v - np.sin(x) + 0.2 * x * (q + x) + 0.5 * f[1] * f[0]
    return [v, force, f[1] + 0.7 * x * x + 1 - np.exp(q)]


COUPLED = Ode(
    rhs=coupled,
    state=[0, 0, 0],
    fields=["x", "y"],
    observables=["x", "y", "z"],
    observe=lambda y, f: y,
)


@pytest.mark.parametrize(
    "names", [["xx", "zy"], ["xxy", "yyx", "zxx"], ["xxyx", "zyxx"], ["xxyxy"]]
)
def test_every_order_and_component_matches_harmonic_balance(names):
    axes = [W + 0.1 * n for n in range(len(names[0]) - 1)]
    result = by_formula(COUPLED, *axes, components=names, eta=0.02)
    z = [each + 0.02j for each in np.meshgrid(*axes, indexing="ij")]
    for name, chi in zip(names, result.chi, strict=True):
        assert error(chi, harmonic_balance(coupled, 3, name, *z)) < 1e-12
    assert result.estimated_error < 1e-12 and not result.warnings


class Driven(EquationModel):
    """A Kerr mode in complex numbers, with a drive and an observable that hold the field."""

    kind = "test-driven-mode"

    def equation(self):
        def slope(y, drive):
            a = y[0] + 1j * y[1]
            change = -(0.3 + 1j) * a - 0.2j * abs(a) ** 2 * a + 1j * drive[0]
            return change.real, change.imag

        return Equation(
            [0.0, 0.0],
            slope,
            observe=lambda y, f: (np.tanh(y[0] + 0.5 * f[0]) + y[1] * f[0],),
            drive=lambda f: f + 0.4 * f**2,
        )


@pytest.mark.parametrize("order", [1, 2, pytest.param(3, marks=pytest.mark.medium)])
@pytest.mark.parametrize(
    "model", [COUPLED, Driven(), MAGNETS["two spins"]], ids=["ode", "class", "spins"]
)
def test_formula_and_evolution_agree_within_their_errors(model, order):
    if model is MAGNETS["two spins"] and order != 2:
        model = Ode(rhs=spin, state=[0, 0, 1])
    axes = [[0.7], [-0.7, 0.4], W][-order:]
    exact, found = by_formula(model, *axes), evolved(model, *axes)
    assert error(found.chi, exact.chi) < found.estimated_error + exact.estimated_error < 2e-3


def test_a_run_is_compared_with_it():
    evolved(Driven(), 0.7, W, out="run", converge=False)
    assert nrf.compare_perturbative("run").max_error < 1e-3


def test_a_high_harmonic_is_that_of_the_oscillator():
    model = Ode(rhs=lambda y, f: [y[1], f - 0.2 * y[1] - y[0] * (1 + 0.3 * y[0])], state=[0, 0])
    axes = [[0.1, 0.45], *["omega1"] * 40]
    assert by_formula(model, *axes).chi == pytest.approx(
        by_formula(Oscillator(gamma=0.1, a=0.3), *axes).chi, rel=1e-10
    )


def test_a_subclass_of_the_oscillator_has_the_formula_of_its_own_equation():
    class Relaxing(Oscillator):
        kind = "test-relaxing"

        def equation(self):
            return Equation([0.0], lambda y, f: (f[0] - y[0],))

    assert by_formula(Relaxing(gamma=0.1), W).chi[0] == pytest.approx(1 / (1 - 1j * W))


@pytest.mark.parametrize("rate", [1e-2, 5e-8, 1e-14, 1e-25])
def test_a_slow_mode_counts_however_slow_it_is(rate):
    result = by_formula(resonator(rate), 1.0, "-omega1", W)
    assert error(result.chi[0, 0], kerr(rate, 1, -1, W)) < 1e-12


@pytest.mark.parametrize("rate", [1e-7, 1e-13, 1e-20])
def test_so_does_one_that_acts_back_at_first_order(rate):
    def rhs(y, f):
        heat, x, v = y
        return [rate * (x - heat), v, f - 0.4 * v - x - 0.5 * heat]

    w = rate * np.array([0, 0.7, 3])
    right = 1 / (1 / green(w) + 0.5 / (1 - 1j * w / rate))
    model = Ode(rhs=rhs, state=[0, 0, 0], observe=lambda y, f: y[1])
    assert error(by_formula(model, w).chi[0], right) < 1e-12


@pytest.mark.parametrize("rate", [1e-7, 1e-14, 1e-20])
def test_slow_rows_among_many_keep_their_digits(rate):
    matrix = 0.3 * np.random.default_rng(0).normal(size=(6, 6)) - 2 * np.eye(6)
    rates = np.array([1, rate, 1, 1, rate, 1])
    w = rate * np.array([0, 0.7, 3])
    right = [np.linalg.solve(np.diag(-1j * z / rates) - matrix, np.ones(6))[0] for z in w]
    model = Ode(rhs=lambda y, f: rates * (matrix @ y + f), state=[0] * 6)
    assert error(by_formula(model, w).chi[0], right) < 1e-12


def test_the_thermal_resonator_that_an_evolution_refuses():
    def rhs(y, f):
        return [
            y[1],
            f - 0.2 * y[1] - y[0] * (1 + y[2]) - 0.1 * y[0] ** 3,
            5e-8 * (y[0] ** 2 - y[2]),
        ]

    result = nrf.response(Ode(rhs=rhs, state=[0, 0, 0]), 1.0, "-omega1", "omega1")
    assert result.chi.item() == pytest.approx(2875, rel=1e-7)


@pytest.mark.parametrize("width", [1e-5, 1e-9, 1e-12])
def test_a_narrow_line_has_its_peak_within_the_stated_error(width):
    model = Ode(rhs=lambda y, f: [y[1], f - 2 * width * y[1] - y[0]], state=[0, 0])
    result = by_formula(model, [0.5, 1.0])
    assert error(result.chi[0], [1 / (0.75 - 1j * width), 0.5j / width]) <= result.estimated_error
    assert result.estimated_error < 1e-14 / width


@pytest.mark.parametrize("unit", [1e-8, 1e9])
def test_no_unit_of_time_or_of_an_element_costs_digits(unit):
    def rhs(y, f):
        return [y[1], unit**2 * (f - y[0]) - 0.4 * unit * y[1], unit * (1e-15 * y[0] - y[2])]

    model = Ode(rhs=rhs, state=[0.1, 0, 0], observe=lambda y, f: 1e15 * y[2])
    assert error(by_formula(model, unit * W).chi[0], green(W) / (1 - 1j * W)) < 1e-12


@pytest.mark.parametrize("name", MAGNETS)
def test_the_rectification_of_a_spin_follows_from_its_length(name):
    w = np.linspace(-2.1, 2.1, 15)  # whose opposite values differ in their last digits
    result = by_formula(MAGNETS[name], w, w)
    first, second = (each.ravel() for each in np.meshgrid(w, w, indexing="ij"))
    assert error(result.chi.ravel(), longitudinal(first, second)) < 1e-9
    assert not result.warnings


@pytest.mark.parametrize("offset", [6e-16, 1e-14, 1e-11, 1e-7, 1e-4, 1e-3])
def test_no_digits_are_lost_beside_a_conserved_quantity(offset):
    found = by_formula(MAGNETS["warped"], 0.1, offset - 0.1).chi.item()
    assert found == pytest.approx(longitudinal([0.1], [offset - 0.1]).item(), rel=1e-10)
    found = by_formula(MAGNETS["warped"], 0.1, -0.1, eta=offset).chi.item()
    z = 1j * offset
    assert found == pytest.approx(longitudinal([z + 0.1], [z - 0.1]).item(), rel=1e-10)


def test_beside_a_true_pole_chi_is_large():
    model = Ode(rhs=lambda y, f: [f - y[0], y[0]], state=[0, 0], observe=lambda y, f: y[1])
    result = by_formula(model, 1e-9)
    assert result.chi.item() == pytest.approx(1e9j / (1 - 1e-9j), rel=1e-12)
    assert not result.warnings


def test_a_conserved_length_within_a_higher_order_is_the_limit_of_small_eta():
    tilted = Ode(rhs=lambda m, f: spin(m, f + 0.5), state=[0, 0, 1])
    for axes in ([1.3, "-omega1", W], [0.0] * 4, [1.3, "-omega1", "omega1", "-omega1", W]):
        near = [by_formula(tilted, *axes, eta=eta).chi for eta in (1e-5, 2e-5)]
        assert error(by_formula(tilted, *axes).chi, 2 * near[0] - near[1]) < 1e-6


def test_a_conserved_length_beside_a_slow_mode():
    def rhs(y, f):
        return [*spin(y[:3], f), 1e-7 * (y[2] - y[3])]

    model = Ode(rhs=rhs, state=[0, 0, 1, 1], observe=lambda y, f: y[3])
    result = by_formula(model, W, "-omega1")
    assert error(result.chi[0], longitudinal(W, -W)) < result.estimated_error < 1e-4


@pytest.mark.parametrize("strength", [1.0, 1e-9])
def test_a_conserved_quantity_that_the_field_changes_is_refused_on_its_pole(strength):
    model = Ode(
        rhs=lambda y, f: [f - y[0], strength * y[0] ** 2], state=[0, 0], observe=lambda y, f: y[1]
    )
    right = 2 * strength / ((1 - 0.5j) * (1 - 1j * W) * -1j * (0.5 + W))
    assert error(by_formula(model, 0.5, W).chi[0, 0], right) < 1e-12
    with pytest.raises(nrf.SpecError, match=r"response\.eta is missing: .* sum to 0, .* restores"):
        by_formula(model, 0.5, [-0.5, 1.0], out="run")
    assert np.isfinite(by_formula(model, 0.5, [-0.5, 1.0], out="run", eta=0.1).chi).all()


def test_such_a_quantity_is_no_pole_of_an_observable_that_does_not_show_it():
    model = Ode(rhs=lambda y, f: [f - y[0], y[0]], state=[0, 0])
    assert error(by_formula(model, W).chi[0], 1 / (1 - 1j * W)) < 1e-12


def test_an_undamped_mode_is_refused_only_on_its_pole():
    model = Ode(rhs=lambda y, f: [f - y[0] * (1 + y[1]), y[2], y[0] ** 2 - 4 * y[1]], state=[0] * 3)
    g = 1 / (1 - 0.5j)
    assert by_formula(model, 0.5, 0.5, 0.5).chi.item() == pytest.approx(-2 * g**3 / (1 - 1.5j))
    with pytest.raises(nrf.SpecError, match=r"sum to 2, .* nothing damps\. Give response\.eta"):
        by_formula(model, 1.0, 1.0, 0.5)


def test_an_undamped_equation_needs_eta():
    model = Ode(rhs=lambda y, f: [y[1], f - y[0]], state=[0, 0])
    with pytest.raises(nrf.SpecError, match=r"response\.eta is missing: with no damping"):
        by_formula(model, 0.5)
    assert by_formula(model, 1.0, eta=0.1).chi.item() == pytest.approx(1 / (1 - (1 + 0.1j) ** 2))


def test_what_a_symmetry_forbids_is_zero_within_its_noise():
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    model = Ode(
        rhs=lambda u, f: turn @ spin(turn.T @ u, f),
        state=turn[:, 2],
        observe=lambda u, f: turn[:, 0] @ u,
    )
    result = by_formula(model, W, W)
    assert result.estimated_error == 1 and "zero within its noise" in result.warnings[0]


class Ring(EquationModel):
    """Coupled pendulums, which a uniform force moves as one. It states its own scales."""

    kind = "test-ring"
    sites: int = 100
    gravity: float = 1.0

    def equation(self):
        def slope(y, f):
            x, v = y
            springs = x[np.arange(self.sites) - 1] + x[np.arange(1 - self.sites, 1)] - 2 * x
            return v, f[0] - 0.4 * v + springs - self.gravity * (np.sin(x) + 0.3 * x * x)

        return Equation(
            np.zeros((2, self.sites)), slope, lambda y, f: (y[0].mean() + f[0] * y[0, 3],)
        )

    def scales(self):
        return Scales(1.0, 3.0, 0.2)


@pytest.mark.parametrize("sites", [100, pytest.param(3000, marks=pytest.mark.medium)])
def test_a_large_equation_is_solved_sparsely(sites):
    w = np.linspace(-1, 2, 7)
    a, b = np.meshgrid(w, w, indexing="ij")
    right = -0.6 * green(a) * green(b) * green(a + b) + green(a) + green(b)
    assert Ring(sites=sites).stationary().has_adjoint
    assert error(by_formula(Ring(sites=sites), w, w).chi[0], right) < 1e-11


@pytest.mark.parametrize("sites", [100, pytest.param(1500, marks=pytest.mark.medium)])
def test_a_large_equation_is_refused_on_a_pole_too(sites):
    with pytest.raises(nrf.SpecError, match=r"sum to 0, .*response\.eta"):
        by_formula(Ring(sites=sites, gravity=0.0), [0.0, 1.0])


def test_what_power_series_cannot_take_is_refused_by_name():
    class Kinked(EquationModel):
        kind = "test-kinked"

        def equation(self):
            return Equation([0.0], lambda y, f: (f[0] - y[0] * (1 + abs(y[0])),))

    with pytest.raises(nrf.SpecError, match=r"its slope uses abs.* power series.*`nrf run`"):
        by_formula(Kinked(), 1.0)
    with pytest.raises(nrf.SpecError, match=r"model\.rhs uses a comparison"):
        by_formula(Ode(rhs=lambda y, f: f - np.maximum(y, -1), state=0), 1.0)
    with pytest.raises(nrf.SpecError, match="observable has no derivative at rest"):
        by_formula(Ode(rhs=lambda y, f: f - y, state=0, observe=lambda y, f: (y * y) ** 0.5), 1.0)


@pytest.mark.parametrize("command", [("formula", "spec.toml", "--out", "run"), ("check", "run")])
def test_a_folder_is_not_served_after_a_change_that_no_file_hash_sees(command):
    Path("relax.py").write_text(
        "import numpy as np\n\ndef rhs(y, f):\n    return f - np.loadtxt('rate.txt') * y\n"
    )
    Path("spec.toml").write_text(
        '[model]\nkind = "ode"\nrhs = "relax.py:rhs"\nstate = 0\n'
        "[response]\norder = 1\nomega1 = 0\n"
    )
    Path("rate.txt").write_text("2")
    assert cli("formula", "spec.toml", "--out", "run").code == 0
    Path("rate.txt").write_text("4")
    refused = cli(*command)
    assert refused.code and "no longer gives the equation" in refused.err
    assert nrf.load("run").chi.item() == pytest.approx(0.5)
    Path("rate.txt").write_text("2")
    assert cli(*command).code == 0
    Path("rate.txt").write_text("4")
    assert nrf.formula("spec.toml", out="run", overwrite=True).chi.item() == pytest.approx(0.25)


STIFFNESS = 1.0


def reads_a_global(y, f):
    assert threading.current_thread() is threading.main_thread()
    return [y[1], f - 0.4 * y[1] - STIFFNESS * y[0]]


@pytest.mark.medium
def test_workers_take_the_equation_that_the_caller_has_recorded(monkeypatch):
    model = Ode(rhs=reads_a_global, state=[0, 0])
    assert by_formula(model, 0.0, out="first").chi.item() == pytest.approx(1)
    monkeypatch.setattr(sys.modules[__name__], "STIFFNESS", 4.0)
    with pytest.raises(nrf.SpecError, match="no longer gives the equation"):
        by_formula(model, 0.0, out="first")
    monkeypatch.setattr(summation, "_PIECE_SECONDS", 1e-7)
    monkeypatch.setattr("nrf.runs.local._WORTH_PROCESSES", 0.0)
    result = nrf.formula(make_spec(model, span(0, 3, 4)), workers=2, out="second")
    w = result.axes["omega1"]
    assert error(result.chi[0], 1 / (4 - w**2 - 0.4j * w)) < 1e-12
    assert nrf.status("second").total == 4


def test_the_function_never_runs_in_two_threads():
    inside = threading.Lock()

    class Guarded(EquationModel):
        kind = "test-guarded"

        def equation(self):
            def slope(y, f):
                assert inside.acquire(blocking=False)
                threading.Event().wait(0.01)
                inside.release()
                return (f[0] - y[0],)

            return Equation([0.0], slope)

    with ThreadPoolExecutor(3) as threads:
        results = threads.map(lambda w: by_formula(Guarded(), w).chi.item(), W)
    assert list(results) == pytest.approx(1 / (1 - 1j * W))
