"""The keys, the equation of motion and the scales of the oscillator."""

from math import sqrt

from nrf.core.arrays import Floats
from nrf.core.equation import Equation
from nrf.core.scales import Scales
from nrf.core.stationary import Stationary
from nrf.core.values import NonNegative, Number, Positive
from nrf.models.base import EquationModel
from nrf.models.oscillator.force import Constants, acceleration
from nrf.models.oscillator.stationary import OscillatorAtRest


class Oscillator(EquationModel):
    """ẍ + 2γẋ + ω0²x + ax² + bx³ = f, whose observable is x.

    Args:
        omega0: the natural frequency ω0.
        gamma: the damping rate γ.
        a: the coefficient of x² in the force.
        b: that of x³.

    >>> nrf.response(Oscillator(gamma=0.2, a=0.3), 0.0, 0.0).chi.real.round(2)
    array([[[-0.6]]])
    """

    kind = "oscillator"

    omega0: Positive = 1.0
    gamma: NonNegative = 0.0
    a: Number = 0.0
    b: Number = 0.0

    @property
    def _constants(self) -> Constants:
        return 2 * self.gamma, self.omega0**2, self.a, self.b

    def equation(self) -> Equation:
        constants = self._constants
        return Equation(
            rest=[0.0, 0.0],
            slope=lambda y, f: (y[1], acceleration(y[0], y[1], f[0], constants)),
            gain=0.0,  # x is an element of y, and no difference of larger ones
            kernels=dict.fromkeys(("float64", "double-double"), self._advance),
            kick=lambda y, areas: (0 * areas[0], areas[0]),
        )

    def _advance(self, y: Floats, force: Floats, dt: float, substeps: int) -> Floats:
        from nrf.models.oscillator import kernel  # loads numba

        return kernel.advance(y, force, self._constants, dt, substeps)

    def scales(self) -> Scales:
        stiffness = self.omega0**2
        if self.gamma > self.omega0:  # overdamped: two real rates, whose product is ω0²
            top = self.gamma + sqrt(self.gamma**2 - stiffness)
            gap = decay = stiffness / top
        else:
            gap, top, decay = self.omega0, self.omega0, self.gamma
        # The displacement at which ax² or bx³ equals ω0²x. A linear oscillator takes any.
        curvature = max(abs(self.a) / stiffness, sqrt(abs(self.b) / stiffness))
        reach = 1 / curvature if curvature else 1.0
        # On resonance x ≈ f/2γω0, and the line moves by its own width when x ≈ reach·√(γ/ω0).
        critical = 0.5 < self.gamma / self.omega0 < 1.5
        return Scales(
            gap, top, decay, stiffness * reach, saturation_power=1.5, pole_order=1 + critical
        )

    def stationary(self) -> Stationary:
        if type(self).equation is not Oscillator.equation:  # a subclass has its own
            return super().stationary()
        return OscillatorAtRest(self._constants)
