"""The shift current of a crystal against WannierBerri's, as η falls.

A narrow line needs a fine mesh. So both spectra are compared under one Gaussian, which a coarse
mesh resolves: WannierBerri takes it as its delta function, and nrf's spectrum is folded with it.
"""

import contextlib
from tempfile import TemporaryDirectory

import numpy as np

from tests.benchmarks.crystal import crystal, middle_of_gap, wannierberri_shift
from tests.crystals import built, by_formula, sheet_with_dipoles
from tests.helpers import error

WIDTH = 0.4  # of exp(−x²/width²)


def folded(model, nk, name, centres, eta):
    omega = np.arange(0, centres[-1] + 1.5, eta / 1.5)
    keys = {"response__components": name, "response__eta": eta, "solver__nk": nk}
    found = by_formula(model, omega, "-omega1", **keys).convert("shift", "si", charge=1).chi[0].real
    omega, found = np.r_[-omega[:0:-1], omega], np.r_[found[:0:-1], found]
    weights = np.exp(-(((centres[:, None] - omega) / WIDTH) ** 2))
    return weights @ found / weights.sum(axis=1)


def compare(title, model, nk, name, centres, *ranges):
    """Print the differences within some ranges of frequency, each relative to its own peak."""
    level, keys = middle_of_gap(built(model)), {"smr_type": "Gaussian", "smr_fixed_width": WIDTH}
    theirs, other = (
        wannierberri_shift(model, level, nk, centres, sc_eta=each, **keys)[0][
            :, *map("xyz".index, name)
        ]
        for each in (0.01, 0.04)
    )
    found = {f"η = {eta} eV": folded(model, nk, name, centres, eta) for eta in (0.2, 0.1, 0.05)}
    found["extrapolated to 0 by a parabola"] = np.array([1, -6, 8]) / 3 @ list(found.values())
    found["WannierBerri, with sc_eta = 0.04 for 0.01"] = other
    print(f"  {title}, {name}, from {' and from '.join(f'{a} to {b} eV' for a, b in ranges)}")
    for label, values in found.items():
        inside = ((low <= centres) & (centres <= high) for low, high in ranges)
        print(f"  {label:42}", *(f"{error(values[i], theirs[i]):.3f}" for i in inside), flush=True)


def main():
    with TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        sheet = sheet_with_dipoles("s_tb.dat", 1, real=True) | {"dimension": 3, "spin_factor": 1}
        compare("a sheet of three bands", sheet, 96, "yxx", np.arange(1, 6, 0.1), (1, 6))
        compare("the crystal", crystal(), 24, "xyz", np.arange(0.25, 4, 0.1), (1, 4), (0, 1))
