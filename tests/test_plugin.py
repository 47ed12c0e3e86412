"""Models and solvers from outside: the package in configs/plugin."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nrf
from tests.helpers import OSCILLATOR, ROOT, cli, error, evolved, make_spec
from tests.solvers.contract import FIELDS, checks_of

PLUGIN = ROOT / "configs" / "plugin"
PENDULUM = {"kind": "pendulum", "gamma": 0.4, "torque": 0.5}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The folder that pip has installed the package into, on the path."""
    folder = tmp_path_factory.mktemp("plugin")
    source = shutil.copytree(PLUGIN, folder / "source")
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "--target", folder / "site", source], check=True, capture_output=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder / "site")
        yield folder / "site"


def pendulum_chi2(omega):
    """About sin θ0 = torque, the force is cos θ0·x − (sin θ0/2)·x², so χ̄² = sin θ0·G G G."""

    def green(w):
        return 1 / (np.sqrt(1 - 0.5**2) - w**2 - 0.8j * w)

    return 0.5 * green(omega) ** 2 * green(2 * omega)


@pytest.mark.medium
def test_the_installed_package_passes_the_contract(site):
    cases = [(PENDULUM, {"kind": "heun"}), (PENDULUM, {}), (OSCILLATOR, {"kind": "heun"})]
    checks = [(case, *check) for case in cases for check in checks_of(case)]
    assert len(checks) == 4 + 14 + 4  # `ode` has tangent equations for the new model
    for case, check, way in checks:
        check(case, FIELDS[way])


@pytest.mark.slow
def test_its_spec_runs_from_the_command_line_in_worker_processes(site):
    def program(*words):
        command, environment = [sys.executable, "-m", "nrf", *words], {"PYTHONPATH": str(site)}
        return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)

    done = program("run", PLUGIN / "pendulum.toml", "--workers", "2", "--no-converge")
    assert done.returncode == 0, done.stderr
    result = nrf.assemble("runs/pendulum")
    assert error(result.chi[0], pendulum_chi2(np.array([0.4, 0.9]))) < 1e-3 and not result.warnings
    with (site / "nrf_pendulum" / "heun.py").open("a") as source:
        source.write("# an edit\n")
    assert "edited" in program("run", PLUGIN / "pendulum.toml").stderr


@pytest.mark.medium
def test_nrfs_own_solver_differentiates_its_equation(site):
    result = evolved(PENDULUM, [0.3, 1.1], "omega1")
    assert result._spec.pulse.difference == "tangent"
    assert error(result.chi[0], pendulum_chi2(np.array([0.3, 1.1]))) < 1e-3


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model__torque": 2}, "the pendulum would spin"),
        ({"model__gamma": np.nan}, "not a finite number"),
        ({"model__gama": 1}, "Did you mean model.gamma"),
        ({"model__gamma": -0.1}, "is unstable"),
        ({"model__kind": "pendlum"}, "Did you mean pendulum"),
        ({"solver__kind": "bloch"}, "Choose from ode, heun"),
        ({"solver__kind": "heun", "pulse__difference": "tangent"}, "has no tangent equations"),
    ],
)
def test_its_mistakes_are_explained_like_any_other(site, changes, words):
    with pytest.raises(nrf.SpecError, match=words):
        nrf.plan(make_spec(PENDULUM, 1.0, **changes))


@pytest.mark.parametrize(
    ("target", "words"), [("no_such_module:X", "ModuleNotFoundError"), ("math:pi", "no class with")]
)
def test_a_broken_package_spoils_only_its_own_kind(monkeypatch, target, words):
    info = Path("broken-1.0.dist-info")
    info.mkdir()
    (info / "METADATA").write_text("Name: broken\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[nrf.models]\nbroken = {target}\n")
    monkeypatch.syspath_prepend(Path.cwd())
    nrf.init("oscillator")
    assert cli("plan", "oscillator.toml").code == 0
    done = cli("plan", "oscillator.toml", "--set", "model.kind=broken")
    assert done.code == 2 and words in done.err
