from fractions import Fraction
from math import pi, prod

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nrf
from nrf.core.fields import Times
from nrf.protocols.stencil import slope_weights, stencil
from nrf.protocols.transform import Fourier
from tests.helpers import CHAIN, make_spec, span

rungs = st.lists(st.integers(-40, 40).filter(bool), min_size=2, max_size=5, unique=True)


@given(rungs, st.lists(st.integers(-9, 9), min_size=5, max_size=5))
def test_the_ladder_gives_the_exact_slope_of_a_polynomial(points, coefficients):
    coefficients = coefficients[: len(points)]
    values = [sum(c * x**j for j, c in enumerate(coefficients)) for x in points]
    weights = slope_weights(points)
    assert sum(w * v for w, v in zip(weights, values, strict=True)) == coefficients[1]


@pytest.mark.parametrize("scheme", ["central", "forward"])
@given(rungs, st.lists(st.integers(1, 3), max_size=3))
def test_a_stencil_picks_its_own_monomial_and_no_lower_one(scheme, points, repeats):
    nodes = stencil(tuple(repeats), tuple(0.01 * x for x in points), 0.3, scheme)

    def applied(probe_power, powers):
        terms = [
            (Fraction(float(node.weight.hi)) + Fraction(float(node.weight.lo)))
            * Fraction(node.probe) ** probe_power
            * prod(Fraction(a) ** m for a, m in zip(node.tests, powers, strict=True))
            for node in nodes
        ]
        return float(sum(terms)), float(sum(map(abs, terms)))

    factorials = prod(prod(range(1, m + 1)) for m in repeats)
    assert applied(1, repeats)[0] == pytest.approx(factorials, rel=1e-14)
    lower = [(0, repeats), (0, [0] * len(repeats))]
    lower += [(2, [repeats[0] - 1, *repeats[1:]])] if repeats else []
    for probe_power, powers in lower:
        total, size = applied(probe_power, powers)
        assert abs(total) <= 1e-30 * size


def evolutions(*axes, **changes):
    fixed = {"solver__gamma": 0.1, "pulse__f0": [1e-3, 1e-2]}
    return nrf.plan(make_spec(CHAIN, *axes, **fixed | changes)).evolutions


def test_equal_fields_run_once():
    forward = {"pulse__difference": "forward"}
    assert evolutions(0.5, 0.3, **forward) == 2 * 3
    assert evolutions(0.5, 0.7, 0.3, **forward) == 2 * 9
    assert evolutions(0.5, 0.5, 0.3, **forward) == 2 * 6  # two of the paper's seven coincide
    assert evolutions([0.5, 0.6, 0.7], 0.3, **forward) == 2 * (1 + 3 * 2)


def test_reality_and_permutation_symmetry_save_runs():
    assert evolutions(0.5, span(-3, 3, 999)) == 8
    assert evolutions([-0.5, 0.5], 0.3) == 8
    assert evolutions(0.0, 0.3) == 4  # sin 0 is no test function
    assert evolutions(np.linspace(-0.7, 0.7, 14), 0.3) == 7 * 8
    apart = evolutions(0.5, 0.7, 0.3) + evolutions([0.5, 0.7], "omega1", 0.3)
    assert evolutions([0.5, -0.7], [0.7, 0.5], 0.3) == apart - 8  # at (−ω, ω), cos·sin drops out


@given(st.integers(-30, 5), st.integers(6, 90))
def test_the_transform_equals_the_plain_sum(first, last):
    times, omega = Times(first, last, 0.37), np.linspace(-4, 5, 7)
    samples = np.random.default_rng(last).normal(size=(2, times.size)) * (1 + 2j)
    direct = 0.37 * samples @ np.exp(1j * np.outer(times.values, omega))
    assert np.allclose(Fourier(times, omega)(samples), direct, atol=1e-11)


def test_amplitudes_follow_the_paper():
    (_, strong) = stencil((1,), (1.0, 2.0), 0.5, "forward")[-2:]
    assert (strong.probe, *strong.tests) == pytest.approx((1 / pi, 0.5 / pi), rel=1e-14)
