"""A user's right-hand side: against closed forms, and all that is refused of one."""

import math
from math import factorial
from pathlib import Path

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nrf
from nrf.core.series import Series, Truncation
from nrf.models import Ode
from tests.helpers import cli, compute, error, evolved, make_spec


def morse(y, f):
    x, v = y
    return np.array([v, f - 0.3 * v - np.exp(-x) + np.exp(-2 * x)])


def balanced(omega, order):
    """Return χ̄ of a harmonic of the Morse oscillator, by harmonic balance."""
    x = np.zeros(order + 1, complex)
    for n in range(1, order + 1):
        power, force = x, 0
        for m in range(2, n + 1):
            power = np.convolve(power, x)[: order + 1]
            force += ((-2) ** m - (-1) ** m) / factorial(m) * power[n]
        x[n] = ((n == 1) + force) / (1 - (n * omega) ** 2 - 0.3j * n * omega)
    return x[order] * factorial(order)


@pytest.mark.medium
def test_the_seventh_harmonic_of_a_morse_oscillator_needs_only_rhs_and_state():
    omegas = [0.14, 0.5, 1.0]
    result = evolved(Ode(rhs=morse, state=[0.2, 0.1]), omegas, *["omega1"] * 6)
    right = np.array([balanced(omega, 7) for omega in omegas])
    assert np.abs(result.chi[0] / right - 1).max() < 1e-3 and not result.warnings


FUNCTIONS = [
    "sin",
    "cos",
    "tan",
    "tanh",
    "sinh",
    "cosh",
    "exp",
    "log",
    "sqrt",
    "expm1",
    "log1p",
    "log10",
]
FUNCTIONS += [f"arc{name}" for name in ("tan", "sin", "cos", "sinh", "tanh")]
FORMULAS = {
    name: (getattr(np, name), getattr(mpmath, name.replace("arc", "a"))) for name in FUNCTIONS
}
for formula in (lambda x: x**5 - 2 / x, lambda x: x**-2.5 / (3 - x), lambda x: 2**x * x**x):
    FORMULAS[f"powers {len(FORMULAS)}"] = formula, formula


@pytest.mark.parametrize("name", FORMULAS)
@settings(max_examples=3)
@given(st.floats(0.2, 0.7))
def test_a_recorded_function_has_the_derivatives_of_mpmath(name, at):
    own, other = FORMULAS[name]
    model = Ode(rhs=lambda y, f: at - y, state=at, observe=lambda y, f: own(y))
    y = Series.constant(Truncation((3, 2)), [at])
    y.coefficient((1, 0))[:], y.coefficient((0, 1))[:] = 1.0, -0.5
    found = model.equation().observe(y, np.zeros(1)).derivative((3, 2))
    assert found == pytest.approx(float(mpmath.diff(other, at, 5)) / 4, rel=1e-9)


def in_place(y, f):
    slope = np.zeros_like(y)
    slope[0] = y[1]
    slope[1] = f[0] - 0.3 * y[1]
    slope[1] -= np.exp(-y[0]) * (1 - np.exp(-y[0]))
    y[:] = 0
    return slope


@pytest.mark.medium
@pytest.mark.parametrize(
    "rhs",
    [
        in_place,
        lambda y, f: (y[1], f - 0.3 * y[1] + np.diff(np.exp(np.outer([-1, -2], y)[:, 0]))[0]),
        lambda y, f: (
            np.einsum("ij,j", [[0, 1], [0, -0.3]], y)
            + np.roll([f + np.exp(-y[0]) * np.expm1(-y[0]), 0], 1)
        ),
    ],
)
@pytest.mark.parametrize("difference", ["tangent", "central"])
def test_any_way_of_writing_it_gives_the_same(rhs, difference):
    result = evolved(Ode(rhs=rhs, state=[0, 0]), 0.4, "omega1", pulse={"difference": difference})
    assert error(result.chi, balanced(0.4, 2)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("force", "words"),
    [
        (lambda x: math.sin(x), "the module math"),
        (lambda x: abs(x + 1) - 1, "uses abs"),
        (lambda x: np.where(x > -1, x, -1), "a comparison"),
        (lambda x: abs(x + 1j * x) * x + x, "uses abs"),
        (lambda x: np.linalg.solve([[1.0]], [x])[0], "solve"),
    ],
)
def test_what_a_series_cannot_do_is_named_and_differences_do_it(force, words):
    model = Ode(rhs=lambda y, f: [f - force(y[0])], state=[0.1])
    with pytest.raises(
        nrf.SpecError, match=rf'{words}.*test_ode\.py, line \d+.*difference = "central"'
    ):
        evolved(model, 0.5, converge=False)
    assert (
        error(
            evolved(model, 0.5, pulse={"difference": "central"}, converge=False).chi,
            1 / (1 - 0.5j),
        )
        < 1e-3
    )


