"""The array types that pass between the layers, and a few small functions of them."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Indices: TypeAlias = NDArray[np.intp]


def adjoint(matrices: Complexes) -> Complexes:
    """Return the Hermitian conjugate over the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def peak(values: Complexes | Floats) -> float:
    """Return the largest magnitude, passing over NaN."""
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0.0))


def rms(values: Complexes | Floats) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2))) if values.size else 0.0


def real_or_complex(values: NDArray[Any]) -> tuple[NDArray[Any], complex]:
    """Return (real array, 1 or i) if an array is real or imaginary, and else (array, 1)."""
    if not np.iscomplexobj(values) or not values.size:
        return values, 1
    largest_real = max(values.real.max(), -values.real.min())
    largest_imag = max(values.imag.max(), -values.imag.min())
    if largest_imag <= 1e-14 * largest_real:
        return values.real.copy(), 1
    if largest_real <= 1e-14 * largest_imag:
        return values.imag.copy(), 1j
    return values, 1


def to_bits(values: Floats, bits: int) -> Floats:
    """Return numbers rounded to so many binary digits."""
    mantissa, exponent = np.frexp(values)
    return np.asarray(np.ldexp(np.round(np.ldexp(mantissa, bits)), exponent - bits))
