"""The probe, f(t) = (F0/2π) exp(−t²/2τ_f²), as in the paper's Eq. (5); or an instant kick."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import pi, sqrt

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Shape
from nrf.core.numbers import rounded_down

PROBE_REACH = 8.0
"""The probe is cut off this many widths from its centre, where it has fallen to 1e-14."""

LADDERS: tuple[tuple[float, ...], ...] = (
    (-1.0, 1.0),
    (-1.0, -0.5, 0.5, 1.0),
    (-1.0, -0.75, -0.5, 0.5, 0.75, 1.0),
)
"""The usual values of F0, relative to the largest. A longer ladder removes more higher orders."""


def ladder_for(peak: float, ladder: Sequence[float] = LADDERS[0]) -> tuple[float, ...]:
    """Return the rungs F0 of a ladder that ends at ±1, for a probe of about this peak field."""
    return tuple(float(f"{rounded_down(2 * pi * peak) * rung:.6g}") for rung in ladder)


class Probe(ABC):
    """A short pulse of unit amplitude."""

    def __init__(self, width: float, area: float) -> None:
        self.width = width
        self.area = area
        self.reach = PROBE_REACH * width
        """From its centre to where it is cut off."""

    def shape(self, component: int, centre: float = 0.0, carrier: float = 0.0) -> Shape:
        start = centre - self.reach
        stop = centre + self.reach
        return Shape(component, carrier, width=self.width, start=start, stop=stop, centre=centre)

    def weight(self, omega: Floats | float) -> Floats:
        """Return its spectrum relative to the peak."""
        return np.asarray(np.exp(-0.5 * (omega * self.width) ** 2))

    def gain(self, step: float, omega: Floats, shift: float) -> Complexes:
        """Return 1/f(ω + i·shift), or NaN where traces sampled at `step` hold nothing about ω."""
        usable = (self.weight(omega) > 1e-12) & (np.abs(omega) * step < pi)
        z = np.where(usable, omega, 0.0) + 1j * shift
        spectrum = self.area * np.exp(-0.5 * (z * self.width) ** 2)
        return np.where(usable, 1 / spectrum, complex(np.nan, np.nan))

    @abstractmethod
    def aliasing(self, step: float, omega: float) -> float:
        """Return the weight with which samples that are `step` apart fold another ω onto this."""


class Gaussian(Probe):
    def __init__(self, width: float) -> None:
        super().__init__(width, area=sqrt(2 * pi) * width)

    def aliasing(self, step: float, omega: float) -> float:
        alias = 2 * pi / step - abs(omega)
        return float(np.exp(-0.5 * self.width**2 * max(alias * abs(alias) - omega**2, 0.0)))


class Kick(Probe):
    """A pulse of no width, whose amplitude is its area."""

    def __init__(self) -> None:
        super().__init__(width=0.0, area=1.0)

    def aliasing(self, step: float, omega: float) -> float:
        return 0.0  # the first samples get weights that integrate the jump exactly
