"""The bookkeeping of tangent equations, which every propagator shares.

The field is f(t) = Σ terms + Σ_i λ_i u_i(t). The state is a series in the amplitudes λ_i of those
pulses, and its coefficients, the orders, are propagated directly. Nothing is subtracted, so no
digits are lost at high order. A pulse that enters m times keeps the powers 0 … m of its λ, so n
equal frequencies need n + 1 orders rather than 2ⁿ.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache
from itertools import compress, pairwise
from math import ceil, factorial, floor, prod, sqrt
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Field, Shape, Times, Trace
from nrf.core.scales import Noise
from nrf.core.series import Series, Truncation, raised
from nrf.solvers.kicks import Instant, Kick, instants
from nrf.solvers.stepping import steps_remembered

Mask: TypeAlias = NDArray[np.bool_]

_ROUNDING = 2.0**-52

_truncation = lru_cache(maxsize=64)(Truncation)  # the fields of a run share a few


class Link(NamedTuple):
    """The order `target` holds the `pulse` to a `power` that is one above that in `source`."""

    target: int
    source: int
    pulse: int
    power: int


class Stage(NamedTuple):
    """Some times during which the same orders have to be stepped."""

    times: Times
    arrived: Mask
    """For each pulse, whether it has begun. The response is zero until all have."""
    live: Mask
    """For each order, whether it has to be stepped."""


class TangentOrders:
    """Which derivatives a field asks for, what drives each, which are live, and their kicks.

    The orders are numbered as the `powers` are. Order 0 is the state with none of the `pulses`,
    each order comes after those that drive it, and the last one is asked for. Where a product of
    two orders is kept, its number is the sum of theirs.
    """

    def __init__(self, field: Field) -> None:
        self.field = field
        self.pulses = [shape for shape, _ in field.tangents]
        self.counts = tuple(count for _, count in field.tangents)
        self.truncation = _truncation(self.counts)
        self.powers = self.truncation.powers
        self.size = self.truncation.size

    @property
    def products(self) -> int:
        """How many terms the product of two series has."""
        return prod((m + 1) * (m + 2) // 2 for m in self.counts)

    @property
    def to_derivative(self) -> float:
        """What turns the last coefficient into the derivative."""
        return float(prod(map(factorial, self.counts)))

    @cached_property
    def along(self) -> list[tuple[int, ...]]:
        """For each order, the field components by which a function is differentiated for it."""
        components = [shape.component for shape in self.pulses]
        return [tuple(sorted(np.repeat(components, power).tolist())) for power in self.powers]

    @cached_property
    def frames(self) -> Floats:
        """For each order, the sum of its pulses' carriers. In that frame it moves slowly."""
        return np.asarray(np.array(self.powers, float) @ [shape.omega for shape in self.pulses])

    # What drives each order.

    @cached_property
    def links(self) -> list[Link]:
        """All that drives the orders if the equation is linear in the field, by rising target."""
        return [
            Link(target, self.truncation.number[raised(power, pulse, -1)], pulse, count)
            for target, power in enumerate(self.powers)
            for pulse, count in enumerate(power)
            if count
        ]

    @cached_property
    def splits(self) -> list[list[tuple[int, int]]]:
        """For each order, the pairs of orders whose product it is, by rising first member.

        If the equation is not linear in the field, the first of the field drives the second of
        the state.
        """
        splits: list[list[tuple[int, int]]] = [[] for _ in self.powers]
        for order, first, second in np.transpose(self.truncation.terms).tolist():
            splits[order].append((first, second))
        return splits

    # Which orders are live.

    def spans(self, times: Times) -> list[tuple[int, int]]:
        """Return for each pulse the last sample before it, and the first after it."""
        return [_span(shape, times) for shape in self.pulses]

    def stages(self, times: Times, retires: bool = False) -> Iterator[Stage]:
        """Yield the stages from the first pulse of the field, a term included, to the last sample.

        An order is zero until all its pulses have arrived. If it `retires`, it is dropped again
        once a pulse has gone that it would still need in order to reach the last one.
        """
        powers = np.array(self.powers)
        arrivals, departures = np.transpose(self.spans(times))
        edges = {times.last, *arrivals.tolist()}
        edges.update(_span(shape, times)[0] for shape, _ in self.field.terms)
        if retires:
            edges.update(departures.tolist())
        for begin, end in pairwise(sorted(edges)):
            arrived = arrivals <= begin
            live = np.asarray(~powers[:, ~arrived].any(axis=1))
            if retires:
                is_complete = powers == self.counts
                live &= is_complete[:, departures <= begin].all(axis=1)
            yield Stage(Times(begin, end, times.step), arrived, live)

    def only(self, kept: Mask) -> "TangentOrders":
        """Return the orders that hold only some of the pulses. They keep their sequence."""
        tangents = tuple(compress(self.field.tangents, kept))
        return TangentOrders(self.field._replace(tangents=tangents))

    # Their kicks.

    def instants(self, times: Times) -> list[Instant]:
        """Return when the pulses act, if they are kicks."""
        return instants(self.pulses, times)

    def kicks(self, instant: Instant) -> tuple[Kick, ...]:
        """Return the kicks of an instant, each as often as the last order holds it."""
        return tuple(
            Kick(self.pulses[pulse].component, self.pulses[pulse].omega)
            for pulse in instant.pulses
            for _ in range(self.counts[pulse])
        )

    # The field as a series.

    def amplitudes(self, components: int, pulses: Iterable[int]) -> Series:
        """Return Σ λ_i over some pulses, each in its component: the series of their areas."""
        series = Series.constant(self.truncation, np.zeros(components))
        for pulse in pulses:
            series.coefficients[self._linear_order(pulse), self.pulses[pulse].component] = 1.0
        return series

    def _linear_order(self, pulse: int) -> int:
        return self.truncation.number[raised(self.powers[0], pulse)]

    def at(self, t: Floats, components: int, with_rates: bool = False) -> Series:
        """Return the series of what `Field.at` returns."""
        f = Series.constant(self.truncation, self.field.at(t, components, with_rates))
        for pulse, shape in enumerate(self.pulses):
            linear = f.coefficients[self._linear_order(pulse)]
            linear[..., shape.component] = _complex_pulse(shape, t)
            if with_rates:
                linear[..., components + shape.component] = _complex_rate(shape, t)
        return f

    def monomials(self, t: Floats) -> Complexes:
        """Return Π u_i(t)^p_i / p_i! for each power p, as (times, orders).

        With no terms in the field, the series of any g(f) is this times g's derivatives at f = 0.
        """
        values = np.ones((len(t), self.size), complex)
        for shape, exponents in zip(self.pulses, np.transpose(self.powers), strict=True):
            rising = np.vander(_complex_pulse(shape, t), exponents.max() + 1, increasing=True)
            factorials = [float(factorial(n)) for n in range(rising.shape[1])]
            values *= (rising / factorials)[:, exponents]
        return values

    def rate_monomials(self, t: Floats, monomials: Complexes, component: int) -> Complexes:
        """Return the part of the monomials' time derivative that comes from one component b.

        The series of g(f)·df_b/dt is this times g's derivatives, each taken once less by f_b.
        """
        values = np.zeros_like(monomials)
        for pulse, shape in enumerate(self.pulses):
            if shape.component == component:
                links = [link for link in self.links if link.pulse == pulse]
                lowered = monomials[:, [link.source for link in links]]
                rate = _complex_rate(shape, t)
                values[:, [link.target for link in links]] += rate[:, None] * lowered
        return values

    def without_carriers(self) -> "TangentOrders":
        """Return the same orders for the envelopes of the pulses, which drive them in `frames`."""
        tangents = tuple((shape._replace(omega=0.0), n) for shape, n in self.field.tangents)
        return TangentOrders(self.field._replace(tangents=tangents))

    # The result.

    @property
    def growth(self) -> float:
        """The rate at which the last order grows with its pulses."""
        return sum(shape.growth * count for shape, count in self.field.tangents)

    def damping(self, t: Floats | float) -> Floats:
        """Return the factor by which the transform undoes that growth, and so its round-off."""
        return np.asarray(np.exp(-self.growth * np.maximum(t, 0.0)))

    def trace(self, last: Complexes, size: float, times: Times, dt: float, decay: float) -> Trace:
        """Return the trace, given the last coefficient of observables whose terms reach `size`."""
        roundings = sqrt(1 + steps_remembered(times, dt, decay)) * size * self.to_derivative
        derivative = np.ascontiguousarray(last * self.to_derivative)
        return Trace(derivative.view(float), Noise(_ROUNDING * roundings, _ROUNDING))


def _span(shape: Shape, times: Times) -> tuple[int, int]:
    start = min(max(shape.start / times.step, times.first), times.last)
    stop = min(max(shape.stop / times.step, times.first), times.last)
    return floor(start), ceil(stop)


def _complex_pulse(shape: Shape, t: Floats) -> Complexes:
    """Return a pulse with the carrier exp(−iωt)."""
    carrier: Complexes = np.exp(-1j * shape.omega * (t - shape.centre))
    return carrier * shape._replace(omega=0.0)(t)


def _complex_rate(shape: Shape, t: Floats) -> Complexes:
    carrier = np.exp(-1j * shape.omega * (t - shape.centre))
    envelope = shape._replace(omega=0.0)
    return np.asarray(carrier * (envelope.rate(t) - 1j * shape.omega * envelope(t)))
