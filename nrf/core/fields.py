"""What passes between the method and a solver: fields and times go in, traces come out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import ceil, comb, inf
from pathlib import Path
from typing import Literal, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Floats
from nrf.core.doubledouble import DoubleDouble
from nrf.core.scales import Noise

Real = TypeVar("Real", Floats, DoubleDouble)
Number = TypeVar("Number", float, Floats, DoubleDouble)


def smooth_step(x: Number) -> Number:
    """Rise from 0 at x = 0 to 1 at x = 1, with four vanishing derivatives at both ends."""
    rest = 1.0 - x
    total = x * 0.0 + 1.0
    power = rest
    for j in range(1, 5):
        total = total + power * float(comb(4 + j, j))
        power = power * rest
    return total * (x * x) * (x * x) * x


class Shape(NamedTuple):
    """A pulse of unit amplitude along one field component.

    With s = t − centre it is exp(−s²/2·width² + growth·s) times cos(omega·s), or sin(omega·s) if
    `sine`. It is zero outside `start` ≤ t ≤ `stop`, and is switched on by `smooth_step` over the
    time `ramp`.

    With no width it is an instant kick of unit area. An `omega` then keeps only the transitions
    that rotate with it. Only its sign counts.
    """

    component: int = 0
    omega: float = 0.0
    sine: bool = False
    width: float = inf
    growth: float = 0.0
    start: float = -inf
    ramp: float = 0.0
    stop: float = inf
    centre: float = 0.0

    @property
    def is_kick(self) -> bool:
        return self.width == 0

    def __call__(self, t: Floats) -> Floats:
        s = np.clip(t, self.start, self.stop) - self.centre
        value = np.sin(self.omega * s) if self.sine else np.cos(self.omega * s)
        if self.width < inf or self.growth:
            value = value * np.exp(self.growth * s - 0.5 * (s / self.width) ** 2)
        if self.ramp:
            value = value * smooth_step(self._risen(t))
        return np.where(self._active(t), value, 0.0)

    def rate(self, t: Floats) -> Floats:
        """Return the time derivative, without that of any jump at `start` or `stop`."""
        s = np.clip(t, self.start, self.stop) - self.centre
        quadrature = self._replace(sine=not self.sine)(t)
        of_carrier = quadrature * (self.omega if self.sine else -self.omega)
        value = of_carrier + self(t) * (self.growth - s / self.width**2)
        if self.ramp:
            x = self._risen(t)
            value = value + self._replace(ramp=0.0)(t) * 630 * (x * (1 - x)) ** 4 / self.ramp
        return np.asarray(value)

    def extended(self, t: Floats) -> DoubleDouble:
        """Return the pulse at the times `t`, in double-double arithmetic."""
        active = self._active(t)
        whole = DoubleDouble(np.zeros_like(t), np.zeros_like(t))
        if not active.any():
            return whole
        time = DoubleDouble.of(t[active]) - self.centre
        exponent = time * self.growth
        if self.width < inf:
            exponent = exponent - (time / self.width) * (time / self.width) * 0.5
        value = exponent.exp()
        if self.omega or self.sine:
            phase = time * self.omega
            value = (phase.sin() if self.sine else phase.cos()) * value
        if self.ramp:
            value = value * smooth_step(DoubleDouble.of(self._risen(t[active])))
        whole.hi[active], whole.lo[active] = value.hi, value.lo
        return whole

    def _active(self, t: Floats) -> NDArray[np.bool_]:
        return np.asarray((t >= self.start) & (t <= self.stop))

    def _risen(self, t: Floats) -> Floats:
        """Return the fraction of the ramp that has passed."""
        return np.clip((t - self.start) / self.ramp, 0.0, 1.0)


class Field(NamedTuple):
    """A sum of pulses, as sorted (shape, amplitude) pairs, so that equal fields compare equal."""

    terms: tuple[tuple[Shape, float], ...]
    tangents: tuple[tuple[Shape, int], ...] = ()
    """Pulses by whose amplitudes the trace is to be differentiated, and how often.

    Their carrier is exp(−i·omega·t). The trace then has two columns for each observable: the real
    and the imaginary part of that derivative, at zero amplitude. The last pulse enters once.
    """
    filters: tuple[Shape, ...] = ()
    """For tangents of kicks: two pulses, with the carrier exp(−i·omega·t). The derivative is
    convolved with the first over the first delay, and with the second over the time since the last
    kick. That leaves a narrow band of each frequency, which few samples resolve.
    """

    @staticmethod
    def of(*terms: tuple[Shape, float]) -> Field:
        """Return the sum of pulses that all differ in shape.

        A kick of no area is kept, since the evolution begins with the first.
        """
        kept = [(shape, amplitude) for shape, amplitude in terms if amplitude or shape.is_kick]
        return Field(tuple(sorted(kept)))

    @property
    def is_kicks(self) -> bool:
        """Whether the pulses are instant kicks. The last then comes by the first sample."""
        return any(shape.is_kick for shape, _ in self.terms or self.tangents)

    def at(self, t: Floats, components: int, with_rates: bool = False) -> Floats:
        """Return the field at the times t[…], as […, component].

        `with_rates` appends a column for the time derivative of each component.
        """
        values = np.zeros((*t.shape, 2 * components if with_rates else components))
        for shape, amplitude in self.terms:
            acting = (t >= shape.start) & (t <= shape.stop)
            values[acting, shape.component] += amplitude * shape(t[acting])
            if with_rates:
                values[acting, components + shape.component] += amplitude * shape.rate(t[acting])
        return values

    def before(self, time: float) -> Field:
        """Return the pulses that have begun before `time`."""
        return Field(tuple((shape, size) for shape, size in self.terms if shape.start < time))


class Times(NamedTuple):
    """The sample times j·step for j = first … last. The probe is centred on j = 0."""

    first: int
    last: int
    step: float

    @property
    def size(self) -> int:
        return self.last - self.first + 1

    @property
    def values(self) -> Floats:
        return np.arange(self.first, self.last + 1, dtype=float) * self.step

    def substeps(self, dt: float) -> int:
        """Return how many equal steps, no longer than `dt`, lead from one sample to the next."""
        return max(1, ceil(self.step / dt - 1e-9))

    def half_steps(self, dt: float) -> Floats:
        """Return the times of all the `substeps`, and of their midpoints."""
        parts = 2 * self.substeps(dt)
        halves = np.arange(self.first * parts, self.last * parts + 1, dtype=float)
        return halves * (self.step / parts)


@dataclass(frozen=True)
class Trace:
    """The observables of one evolution, with shape (times, observables).

    `low` holds the lower halves of double-double values. `noise` is the white noise
    that would do as much harm as the solver's own rounding.
    """

    values: Floats
    noise: Noise = Noise(relative=2.0**-50)  # noqa: RUF009, as it is frozen
    low: Floats | None = None
    notes: Mapping[str, float] = field(default_factory=dict)
    """Figures to store with the trace, such as a truncation error."""
    warnings: tuple[str, ...] = ()
    """They are stored with the trace, and go with every χ that is made from it."""
    outputs: Mapping[Path, str] = field(default_factory=dict)
    """The hash of each file that the trace was read from, and that the user may yet replace."""

    def __add__(self, other: Trace) -> Trace:
        """Return the sum of two parts of a system, in float64."""
        noise = Noise(self.noise.absolute + other.noise.absolute, self.noise.relative)
        return Trace(self.values + other.values, noise)


@dataclass(frozen=True)
class Failure:
    """Why an evolution gave no trace."""

    reason: str
    kind: Literal["failed", "silent", "waiting"] = "failed"
    """`silent`: it ran, but nothing responded. `waiting`: someone else has yet to run it."""
