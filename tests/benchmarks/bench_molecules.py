"""Molecules with baths: the dimer against a script round QuTiP's solver, and seven sites.

nrf is timed as whole processes, with its study. The script takes the least depth and number of
terms that come near 1e-2, and measures no error.
"""

import contextlib
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tomli_w

import nrf
from nrf.core.section import plain_data
from tests.benchmarks.measure import baseline_seconds, nrf_process
from tests.helpers import error, span
from tests.molecules import DIMER, SEVEN_SITES, qutip_spectra, three_pulses


def timed(name, unit, spec):
    Path(f"{name}.toml").write_text(tomli_w.dumps(plain_data(spec)))
    costs = [nrf_process(command, f"{name}.toml") for command in ("run", "spectra")]
    seconds = sum(each.seconds for each in costs)
    found = nrf.spectra(f"{name}.toml", format=None)
    print(
        f"  {name}: {seconds:.0f} s, {seconds / unit:.2f} B, {costs[0].megabytes:.0f} MB; stated "
        f"error {found.estimated_error:.1e}",
        flush=True,
    )
    return found


def dimer(unit):
    waiting = span(0, "900 fs", 10)
    spec = three_pulses(DIMER, span(11600, 12400, 81), waiting, tolerance=1e-2)
    found = timed("dimer", unit, spec)
    finer = nrf.run(spec | {"solver": {"depth": 9, "terms": 4}}, out="finer", converge=False)
    exact = nrf.spectra(finer, format=None).absorptive[0]
    print(f"    {error(found.absorptive[0], exact):.1e} from a finer run")
    began = time.perf_counter()
    rival = qutip_spectra(found.detection, found.waiting, depth=5, terms=1, count=51)
    seconds = time.perf_counter() - began
    print(f"  QuTiP: {seconds:.0f} s, {seconds / unit:.2f} B; error {error(rival, exact):.1e}")


def seven_sites(unit):
    found = []
    for kind in ("redfield", "heom"):
        spec = three_pulses(SEVEN_SITES, span(12000, 12800, 41), [0, "100 fs"], {"kind": kind})
        spec["response"] |= {"isotropic": True, "tolerance": 1e-2}
        found.append(timed(f"seven-{kind}", unit, spec).absorptive)
    print(f"    Redfield is {error(*np.array(found)):.2f} from the hierarchy")


def main():
    with TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        unit = baseline_seconds()
        print(f"  B = {unit:.1f} s")
        dimer(unit)
        seven_sites(unit)
