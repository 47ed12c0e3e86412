from importlib.util import find_spec

from tests.many_body import kitaev
from tests.solvers.chain_references import HUBBARD, SPINS

WARM = {"temperature": 0.05}
REDUCED = {"reduce": True, "reduce_order": 2, "reduce_width": 0.2, "reduce_cutoff": 1e-3}

CASES = {
    "exact-hubbard": (HUBBARD, {"kind": "exact", "sites": 4, "twists": 2}),
    "exact-spins": (SPINS, {"kind": "exact", "sites": 5}),
    "exact-thermal": (kitaev((0.3, 0.2, 0.4)) | WARM, {"kind": "exact", "cells": [2, 1]}),
    "exact-reduced": (HUBBARD, {"kind": "exact", "sites": 4, **REDUCED}),
    "hartree-fock": (HUBBARD, {"kind": "hartree-fock", "nk": 24}),
    "hartree-fock-frozen": (HUBBARD, {"kind": "hartree-fock", "nk": 24, "self_consistent": False}),
}

if find_spec("tenpy"):
    # Chains with short correlations, so that truncation does not hide the error of the step.
    DIMERS = HUBBARD | {"hx": 0.6, "hy": 0.57}
    POLARISED = SPINS | {"coupling": [0.2, -0.1, 0.15]}
    CASES |= {
        "itebd-2": (DIMERS, {"kind": "itebd", "bond_dim": 12, "trotter_order": 2}),
        "itebd-4": (POLARISED, {"kind": "itebd", "bond_dim": 10, "trotter_order": 4}),
    }
