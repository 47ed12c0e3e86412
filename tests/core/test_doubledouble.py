from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nrf.core.doubledouble import DoubleDouble
from nrf.core.fields import Shape, smooth_step

numbers = st.floats(-1e6, 1e6).filter(lambda x: abs(x) > 1e-6)


def exact(value):
    return Fraction(float(value.hi)) + Fraction(float(value.lo))


@given(numbers, numbers, numbers)
def test_arithmetic_keeps_thirty_digits(a, b, c):
    value = (DoubleDouble.of(a) * b - c) / a
    a, b, c = map(Fraction, (a, b, c))
    assert abs(exact(value) - (a * b - c) / a) < 1e-30 * (abs(b) + abs(c / a))


@pytest.mark.parametrize("name", ["exp", "sin", "cos"])
@given(x=st.floats(-60, 60))
def test_functions_keep_twenty_nine_digits(name, x):
    value = getattr(DoubleDouble.of(x), name)()
    with mpmath.workdps(50):
        true = getattr(mpmath, name)(x)
        got = mpmath.mpf(float(value.hi)) + float(value.lo)
        assert abs(got - true) < 1e-29 * (true if name == "exp" else 1)


@pytest.mark.parametrize("sine", [False, True])
def test_a_pulse_is_the_same_in_both_precisions(sine):
    shape = Shape(omega=0.7, sine=sine, width=9.0, growth=0.05, start=-20.0, ramp=6.0, stop=15.0)
    t = np.linspace(-30, 30, 601)
    assert np.abs(shape.extended(t).hi - shape(t)).max() < 1e-14
    assert not shape(t)[(t < -20) | (t > 15)].any()
    flat = (t > -14) & (t < 15)
    carrier = np.sin(0.7 * t) if sine else np.cos(0.7 * t)
    assert np.allclose(shape(t)[flat], (carrier * np.exp(0.05 * t - t**2 / 162))[flat])


def test_the_smooth_step_is_an_incomplete_beta_function():
    from scipy.special import betainc

    x = np.linspace(0, 1, 41)
    assert np.allclose(smooth_step(x), betainc(5, 5, x), atol=1e-14)
