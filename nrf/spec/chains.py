"""The sections of interacting chains."""

from nrf.spec.systems import Model, Solver

MODELS: dict[str, type[Model]] = {}
SOLVERS: dict[str, type[Solver]] = {}
