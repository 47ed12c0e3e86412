"""Double-double numbers inside kernels, with the operators +, − and * among them and floats.

So a formula that is written for floats compiles for them too. Nothing that uses them may be
compiled with fast-math, which would simplify the error terms to zero.
"""

import operator
from collections import namedtuple
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

from numba import types
from numba.extending import intrinsic, overload

from nrf.core.compiled import compiled

if TYPE_CHECKING:  # its operators exist only inside kernels
    Pair: TypeAlias = Any
else:
    Pair = namedtuple("Pair", ["hi", "lo"])


SIXTH_LOW = 2.0**-54 / 6
"""The lower half of 1/6 as a pair."""

_inlined = compiled(forceinline=True)


def _typed_fma(context: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), emit


_fma = intrinsic(_typed_fma)  # a·b + c, rounded once


@_inlined
def normalised(hi: float, lo: float) -> Pair:
    total = hi + lo
    return Pair(total, lo - (total - hi))


@_inlined
def _sum(a: Pair, b: Pair) -> Pair:
    total = a.hi + b.hi
    part = total - a.hi
    return normalised(total, ((a.hi - (total - part)) + (b.hi - part)) + (a.lo + b.lo))


@_inlined
def _difference(a: Pair, b: Pair) -> Pair:
    return _sum(a, Pair(-b.hi, -b.lo))


@_inlined
def _product(a: Pair, b: Pair) -> Pair:
    """Return a·b, not normalised: fit to be added, or to enter one more product."""
    product = a.hi * b.hi
    return Pair(product, _fma(a.hi, b.lo, _fma(a.lo, b.hi, _fma(a.hi, b.hi, -product))))


def _define(symbol: Any, operation: Callable[[Pair, Pair], Pair]) -> None:
    """Let kernels apply an operator to two pairs, or to a pair and a float."""

    def choose(a: Any, b: Any) -> Any:
        left, right = (getattr(each, "instance_class", None) is Pair for each in (a, b))
        return {
            (True, True): lambda a, b: operation(a, b),
            (True, False): lambda a, b: operation(a, Pair(float(b), 0.0)),
            (False, True): lambda a, b: operation(Pair(float(a), 0.0), b),
        }.get((left, right))

    overload(symbol, jit_options={"forceinline": True}, strict=False)(choose)


_define(operator.add, _sum)
_define(operator.sub, _difference)
_define(operator.mul, _product)
