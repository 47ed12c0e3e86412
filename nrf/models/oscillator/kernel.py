"""Runge–Kutta 4 for the oscillator, compiled for float64 and for double-double alike."""

from typing import Any

import numpy as np
from numba.extending import overload

from nrf.core.arrays import Floats
from nrf.core.compiled import compiled
from nrf.core.pairs import SIXTH_LOW, Pair
from nrf.models.oscillator.force import Constants, acceleration

_acceleration = compiled(forceinline=True)(acceleration)


def _number(array: Floats, index: int) -> Any:
    """Return an element of a flat array, or a pair from one with a last axis for (hi, lo)."""


@overload(_number, strict=False)  # type: ignore[untyped-decorator]
def _typed_number(array: Any, index: Any) -> Any:
    if array.ndim == 1:
        return lambda array, index: array[index]
    return lambda array, index: Pair(array[index, 0], array[index, 1])


@compiled()
def advance(y: Floats, force: Floats, c: Constants, dt: float, substeps: int) -> Floats:
    """Move y = (x, ẋ) through `force`, given at every half step, and return x's samples."""
    samples = np.empty_like(force[:: 2 * substeps])
    x, v = _number(y, 0), _number(y, 1)
    samples[0], sixth = x, 0.0 * x + 1 / 6 + SIXTH_LOW
    for j in range(0, len(force) - 1, 2):
        a1 = _acceleration(x, v, _number(force, j), c)
        v2 = v + dt / 2 * a1
        a2 = _acceleration(x + dt / 2 * v, v2, _number(force, j + 1), c)
        v3 = v + dt / 2 * a2
        a3 = _acceleration(x + dt / 2 * v2, v3, _number(force, j + 1), c)
        v4 = v + dt * a3
        a4 = _acceleration(x + dt * v3, v4, _number(force, j + 2), c)
        x = x + dt * (sixth * (v + 2.0 * (v2 + v3) + v4))
        v = v + dt * (sixth * (a1 + 2.0 * (a2 + a3) + a4))
        if (j + 2) % (2 * substeps) == 0:
            samples[(j + 2) // (2 * substeps)] = x
    y[0], y[1] = x, v
    return samples
