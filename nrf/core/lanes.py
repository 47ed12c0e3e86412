"""Values for kernels that hold one number for each of `WIDTH` k points.

A kernel then reads like the formula for a single k point, and does not depend on the compiler
finding a loop to vectorise. `Reals` take +, −, ·, / and `np.sqrt`, also together with floats.

An array of complex `Lanes` has the shape (rows, items, 2·WIDTH): real parts, then imaginary parts.
"""

import logging
import operator
from collections import namedtuple
from typing import Any, TypeAlias

import numpy as np
from numba.extending import overload

from nrf.core.arrays import Complexes, Floats
from nrf.core.compiled import compiled

_reals: Any
try:
    import nrf.core.vector_lanes as _reals
except Exception as error:
    import nrf.core.plain_lanes as _reals

    KERNEL_VARIANT = "plain"
    logging.getLogger("nrf").warning(
        "nrf's vector kernels do not work with this numba (%s: %s), so slower ones are used, "
        "with the same results. For full speed, install an earlier numba.",
        type(error).__name__,
        str(error).strip().partition("\n")[0],
    )

WIDTH = _reals.WIDTH
REGISTER = _reals.REGISTER
read = _reals.read
read_register = _reals.read_register
write = _reals.write
fma = _reals.fma
total = _reals.total
spread = _reals.spread
NO_ALLOCATION = _reals.NO_ALLOCATION
called = compiled(**NO_ALLOCATION)
inlined = compiled(forceinline=True, **NO_ALLOCATION)

Reals: TypeAlias = Any
Lanes: TypeAlias = Any  # a `_Complex`, which takes + and − inside kernels
_Complex = namedtuple("_Complex", ["real", "imag"])


def _define_by_parts(symbol: Any) -> None:
    """Let kernels apply an operator to `Lanes`: to the real parts, and to the imaginary parts."""

    def apply(a: Any, b: Any) -> Any:
        return _Complex(symbol(a.real, b.real), symbol(a.imag, b.imag))

    def choose(a: Any, b: Any) -> Any:
        return apply if getattr(a, "instance_class", None) is _Complex else None

    overload(symbol, jit_options={"forceinline": True})(choose)


_define_by_parts(operator.add)
_define_by_parts(operator.sub)


def in_blocks(values: Complexes) -> Floats:
    """Lay out (k, rows, items) as (blocks, rows, items, 2·WIDTH), filled up with zeros."""
    padded = np.pad(values, [(0, -len(values) % WIDTH), (0, 0), (0, 0)])
    lanes = np.moveaxis(padded.reshape(len(padded) // WIDTH, WIDTH, *values.shape[1:]), 1, -1)
    blocks = aligned_zeros(*lanes.shape[:-1], 2 * WIDTH)
    blocks[..., :WIDTH], blocks[..., WIDTH:] = lanes.real, lanes.imag
    return blocks


def aligned_zeros(*shape: int, boundary: int = 64) -> Floats:
    """Return zeros whose address is a multiple of `boundary` bytes.

    A load that straddles two cache lines costs double.
    """
    size = int(np.prod(shape))
    memory = np.zeros(size + boundary // 4)
    first = -memory.ctypes.data % boundary // 8
    return memory[first : first + size].reshape(shape)


@inlined
def load(array: Floats, row: int, item: int) -> Lanes:
    first = (row * array.shape[1] + item) * 2 * WIDTH
    return _Complex(read(array, first), read(array, first + WIDTH))


@inlined
def store(array: Floats, row: int, item: int, value: Lanes) -> None:
    first = (row * array.shape[1] + item) * 2 * WIDTH
    write(array, first, value.real)
    write(array, first + WIDTH, value.imag)


@inlined
def zero() -> Lanes:
    return _Complex(spread(-0.0), spread(-0.0))  # adding −0 changes no number, and so is dropped


@inlined
def plus_multiple(c: Lanes, a: Reals | float, b: Lanes) -> Lanes:
    """Return c + a·b for a real a, in fused operations."""
    return _Complex(fma(a, b.real, c.real), fma(a, b.imag, c.imag))


@inlined
def plus_product(c: Lanes, a: Lanes | complex, b: Lanes) -> Lanes:
    """Return c + a·b for a complex a."""
    return plus_multiple(plus_multiple(c, a.real, b), -a.imag, times_minus_i(b))


@inlined
def conjugate(a: Lanes) -> Lanes:
    return _Complex(a.real, -a.imag)


@inlined
def times_minus_i(a: Lanes) -> Lanes:
    return _Complex(a.imag, -a.real)


@inlined
def quotient(a: Lanes, real: Reals, imaginary: float) -> Lanes:
    """Return a/(real + i·imaginary)."""
    scale = 1.0 / fma(real, real, imaginary * imaginary)
    return plus_product(zero(), _Complex(real * scale, -imaginary * scale), a)
