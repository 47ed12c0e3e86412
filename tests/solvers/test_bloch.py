import numpy as np
import pytest
from scipy.integrate import solve_ivp

from nrf.core.fields import Field, Shape, Times
from tests.helpers import error, evolver_of

MODEL = {"kind": "rice-mele", "hx": 0.8, "hy": -0.45, "hz": 0.3}
SIGMA = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
TIMES = Times(-10, 20, 0.5)
KICK, WAVE = Shape(width=0.6, start=-4.8, stop=4.8), Shape(omega=1.1, start=-5.0, ramp=3.0)


def bloch(precision, nk=5, dt=0.01):
    section = {"nk": nk, "gamma": 0.2, "dt": dt, "precision": precision}
    return evolver_of(MODEL, **section)


def hamiltonian(k):
    return -0.8 * np.cos(k / 2) * SIGMA[0] + 0.45 * np.sin(k / 2) * SIGMA[1] - 0.3 * SIGMA[2]


def ground(k):
    state = np.linalg.eigh(hamiltonian(k))[1][:, 0]
    return np.outer(state, state.conj())


@pytest.mark.medium
@pytest.mark.parametrize("precision", ["float64", "double-double"])
def test_strong_fields_follow_the_von_neumann_equation(precision):
    def potential(t):
        return 0.9 * KICK(np.asarray(t)) + 0.5 * WAVE(np.asarray(t))

    def slope(t, rho, k):
        rho, h = rho.reshape(2, 2), hamiltonian(k - potential(t))
        return (-1j * (h @ rho - rho @ h) - 0.2 * (rho - ground(k - potential(t)))).ravel()

    current = np.zeros(TIMES.size)
    for k in 2 * np.pi * np.arange(5) / 5:
        t = TIMES.values
        states = solve_ivp(
            slope, t[[0, -1]], ground(k).ravel(), "DOP853", t, args=(k,), rtol=1e-10, atol=1e-11
        ).y.T
        for i, (q, rho) in enumerate(zip(k - potential(t), states, strict=True)):
            velocity = (hamiltonian(q + 1e-5) - hamiltonian(q - 1e-5)) / 2e-5
            current[i] += np.trace(rho.reshape(2, 2) @ velocity).real / 5
    (trace,) = bloch(precision).evolve([Field.of((KICK, 0.9), (WAVE, 0.5))], TIMES)
    assert error(trace.values[:, 0], current) < 1e-7


def test_double_double_resolves_a_field_of_1e_minus_22_beside_one_of_order_one():
    solver = bloch("double-double", nk=40, dt=0.1)

    def slope(amplitude):
        up, down = solver.evolve(
            [Field.of((KICK, 0.5), (WAVE, sign * amplitude)) for sign in (1, -1)], TIMES
        )
        return ((up.values - down.values) + (up.low - down.low)) / amplitude

    assert error(slope(1e-22), slope(1e-6)) < 1e-7