@pytest.mark.parametrize(
    ("rhs", "state", "rest"),
    [
        (lambda y, f: [y[1], 0.5 - np.sin(y[0]) + f], [0, 0], [np.pi / 6, 0]),
        (lambda y, f: np.array([-1, 1]) * (y[0] - (3 + f) * y[1]), [1, 0], [0.75, 0.25]),
        (
            lambda m, f: -np.cross(m, np.cross(m, [f, 0, 1]) + np.eye(3)[2]),
            [0.6, 0, 0.8],
            [0, 0, 1],
        ),
        *((lambda y, f: [y[1], y[0] - y[0] ** 3 - 0.4 * y[1]], [x, 0], [1, 0]) for x in (0.4, 0.5)),
        (lambda y, f: [y[1], 0.3 - np.sin(y[0]) - 0.4 * y[1]], [1.5, 0], [np.arcsin(0.3), 0]),
    ],
    ids=["undamped", "populations", "a spin", "by a saddle", "in a well", "a pendulum"],
)
def test_it_finds_the_rest_and_keeps_what_is_conserved(rhs, state, rest):
    assert Ode(rhs=rhs, state=state).equation().rest == pytest.approx(rest, abs=1e-9)


def test_a_conserved_quantity_that_the_field_changes_is_no_silent_error():
    model = Ode(rhs=lambda y, f: [f - y[0], y[0]], state=[0, 0], observe=lambda y, f: y[1])
    assert error(evolved(model, 0.5).chi, 1 / (1 - 0.5j) / -0.5j) < 1e-3
    secular = Ode(rhs=lambda y, f: [f * (1 + y[1]) - y[0], y[0] ** 2], state=[0, 0])
    assert evolved(secular, 0.5, -0.5, 0.3).warnings


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"rhs": lambda y, f: [y[1], y[0] - y[0] ** 3 - y[1]], "state": [0.01, 0]}, "is unstable"),
        ({"rhs": lambda y, f: [y[1], y[0] - y[0] ** 3], "state": [0.5, 0]}, "no single state"),
        ({"rhs": lambda y, f: 1 + y**2, "state": 0.3}, "no single state of rest"),
        ({"rhs": lambda y, f: [y[0]], "state": [0, 0]}, r"returns the shape \(1,\)"),
        ({"rhs": lambda y: -y, "state": 0}, "called as function"),
        ({"rhs": lambda y, f: 1j * y, "state": 1}, "finite real numbers"),
        ({"rhs": lambda y, f: np.log(y), "state": 0}, "finite real numbers"),
        ({"rhs": lambda y, f: f - y**0.5, "state": 0}, "no derivative at rest"),
        ({"rhs": morse, "state": [[0], [0, 1]]}, "differ in length"),
        ({"rhs": morse, "state": ["a"]}, "finite real numbers"),
        ({"rhs": morse, "state": [0] * 3000}, "the limit is 2,000"),
        ({"rhs": morse, "state": [0, 0], "observables": ["x", "y"]}, r"Give model\.observe"),
        ({"rhs": morse, "state": [0, 0], "observe": lambda y, f: y}, r"model\.observables"),
        ({"rhs": "morse", "state": 0}, "names no function"),
        ({"rhs": "none.py:rhs", "state": 0}, "there is no file"),
    ],
)
def test_a_wrong_equation_is_refused_with_its_cause(keys, words):
    with pytest.raises(nrf.SpecError, match=words):
        evolved(Ode(**keys), 0.5)


def test_from_a_file_it_takes_parameters_and_notices_an_edit():
    text = "def rhs(y, f, rate, gain): return f - rate * y\ndef seen(y, f, gain): return gain * y"
    Path("own.py").write_text(text)
    model = {"kind": "ode", "rhs": "own.py:rhs", "observe": "own.py:seen", "state": 0}
    spec = make_spec(model | {"parameters": {"rate": 2, "gain": 3}}, 0.5)
    assert error(compute(spec, "run").chi, 3 / (2 - 0.5j)) < 1e-3
    Path("own.py").write_text(text.replace("- rate", "- 2 * rate"))
    assert "edited" in cli("check", "run").err
    Path("own.py").unlink()
    assert cli("export", "run", "--csv", "chi.csv").code == 0


def test_the_antiferromagnet_has_its_two_magnons():
    """The reference is Gilbert's equation for m_x + i·m_y of each sublattice, linearised."""

    def lattice(m, f):
        neighbours = sum(np.roll(m, step, axis) for step in (1, -1) for axis in (0, 1))
        torque = np.cross(m, -0.25 * neighbours + 0.4 * m * [0, 0, 1] + np.array([f, 0, 0.2]))
        return -(torque + 0.05 * np.cross(m, torque)) / (1 + 0.05**2)

    neel = [[[0, 0, 1], [0, 0, -1]], [[0, 0, -1], [0, 0, 1]]]
    model = nrf.models.Ode(rhs=lattice, state=neel, observe=lambda m, f: m[..., 0].mean())
    omega = np.array([0.4, 0.78, 1.18])
    result = nrf.assemble(nrf.run(make_spec(model, list(omega)), out="run", workers=2))

    def circular(w):
        matrix = [[1.6 + w - 0.05j * w, 1.0], [1.0, 1.2 - w - 0.05j * w]]
        return np.linalg.solve(matrix, [1, 1]).mean()

    right = [(circular(w) + np.conj(circular(-w))) / 2 for w in omega]
    assert error(result.chi[0], np.array(right)) < 1e-3 and not result.warnings
