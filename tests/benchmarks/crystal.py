"""The crystal of the benchmarks, and WannierBerri's shift current for it."""

import contextlib
import io
import os
import time
from pathlib import Path

import numpy as np

from tests.crystals import as_others_read, built, zincblende

GAAS = Path(os.environ.get("NRF_OUTSIDE_DATA", "nowhere")).absolute()
GAAS /= "wannier90/GaAs_sym/GaAs_sym_tb.dat.tar.gz"


def crystal():
    """Put a `_tb.dat` into the working folder, and return its model."""
    if not GAAS.exists():
        print("  NRF_OUTSIDE_DATA does not lead to GaAs_sym; the manual's crystal stands in")
        return zincblende() | {"symmetry": False, "spin_factor": 1}
    return as_others_read(GAAS, 8)


def wannierberri_shift(model, fermi_level, nk, omega, **keys):
    """Return the shift current as (omega, a, b, c) in A/V², and the CPU time of the sum alone."""
    hops = built(model).extent > 0
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        import wannierberri as wb

        system = wb.System_R.from_tb_dat(model["file"], berry=True)
        parts, each = np.where(hops, nk // 6, 1), np.where(hops, 6, 1)
        grid = wb.Grid(system, NKdiv=parts, NKFFT=each, use_symmetry=False)
        shift = wb.calculators.dynamic.ShiftCurrent(
            Efermi=np.array([fermi_level]), omega=np.asarray(omega), **keys
        )
        began, plain = time.process_time(), {"use_irred_kpt": False, "symmetrize": False}
        found = wb.run(system, grid, {"shift": shift}, parallel=False, **plain)
    return found.results["shift"].data[0], time.process_time() - began


def middle_of_gap(lattice):
    energies, filled = lattice.survey.energies, lattice.filling.bands
    return (energies[:, filled - 1].max() + energies[:, filled].min()) / 2
