"""The fields of tangent equations, as series in the amplitudes λ_i of their pulses.

The state is such a series too, and its coefficients are propagated directly. Nothing is
subtracted, so no digits are lost at high order. A pulse that enters m times keeps the powers
0 … m of its λ, so n equal frequencies need n + 1 coefficients rather than 2ⁿ.
"""

from functools import cached_property
from math import factorial, prod, sqrt

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Field, Shape, Times, Trace
from nrf.core.scales import Noise
from nrf.core.series import Series, Truncation, raised
from nrf.solvers.stepping import steps_remembered

_ROUNDING = 2.0**-52


class TangentField:
    """f(t) = Σ terms + Σ_i λ_i u_i(t). The last power of its `truncation` is the one asked for."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self.shapes = [shape for shape, _ in field.tangents]
        counts = tuple(count for _, count in field.tangents)
        self.truncation = Truncation(counts)
        self.size = self.truncation.size
        self.products = prod((m + 1) * (m + 2) // 2 for m in counts)
        self.to_derivative = float(prod(map(factorial, counts)))
        self.growth = sum(shape.growth * count for shape, count in field.tangents)

    def at(self, t: Floats, components: int, with_rates: bool = False) -> Series:
        """Return the series of what `Field.at` returns."""
        f = Series.constant(self.truncation, self.field.at(t, components, with_rates))
        for shape, power in zip(self.shapes, np.eye(len(self.shapes), dtype=int), strict=True):
            linear = f.coefficient(tuple(power.tolist()))
            linear[..., shape.component] = _complex_pulse(shape, t)
            if with_rates:
                linear[..., components + shape.component] = _complex_rate(shape, t)
        return f

    @cached_property
    def along(self) -> list[tuple[int, ...]]:
        """For each power, the field components by which a function is differentiated for it."""
        components = [shape.component for shape in self.shapes]
        return [tuple(sorted(np.repeat(components, p).tolist())) for p in self.truncation.powers]

    def monomials(self, t: Floats) -> Complexes:
        """Return Π u_i(t)^p_i / p_i! for each power p, as (times, powers).

        With no terms in the field, the series of any g(f) is this times g's derivatives at f = 0.
        """
        values = np.ones((len(t), self.size), complex)
        for shape, exponents in zip(self.shapes, np.transpose(self.truncation.powers), strict=True):
            rising = np.vander(_complex_pulse(shape, t), exponents.max() + 1, increasing=True)
            values *= (rising / [float(factorial(n)) for n in range(rising.shape[1])])[:, exponents]
        return values

    def rate_monomials(self, t: Floats, monomials: Complexes, component: int) -> Complexes:
        """Return the part of the monomials' time derivative that comes from one component b.

        The series of g(f)·df_b/dt is this times g's derivatives, each taken once less by f_b.
        """
        values, number = np.zeros_like(monomials), self.truncation.number
        for i, shape in enumerate(self.shapes):
            if shape.component == component:
                holding = [power for power in number if power[i]]
                lowered = monomials[:, [number[raised(power, i, -1)] for power in holding]]
                values[:, [number[p] for p in holding]] += (
                    _complex_rate(shape, t)[:, None] * lowered
                )
        return values

    def trace(self, last: Complexes, size: float, times: Times, dt: float, decay: float) -> Trace:
        """Return the trace, given the last coefficient of observables whose terms reach `size`."""
        roundings = sqrt(1 + steps_remembered(times, dt, decay)) * size * self.to_derivative
        derivative = np.ascontiguousarray(last * self.to_derivative)
        return Trace(derivative.view(float), Noise(_ROUNDING * roundings, _ROUNDING))


def _complex_pulse(shape: Shape, t: Floats) -> Complexes:
    """Return a pulse with the carrier exp(−iωt)."""
    carrier: Complexes = np.exp(-1j * shape.omega * (t - shape.centre))
    return carrier * shape._replace(omega=0.0)(t)


def _complex_rate(shape: Shape, t: Floats) -> Complexes:
    carrier, envelope = np.exp(-1j * shape.omega * (t - shape.centre)), shape._replace(omega=0.0)
    return np.asarray(carrier * (envelope.rate(t) - 1j * shape.omega * envelope(t)))
