"""nrf works with the oldest version of each library that it claims to need."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path
from shutil import copy, copytree, ignore_patterns

import pytest

from tests.helpers import ROOT

COMMANDS = [
    "--help",
    "run --help",
    "init oscillator",
    "run oscillator.toml",
    "check",
    "assemble",
    "export --csv chi.csv",
    "plot",
    "init haldane",
    "formula haldane.toml",
    "init rice-mele",
    "run rice-mele.toml --no-converge",
    "compare-perturbative --max-error 1e-3",
    "init excitons",
    "run excitons.toml --no-converge --set response.omega1=2.5",
    "init hubbard-ring",
    "ground-state hubbard-ring.toml",
    "run configs/own_solver/spin.toml --no-converge",
]


@pytest.mark.slow
def test_the_lowest_versions_run_every_command():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lowest = [each.replace(">=", "==") for each in project["dependencies"]]
    copytree(ROOT / "nrf", "source/nrf", ignore=ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        copy(ROOT / name, "source")
    Path("configs").symlink_to(ROOT / "configs")
    subprocess.run([sys.executable, "-m", "venv", "old"], check=True)

    def run(program, *words, code=0):
        done = subprocess.run(
            [f"old/bin/{program}", *words],
            capture_output=True,
            text=True,
            env={**os.environ, "PYTHONPATH": ""},
        )
        assert done.returncode == code and "Traceback" not in done.stderr, (
            words,
            done.stderr[-2000:],
        )

    run("pip", "install", "--quiet", "./source", *lowest)
    for command in COMMANDS:
        run("nrf", *command.split())
    run("nrf", "run", "--no-such-option", code=2)
    run("nrf", "run", code=2)
    run("python", "-c", "import nrf; nrf.load('runs/oscillator').to_xarray()")
