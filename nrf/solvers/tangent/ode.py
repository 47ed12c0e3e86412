"""The tangent equations of the oscillator."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from nrf.core.arrays import Complexes
from nrf.core.fields import Times
from nrf.solvers.ode import OdeSolver
from nrf.solvers.tangent.base import Equation, Stepped

if TYPE_CHECKING:
    from nrf.solvers.tangent.series import Truncation


class Tangents(Stepped[OdeSolver]):
    def equations(self, series: Truncation) -> list[Equation]:
        model = self.base.model
        linear = np.array([[0, -(model.omega0**2)], [1, -2 * model.gamma]], complex)
        force = series.derivatives(lambda along: len(along) == 1)

        def slope(y: Complexes, u: Complexes) -> Complexes:
            x, change = y[:, 0].copy(), y @ linear  # y holds (x, ẋ)
            stiffening = model.b * x
            stiffening[0] = model.a
            change[:, 1] += force * u - series.product(stiffening, series.product(x, x))
            return np.asarray(change)

        return [Equation(np.zeros(2, complex), slope, lambda y, u: y[-1, :1], gain=0.0)]

    def seconds(self, times: Times) -> float:
        return self.stepping_seconds(times, calls=12, elements=3 * self.products)
