"""Arrays of double-double numbers: unevaluated sums hi + lo that hold about 31 digits.

The error-free sums and products are those of Dekker, Numer. Math. 18, 224 (1971). Only IEEE
additions, multiplications and divisions are used, so every machine gives the same bits.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from math import factorial
from typing import Any, TypeAlias

import numpy as np

from nrf.core.arrays import Floats

Operand: TypeAlias = "DoubleDouble | Floats | float"


def _two_sum(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Return a + b as rounded, and the error of that rounding."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _split(a: Floats) -> tuple[Floats, Floats]:
    """Return the upper and the lower 26 bits of a, whose products are exact."""
    spread = (2.0**27 + 1) * a
    upper = spread - (spread - a)
    return upper, a - upper


def _two_product(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Return a·b as rounded, and the error of that rounding."""
    product = a * b
    a1, a2 = _split(a)
    b1, b2 = _split(b)
    return product, ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2


@dataclass(frozen=True)
class DoubleDouble:
    """The array hi + lo, with |lo| at most half a unit in the last place of hi."""

    hi: Floats
    lo: Floats

    __array_ufunc__ = None  # so that `array * DoubleDouble` comes here, not to NumPy

    @staticmethod
    def of(value: Operand | Fraction) -> DoubleDouble:
        if isinstance(value, DoubleDouble):
            return value
        if isinstance(value, Fraction):
            rest = float(value - Fraction(float(value)))
            return DoubleDouble(np.asarray(float(value)), np.asarray(rest))
        hi = np.asarray(value, dtype=float)
        return DoubleDouble(hi, np.zeros_like(hi))

    def __getitem__(self, index: Any) -> DoubleDouble:
        return DoubleDouble(self.hi[index], self.lo[index])

    def __neg__(self) -> DoubleDouble:
        return DoubleDouble(-self.hi, -self.lo)

    def __add__(self, other: Operand) -> DoubleDouble:
        other = DoubleDouble.of(other)
        hi, error = _two_sum(self.hi, other.hi)
        return DoubleDouble(*_two_sum(hi, error + (self.lo + other.lo)))

    def __mul__(self, other: Operand) -> DoubleDouble:
        other = DoubleDouble.of(other)
        hi, error = _two_product(self.hi, other.hi)
        return DoubleDouble(*_two_sum(hi, error + (self.hi * other.lo + self.lo * other.hi)))

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Operand) -> DoubleDouble:
        return self + -DoubleDouble.of(other)

    def __rsub__(self, other: Operand) -> DoubleDouble:
        return -self + other

    def __truediv__(self, divisor: float) -> DoubleDouble:
        return self * DoubleDouble.of(1 / Fraction(divisor))

    def exp(self) -> DoubleDouble:
        doublings = np.rint(self.hi / _LN2.hi)
        terms = [Fraction(1, factorial(j)) for j in range(24)]
        small = _polynomial(self - _LN2 * doublings, terms)
        power = doublings.astype(np.int32)
        return DoubleDouble(np.ldexp(small.hi, power), np.ldexp(small.lo, power))

    def cos(self) -> DoubleDouble:
        return (self + _PI * 0.5).sin()

    def sin(self) -> DoubleDouble:
        half_turns = np.rint(self.hi / _PI.hi)
        x = self - _PI * half_turns
        terms = [Fraction((-1) ** j, factorial(2 * j + 1)) for j in range(18)]
        sign: Floats = 1 - 2 * (half_turns % 2)
        return x * _polynomial(x * x, terms) * sign


def _polynomial(x: DoubleDouble, coefficients: list[Fraction]) -> DoubleDouble:
    total = DoubleDouble.of(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + DoubleDouble.of(coefficient)
    return total


_PI = DoubleDouble.of(Fraction("3.14159265358979323846264338327950288419717"))
_LN2 = DoubleDouble.of(Fraction("0.69314718055994530941723212145817656807550"))
