"""The array types that pass between the layers, and three small functions of them."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Indices: TypeAlias = NDArray[np.intp]


def adjoint(matrices: Complexes) -> Complexes:
    return matrices.conj().swapaxes(-1, -2)


def peak(values: Complexes | Floats) -> float:
    """Return the largest magnitude, passing over NaN."""
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0.0))


def rms(values: Complexes | Floats) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2))) if values.size else 0.0
