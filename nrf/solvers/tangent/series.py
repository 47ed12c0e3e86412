"""Truncated power series in the amplitudes λ_i of some pulses.

A pulse that enters m times keeps the powers 0 … m of its λ. So n equal frequencies need n + 1
coefficients rather than 2ⁿ. A series is an array whose first axis runs over the powers.
"""

from collections.abc import Callable
from functools import cached_property
from math import factorial, prod

import numpy as np
from scipy.special import factorial as factorials

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.compiled import compiled
from nrf.core.fields import Field


@compiled(fastmath=True)
def _convolve(a: Complexes, b: Complexes, totals: Indices, lefts: Indices, out: Complexes) -> None:
    scalar = a.shape[1] == 1
    for term in range(len(totals)):
        total, left = totals[term], lefts[term]
        if scalar:
            factor = a[left, 0]
            if factor != 0:
                for i in range(out.shape[1]):
                    out[total, i] += factor * b[total - left, i]
        else:
            for i in range(out.shape[1]):
                out[total, i] += a[left, i] * b[total - left, i]


class Truncation:
    """The powers that the tangents of a field keep, numbered so that a product adds numbers.

    Number 0 is the constant, and the last is the derivative that is asked for.
    """

    def __init__(self, field: Field) -> None:
        self.shapes = [shape for shape, _ in field.tangents]
        counts = [count for _, count in field.tangents]
        self.powers: Indices = np.indices([m + 1 for m in counts]).reshape(len(counts), -1).T
        self.size = len(self.powers)
        self.to_derivative = float(prod(map(factorial, counts)))
        self.growth = sum(shape.growth * count for shape, count in field.tangents)

    @cached_property
    def terms(self) -> tuple[Indices, Indices]:
        """Each (total, left) for which `left` divides `total`, by rising total."""
        totals, lefts = np.nonzero((self.powers[:, None] >= self.powers[None]).all(axis=2))
        return np.ascontiguousarray(totals), np.ascontiguousarray(lefts)

    @cached_property
    def along(self) -> list[tuple[int, ...]]:
        """For each power, the field components by which a function is differentiated for it."""
        components = [shape.component for shape in self.shapes]
        return [tuple(sorted(np.repeat(components, power).tolist())) for power in self.powers]

    def monomials(self, t: Floats) -> Complexes:
        """Return Π u_i(t)^p_i / p_i! for each power p, as (times, powers).

        With f = Σ λ_i u_i, the series of any g(f) is this times g's derivatives at f = 0.
        """
        values = np.ones((len(t), self.size), complex)
        for shape, exponents in zip(self.shapes, self.powers.T, strict=True):
            u = shape._replace(omega=0.0)(t) * np.exp(-1j * shape.omega * (t - shape.centre))
            rising = np.vander(u, exponents.max() + 1, increasing=True)
            values *= (rising / factorials(np.arange(rising.shape[1])))[:, exponents]
        return values

    def derivatives(self, derivative: Callable[[tuple[int, ...]], Floats | float]) -> Floats:
        """Return `derivative(along)` for each power."""
        return np.array([derivative(along) for along in self.along], float)

    def product(self, a: Complexes, b: Complexes) -> Complexes:
        """Return a·b, element by element; `a` may be a series of plain numbers."""
        flat = np.ascontiguousarray(b).reshape(self.size, -1)
        out = np.zeros_like(flat)
        _convolve(np.ascontiguousarray(a).reshape(self.size, -1), flat, *self.terms, out)
        return out.reshape(b.shape)
