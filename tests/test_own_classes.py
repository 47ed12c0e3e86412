"""Models and solvers that users define in a script, a notebook or a module."""

import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nrf
from nrf.models import Equation, EquationModel, RiceMele, Scales, TightBinding, TightBindingPreset
from nrf.solvers import Bloch, Evolver, Ode, Solver, Trace
from tests.helpers import error, evolved

W, BUFFER = np.array([0.0, 0.5, 1.0, 2.0]), np.zeros(1)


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
        evolved(model, [0.5, 1.2], solver=Bloch(gamma=0.3)).convert("conductivity").chi
        for model in (Ssh(inner=-0.25), RiceMele(hy=0.5, hz=0))
    )
    assert error(own, built_in) < 1e-12


def test_a_class_cannot_pass_for_another():
    class Doubled(RiceMele):
        def tight_binding(self):
            return RiceMele(hy=2 * self.hy, hz=self.hz).tight_binding()

    with pytest.raises(nrf.SpecError, match="Doubled has no kind of its own"):
        evolved(Doubled(hy=0.2, hz=0.1), 1.0, eta=0.1)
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
        (lambda y, f: [f[0], y[0]], r"the shape \(2,\)"),
        (lambda y, f: [f[1]], r"IndexError at .*test_own_classes.py, line"),
        (lambda y, f: np.subtract(f, y, out=y), "Change a copy"),
        (lambda y, f: np.subtract(f, y, out=BUFFER), "Return a new one"),
    ],
)
def test_an_equation_with_no_real_state_of_rest_is_refused(slope, words):
    with pytest.raises(nrf.SpecError, match=words):
        evolved(defined_by(slope), 1.0)


@pytest.mark.medium
def test_what_series_cannot_do_is_named_and_finite_differences_can():
    model = defined_by(lambda y, f: [f[0] - np.arctan(y[0])])
    with pytest.raises(nrf.RunError, match=r'numpy\.arctan.*pulse\.difference = "central"'):
        evolved(model, 0.0, 0.0, 0.0)
    third = evolved(model, 0.0, 0.0, 0.0, pulse={"difference": "central"}, tolerance=1e-2)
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
        evolved(Wrong.model, 1.0, solver=Wrong(), pulse={"f0": 0.1})


def test_an_error_in_a_solver_is_located():
    model = defined_by(lambda y, f: f - y)

    class Faulty(Solver, Evolver):
        kind, evolves = "test-faulty", type(model)

        def build(self, model, dt):
            return self

        def evolve(self, fields, times, threads=1):
            return np.zeros(2).reshape(3)

    with pytest.raises(
        nrf.RunError, match=r"ValueError at .*test_own_classes.py, line \d+: cannot"
    ):
        evolved(model, 1.0, solver=Faulty())


def test_a_solver_may_suggest_and_restrict_pulses_and_times():
    model = defined_by(lambda y, f: f - y)

    class Choosy(Ode):
        kind, evolves = "test-choosy", type(model)

        def suggestions(self, model, protocol, request):
            if request.pulse.tau_f:
                raise nrf.SpecError("pulse.tau_f: this solver has its own width. Remove it.")
            usual = protocol.first_guess(request, self.profile(model))
            return {"pulse.tau_f": 0.125, "time.stop": request.time.stop or 2 * usual.stop}

    spec = {"model": model, "response": {"order": 1, "omega1": W}}
    usual = nrf.plan(spec | {"solver": Ode()}).spec
    own = nrf.plan(spec | {"solver": Choosy()}).spec
    assert own["pulse"]["tau_f"] == 0.125 < usual["pulse"]["tau_f"]
    assert own["time"]["stop"] == 2 * usual["time"]["stop"]
    run = nrf.run(spec | {"solver": Choosy()}, out="run", workers=1)
    assert error(nrf.assemble(run).chi, 1 / (1 - 1j * W)) < 1e-3
    with pytest.raises(nrf.SpecError, match="its own width"):
        nrf.plan(spec | {"solver": Choosy(), "pulse": {"tau_f": 0.5}})


def test_filling_an_array_of_floats_is_told_how_to_go_on():
    def slope(y, f):
        out = np.zeros(1)
        out[0] = f[0] - y[0]
        return out

    with pytest.raises(nrf.RunError, match=r'pulse\.difference = "central"'):
        evolved(defined_by(slope), 1.0)


@pytest.mark.parametrize(
    ("gamma", "unit"), [(0.6, 1), (0.8, 1), (0.95, 1), (1, 1), (1.1, 1), (1.5, 1), (0.3, 1e13)]
)
def test_the_defaults_hold_near_critical_damping_and_in_any_unit_of_time(gamma, unit):
    def slope(y, f):
        return y[1], unit**2 * (f[0] - y[0] - y[0] ** 2) - 2 * gamma * unit * y[1]

    def green(w):
        return 1 / (1 - w**2 - 2j * gamma * w)

    found = evolved(defined_by(slope, (0.0, 0.0)), 0.3 * unit, W * unit)
    assert error(found.chi, -2 * green(0.3) * green(W) * green(W + 0.3)) < 1e-3
    assert not found.warnings


