"""The shift current of a crystal against WannierBerri's, as η falls.

A narrow line needs a fine mesh. So both spectra are compared under one Gaussian, which a coarse
mesh resolves: WannierBerri takes it as its delta function, and nrf's spectrum is folded with it.
"""

import contextlib
from tempfile import TemporaryDirectory

import numpy as np

from tests.benchmarks.crystal import crystal, middle_of_gap, wannierberri_shift
from tests.crystals import built, by_formula
from tests.helpers import error

NK, WIDTH = 24, 0.4  # of exp(−x²/width²)
OMEGA = np.arange(0.2, 4.01, 0.1)


def folded(model, eta):
    omega = np.arange(-1.5, 5.5, eta / 1.5)
    keys = {"response__components": "xyz", "response__eta": eta, "solver__nk": NK}
    positive = np.abs(omega)[omega > -1e-9]
    found = by_formula(model, positive, "-omega1", **keys).convert("shift", "si").chi[0].real
    weights = np.exp(-(((OMEGA[:, None] - omega) / WIDTH) ** 2))
    return weights @ np.interp(np.abs(omega), positive, found) / weights.sum(axis=1)


def main():
    with TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        model, found = crystal(), {}
        keys = {"smr_type": "Gaussian", "smr_fixed_width": WIDTH, "sc_eta": 0.01}
        theirs = wannierberri_shift(model, middle_of_gap(built(model)), NK, OMEGA, **keys)[0]
        for eta in (0.2, 0.1, 0.05):
            found[f"{eta} eV"] = folded(model, eta)
        found["extrapolated to 0"] = 2 * found["0.05 eV"] - found["0.1 eV"]
    theirs, low = theirs[:, 0, 1, 2], OMEGA < 1
    print("  η                  difference / peak, above and below 1 eV")
    for name, ours in found.items():
        above, below = error(ours[~low], theirs[~low]), error(ours[low], theirs[low])
        print(f"  {name:18} {above:.3f}  {below:.3f}")
