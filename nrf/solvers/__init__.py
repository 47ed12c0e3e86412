"""How a system evolves. A solver turns fields into traces, and knows nothing of χ."""

from importlib import import_module

from nrf.solvers.base import Solver
from nrf.solvers.tangent import tangent_solver
from nrf.spec.schema import Spec


def make_solver(spec: Spec) -> Solver:
    """Return the solver of `spec`, from the module that is named after its kind."""
    name = spec.solver.kind.replace("-", "_").replace("bloch", "bloch.solver")
    module = import_module(f"nrf.solvers.{name}")
    solver: Solver = module.build(spec.model, spec.solver)
    return tangent_solver(spec, solver) if spec.pulse.difference == "tangent" else solver
