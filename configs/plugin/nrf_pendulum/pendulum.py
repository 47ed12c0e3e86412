"""A model: its keys, and its equation of motion."""

import numpy as np

from nrf.models import Equation, EquationModel


class Pendulum(EquationModel):
    """θ̈ + 2γθ̇ + sin θ = torque + f, whose observable is θ."""

    kind = "pendulum"

    gamma: float
    torque: float = 0.0

    def problems(self) -> list[str]:
        if abs(self.torque) < 1:
            return []
        return [f"model.torque = {self.torque}: the pendulum would spin. Give less than 1."]

    def equation(self) -> Equation:
        def slope(y, f):
            angle, velocity = y
            return velocity, self.torque + f[0] - 2 * self.gamma * velocity - np.sin(angle)

        return Equation(rest=[np.arcsin(self.torque), 0.0], slope=slope)
