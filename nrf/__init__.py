"""Nonlinear response functions from real-time simulations.

Each command of the `nrf` program is a function here. Everything in the submodules is private.
The names are imported on first use, so that `nrf --help` need not load NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nrf._version import __version__
from nrf.errors import NrfError, RunError, SpecError

if TYPE_CHECKING:
    from nrf.pipeline.assembling import assemble, load
    from nrf.pipeline.checking import check
    from nrf.pipeline.comparing import compare_perturbative
    from nrf.pipeline.examples import init
    from nrf.pipeline.exporting import export
    from nrf.pipeline.ground_state import ground_state
    from nrf.pipeline.planning import plan
    from nrf.pipeline.plotting import plot
    from nrf.pipeline.responding import response
    from nrf.pipeline.running import run
    from nrf.pipeline.spectroscopy import spectra
    from nrf.pipeline.status import status
    from nrf.storage.results import Result

_HOMES = {
    "Result": "storage.results",
    "assemble": "pipeline.assembling",
    "check": "pipeline.checking",
    "compare_perturbative": "pipeline.comparing",
    "export": "pipeline.exporting",
    "ground_state": "pipeline.ground_state",
    "init": "pipeline.examples",
    "load": "pipeline.assembling",
    "plan": "pipeline.planning",
    "plot": "pipeline.plotting",
    "response": "pipeline.responding",
    "run": "pipeline.running",
    "spectra": "pipeline.spectroscopy",
    "status": "pipeline.status",
}

__all__ = [
    "NrfError",
    "Result",
    "RunError",
    "SpecError",
    "__version__",
    "assemble",
    "check",
    "compare_perturbative",
    "export",
    "ground_state",
    "init",
    "load",
    "plan",
    "plot",
    "response",
    "run",
    "spectra",
    "status",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nrf' has no attribute {name!r}")
    return getattr(import_module(f"nrf.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
