"""A value for kernels that holds one complex number for each of `WIDTH` k points.

Its arithmetic is emitted as vector instructions, so a kernel reads like the formula for a single
k point, and does not depend on the compiler finding a loop to vectorise.

An array of such values has the shape (rows, items, 2·WIDTH): real parts, then imaginary parts.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from nrf.core.arrays import Complexes, Floats
from nrf.core.compiled import compiled

WIDTH = 8

Lanes: TypeAlias = Any
_Parts: TypeAlias = tuple[Any, Any]

_REALS = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.ArrayType(_REALS, 2)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _PAIR)


register_model(_LanesType)(_LanesModel)
_LANES = _LanesType("Lanes")


def in_blocks(values: Complexes) -> Floats:
    """Lay out (k, rows, items) as (blocks, rows, items, 2·WIDTH), filled up with zeros."""
    padded = np.pad(values, [(0, -len(values) % WIDTH), (0, 0), (0, 0)])
    lanes = np.moveaxis(padded.reshape(len(padded) // WIDTH, WIDTH, *values.shape[1:]), 1, -1)
    # A load that straddles two cache lines costs double, so the first value begins a line.
    memory = np.empty(2 * lanes.size + 8)
    first = -memory.ctypes.data % 64 // 8
    blocks = memory[first : first + 2 * lanes.size].reshape(*lanes.shape[:-1], 2 * WIDTH)
    blocks[..., :WIDTH], blocks[..., WIDTH:] = lanes.real, lanes.imag
    return blocks


def _parts(builder: Any, value: Any) -> _Parts:
    """Return the real and imaginary vectors. A plain number has None for the second."""
    if value.type == _PAIR:
        return builder.extract_value(value, 0), builder.extract_value(value, 1)
    first = builder.insert_element(_REALS(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None)), None


def _operation(emit: Callable[..., _Parts]) -> Any:
    """Make `emit(builder, *parts)` a function of a tuple of values, for use in kernels."""

    def typed(context: Any, operands: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = cgutils.unpack_tuple(builder, arguments[0])
            result = emit(builder, *(_parts(builder, value) for value in values))
            return cgutils.pack_array(builder, result)

        return _LANES(operands), lower

    return intrinsic(typed)


def _emit_fused(builder: Any, a: _Parts, b: _Parts, c: _Parts) -> _Parts:
    kind = ir.FunctionType(_REALS, [_REALS] * 3)
    fma = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{WIDTH}f64")
    real, imaginary = (builder.call(fma, [a[0], b[j], c[j]]) for j in range(2))
    if a[1] is None:
        return real, imaginary
    return (
        builder.call(fma, [builder.fneg(a[1]), b[1], real]),
        builder.call(fma, [a[1], b[0], imaginary]),
    )


_NOTHING = _REALS([-0.0] * WIDTH)  # adding it changes no number, so the compiler drops it

_fused = _operation(_emit_fused)
_product = _operation(lambda builder, a, b: _emit_fused(builder, a, b, (_NOTHING, _NOTHING)))
_sum = _operation(lambda builder, a, b: (builder.fadd(a[0], b[0]), builder.fadd(a[1], b[1])))
_difference = _operation(lambda builder, a, b: (builder.fsub(a[0], b[0]), builder.fsub(a[1], b[1])))
_conjugate = _operation(lambda builder, a: (a[0], builder.fneg(a[1])))
_turned = _operation(lambda builder, a: (a[1], builder.fneg(a[0])))
_imaginary = _operation(lambda builder, a: (a[1], _NOTHING))
_zero = _operation(lambda builder: (_NOTHING, _NOTHING))


def _define(symbol: Any, operation: Any) -> None:
    def choose(a: Any, b: Any) -> Any:
        def apply(a: Any, b: Any) -> Any:
            return operation((a, b))

        allowed = (_LANES, types.float64) if symbol is operator.mul else (_LANES,)
        return apply if a in allowed and b == _LANES else None

    overload(symbol, jit_options={"forceinline": True})(choose)


_define(operator.add, _sum)
_define(operator.sub, _difference)
_define(operator.mul, _product)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    items = builder.extract_value(array.shape, 1)
    index = builder.add(builder.mul(arguments[1], items), arguments[2])
    start = builder.gep(array.data, [builder.mul(index, index.type(2 * WIDTH))])
    vectors = builder.bitcast(start, _REALS.as_pointer())
    return vectors, builder.gep(vectors, [index.type(1)])


def _typed_load(context: Any, array: Any, row: Any, item: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = _address(context, builder, signature, arguments)
        return cgutils.pack_array(builder, [builder.load(place, align=8) for place in places])

    return _LANES(array, types.intp, types.intp), lower


def _typed_store(context: Any, array: Any, row: Any, item: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = _address(context, builder, signature, arguments)
        for place, part in zip(places, _parts(builder, arguments[3]), strict=True):
            builder.store(part, place, align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, _LANES), lower


def _typed_real_sum(context: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, _ = _parts(builder, arguments[0])
        terms = [builder.extract_element(real, ir.IntType(32)(j)) for j in range(WIDTH)]
        while len(terms) > 1:
            terms = [builder.fadd(a, b) for a, b in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]

    return types.float64(_LANES), lower


load = intrinsic(_typed_load)  # load(array, row, item)
store = intrinsic(_typed_store)  # store(array, row, item, value)
real_sum = intrinsic(_typed_real_sum)  # the sum of the real parts over the k points

_inlined = compiled(forceinline=True)


@_inlined
def zero() -> Lanes:
    return _zero(())


@_inlined
def plus_product(c: Lanes, a: Lanes | float, b: Lanes) -> Lanes:
    """Return c + a·b, in fused operations."""
    return _fused((a, b, c))


@_inlined
def conjugate(a: Lanes) -> Lanes:
    return _conjugate((a,))


@_inlined
def imaginary(a: Lanes) -> Lanes:
    return _imaginary((a,))


@_inlined
def times_minus_i(a: Lanes) -> Lanes:
    return _turned((a,))
