"""A disordered superconductor: its third harmonic with its ground state, and larger cells' states.

All are whole processes on one k point. The study of the formula adds the mesh of 2 × 2.
"""

import contextlib
from pathlib import Path
from tempfile import TemporaryDirectory

import tomli_w

from tests.benchmarks.bench_plan import superconductor
from tests.benchmarks.measure import baseline_seconds, nrf_process


def cost(size, command, *options):
    spec = superconductor(size)
    spec["solver"]["nk"] = 1
    Path("spec.toml").write_text(tomli_w.dumps(spec))
    return nrf_process(command, "spec.toml", *options)


def main():
    with TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        unit = baseline_seconds()
        cases = {
            "third harmonic of 8 × 8 sites": (8, "formula", "--no-converge", "--out", "alone"),
            "the same with its study": (8, "formula", "--out", "studied"),
        }
        for size in (8, 12, 16):
            cases[f"ground state of {size} × {size} sites"] = (size, "ground-state")
        for name, case in cases.items():
            seconds, megabytes = cost(*case)
            print(
                f"  {name}: {seconds:.0f} s, {seconds / unit:.2f} B, {megabytes:.0f} MB", flush=True
            )
