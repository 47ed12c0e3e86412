"""Scatter is told from a change, whatever the kind of noise and the units."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from nrf.core.fields import Field, Shape, Trace
from nrf.core.scales import Noise
from nrf.usercode.comparison import is_repeated

T = np.linspace(-4, 8, 200)
FIELD = Field.of((Shape(width=0.5), 0.1))


def clean(field, size=1.0):
    f = field.at(T, 1)
    return f + size * f**2


NOISES = {
    "white": lambda values, rng: values + 1e-6 * rng.normal(size=values.shape),
    "a random walk": lambda values, rng: values + 1e-7 * rng.normal(size=values.shape).cumsum(0),
    "a random gain": lambda values, rng: values * (1 + 1e-6 * rng.normal()),
    "a random offset": lambda values, rng: values + rng.normal(),
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("unit", [1e-20, 1e15])
def test_noise_passes_and_a_change_of_a_per_cent_in_the_nonlinear_term_does_not(noise, unit):
    rng = np.random.default_rng(0)

    def evolve(field, size=1.0):
        return Trace(unit * NOISES[noise](clean(field, size), rng))

    for _ in range(100):
        assert is_repeated(evolve(FIELD), FIELD, evolve)
        assert not is_repeated(evolve(FIELD, 1.01), FIELD, evolve)


def test_each_observable_is_compared_in_its_own_units():
    def evolve(field, size=1.0):
        return Trace(np.hstack([1e20 * clean(field), clean(field, size)]))

    assert not is_repeated(evolve(FIELD, 1.01), FIELD, evolve)


def test_digits_that_are_printed_may_round_the_other_way():
    def printed(field, shift=0.0):
        return Trace(np.round(clean(field) + shift, 6), Noise(absolute=3e-7))

    assert is_repeated(
        printed(FIELD, 3e-7 * np.random.default_rng(0).normal(size=(len(T), 1))), FIELD, printed
    )


def test_the_rounding_of_another_machine_is_no_change():
    """Sums in another order stand for it. They are all that differs between the two slopes."""

    def evolve(field, slope=lambda x, f: (f - x**2) - x):
        steps = {"t_eval": T, "rtol": 1e-10, "atol": 1e-14, "max_step": 0.25}
        drive = lambda t: field.at(np.array([t]), 1)[0]  # noqa: E731
        return Trace(solve_ivp(lambda t, x: slope(x, drive(t)), T[[0, -1]], [0.0], **steps).y.T)

    elsewhere = evolve(FIELD, lambda x, f: f - x * (1 + x))
    assert not np.array_equal(elsewhere.values, evolve(FIELD).values)
    assert is_repeated(elsewhere, FIELD, evolve)
