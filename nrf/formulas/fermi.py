"""The Fermi function as a short sum of poles."""

from functools import cache
from math import ceil, sqrt

import numpy as np
from scipy.linalg import eigh_tridiagonal

from nrf.core.arrays import Complexes, Floats


def fermi_poles(reach: float, temperature: float) -> tuple[Complexes, Floats]:
    """Return z and c such that f(ε) = 1/2 + 2 Re Σ c/(z − ε), for |ε| ≤ `reach` from the level.

    They are those of the continued fraction of tanh, whose length need grow only as √(ε/T).
    """
    heights, weights = _poles(8 * ceil(sqrt(reach / temperature) / 4) + 8)
    return np.asarray(1j * temperature * heights), temperature * weights


@cache
def _poles(count: int) -> tuple[Floats, Floats]:
    odd = 2.0 * np.arange(1, 2 * count) - 1
    values, vectors = eigh_tridiagonal(np.zeros(2 * count), 0.5 / np.sqrt(odd * (odd + 2)))
    heights = 1 / values[count:]
    return heights, (vectors[0, count:] * heights) ** 2 / 4
