"""Real numbers for `WIDTH` k points at once, whose arithmetic is emitted as vector instructions.

This rests on numba's internals. Importing it compiles a trial, so that `lanes` learns at once if
they have changed. `plain_lanes` says what each name means.
"""

import operator
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from nrf.core.arrays import Floats
from nrf.core.compiled import compiled

WIDTH = 8
REGISTER = 8 if "+avx512f" in str(cpu_target.target_context.codegen().magic_tuple()) else 4
NO_ALLOCATION = {"_nrt": False}


class _Reals(types.Type):  # type: ignore[misc]
    def __init__(self, width: int) -> None:
        super().__init__(f"Reals{width}")
        self.width = width


@register_model(_Reals)  # type: ignore[untyped-decorator]
def _model(manager: Any, kind: _Reals) -> Any:
    return models.PrimitiveModel(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


def _spread(builder: Any, number: Any, width: int) -> Any:
    empty = ir.VectorType(number.type, width)(ir.Undefined)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)(None))


def _define(symbol: Any, emit: Callable[..., Any], count: int, result: Any = None) -> None:
    """Let kernels apply `symbol` to `count` vectors, some of which may be floats."""
    allowed = {
        kinds: reals
        for reals in map(_Reals, (WIDTH, REGISTER))
        for kinds in product((reals, types.float64), repeat=count)
        if reals in kinds
    }

    def generic(self: Any, kinds: Any, keywords: Any) -> Any:
        return (result or allowed[kinds])(*kinds) if kinds in allowed else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # Vectors that find no register would straddle cache lines on a stack that is not aligned.
        builder.function.attributes.alignstack = 64
        builder.function.attributes.add("uwtable")  # alone, the alignment is not written out
        width = allowed[signature.args].width
        vectors = [
            _spread(builder, value, width) if value.type == ir.DoubleType() else value
            for value in values
        ]
        return emit(builder, *vectors)

    infer_global(symbol)(type("Template", (AbstractTemplate,), {"generic": generic}))
    for kinds in allowed:
        lower_builtin(symbol, *kinds)(lower)


def _llvm(name: str, builder: Any, *vectors: Any) -> Any:
    kind = vectors[0].type
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    full_name = f"llvm.{name}.v{kind.count}f64"
    function = cgutils.get_or_insert_function(builder.module, signature, full_name)
    return builder.call(function, vectors)


def _emit_total(builder: Any, vector: Any) -> Any:
    terms = [builder.extract_element(vector, ir.IntType(32)(j)) for j in range(vector.type.count)]
    while len(terms) > 1:
        half = len(terms) // 2
        terms = list(map(builder.fadd, terms[:half], terms[half:]))
    return terms[0]


def fma(a: Any, b: Any, c: Any) -> Any: ...
def total(a: Any) -> Any: ...


_define(operator.add, ir.IRBuilder.fadd, 2)
_define(operator.sub, ir.IRBuilder.fsub, 2)
_define(operator.mul, ir.IRBuilder.fmul, 2)
_define(operator.truediv, ir.IRBuilder.fdiv, 2)
_define(operator.neg, ir.IRBuilder.fneg, 1)
_define(fma, partial(_llvm, "fmuladd"), 3)
_define(np.sqrt, partial(_llvm, "sqrt"), 1)
_define(total, _emit_total, 1, types.float64)


def _address(kind: _Reals, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(
        builder.gep(data, [values[1]]), context.get_value_type(kind).as_pointer()
    )


def _reader(kind: _Reals) -> Any:
    def lower(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(_address(kind, context, builder, *call), align=8)

    return intrinsic(lambda context, array, first: (kind(array, types.intp), lower))


def _typed_write(context: Any, array: Any, first: Any, kind: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(kind, context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, kind), lower


def _typed_spread(context: Any, number: Any) -> Any:
    return _Reals(WIDTH)(types.float64), lambda _, builder, __, x: _spread(builder, x[0], WIDTH)


read = _reader(_Reals(WIDTH))
read_register = _reader(_Reals(REGISTER))
write = intrinsic(_typed_write)
spread = intrinsic(_typed_spread)


@compiled(**NO_ALLOCATION)
def _trial(values: Floats) -> Any:
    x = read(values, 0)
    write(values, 0, fma(2.0, -x, np.sqrt(x * x) / spread(0.25)) + x - 1.0)
    return total(read_register(values, 0))


if _trial(np.arange(float(WIDTH))) != sum(3 * x - 1 for x in range(REGISTER)):
    raise ArithmeticError("vector arithmetic gives wrong numbers")
