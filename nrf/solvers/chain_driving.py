"""What the solvers of chains share: the nodes of Magnus steps."""

from math import sqrt

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.fields import Field, Times
from nrf.solvers.base import substeps

GAUSS = np.array([0.5 - sqrt(3) / 6, 0.5 + sqrt(3) / 6])
"""The fractions of a step at which a fourth-order Magnus step reads the Hamiltonian."""


def within_steps(times: Times, dt: float, fractions: Floats) -> Floats:
    """Return the times at these `fractions` of every step: (samples − 1, substeps, *fractions)."""
    count = substeps(times, dt)
    steps = np.arange(times.first * count, times.last * count, dtype=float).reshape(-1, count)
    return np.asarray(np.add.outer(steps, fractions) * (times.step / count))


def relevance(field: Field, times: Times) -> Floats:
    """Return how much an error counts at each time, from 1 down.

    A field that grows as exp(ηt) is only of use if its trace is then damped by exp(−2ηt) or more.
    """
    growth = max((shape.growth for shape, _ in field.terms), default=0.0)
    return np.exp(-2 * growth * np.maximum(times.values, 0.0))
