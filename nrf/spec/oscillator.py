"""The sections of the anharmonic oscillator."""

from nrf.spec.systems import Model, Precision, Solver
from nrf.spec.values import NonNegative, Number, Positive


class Oscillator(Model):
    solvers = ("ode",)

    omega0: Positive = 1.0
    gamma: NonNegative = 0.0
    a: Number = 0.0
    b: Number = 0.0


class Ode(Solver):
    precision: Precision | None = None


MODELS: dict[str, type[Model]] = {"oscillator": Oscillator}
SOLVERS: dict[str, type[Solver]] = {"ode": Ode}
