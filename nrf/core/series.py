"""Truncated power series whose coefficients are arrays.

A `Series` takes the place of a NumPy array in a formula, which then yields its own derivatives.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, cached_property
from itertools import product
from math import factorial, prod
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Indices

Power: TypeAlias = tuple[int, ...]
"""The exponent of each variable."""

Array: TypeAlias = Any
"""A NumPy array, a number or a `Series`."""


class Truncation:
    """The powers that divide any of `highest`, sorted, so that each comes after its divisors.

    Number 0 is the constant. With a single highest power, the number of a product is the sum of the
    numbers of its factors.
    """

    def __init__(self, *highest: Power) -> None:
        self.powers = sorted({p for top in highest for p in product(*(range(n + 1) for n in top))})
        self.number = {power: number for number, power in enumerate(self.powers)}
        self.size = len(self.powers)
        self.degree = max(map(sum, highest))

    @cached_property
    def terms(self) -> tuple[Indices, Indices, Indices]:
        """The numbers (total, left, right) of every product left·right = total, by rising total."""
        powers = np.array(self.powers)
        totals, lefts = np.nonzero((powers[:, None] >= powers[None]).all(axis=2))
        rights = [self.number[tuple(power)] for power in (powers[totals] - powers[lefts]).tolist()]
        return np.ascontiguousarray(totals), np.ascontiguousarray(lefts), np.array(rights)

    def matmul(self, a: Complexes, b: Complexes, total: int) -> Complexes:
        """Return coefficient number `total` of the matrix product of two series, a and b."""
        totals, lefts, rights = self.terms
        pairs = zip(lefts[totals == total], rights[totals == total], strict=True)
        return np.asarray(sum(a[left] @ b[right] for left, right in pairs))


def raised(power: Power, axis: int, by: int = 1) -> Power:
    """Return a power with the exponent of one variable raised."""
    return (*power[:axis], power[axis] + by, *power[axis + 1 :])


def _coefficient_axis(axis: int) -> int:
    """Return where an axis of a series lies in its coefficients, whose first axis is the power."""
    return axis + 1 if axis >= 0 else axis


class Series(NDArrayOperatorsMixin):
    """Σ_p coefficients[p]·λᵖ, which acts as an array of the shape of one coefficient.

    The variables λ are formal, and the coefficients complex. So only analytic operations have a
    meaning: no `abs`, `real`, conjugate or comparison.
    """

    def __init__(self, truncation: Truncation, coefficients: NDArray[Any]) -> None:
        self.truncation = truncation
        self.coefficients = coefficients

    @staticmethod
    def constant(truncation: Truncation, value: Array) -> Series:
        coefficients = np.zeros((truncation.size, *np.shape(value)), complex)
        coefficients[0] = value
        return Series(truncation, coefficients)

    def coefficient(self, power: Power) -> Complexes:
        return np.asarray(self.coefficients[self.truncation.number[power]])

    def derivative(self, power: Power) -> Complexes:
        return self.coefficient(power) * float(prod(map(factorial, power)))

    def truncated(self, smaller: Truncation) -> Series:
        return Series(smaller, np.array([self.coefficient(power) for power in smaller.powers]))

    def slope(self, variable: int, smaller: Truncation) -> Series:
        """Return the derivative by one variable, for the powers at which that is known."""
        terms = [(p[variable] + 1) * self.coefficient(raised(p, variable)) for p in smaller.powers]
        return Series(smaller, np.array(terms))

    def _like(self, coefficients: NDArray[Any]) -> Series:
        return Series(self.truncation, coefficients)

    def _beside(self, dimensions: int) -> Complexes:
        """Return the coefficients, ready to broadcast with an array of so many dimensions."""
        c = self.coefficients
        if c.ndim > dimensions:
            return c
        new_axes = [None] * (dimensions + 1 - c.ndim)
        return c[:, *new_axes]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.coefficients.shape[1:]

    @property
    def ndim(self) -> int:
        return self.coefficients.ndim - 1

    def __getitem__(self, index: Any) -> Series:
        indices = index if isinstance(index, tuple) else (index,)
        return self._like(self.coefficients[:, *indices])

    def __len__(self) -> int:
        return len(self.coefficients[0])

    def __iter__(self) -> Iterator[Series]:
        return (self[row] for row in range(len(self)))

    @property
    def T(self) -> Series:
        return self._like(np.moveaxis(self.coefficients.T, -1, 0))

    def sum(self, axis: int | Iterable[int] | None = None) -> Series:
        axes = range(self.ndim) if axis is None else np.ravel(axis).tolist()  # type: ignore[arg-type]
        return self._like(self.coefficients.sum(tuple(map(_coefficient_axis, axes))))

    def mean(self, axis: int | Iterable[int] | None = None) -> Series:
        total = self.sum(axis)
        return total * (total.coefficients.size / self.coefficients.size)

    def _paired(self, other: Array) -> tuple[Complexes, Complexes]:
        """Return the coefficients of two operands, ready to broadcast."""
        other = other if isinstance(other, Series) else Series.constant(self.truncation, other)
        a, b = self.coefficients, other.coefficients
        if a.ndim == b.ndim:
            return a, b
        return self._beside(other.ndim), other._beside(self.ndim)

    def __add__(self, other: Array) -> Series:
        return Series(self.truncation, np.add(*self._paired(other)))

    def __sub__(self, other: Array) -> Series:
        return Series(self.truncation, np.subtract(*self._paired(other)))

    def __mul__(self, other: Array) -> Series:
        if not isinstance(other, Series):
            return Series(self.truncation, self._beside(getattr(other, "ndim", 0)) * other)
        a, b = self._paired(other)
        if a.size > b.size:
            a, b = b, a
        if a.shape != b.shape and a.size > len(a):  # the kernel broadcasts only a single element
            shape = np.broadcast(a, b).shape
            a, b = (c if c.shape == shape else np.full(shape, c) for c in (a, b))
        left = np.ascontiguousarray(a, complex).reshape(len(a), -1)
        right = np.ascontiguousarray(b, complex).reshape(len(b), -1)
        found = _convolution()(left, right, *self.truncation.terms)
        return Series(self.truncation, found.reshape(b.shape))

    __radd__ = __iadd__ = __add__
    __rmul__ = __imul__ = __mul__
    __isub__ = __sub__

    def _matmul(self, left: Array, right: Array) -> Series:
        if np.ndim(right) == 1:
            return (left * right).sum(-1)  # type: ignore[no-any-return]
        if np.ndim(left) == 1:
            return (left[:, None] * right).sum(-2)  # type: ignore[no-any-return]
        dimensions = max(left.ndim, right.ndim)
        a, b = (x._beside(dimensions) if isinstance(x, Series) else x for x in (left, right))
        if isinstance(left, Series) and isinstance(right, Series):
            powers = range(self.truncation.size)
            return self._like(np.array([self.truncation.matmul(a, b, n) for n in powers]))
        return self._like(a @ b)

    def _power(self, exponent: float) -> Series:
        if exponent in (1, 2, 3, 4):
            return self if exponent == 1 else self * self._power(exponent - 1)
        # A whole power has no derivative beyond its own, even where its base is zero.
        factors = np.cumprod([1.0, *(exponent - np.arange(self.truncation.degree))])
        return self._composed(lambda x, n: factors[n] * x ** (exponent - n) if factors[n] else 0.0)

    def _composed(self, derivative: Callable[[Complexes, int], Array]) -> Series:
        """Return g of this series, given the nth derivative of g at its constant term."""
        constant = self.coefficients[0]
        degree = self.truncation.degree
        change = self - constant
        total = Series.constant(self.truncation, derivative(constant, degree) + 0 * constant)
        for n in range(degree, 0, -1):
            total = total * change * (1 / n) + derivative(constant, n - 1)
        return total

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *x: Array, **options: Any) -> Series:
        rule = _RULES.get(ufunc) if method == "__call__" and not options else None
        if rule is None or (ufunc is np.power and isinstance(x[1], Series)):
            _refuse(f"numpy.{ufunc.__name__}")
        return rule(self, *x)

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Array:
        if function in (np.sum, np.mean, np.shape, np.ndim):
            member = getattr(self, function.__name__)
            return member(*given[1:], **options) if callable(member) else member
        if function is np.concatenate and not (given[1:] or options):
            return stack([row for part in given[0] for row in part])
        if function is not np.stack:
            _refuse(f"numpy.{function.__name__}")
        return stack(*given, **options)

    def __float__(self) -> float:
        _refuse("a function of the module math, or storing into an array of floats")

    def __bool__(self) -> bool:
        _refuse("a condition")

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(_REFUSAL.format(f".{name}"))


_REFUSAL = (
    "tangent equations run on power series, which cannot take {}. Avoid it, or set "
    'pulse.difference = "central".'
)


def _refuse(operation: str) -> NoReturn:
    raise TypeError(_REFUSAL.format(operation))


_RULES: dict[np.ufunc, Callable[..., Series]] = {
    np.add: lambda own, a, b: own + (b if a is own else a),
    np.multiply: lambda own, a, b: own * (b if a is own else a),
    np.subtract: lambda own, a, b: b * -1.0 + a,
    np.negative: lambda own, a: own * -1.0,
    np.positive: lambda own, a: own,
    np.divide: lambda own, a, b: a * b**-1.0,
    np.matmul: Series._matmul,
    np.power: lambda own, a, exponent: own._power(exponent),
    np.square: lambda own, a: own * own,
    np.sqrt: lambda own, a: own._power(0.5),
    np.exp: lambda own, a: own._composed(lambda x, n: np.exp(x)),
    np.log: lambda own, a: own._composed(
        lambda x, n: -float(factorial(n - 1)) * (-x) ** -n if n else np.log(x)
    ),
    np.sin: lambda own, a: own._composed(_sine),
    np.cos: lambda own, a: own._composed(lambda x, n: _sine(x, n + 1)),
    np.tanh: lambda own, a: 1 - 2 / (np.exp(2 * own) + 1),
}


def _sine(x: Complexes, n: int) -> Complexes:
    """Return the nth derivative of sin, with exact zeros where a symmetry has them."""
    return np.asarray((np.cos(x) if n % 2 else np.sin(x)) * (-1) ** (n // 2))


def stack(rows: Sequence[Array] | Array, axis: int = 0) -> Array:
    """Return `numpy.stack` of numbers, arrays or series that broadcast together."""
    holds_objects = type(rows) is np.ndarray and rows.dtype == object
    if not (isinstance(rows, list | tuple) or holds_objects):
        return rows
    rows = [stack(row) for row in rows]
    first = next((row for row in rows if isinstance(row, Series)), None)
    if first is None:
        if axis == 0 and len({np.shape(row) for row in rows}) == 1:
            return np.array(rows)  # which is quicker
        return np.stack(np.broadcast_arrays(*rows), axis)
    series = [r if isinstance(r, Series) else Series.constant(first.truncation, r) for r in rows]
    dimensions = max(each.ndim for each in series)
    arrays = [each._beside(dimensions) for each in series]
    if len({array.shape for array in arrays}) > 1:
        arrays = list(np.broadcast_arrays(*arrays))
    return first._like(np.stack(arrays, _coefficient_axis(axis)))


def linear(function: Callable[[NDArray[Any]], NDArray[Any]], x: Array) -> Array:
    """Apply a linear function of the last axes to an array, or to each coefficient of a series."""
    return x._like(function(x.coefficients)) if isinstance(x, Series) else function(x)


def dot(vector: Array, table: NDArray[Any]) -> Array:
    """Return Σ_a vector[…, a]·table[a, …], for an array or a series."""
    return linear(lambda x: np.tensordot(x, table, 1), vector)


@cache
def _convolution() -> Callable[..., Complexes]:
    from nrf.core.compiled import compiled  # loads numba

    return compiled(fastmath=True)(_convolve)


def _convolve(a: Complexes, b: Complexes, totals: Indices, lefts: Indices, rights: Indices) -> Any:
    """Return the coefficients of a·b, element by element; `a` may have a single element."""
    out = np.zeros_like(b)
    for term in range(len(totals)):
        total, left, right = totals[term], lefts[term], rights[term]
        if a.shape[1] > 1:
            for i in range(b.shape[1]):
                out[total, i] += a[left, i] * b[right, i]
        elif a[left, 0] != 0:
            factor = a[left, 0]
            for i in range(b.shape[1]):
                out[total, i] += factor * b[right, i]
    return out
