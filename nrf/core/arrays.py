"""The array types that pass between the layers, and a few small functions of them."""

from typing import Any, TypeAlias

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


def real_or_complex(values: NDArray[Any]) -> tuple[NDArray[Any], complex]:
    """Return real values and their phase, 1 or i, where that is possible."""
    if not np.iscomplexobj(values) or not values.size:
        return values, 1
    real, imaginary = (max(part.max(), -part.min()) for part in (values.real, values.imag))
    if imaginary <= 1e-14 * real:
        return values.real.copy(), 1
    return (values.imag.copy(), 1j) if real <= 1e-14 * imaginary else (values, 1)
