"""Radau's collocation for equations that do not mix: dy/dt = λy + source(t)."""

import numpy as np

from nrf.core.arrays import Complexes
from nrf.core.compiled import compiled
from nrf.solvers.lindblad.kernel import INVERSE, STAGES, VALUES, VECTORS


@compiled(fastmath=True)
def advance(y: Complexes, rates: Complexes, source: Complexes, h: float) -> None:
    """Move y on, and replace source[equation, step, node] by y at those nodes."""
    weights, slope = np.empty((STAGES, STAGES), np.complex128), np.empty(STAGES, np.complex128)
    for n in range(len(y)):
        weights[:] = 0
        for k in range(STAGES):
            pole = h * VALUES[k] / (1 - h * VALUES[k] * rates[n])
            for i in range(STAGES):
                for j in range(STAGES):
                    weights[i, j] += VECTORS[i, k] * pole * INVERSE[k, j]
        now = y[n]
        for step in range(source.shape[1]):
            for j in range(STAGES):
                slope[j] = source[n, step, j] + rates[n] * now
            for i in range(STAGES):
                total = now
                for j in range(STAGES):
                    total += weights[i, j] * slope[j]
                source[n, step, i] = total
            now = source[n, step, STAGES - 1]
        y[n] = now
