"""How a system evolves. A solver turns fields into traces, and knows nothing of χ.

Each `solver.kind` is a class here, whose arguments are its keys. A new solver subclasses `Solver`,
and builds an `Evolver`.
"""

from nrf.core.fields import Failure, Field, Shape, Times, Trace
from nrf.core.profile import Evolution, Profile, Steps
from nrf.core.scales import Needs, Noise
from nrf.core.setting import Setting
from nrf.solvers.base import Cost, Evolver, Solver
from nrf.solvers.bloch.solver import Bloch
from nrf.solvers.classical.solver import Classical
from nrf.solvers.exact.solver import Exact
from nrf.solvers.lindblad.solver import Heom, Lindblad, Redfield
from nrf.solvers.mean_field.solver import HartreeFock
from nrf.solvers.mps.solver import Itebd
from nrf.solvers.ode import Ode
from nrf.solvers.outside.command import Command
from nrf.solvers.outside.files import Files
from nrf.solvers.outside.python import Python

__all__ = [
    "Bloch",
    "Classical",
    "Command",
    "Cost",
    "Evolution",
    "Evolver",
    "Exact",
    "Failure",
    "Field",
    "Files",
    "HartreeFock",
    "Heom",
    "Itebd",
    "Lindblad",
    "Needs",
    "Noise",
    "Ode",
    "Profile",
    "Python",
    "Redfield",
    "Setting",
    "Shape",
    "Solver",
    "Steps",
    "Times",
    "Trace",
]
