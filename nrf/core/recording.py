"""Recording a function in ordinary NumPy as a `Tape`.

The function is called once on arrays of `Node`s. NumPy itself then does all that only moves or sums
elements, such as `roll`, `cross` and `@`. A complex number is recorded as its two parts.
"""

from __future__ import annotations

import cmath
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from math import log
from numbers import Complex, Real
from typing import Any, NoReturn

import numpy as np

from nrf.core import tape as ops
from nrf.core.arrays import Floats
from nrf.core.tape import Tape

HIDDEN_PARTS = (
    "the real or imaginary part of a whole array from np.array, which NumPy does not take of what "
    "nrf records; take that of each element"
)

_LONGEST = 1_000_000


class NotRecordable(TypeError):
    """An operation that a tape cannot hold."""


class NotSmooth(NotRecordable):
    """An operation that may have no derivative."""


def not_recordable(error: BaseException) -> NotRecordable | None:
    """Return the operation that has caused an error in recording, if one has."""
    own = (each for each in (error, error.__cause__) if isinstance(each, NotRecordable))
    return next(own, None)


@dataclass
class Recorder:
    """The rows (operation, a, b, p, q) of a tape, as they are written."""

    rows: list[list[float]] = field(default_factory=list)
    has_complex: bool = False
    """Whether the function has made a complex number of its arguments."""

    def constant(self, value: float) -> Node:
        node = Node(self, ops.AFFINE, q=value)
        node.constant = value
        return node

    def record(
        self, function: Callable[[Any, Any], Any], shape: tuple[int, ...], fields: int
    ) -> Tape:
        """Return the tape of function(y, f), for a y of this shape."""
        size = int(np.prod(shape))
        inputs = _wrapped(np.array([Node(self, ops.INPUT) for _ in range(size + fields)], object))
        values = np.array(function(inputs[:size].reshape(shape), inputs[size:]), object)
        outputs = [
            value.number if isinstance(value, Node) else self.constant(float(value)).number
            for value in values.ravel()
        ]
        return self._pruned(size + fields, outputs)

    def _pruned(self, inputs: int, outputs: list[int]) -> Tape:
        """Return the tape without the rows that no output needs."""
        table = np.array(self.rows, float)
        codes = table[:, :3].astype(np.intp)
        operands = codes[:, 1:].tolist()
        needed = np.arange(len(table)) < inputs
        pending = list(outputs)
        while pending:
            row = pending.pop()
            if not needed[row]:
                needed[row] = True
                pending += operands[row]
        renumbered = np.cumsum(needed) - 1
        codes[:, 1:] = renumbered[codes[:, 1:]]
        return Tape(codes[needed], table[needed, 3:].copy(), renumbered[outputs])


def repeats(tape: Tape, function: Callable[[Any, Any], Any], state: Floats, fields: int) -> bool:
    """Whether a tape gives the function's own values about a state, on every scale.

    With complex numbers it may not, as a plain array of objects hides their two parts.
    """
    from nrf.core.tape_analysis import sizes_at, values_at  # loads numba

    random = np.random.default_rng(0)
    for scale in np.logspace(-15, 15, 11):
        y = state + scale * random.normal(size=state.shape)
        f = scale * random.normal(size=fields)
        values = values_at(tape.codes, tape.numbers, np.append(y, f))
        allowed = 1e-10 * sizes_at(tape, values)[tape.outputs] + 1e-300
        with np.errstate(all="ignore"), suppress(Exception):  # so far out, the function may fail
            difference = np.abs(np.ravel(function(y, f)) - values[tape.outputs])
            if (np.isfinite(difference) & (difference > allowed)).any():
                return False
    return True


class NodeArray(np.ndarray):
    """An array of nodes. A plain array of objects is its own `real`, and its `imag` is zero."""

    @property  # type: ignore[misc]
    def real(self) -> Any:
        return np.frompyfunc(np.real, 1, 1)(self)

    @property  # type: ignore[misc]
    def imag(self) -> Any:
        return np.frompyfunc(np.imag, 1, 1)(self)

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        if self.dtype == object and np.dtype(dtype).kind == "c":
            return self + 0j
        return super().astype(dtype, *arguments, **options)

    def view(self, kind: Any = None) -> Any:  # type: ignore[override]
        """Take pairs of real numbers as complex ones, or the reverse."""
        if kind in (complex, np.complex128):
            return self[..., 0::2] + 1j * self[..., 1::2]
        if kind in (float, np.float64):
            return np.stack([self.real, self.imag], -1).reshape(*self.shape[:-1], -1)
        return super().view() if kind is None else super().view(kind)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return _wrapped(array)

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        result = super().__array_function__(function, types, given, options)
        return _wrapped(result) if isinstance(result, np.ndarray) else result


