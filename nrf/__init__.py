"""Nonlinear response functions from real-time simulations.

`response` goes from a model to χ in one call, and each command of the `nrf` program is a function
here too. The classes are in `nrf.models`, `nrf.solvers` and `nrf.protocols`; all else is private.
The names, which `__init__.pyi` lists, are imported on first use, so that `nrf --help` is quick.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
