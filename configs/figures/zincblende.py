"""The second harmonic of the made-up zincblende crystal, for docs/examples/material.md."""

import contextlib
import runpy
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import nrf

ROOT = Path(__file__).resolve().parents[2]

with TemporaryDirectory() as scratch, contextlib.chdir(scratch):
    runpy.run_path(str(ROOT / "configs/zincblende/write_files.py"), run_name="__main__")
    run, units = nrf.formula("zb.toml"), {"units": "si"}
    (cut,) = nrf.plot(run, quantity="susceptibility", **units)
    (polar,) = nrf.plot(run, normal=(1, 1, 1), at={"omega1": 1.15}, quantity="d", **units)
    shutil.copy(cut, ROOT / "docs/figures/zincblende.png")
    shutil.copy(polar, ROOT / "docs/figures/zincblende_polar.png")
