"""Double-double numbers inside kernels, as pairs (hi, lo).

Nothing that uses them may be compiled with fast-math, which would simplify the error terms to zero.
"""

from typing import Any, TypeAlias

from numba import types
from numba.extending import intrinsic

from nrf.core.compiled import compiled

Pair: TypeAlias = tuple[float, float]

SIXTH = (1 / 6, 2.0**-54 / 6)
_inlined = compiled(forceinline=True)


def _typed_fma(context: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), emit


_fma = intrinsic(_typed_fma)  # a·b + c, rounded once


@_inlined
def normalised(hi: float, lo: float) -> Pair:
    total = hi + lo
    return total, lo - (total - hi)


@_inlined
def add(a: Pair, b: Pair) -> Pair:
    total = a[0] + b[0]
    part = total - a[0]
    return normalised(total, ((a[0] - (total - part)) + (b[0] - part)) + (a[1] + b[1]))


@_inlined
def times(a: Pair, b: Pair) -> Pair:
    """Return a·b, not normalised: fit to be added, or to enter one more product."""
    product = a[0] * b[0]
    return product, _fma(a[0], b[1], _fma(a[1], b[0], _fma(a[0], b[0], -product)))


@_inlined
def minus(a: Pair) -> Pair:
    return -a[0], -a[1]
