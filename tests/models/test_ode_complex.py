"""Complex arithmetic inside a user's equation."""

import cmath

import mpmath
import numpy as np
import pytest

import nrf
from nrf.core.equation import Equation
from nrf.core.series import Series, Truncation
from nrf.models import EquationModel, Ode
from tests.helpers import error, evolved

FORMULAS = {
    "products": lambda z, m: (2 - 1j) * z**3 * m.conj(z) - z / (1j + z) + 1j / z,
    "powers": lambda z, m: z**-2 + z**0.3 + z ** (1 + 1j) + 2j**z + z.real**z + m.sqrt(z),
    "exp and log": lambda z, m: m.exp(1j * z.real) * m.exp(z) + m.log(z) + m.log(z - 3),
    "circular": lambda z, m: m.sin(z) * m.cos(2 * z) + m.tan(z) + m.tanh(z) - m.cosh(z),
    "moduli": lambda z, m: abs(z) ** 2 * z + abs(z) ** 4 + 1 / abs(z.imag) ** 2 + abs(z) * abs(z),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_a_recorded_function_has_the_derivatives_of_mpmath(name):
    def observe(y, f):
        value = FORMULAS[name](y[0] + 1j * y[1], np)
        return [np.real(value), value.imag]

    at = np.array([0.6, 0.4])
    model = Ode(rhs=lambda y, f: at - y, state=at, observe=observe, observables=["r", "i"])
    y = Series.constant(Truncation((2, 1)), at)
    y.coefficient((1, 0))[0] = y.coefficient((0, 1))[1] = 1.0
    found = model.equation().observe(y, np.zeros(1)).derivative((2, 1)) @ [1, 1j]
    right = mpmath.diff(lambda x, y: FORMULAS[name](mpmath.mpc(x, y), mpmath), at, (2, 1))
    assert found == pytest.approx(complex(right), rel=1e-9)


POLE, KERR = 0.2 + 1j, 0.3


def slope(a, f):
    return -POLE * a - 1j * KERR * abs(a) ** 2 * a + 1j * f


def right_kerr(w):
    """Return χ̄(w, w, −w) of Re a, by harmonic balance for a and for its conjugate."""

    def a(w):
        return 1j / (POLE - 1j * w)

    def third(w):
        sources = 2 * a(w) ** 2 * np.conj(a(w)) + 4 * a(w) * a(-w) * np.conj(a(-w))
        return -1j * KERR * sources / (POLE - 1j * w)

    return (third(w) + np.conj(third(-w))) / 2


def scalars(y, f):
    change = slope(y[0] + 1j * y[1], f)
    return [change.real, change.imag]


def arrays(y, f):
    change = slope(y[:1] + 1j * y[1:], f)
    return np.concatenate([change.real, np.imag(change)])


def plain_array(y, f):
    change = slope(np.array([y[0] + 1j * y[1]]), f)
    return np.hstack([change.real, change.imag])


def converted(y, f):
    change = slope(y.astype(complex) @ np.array([[1], [1j]]), f)
    return np.ravel([change.real, change.imag])


def hidden_parts(y, f):
    change = np.array([slope(y[0] + 1j * y[1], f)])
    return np.concatenate([change.real, change.imag])


def hidden_in_a_small_term(y, f):
    a = np.array([y[0] + 1j * y[1]])
    change = -(POLE + 1j * KERR * (a.real**2 + a.imag**2)[0]) * a[0] + 1j * f
    return [change.real, change.imag]


def filled(y, f):
    change = np.zeros(1, complex)
    change[0] = slope(complex(y[0], y[1]), f) * cmath.exp(0j)
    return change.view(float)


@pytest.mark.parametrize(
    "rhs",
    [scalars, arrays, plain_array, converted, lambda y, f: slope(y.view(complex), f).view(float)],
)
def test_tangent_equations_take_complex_amplitudes(rhs):
    result = evolved(Ode(rhs=rhs, state=[0.1, 0]), 0.9, "omega1", "-omega1")
    assert result._spec.pulse.difference == "tangent"
    assert error(result.chi, right_kerr(0.9)) < 1e-3


@pytest.mark.medium
@pytest.mark.parametrize("rhs", [hidden_parts, hidden_in_a_small_term, filled])
def test_what_cannot_be_recorded_of_complex_numbers_takes_differences(rhs):
    model = Ode(rhs=rhs, state=[0, 0])
    result = evolved(model, 0.9, "omega1", "-omega1", tolerance=1e-2, converge=False)
    assert error(result.chi, right_kerr(0.9)) < 1e-2
    with pytest.raises(nrf.SpecError, match='difference = "central"'):
        evolved(model, 0.9, pulse={"difference": "tangent"}, converge=False)


@pytest.mark.parametrize(
    ("rhs", "difference"),
    [(arrays, "tangent"), pytest.param(hidden_parts, "central", marks=pytest.mark.medium)],
)
def test_a_class_may_use_complex_numbers_too(rhs, difference):
    class Mode(EquationModel):
        kind = f"test-complex-{difference}"

        def equation(self):
            return Equation([0.0, 0.0], lambda y, f: rhs(y, f[0]))

    result = evolved(Mode(), 0.9, "omega1", "-omega1", tolerance=1e-2)
    assert result._spec.pulse.difference == difference
    assert error(result.chi, right_kerr(0.9)) < 1e-2


@pytest.mark.parametrize("kink", [lambda a: abs(a) * a, lambda a: np.sqrt(np.abs(a)) * a])
def test_a_modulus_that_may_have_a_kink_is_refused(kink):
    model = Ode(rhs=lambda y, f: [f - y[0] - kink(y[0] + 1j * y[1]).real, -y[1]], state=[0, 0])
    with pytest.raises(nrf.SpecError, match=r'uses abs.*difference = "central"'):
        evolved(model, 0.9)


@pytest.mark.medium
def test_central_differences_run_the_recorded_function():
    model = Ode(rhs=arrays, state=[0, 0])
    result = evolved(model, 0.9, "omega1", "-omega1", pulse={"difference": "central"})
    assert error(result.chi, right_kerr(0.9)) < 1e-3


@pytest.mark.medium
def test_a_density_matrix_gives_the_fifth_order_of_the_same_bloch_vector():
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    lowering = np.sqrt(0.4) * np.array([[0, 0], [1, 0]])

    def master(y, f):
        rho = y[0] + 1j * y[1]
        generator = -0.5j * (pauli[2] + f * pauli[1]) - lowering.T @ lowering / 2
        change = generator @ rho + rho @ generator.conj().T + lowering @ rho @ lowering.T
        return [change.real, change.imag]

    def dipole(y, f):
        return np.trace(np.einsum("ij,jk", y[0] + 1j * y[1], pauli[0])).real

    def bloch(s, f):
        return np.cross([0, f, 1], s) - [0.2, 0.2, 0.4] * (s - [0, 0, -1])

    matrix = Ode(rhs=master, observe=dipole, state=[np.eye(2) / 2, np.zeros((2, 2))])
    omegas = [0.0, 0.9], "omega1", "-omega1", "omega1", "-omega1"
    right = evolved(Ode(rhs=bloch, state=[0, 0, -1]), *omegas).chi
    assert error(evolved(matrix, *omegas).chi, right) < 1e-3