def _wrapped(array: Any) -> Any:
    """Return an array of objects as a `NodeArray`, and one with no axes as its element."""
    array = np.asarray(array)
    if not array.ndim:
        return array[()]
    return array.view(NodeArray) if array.dtype == object else array


def _refusing(kind: type[NotRecordable], what: str) -> Callable[..., NoReturn]:
    """Return a method that raises an error, which says `what` the function has used."""

    def refuse(*arguments: Any) -> NoReturn:
        raise kind(what)

    return refuse


def _binary(method: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Return a method as an operator that takes only single numbers."""

    def apply(self: _Number, other: Any) -> Any:
        if isinstance(other, _Number | Complex | np.bool_):
            return method(self, other)
        return NotImplemented  # an array then applies it to each element

    return apply


def _is_real(number: Any) -> bool:
    return isinstance(number, Node | Real | np.bool_)


class _Number:
    """What a real and a complex node share. NumPy applies a function by the method of its name."""

    real: Node
    imag: Node

    def __getattr__(self, name: str) -> Any:
        if name not in _FUNCTIONS:
            raise AttributeError(f"the attribute {name}")
        return lambda *others: _FUNCTIONS[name](self, *others)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return _wrapped(array)

    def _plus(self, other: Any) -> Any:
        return ComplexNode(self.real + other.real, self.imag + other.imag)

    def _times(self, other: Any) -> Any:
        if _is_real(other):
            return ComplexNode(self.real * other, self.imag * other)
        real = self.real * other.real - self.imag * other.imag
        imag = self.real * other.imag + self.imag * other.real
        return ComplexNode(real, imag)

    def _power(self, exponent: Any) -> Any:
        if not isinstance(exponent, Real) or exponent % 1:
            return (self.log() * exponent).exp()
        if exponent < 0:
            return (self.conjugate() / abs(self) ** 2) ** -exponent
        # Whole powers are products, which hold where the base is zero too.
        if exponent < 2:
            return self if exponent else self.real.recorder.constant(1.0)
        half = self ** (exponent // 2)
        return half * half * self if exponent % 2 else half * half

    __add__ = __radd__ = _binary(lambda a, b: a._plus(b))
    __mul__ = __rmul__ = _binary(lambda a, b: a._times(b))
    __pow__ = _binary(lambda a, b: a._power(b))
    __sub__ = _binary(lambda a, b: a + -1.0 * b)
    __rsub__ = _binary(lambda a, b: -a + b)
    __truediv__ = _binary(lambda a, b: a * b**-1.0)
    __rtruediv__ = _binary(lambda a, b: a**-1.0 * b)
    __rpow__ = _binary(lambda a, b: (a * (log(b) if _is_real(b) else cmath.log(b))).exp())

    def __neg__(self) -> Any:
        return self._times(-1.0)

    def __pos__(self) -> _Number:
        return self

    def __abs__(self) -> _Modulus:
        return _Modulus(self)

    __lt__ = __le__ = __gt__ = __ge__ = __bool__ = _refusing(
        NotSmooth, "a comparison or a condition, as in if, where, sign, clip, max and min"
    )
    __eq__ = __ne__ = __lt__
    __mod__ = __floordiv__ = __floor__ = __ceil__ = __round__ = _refusing(
        NotSmooth, "rounding or a remainder"
    )
    __float__ = __int__ = _refusing(
        NotRecordable,
        "a plain float, as in the module math or in an array from np.zeros; use NumPy's functions "
        "and np.zeros_like(y)",
    )

    def __complex__(self) -> NoReturn:
        self.real.recorder.has_complex = True
        raise NotRecordable(
            "a plain complex number, as in complex(), the module cmath or an array of the dtype "
            "complex; write x + 1j * y, and use NumPy's functions"
        )


class Node(_Number):
    """A real number, which is a row of the tape."""

    def __init__(
        self, recorder: Recorder, code: int, a: int = 0, b: int = 0, p: float = 0, q: float = 0
    ) -> None:
        self.recorder = recorder
        self.number = len(recorder.rows)
        self.constant: float | None = None
        recorder.rows.append([code, a, b, p, q])
        if len(recorder.rows) > _LONGEST:
            raise NotRecordable(f"more than {_LONGEST:,} operations")

    @property
    def real(self) -> Node:  # type: ignore[override]
        return self

    @property
    def imag(self) -> Node:  # type: ignore[override]
        return self.recorder.constant(0.0)

    def conjugate(self) -> Node:
        return self

    def _affine(self, p: float, q: float) -> Node:
        if self.constant is not None or p == 0:
            return self.recorder.constant(p * (self.constant or 0.0) + q)
        if p == 1 and q == 0:
            return self
        return Node(self.recorder, ops.AFFINE, self.number, p=p, q=q)

    def _plus(self, other: Any) -> Any:
        if not isinstance(other, Node):
            return self._affine(1, float(other)) if _is_real(other) else super()._plus(other)
        if other.constant is not None:
            return self + other.constant
        if self.constant is not None:
            return other + self.constant
        return Node(self.recorder, ops.SUM, self.number, other.number)

    def _times(self, other: Any) -> Any:
        if not isinstance(other, Node):
            return self._affine(float(other), 0) if _is_real(other) else super()._times(other)
        if other.constant is not None:
            return self * other.constant
        if self.constant is not None:
            return other * self.constant
        return Node(self.recorder, ops.PRODUCT, self.number, other.number)

    def _power(self, exponent: Any) -> Any:
        if not isinstance(exponent, Real) or not (exponent < 0 or exponent % 1):
            return super()._power(exponent)
        if exponent == -1:
            return self.function(ops.POWER, lambda g: -g * g, -1.0)
        return self.function(ops.POWER, lambda g: g / self * exponent, float(exponent))

    def function(self, code: int, slope: Callable[[Node], Node], p: float = 0.0) -> Node:
        """Return g of this number, given the derivative of g in terms of g."""
        value = Node(self.recorder, code, self.number, p=p)
        self.recorder.rows[value.number][2] = slope(value).number
        return value

    def exp(self) -> Node:
        return self.function(ops.EXP, lambda g: g)

    def log(self) -> Node:
        return self.function(ops.LOG, lambda g: 1 / self)

    def sin(self) -> Node:
        return self.function(ops.SIN, lambda sine: self.function(ops.COS, lambda g: -sine))

    def cos(self) -> Node:
        return self.function(ops.COS, lambda cosine: -self.function(ops.SIN, lambda g: cosine))

    def tanh(self) -> Node:
        return self.function(ops.TANH, lambda g: 1 - g * g)

    def arctan(self) -> Node:
        return self.function(ops.ARCTAN, lambda g: 1 / (1 + self * self))

    def arcsin(self) -> Node:
        return self.function(ops.ARCSIN, lambda g: (1 - self * self) ** -0.5)


class ComplexNode(_Number):
    """A complex number, as two real ones."""

    def __init__(self, real: Node, imag: Node) -> None:
        self.real = real
        self.imag = imag
        real.recorder.has_complex = True

    def conjugate(self) -> ComplexNode:
        return ComplexNode(self.real, -self.imag)

    def exp(self) -> ComplexNode:
        size = self.real.exp()
        return ComplexNode(size * self.imag.cos(), size * self.imag.sin())

    def log(self) -> ComplexNode:
        size = self.real.hypot(self.imag)
        return ComplexNode(size.log(), 2 * (self.imag / (size + self.real)).arctan())

    def sin(self) -> Any:
        return -1j * (1j * self).sinh()

    def cos(self) -> Any:
        return (1j * self).cosh()

    def tanh(self) -> Any:
        return self.sinh() / self.cosh()


class _Modulus:
    """The `abs` of a number. Only its even powers are smooth where the number is zero."""

    def __init__(self, number: _Number) -> None:
        self.number = number

    _refuse = _refusing(NotSmooth, "abs, other than in an even power such as abs(a)**2")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._refuse

    def __pow__(self, exponent: Any) -> Any:
        if not isinstance(exponent, Real) or exponent % 2:
            self._refuse()
        return (self.number.real**2 + self.number.imag**2) ** (exponent // 2)

    def __mul__(self, other: Any) -> Any:
        if not (isinstance(other, _Modulus) and other.number is self.number):
            self._refuse()
        return self**2

    __add__ = __radd__ = __sub__ = __rsub__ = __rmul__ = __neg__ = __float__ = _refuse
    __truediv__ = __rtruediv__ = __rpow__ = __lt__ = __le__ = __gt__ = __ge__ = __bool__ = _refuse


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "conj": lambda x: x.conjugate(),
    "tan": lambda x: x.sin() / x.cos(),
    "sinh": lambda x: (x.exp() - (-x).exp()) / 2,
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "arccos": lambda x: np.pi / 2 - x.arcsin(),
    "arcsinh": lambda x: (x + (x * x + 1) ** 0.5).log(),
    "arctanh": lambda x: ((1 + x) / (1 - x)).log() / 2,
    "sqrt": lambda x: x**0.5,
    "hypot": lambda x, y: (x * x + y * y) ** 0.5,
    "expm1": lambda x: x.exp() - 1,
    "log1p": lambda x: (x + 1).log(),
    "log10": lambda x: x.log() / log(10),
    "log2": lambda x: x.log() / log(2),
}
