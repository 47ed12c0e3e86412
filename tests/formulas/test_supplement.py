"""The recursion against the formulas of the paper's supplement, and against closed forms."""

from itertools import permutations
from math import factorial

import numpy as np
import pytest

from nrf.core.formula import Broadening
from nrf.formulas.bands.summation import bands_chi
from nrf.formulas.summation import formula_of
from nrf.models import Oscillator, RiceMele

HX, HY, HZ, ETA, NK = 0.9, 0.35, 0.27, 0.06, 12
SIGMA = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def recursion(omegas, kind, nk=NK, hx=HX, hy=HY, hz=HZ, damping=ETA):
    lattice = RiceMele(hx=hx, hy=hy, hz=hz).bands
    omegas = [np.asarray(omega, float) for omega in omegas]
    return bands_chi(
        lattice, (nk,), [(0,) * (len(omegas) + 1)], omegas, Broadening(kind, damping), float
    )[0]


def derivative(k, m):
    angle = k / 2 + m * np.pi / 2
    hopping = -(HX * np.cos(angle) * SIGMA[0] + HY * np.sin(angle) * SIGMA[1]) / 2**m
    return hopping - HZ * SIGMA[2] * (m == 0)


def supplement(k, omegas, per_photon):
    """The unsymmetrised χ at one k. An argument of ⟨⟨…⟩⟩ is a list of the frequencies it sums."""
    e, u = np.linalg.eigh(derivative(k, 0))
    j = [(-1) ** m / factorial(m) * u.conj().T @ derivative(k, m + 1) @ u for m in range(4)]
    n, bands = [1.0, 0.0], range(2)

    def d(ws, upper, lower):
        return sum(ws) + 1j * ETA * (len(ws) if per_photon else 1) - e[upper] + e[lower]

    def one(q, p, w):
        return sum(q[m, v] * p[v, m] * (n[v] - n[m]) / d(w, v, m) for m in bands for v in bands)

    def two(q, p1, p2, w1, w2):
        return sum(
            q[m, v]
            / d(w1 + w2, v, m)
            * (
                p1[v, a] * p2[a, m] * (n[m] - n[a]) / d(w2, a, m)
                + p2[v, a] * p1[a, m] * (n[v] - n[a]) / d(w2, v, a)
            )
            for m, v, a in np.ndindex(2, 2, 2)
        )

    def three(p, w1, w2, w3):
        return sum(
            p[m, v] * p[v, a] * p[a, b] * p[b, m]
            / d(w1 + w2 + w3, v, m)
            * (
                (n[b] - n[m]) / (d(w2 + w3, a, m) * d(w3, b, m))
                + (n[b] - n[a]) / (d(w2 + w3, a, m) * d(w3, a, b))
                + (n[b] - n[a]) / (d(w2 + w3, v, b) * d(w3, a, b))
                + (n[v] - n[a]) / (d(w2 + w3, v, b) * d(w3, v, a))
            )
            for m, v, a, b in np.ndindex(2, 2, 2, 2)
        )  # fmt: skip

    w = [[omega] for omega in omegas]
    if len(w) == 1:
        return j[1][0, 0] + one(j[0], j[0], w[0])
    if len(w) == 2:
        paired = one(j[0], j[1], w[0] + w[1]) / 2 + one(j[1], j[0], w[1])
        return j[2][0, 0] + two(j[0], j[0], j[0], *w) + paired
    return (
        j[3][0, 0]
        + three(j[0], *w)
        + two(j[0], j[0], j[1], w[0], w[1] + w[2]) / 2
        + two(j[0], j[1], j[0], w[0] + w[1], w[2]) / 2
        + two(j[1], j[0], j[0], w[1], w[2])
        + one(j[0], j[2], w[0] + w[1] + w[2]) / 3
        + one(j[1], j[1], w[1] + w[2]) / 2
        + one(j[2], j[0], w[2])
    )


@pytest.mark.parametrize("kind", ["common", "per-photon"])
@pytest.mark.parametrize(
    "omegas", [(1.1,), (0.4, -1.3), (0.5, 0.5), (0.3, -0.7, 1.4), (0.4, 0.4, -0.4), (0.0, 1.0, 0.2)]
)
def test_the_recursion_equals_the_supplement(omegas, kind):
    expected = sum(
        supplement(2 * np.pi * point / NK, order, kind == "per-photon")
        for point in range(NK)
        for order in permutations(omegas)
    )
    assert recursion(omegas, kind) == pytest.approx(expected / NK, rel=1e-10)


@pytest.mark.parametrize(
    ("hz", "omegas", "value"),
    [
        (0.1, (1.02,), 1.134202743 + 1.449063038j),
        (0.1, (0.5, -1.5), -1.902829024e-3 + 7.020644495e-2j),
        (0.0, (0.335,) * 3, 1.512936543e-1 - 3.322740349j),
        (0.1, (0.4, 0.9, -0.2), 1.762148238 - 1.856172625j),
        (0.1, (0.26,) * 4, -2.909180484e-1 - 3.001318180e-1j),
        (0.0, (0.205,) * 5, -3.782809442e1 - 1.788523514j),
    ],
)
def test_exact_broadening_equals_an_independent_program(hz, omegas, value):
    chi = recursion(omegas, "exact", nk=800, hx=1.0, hy=0.5, hz=hz, damping=0.01)
    assert chi == pytest.approx(value, rel=1e-8)


def test_exact_broadening_is_gauge_invariant_and_the_others_are_not():
    assert abs(recursion((0.0, 0.8), "exact", nk=400)) < 1e-9
    assert abs(recursion((0.0, 0.8), "per-photon", nk=400)) > 1e-3


@pytest.mark.parametrize("regular", [True, False])
def test_a_grid_equals_its_points_one_by_one(regular):
    rng = np.random.default_rng(3)
    x, y = (np.linspace(-2, 2, 21) if regular else rng.uniform(-2, 2, 21) for _ in range(2))
    grid = recursion([x[:, None], x[:, None], y], "exact")
    for i, j in rng.integers(21, size=(5, 2)):
        assert grid[i, j] == pytest.approx(recursion([x[i], x[i], y[j]], "exact"), rel=1e-9)


def test_harmonic_balance_gives_the_textbook_forms():
    formula = formula_of(Oscillator(omega0=1.2, gamma=0.07, a=0.3, b=0.5).stationary())
    x, y, z = np.array(0.4), np.array(-1.1), np.array(0.9)

    def g(w):
        return 1 / (1.44 - w**2 - 0.14j * w)

    third = g(x) * g(y) * g(z) * g(x + y + z) * (0.36 * (g(x + y) + g(x + z) + g(y + z)) - 3)
    exact = Broadening("exact", 0.07)
    assert formula.chi([(0, 0, 0)], [x, y], exact, float)[0] == pytest.approx(
        -0.6 * g(x) * g(y) * g(x + y)
    )
    assert formula.chi([(0, 0, 0, 0)], [x, y, z], exact, float)[0] == pytest.approx(third)
