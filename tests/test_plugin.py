"""Models and solvers from outside: the package in configs/plugin, and classes in a notebook."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nrf
from nrf.models import Equation, EquationModel, RiceMele, TightBinding, TightBindingPreset
from nrf.solvers import Bloch, Evolver, Solver, Trace
from tests.helpers import OSCILLATOR, ROOT, cli, error, make_spec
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


def test_the_installed_package_passes_the_contract(site):
    cases = [(PENDULUM, {"kind": "heun"}), (PENDULUM, {}), (OSCILLATOR, {"kind": "heun"})]
    checks = [(case, *check) for case in cases for check in checks_of(case)]
    assert len(checks) == 4 + 14 + 4  # `ode` has tangent equations for the new model
    for case, check, way in checks:
        check(case, FIELDS[way])


def test_its_spec_runs_from_the_command_line_in_worker_processes(site):
    def program(*words):
        command, environment = [sys.executable, "-m", "nrf", *words], {"PYTHONPATH": str(site)}
        return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)

    done = program("run", PLUGIN / "pendulum.toml", "--workers", "2")
    assert done.returncode == 0, done.stderr
    result = nrf.assemble("runs/pendulum")
    assert error(result.chi[0], pendulum_chi2(np.array([0.4, 0.9]))) < 1e-3 and not result.warnings
    with (site / "nrf_pendulum" / "heun.py").open("a") as source:
        source.write("# an edit\n")
    assert "edited" in program("run", PLUGIN / "pendulum.toml").stderr


def test_nrfs_own_solver_differentiates_its_equation(site):
    result = nrf.response(PENDULUM, [0.3, 1.1], "omega1")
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


def test_a_preset_needs_only_its_hoppings():
    class Ssh(TightBindingPreset):
        kind = "test-ssh"
        inner: float

        def tight_binding(self):
            bonds = [(0, 1, 0, self.inner), (1, 0, 1, -0.75)]
            hoppings = [
                dict(zip(("from", "to", "cell", "amplitude"), b, strict=True)) for b in bonds
            ]
            return TightBinding(lattice=1, orbitals=[0, 0.5], hoppings=hoppings, filled_bands=1)

    own, built_in = (
        nrf.response(model, [0.5, 1.2], solver=Bloch(gamma=0.3)).convert("conductivity").chi
        for model in (Ssh(inner=-0.25), RiceMele(hy=0.5, hz=0))
    )
    assert error(own, built_in) < 1e-12


def test_a_class_cannot_pass_for_another():
    class Doubled(RiceMele):
        def tight_binding(self):
            return RiceMele(hy=2 * self.hy, hz=self.hz).tight_binding()

    with pytest.raises(nrf.SpecError, match="Doubled has no kind of its own"):
        nrf.response(Doubled(hy=0.2, hz=0.1), 1.0, eta=0.1)
    with pytest.raises(nrf.SpecError, match="nrf has that"):
        type("Twin", (RiceMele,), {"kind": "rice-mele", "__module__": __name__})


@pytest.mark.parametrize("name", ["kind", "units", "table"])
def test_a_key_cannot_hide_what_nrf_needs(name):
    with pytest.raises(nrf.SpecError, match=f"Clash.{name}: an annotation makes this a key"):
        type("Clash", (RiceMele,), {"__annotations__": {name: str}, name: "x"})


def defined_by(slope, rest=(0.0,)):
    class Local(EquationModel):
        kind = "test-local"

        def equation(self):
            return Equation(rest, slope)

    return Local()


@pytest.mark.parametrize(
    ("slope", "words"),
    [
        (lambda y, f: [1 - y[0] + f[0]], r"the state \[0.0\] moves"),
        (lambda y, f: [f[0] - (1 + 1j) * y[0]], "must be real"),
        (lambda y, f: [f[0], y[0]], r"of shape \(2,\)"),
        (lambda y, f: [f[1]], "IndexError"),
    ],
)
def test_an_equation_with_no_real_state_of_rest_is_refused(slope, words):
    with pytest.raises(nrf.SpecError, match=words):
        nrf.response(defined_by(slope), 1.0)


def test_what_series_cannot_do_is_named_and_finite_differences_can():
    model = defined_by(lambda y, f: [f[0] - np.arctan(y[0])])
    with pytest.raises(nrf.RunError, match=r'numpy\.arctan.*pulse\.difference = "central"'):
        nrf.response(model, 0.0, 0.0, 0.0)
    third = nrf.response(model, 0.0, 0.0, 0.0, pulse={"difference": "central"}, tolerance=1e-2)
    assert third.chi.item() == pytest.approx(2, rel=1e-2)  # y = tan f = f + f³/3


@pytest.mark.parametrize(
    ("returned", "words"),
    [
        (lambda t: np.zeros(len(t)), "returned no Trace"),
        (lambda t: Trace(np.zeros((1, len(t)))), r"float64 values of shape \(1, "),
        (lambda t: Trace(t + 0j), "complex128"),
        (lambda t: Trace(t * np.nan), "diverged"),
    ],
)
def test_a_solver_that_returns_the_wrong_thing_is_told(returned, words):
    class Wrong(Solver, Evolver):
        kind, evolves = "test-wrong", type(model := defined_by(lambda y, f: f - y))

        def build(self, model, dt):
            return self

        def evolve(self, fields, times, threads=1):
            return [returned(times.values) for _ in fields]

    with pytest.raises(nrf.RunError, match=words):
        nrf.response(Wrong.model, 1.0, solver=Wrong(), pulse={"f0": 0.1})
