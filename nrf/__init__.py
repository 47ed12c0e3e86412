"""Nonlinear response functions from real-time simulations.

`response` goes from a model to χ in one call, and each command of the `nrf` program is a function
here too. The classes are in `nrf.models`, `nrf.solvers` and `nrf.protocols`; all else is private.
The names are imported on first use, so that `nrf --help` need not load NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nrf._version import __version__
from nrf.errors import NrfError, RunError, SpecError

if TYPE_CHECKING:
    from nrf import models, protocols, solvers
    from nrf.accuracy.study import Share
    from nrf.pipeline.assembling import assemble, load
    from nrf.pipeline.checking import Check, check
    from nrf.pipeline.comparing import Comparison, compare_perturbative
    from nrf.pipeline.examples import init
    from nrf.pipeline.exporting import export
    from nrf.pipeline.ground_state import ground_state
    from nrf.pipeline.planning import Plan, plan
    from nrf.pipeline.plotting import plot
    from nrf.pipeline.responding import response
    from nrf.pipeline.result import Result
    from nrf.pipeline.running import run
    from nrf.pipeline.spectroscopy import spectra
    from nrf.pipeline.status import Status, status
    from nrf.runs.results import Spectra
    from nrf.solvers.base import GroundState

_MODULES = {
    "accuracy.study": ["Share"],
    "pipeline.assembling": ["assemble", "load"],
    "pipeline.checking": ["Check", "check"],
    "pipeline.comparing": ["Comparison", "compare_perturbative"],
    "pipeline.examples": ["init"],
    "pipeline.exporting": ["export"],
    "pipeline.ground_state": ["ground_state"],
    "pipeline.planning": ["Plan", "plan"],
    "pipeline.plotting": ["plot"],
    "pipeline.responding": ["response"],
    "pipeline.result": ["Result"],
    "pipeline.running": ["run"],
    "pipeline.spectroscopy": ["spectra"],
    "pipeline.status": ["Status", "status"],
    "runs.results": ["Spectra"],
    "solvers.base": ["GroundState"],
}

__all__ = [
    "Check",
    "Comparison",
    "GroundState",
    "NrfError",
    "Plan",
    "Result",
    "RunError",
    "Share",
    "SpecError",
    "Spectra",
    "Status",
    "__version__",
    "assemble",
    "check",
    "compare_perturbative",
    "export",
    "ground_state",
    "init",
    "load",
    "models",
    "plan",
    "plot",
    "protocols",
    "response",
    "run",
    "solvers",
    "spectra",
    "status",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'nrf' has no attribute {name!r}")
    home = next((module for module, names in _MODULES.items() if name in names), None)
    return getattr(import_module(f"nrf.{home}"), name) if home else import_module(f"nrf.{name}")


def __dir__() -> list[str]:
    return __all__
