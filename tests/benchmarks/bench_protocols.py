"""Sweep against two pulses for iTEBD: the paper's chain at U = 0, by bond dimension D.

Both get the paper's envelope and window and the same pulse width, and are compared with the bands.
"""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import nrf
from tests.helpers import CHAIN, compute, make_spec, span

BLUR = {
    "pulse": {"envelope": "gaussian", "tau_g": 12.0, "tau_f": 0.4},
    "window": {"kind": "gaussian", "tau_w": 6.0},
}
AXES = ([1.0, 1.5], span(-2.0, 2.0, 41))


def main():
    model = CHAIN | {"kind": "rice-mele-hubbard", "u": 0.0}
    with TemporaryDirectory() as scratch:
        exact = compute(make_spec(CHAIN, *AXES, **BLUR), Path(scratch, "bands")).chi
        for protocol, bond_dim in (
            ("sweep", 96),
            ("sweep", 160),
            ("sweep", 256),
            ("two-pulse", 96),
        ):
            solver = {"kind": "itebd", "reduce": False, "bond_dim": bond_dim}
            spec = make_spec(model, *AXES, **BLUR, solver=solver, response__protocol=protocol)
            began = time.process_time()
            chi = compute(spec, Path(scratch, f"{protocol}{bond_dim}")).chi
            print(
                f"  {protocol}, D = {bond_dim}: {nrf.plan(spec).evolutions} evolutions, "
                f"{time.process_time() - began:.0f} s of CPU for two values of ω1, "
                f"error {np.abs(chi - exact).max() / np.abs(exact).max():.1%}",
                flush=True,
            )
