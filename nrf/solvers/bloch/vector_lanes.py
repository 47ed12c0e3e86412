"""Real numbers for `WIDTH` k points at once, whose arithmetic is emitted as vector instructions.

This rests on numba's internals. Importing it compiles a trial, so that `lanes` learns at once if
they have changed. `plain_lanes` says what each name means.
"""

import operator
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from nrf.core.arrays import Floats
from nrf.core.compiled import compiled

WIDTH = 8
NO_ALLOCATION = {"_nrt": False}

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _RealsType(types.Type):  # type: ignore[misc]
    pass


register_model(_RealsType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
_REALS = _RealsType("Reals")


def _vector(builder: Any, value: Any) -> Any:
    """Return a vector as it is, and a number in every lane."""
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define(symbol: Any, emit: Callable[..., Any], count: int, result: Any = _REALS) -> None:
    """Let kernels apply `symbol` to `count` vectors, some of which may be floats."""
    allowed = [kinds for kinds in product((_REALS, types.float64), repeat=count) if _REALS in kinds]

    def generic(self: Any, kinds: Any, keywords: Any) -> Any:
        return result(*kinds) if kinds in allowed else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # Vectors that find no register would straddle cache lines on a stack that is not aligned.
        builder.function.attributes.alignstack = 8 * WIDTH
        builder.function.attributes.add("uwtable")  # alone, the alignment is not written out
        return emit(builder, *(_vector(builder, value) for value in values))

    infer_global(symbol)(type("Template", (AbstractTemplate,), {"generic": generic}))
    for kinds in allowed:
        lower_builtin(symbol, *kinds)(lower)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, vectors)

    return emit


def _emit_total(builder: Any, vector: Any) -> Any:
    terms = [builder.extract_element(vector, ir.IntType(32)(j)) for j in range(WIDTH)]
    while half := len(terms) // 2:
        terms = list(map(builder.fadd, terms[:half], terms[half:]))
    return terms[0]


def fma(a: Any, b: Any, c: Any) -> Any: ...
def total(a: Any) -> Any: ...


_define(operator.add, ir.IRBuilder.fadd, 2)
_define(operator.sub, ir.IRBuilder.fsub, 2)
_define(operator.mul, ir.IRBuilder.fmul, 2)
_define(operator.truediv, ir.IRBuilder.fdiv, 2)
_define(operator.neg, ir.IRBuilder.fneg, 1)
_define(fma, _llvm("fmuladd"), 3)
_define(np.sqrt, _llvm("sqrt"), 1)
_define(total, _emit_total, 1, types.float64)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())


def _typed_read(context: Any, array: Any, first: Any) -> Any:
    def lower(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(_address(context, builder, *call), align=8)

    return _REALS(array, types.intp), lower


def _typed_write(context: Any, array: Any, first: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, *call: Any) -> Any:
        builder.store(call[1][2], _address(context, builder, *call), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _REALS), lower


read, write = intrinsic(_typed_read), intrinsic(_typed_write)
spread = intrinsic(lambda _, x: (_REALS(types.float64), lambda _, b, __, args: _vector(b, *args)))


@compiled(**NO_ALLOCATION)
def _trial(values: Floats) -> Any:
    x = read(values, 0)
    write(values, 0, fma(2.0, -x, np.sqrt(x * x) / spread(0.25)) + x - 1.0)
    return total(read(values, 0))


if _trial(np.arange(float(WIDTH))) != sum(3 * x - 1 for x in range(WIDTH)):
    raise ArithmeticError("vector arithmetic gives wrong numbers")