def test_a_conserved_quantity_needs_no_stated_rate_but_may_have_one():
    def slope(y, f):
        return f[0] - y[0] + y[1], y[0] - y[1] - f[0]

    model = defined_by(slope, (0.5, 0.5))
    assert error(evolved(model, W).chi, 1 / (2 - 1j * W)) < 1e-3

    class Stated(type(model)):
        kind = "test-stated"

        def scales(self):
            return Scales(gap=2, top=2, decay=2)

    assert error(evolved(Stated(), W).chi, 1 / (2 - 1j * W)) < 1e-3
    with pytest.raises(nrf.SpecError, match="negative"):
        Scales(decay=-1)


@pytest.mark.parametrize(
    ("annotations", "value", "words"),
    [
        ({"k": np.ndarray}, np.eye(2), "what TOML can"),
        ({"k": complex}, 1j, "what TOML can"),
        ({"k": float}, 1j, "must be a real number"),
        ({}, 2.0, "Annotate it in Keyed"),
    ],
)
def test_a_key_of_the_wrong_sort_is_explained(annotations, value, words):
    members = {"kind": "test-keyed", "__annotations__": annotations, "__module__": __name__, "k": 1}
    with pytest.raises(nrf.SpecError, match=words):
        evolved(type("Keyed", (type(defined_by(lambda y, f: f - y)),), members)(k=value), 1.0)


CELL = """
from nrf.models import Equation, EquationModel
GAIN, TABLE = 1.0, {"rate": 1.0}
def rate():
    return TABLE["rate"]
class Cell(EquationModel):
    kind = "test-cell"
    @property
    def gain(self):
        return 1.0 * GAIN
    def scales(self):
        return super().scales()
    def equation(self):
        return Equation([0.0], lambda y, f: self.gain * f - rate() * y)
"""
EDITS = [("GAIN, TABLE = 1", "GAIN, TABLE = 2"), (": 1.0", ": 2.0"), ("1.0 * G", "2.0 * G")]


def in_a_notebook(cell):
    exec(cell, names := {"__name__": "__main__"})
    return names["Cell"]()


@pytest.mark.parametrize("edit", [*EDITS, ("return TABLE", "return 2 * TABLE")])
def test_a_notebooks_class_goes_on_until_what_it_uses_changes(edit):
    first = evolved(in_a_notebook(CELL), 0.0, out="run")
    assert evolved(in_a_notebook(f"\n{CELL}"), 0.0, out="run").chi == first.chi
    assert first.check().passed
    with pytest.raises(nrf.SpecError, match="been edited"):
        evolved(in_a_notebook(CELL.replace(*edit)), 0.0, out="run")
    assert first.check().passed  # with the class that it was made from


def test_an_object_keeps_its_class_when_a_notebook_defines_that_again():
    old, new = in_a_notebook(CELL), in_a_notebook(CELL.replace(*EDITS[0]))
    gains = [evolved(model, 0.0).chi.item() for model in (old, new, old)]
    assert gains == pytest.approx([1, 2, 1], rel=1e-3)


def test_a_preset_is_known_by_its_hoppings_even_to_the_formula():
    values = {"hy": 0.5}

    class Preset(TightBindingPreset):
        kind = "test-preset"

        def tight_binding(self):
            return RiceMele(hy=values["hy"], hz=0.1).tight_binding()

    spec = {"model": Preset(), "response": {"order": 1, "omega1": 1.0, "eta": 0.5}}
    assert nrf.formula(spec, out="run", workers=1).chi == nrf.formula(spec, out="run").chi
    values["hy"] = 0.6
    with pytest.raises(nrf.SpecError, match="been edited"):
        nrf.formula(spec, out="run", workers=1)


@pytest.mark.medium
def test_a_script_has_the_same_fingerprint_in_every_process():
    Path("script.py").write_text(f"{CELL}\nprint(Cell().located(None).fingerprint)")
    assert len({subprocess.check_output([sys.executable, "script.py"]) for _ in range(2)}) == 1


def test_a_module_counts_as_it_was_loaded_and_with_its_present_values(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    (source := tmp_path / "own_cell.py").write_text(CELL)
    module = importlib.import_module("own_cell")
    source.write_text(CELL.replace("1.0 * G", "20.0 * G"))
    assert evolved(module.Cell(), 0.0, out="old").chi.item() == pytest.approx(1, rel=1e-3)
    importlib.reload(module)
    with pytest.raises(nrf.SpecError, match="been edited"):
        evolved(module.Cell(), 0.0, out="old")
    assert evolved(module.Cell(), 0.0, out="new").chi.item() == pytest.approx(20, rel=1e-3)
    module.GAIN = 3.0
    with pytest.raises(nrf.SpecError, match="been edited"):
        evolved(module.Cell(), 0.0, out="new")


def test_a_fault_in_a_stored_spec_names_that_file():
    evolved(defined_by(lambda y, f: f - y), 0.0, out="new")
    Path("new/spec.toml").write_text(Path("new/spec.toml").read_text().replace("dt =", "dx ="))
    with pytest.raises(nrf.SpecError, match=r"the run's own new/spec\.toml"):
        nrf.assemble("new")
