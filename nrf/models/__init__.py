"""What a system is: its Hamiltonian or equation of motion, and its coupling to the field.

Each `model.kind` is a class here, whose arguments are its keys. A new model subclasses
`EquationModel`, `TightBindingPreset` or, together with a solver of its own, `Model`.
"""

from nrf.core.equation import Equation
from nrf.core.scales import FieldCoupling, Scales
from nrf.models.base import CurrentUnits, EquationModel, Model
from nrf.models.custom import Custom
from nrf.models.levels.aggregate import Aggregate
from nrf.models.levels.model import Levels
from nrf.models.many_body.model import ManyBody
from nrf.models.many_body.rice_mele_hubbard import RiceMeleHubbard
from nrf.models.many_body.spin_chain import SpinChain
from nrf.models.ode.model import Ode
from nrf.models.oscillator.model import Oscillator
from nrf.models.tight_binding.model import TightBinding, TightBindingPreset
from nrf.models.tight_binding.rice_mele import RiceMele
from nrf.models.tight_binding.wannier90.model import Wannier90

__all__ = [
    "Aggregate",
    "CurrentUnits",
    "Custom",
    "Equation",
    "EquationModel",
    "FieldCoupling",
    "Levels",
    "ManyBody",
    "Model",
    "Ode",
    "Oscillator",
    "RiceMele",
    "RiceMeleHubbard",
    "Scales",
    "SpinChain",
    "TightBinding",
    "TightBindingPreset",
    "Wannier90",
]
