from itertools import product

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nrf.core.series import Series, Truncation, linear, stack


@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2)), min_size=1, max_size=3),
    st.integers(0, 99),
)
def test_the_products_of_series_are_those_of_polynomials(highest, seed):
    kept = Truncation(*highest)
    a, b = np.random.default_rng(seed).normal(size=(2, kept.size, 2, 2)) * (1 + 0.5j)
    for operation in (np.multiply, np.matmul):
        expected = np.zeros_like(a)
        for (i, left), (j, right) in product(enumerate(kept.powers), repeat=2):
            if (power := tuple(np.add(left, right))) in kept.powers:
                expected[kept.powers.index(power)] += operation(a[i], b[j])
        assert np.allclose(operation(Series(kept, a), Series(kept, b)).coefficients, expected)


@pytest.mark.parametrize(
    "formula",
    [
        lambda x, y, m: m.sin(x * y) - m.cos(2 - x),
        lambda x, y, m: m.exp(-x) / (1 + y**2) + 3 / x,
        lambda x, y, m: m.sqrt(x + y) * m.log(y) + x**-1.5 + y**5,
        lambda x, y, m: m.tanh(x - y) * (x - 0.7) ** 6 + (x - 0.7) ** 3 - (y - 1.3) ** 0,
    ],
)
def test_a_formula_yields_its_own_derivatives(formula):
    kept = Truncation((3, 2))
    x, y = Series.constant(kept, 0.7), Series.constant(kept, 1.3)
    x.coefficients[kept.number[1, 0]] = y.coefficients[kept.number[0, 1]] = 1
    found = formula(x, y, np)
    for power in kept.powers:
        exact = mpmath.diff(lambda x, y: formula(x, y, mpmath), (0.7, 1.3), power)
        assert found.derivative(power) == pytest.approx(complex(exact), rel=1e-9, abs=1e-9)


MATRIX = np.array([[1.0, 2, 0], [-1, 0.5, 3], [0.2, 0, 1]])


@pytest.mark.parametrize(
    "formula",
    [
        lambda a: a * a[0] + a[:, :1] * a[1, 2] - MATRIX[0] * a[0, 0],
        lambda a: MATRIX @ a @ a[1] + a[0] @ MATRIX + a[2] @ a + a[0] @ a[1],
        lambda a: np.sum(a * a, axis=0) + np.mean(a, axis=-1) + a.sum() + a.T[0],
        lambda a: (
            stack([a[0] * a[1], 1.0, a[2, 2]], axis=-1) + stack(np.array([x * x for x in a[0]]))
        ),
        lambda a: linear(lambda x: np.roll(x, 1, -1), a) * a[::-1] / 2 * len(a),
        lambda a: np.stack([a[0], a[1] ** 2]) + np.concatenate([a[0, :1], a[1, 1:]]),
    ],
)
def test_a_series_broadcasts_as_an_array_does(formula):
    at, along = np.random.default_rng(0).normal(size=(2, 3, 3))
    found = formula(Series(Truncation((1,)), np.array([at, along], complex)))
    assert np.allclose(found.coefficient((0,)), formula(at))
    assert np.allclose(found.coefficient((1,)), formula(at + 1e-20j * along).imag / 1e-20)


@pytest.mark.parametrize(
    "formula", [abs, np.conj, np.real, float, lambda a: a > 0, lambda a: 2**a, bool]
)
def test_what_is_not_analytic_is_refused(formula):
    with pytest.raises(TypeError, match="power series, which cannot take"):
        formula(Series.constant(Truncation((1,)), 0.5))
