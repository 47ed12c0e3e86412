"""A function in ordinary NumPy, recorded as a list of operations on single numbers.

It is called once on arrays of `Node`s. NumPy itself then does all that only moves or sums elements,
such as `roll`, `cross` and `@`. `tape_kernel` runs the list on power series.
"""

from __future__ import annotations

from collections.abc import Callable
from math import log
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import numpy as np

from nrf.core.arrays import Floats, Indices

INPUT, AFFINE, SUM, PRODUCT, POWER, EXP, LOG, SIN, COS, TANH, ARCTAN, ARCSIN = range(12)

_LONGEST = 1_000_000


class Tape(NamedTuple):
    """Row j of `codes` is (operation, a, b), and makes the value j from the values a and b.

    AFFINE is p·a + q and POWER is aᵖ, with (p, q) from `numbers`. For a function of a, b is its
    derivative, which may come later: a coefficient needs only the lower ones of that.
    """

    codes: Indices
    numbers: Floats
    outputs: Indices


class NotAnalytic(TypeError):
    """An operation that a power series cannot take."""


def _refusing(what: str) -> Callable[..., NoReturn]:
    def refuse(*arguments: Any) -> NoReturn:
        raise NotAnalytic(what)

    return refuse


def _binary(method: Callable[[Node, Any], Node]) -> Callable[[Node, Any], Any]:
    def apply(self: Node, other: Any) -> Any:
        if isinstance(other, complex | np.complexfloating):
            raise NotAnalytic("a complex number; give its two parts as elements of y")
        if isinstance(other, Node | Real | np.bool_):
            return method(self, other)
        return NotImplemented  # an array then applies it to each element

    return apply


class Node:
    def __init__(self, rows: list[list[float]], *row: float) -> None:
        self.rows, self.number = rows, len(rows)
        rows.append([*row, 0, 0, 0, 0][:5])
        if len(rows) > _LONGEST:
            raise NotAnalytic(f"more than {_LONGEST:,} operations")

    def _new(self, code: int, other: Node | None = None, p: float = 0, q: float = 0) -> Node:
        return Node(self.rows, code, self.number, 0 if other is None else other.number, p, q)

    def _function(self, code: int, slope: Callable[[Node], Node], p: float = 0.0) -> Node:
        """Return g of this, given its derivative in terms of g."""
        value = self._new(code, p=p)
        self.rows[value.number][2] = slope(value).number
        return value

    def _plus(self, other: Any) -> Node:
        return (
            self._new(SUM, other) if isinstance(other, Node) else self._new(AFFINE, None, 1, other)
        )

    def _times(self, other: Any) -> Node:
        return (
            self._new(PRODUCT, other) if isinstance(other, Node) else self._new(AFFINE, None, other)
        )

    def _power(self, exponent: Any) -> Node:
        if isinstance(exponent, Node):
            return (self.log()._times(exponent)).exp()
        if exponent == -1:
            return self._function(POWER, lambda g: -g._times(g), -1.0)
        if exponent < 0 or exponent != int(exponent):
            return self._function(POWER, lambda g: g * self._power(-1) * exponent, exponent)
        if exponent < 2:  # whole powers are products, which hold where the base is zero too
            return self if exponent else self._new(AFFINE, None, 0, 1)
        half = self._power(exponent // 2)
        return half._times(half)._times(self) if exponent % 2 else half._times(half)

    __add__ = __radd__ = _binary(_plus)
    __mul__ = __rmul__ = _binary(_times)
    __pow__ = _binary(_power)
    __sub__ = _binary(lambda a, b: a._plus(-1.0 * b))
    __rsub__ = _binary(lambda a, b: (-a)._plus(b))
    __truediv__ = _binary(lambda a, b: a._times(b**-1.0))
    __rtruediv__ = _binary(lambda a, b: a._power(-1)._times(b))
    __rpow__ = _binary(lambda a, b: a._times(log(b)).exp())

    def __neg__(self) -> Node:
        return self._times(-1.0)

    def __pos__(self) -> Node:
        return self

    conjugate = conj = __pos__

    def exp(self) -> Node:
        return self._function(EXP, lambda g: g)

    def log(self) -> Node:
        return self._function(LOG, lambda g: self._power(-1))

    def _turning(self) -> tuple[Node, Node]:
        sine = self._new(SIN)
        cosine = self._function(COS, lambda g: -sine)
        self.rows[sine.number][2] = cosine.number
        return sine, cosine

    def __getattr__(self, name: str) -> Any:
        """NumPy applies a function to an object by its method of that name."""
        if name not in _FUNCTIONS:
            raise AttributeError(f"the attribute {name}")
        return lambda *others: _FUNCTIONS[name](self, *others)

    __lt__ = __le__ = __gt__ = __ge__ = __bool__ = _refusing(
        "a comparison or a condition, as in if, where, sign, clip, max and min"
    )
    __eq__ = __ne__ = __lt__
    __abs__ = _refusing("abs; for a complex amplitude, sum the squares of its parts")
    __mod__ = __floordiv__ = __floor__ = __ceil__ = __round__ = _refusing("rounding or a remainder")
    __float__ = __int__ = __complex__ = _refusing(
        "a plain float, as in the module math or in an array from np.zeros; use NumPy's functions "
        "and np.zeros_like(y)"
    )


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sin": lambda x: x._turning()[0],
    "cos": lambda x: x._turning()[1],
    "tan": lambda x: x.sin() / x.cos(),
    "tanh": lambda x: x._function(TANH, lambda g: 1 - g * g),
    "sinh": lambda x: (x.exp() - (-x).exp()) / 2,
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "arctan": lambda x: x._function(ARCTAN, lambda g: 1 / (1 + x * x)),
    "arcsin": lambda x: x._function(ARCSIN, lambda g: (1 - x * x) ** -0.5),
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


def recorded(function: Callable[[Any, Any], Any], shape: tuple[int, ...], fields: int) -> Tape:
    """Return the tape of function(y, f). Its first values are the elements of y and f."""
    rows: list[list[float]] = []
    inputs = np.array([Node(rows, INPUT) for _ in range(int(np.prod(shape)) + fields)], object)
    outputs = np.array(function(inputs[:-fields].reshape(shape).copy(), inputs[-fields:]), object)
    numbers = [
        (each if isinstance(each, Node) else Node(rows, AFFINE, 0, 0, 0, float(each))).number
        for each in outputs.ravel()
    ]
    table = np.array(rows, float)
    return Tape(table[:, :3].astype(np.intp), table[:, 3:].copy(), np.array(numbers, np.intp))
