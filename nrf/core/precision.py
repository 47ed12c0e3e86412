"""One interface to float64 and double-double, so that the input of a kernel is prepared once."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Generic

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.doubledouble import DoubleDouble
from nrf.core.fields import Field, Real, Shape, Times, Trace
from nrf.core.scales import Noise


class Precision(ABC, Generic[Real]):
    rounding: float
    """The relative error of one operation."""

    @abstractmethod
    def number(self, values: Floats) -> Real:
        """Return float64 values in this precision."""

    @abstractmethod
    def stored(self, values: Real) -> Floats:
        """Return the values as one array; double-double adds a last axis for (hi, lo)."""

    @abstractmethod
    def loaded(self, stored: Floats) -> Real:
        """Undo `stored`."""

    @abstractmethod
    def trace(self, stored: Floats, noise: Noise) -> Trace: ...

    @abstractmethod
    def cos_sin(self, angle: Real) -> list[Real]: ...

    @abstractmethod
    def pulse(self, shape: Shape, t: Floats) -> Real: ...

    def tabulator(self, dt: float) -> Callable[[Field, Times, Floats], Real]:
        """Return a function that gives a field along a direction, at every half step."""

        @lru_cache(maxsize=32)
        def pulse(shape: Shape, stretch: Times) -> Real:
            return self.pulse(shape, stretch.half_steps(dt))

        def tabulate(field: Field, stretch: Times, direction: Floats) -> Real:
            total: Real = self.number(np.zeros_like(stretch.half_steps(dt)))
            for shape, amplitude in field.terms:
                total = total + pulse(shape, stretch) * amplitude * direction[shape.component]
            return total

        return tabulate


class Plain(Precision[Floats]):
    rounding = 2.0**-53

    def number(self, values: Floats) -> Floats:
        return values

    def stored(self, values: Floats) -> Floats:
        return values

    def loaded(self, stored: Floats) -> Floats:
        return stored

    def trace(self, stored: Floats, noise: Noise) -> Trace:
        return Trace(stored, noise)

    def cos_sin(self, angle: Floats) -> list[Floats]:
        return [np.cos(angle), np.sin(angle)]

    def pulse(self, shape: Shape, t: Floats) -> Floats:
        return shape(t)


class Extended(Precision[DoubleDouble]):
    rounding = 2.0**-104

    def number(self, values: Floats) -> DoubleDouble:
        return DoubleDouble.of(values)

    def stored(self, values: DoubleDouble) -> Floats:
        return np.stack([values.hi, values.lo], axis=-1)

    def loaded(self, stored: Floats) -> DoubleDouble:
        return DoubleDouble(stored[..., 0], stored[..., 1])

    def trace(self, stored: Floats, noise: Noise) -> Trace:
        return Trace(stored[..., 0], noise, stored[..., 1])

    def cos_sin(self, angle: DoubleDouble) -> list[DoubleDouble]:
        return [angle.cos(), angle.sin()]

    def pulse(self, shape: Shape, t: Floats) -> DoubleDouble:
        return shape.extended(t)


PRECISIONS: dict[str, Precision[Any]] = {"float64": Plain(), "double-double": Extended()}
