"""The second harmonic of a crystal at 100 frequencies, by `nrf formula`.

The time for a k point is CPU time on one core, beside that of WannierBerri's shift current, which
always has all components. The whole command is timed on every core, with its error measured.
"""

import contextlib
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tomli_w
from threadpoolctl import threadpool_limits

import nrf
from tests.benchmarks.crystal import crystal, middle_of_gap, wannierberri_shift
from tests.benchmarks.measure import baseline_seconds, nrf_process
from tests.crystals import built, by_formula
from tests.helpers import make_spec, span

OMEGA, KEYS = span(0, 3, 100), {"response__eta": 0.1, "response__components": "xyz"}


def nrf_point(model, components):
    """The difference between two meshes leaves out the reading of the model."""
    seconds = []
    for nk in (2, 2, 12):
        began = time.process_time()
        keys = KEYS | {"response__components": components, "solver__nk": nk}
        by_formula(model, OMEGA, "omega1", **keys)
        seconds.append(time.process_time() - began)
    return (seconds[2] - seconds[1]) / (12**3 - 2**3)


def main():
    with TemporaryDirectory() as scratch, contextlib.chdir(scratch), threadpool_limits(1):
        model, omega = crystal(), np.linspace(0, 3, 100)
        for nk in (2, 30, 60):  # the first compiles
            spec = make_spec(model, OMEGA, "omega1", solver__nk=nk, **KEYS)
            Path("s.toml").write_text(tomli_w.dumps(spec))
            unit, cost = baseline_seconds(), nrf_process("formula", "s.toml", "--overwrite")
            result = nrf.load("s.toml")
            print(
                f"  xyz on {nk}³: {cost.seconds:.0f} s, {cost.seconds / unit:.2f} B, "
                f"{cost.megabytes:.0f} MB in the largest process, error "
                f"{result.estimated_error:.1e}; {result.notes[0]}",
                flush=True,
            )
        level = middle_of_gap(built(model))
        for nk in (6, 12):  # the first compiles
            theirs = wannierberri_shift(model, level, nk, omega, sc_eta=0.04)[1] / nk**3
        print(f"  WannierBerri, shift current {theirs * 1e3:8.2f} ms for a k point")
        for components in ("xyz", "all"):
            ours = nrf_point(model, components)
            print(f"  nrf, {components:23}{ours * 1e3:8.2f} ms, {ours / theirs:.2f} of that")
