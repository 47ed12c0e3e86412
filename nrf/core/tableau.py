"""The coefficients of explicit Runge–Kutta schemes."""

from functools import cache
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Floats, Indices


class Tableau(NamedTuple):
    """The stage i is kᵢ = slope(y + dt·Σⱼ aᵢⱼkⱼ), and a step adds dt·Σⱼ bⱼkⱼ to y."""

    a: Floats
    b: Floats
    fractions: Floats
    """The fractions of a step at which the field is read, without 1: that is the next step's 0."""
    places: Indices
    """For each stage, the index of its time among the `fractions`."""
    checks: Floats
    """The weights, if any, by which the step differs from embedded ones of the orders 5 and 3."""


@cache
def tableau(order: int) -> Tableau:
    """Return the classical scheme of order 4, or that of Dormand and Prince of order 8."""
    if order == 4:
        a = np.diag([0.5, 0.5, 1.0], -1)
        b = np.array([1, 2, 2, 1]) / 6
        c = np.array([0.0, 0.5, 0.5, 1.0])
        checks = np.zeros((0, 4))
    else:
        from scipy.integrate import DOP853

        a = np.array(DOP853.A)
        b = np.array(DOP853.B)
        c = np.array(DOP853.C)
        checks = np.array([DOP853.E5[:-1], DOP853.E3[:-1]])
    fractions, places = np.unique(c, return_inverse=True)
    return Tableau(a, b, fractions[:-1], places, checks)


def step_error(checks: Floats) -> Floats:
    """Return the error of steps of order 8, as DOP853 estimates it from the two `checks`."""
    fifth, third = checks
    norm = np.where(fifth > 0, np.hypot(fifth, 0.1 * third), 1.0)
    return np.asarray(fifth * (fifth / norm))
