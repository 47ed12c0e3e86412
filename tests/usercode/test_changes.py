"""Traces are never served for code that has changed, whichever way the change came."""

import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import tomli_w

import nrf
from tests.helpers import cli, make_spec

CHANGED = "has been edited|have been edited"

HEAD = """
import functools, os, sys, threading
from pathlib import Path
from types import SimpleNamespace
import h5py, numpy as np, scipy.sparse
"""
FUNCTIONS = """
def evolve(field, times):
    f = field(times)
    return f + gain() * f**2 / 2

def rhs(y, f):
    return f + gain() * f**2 / 2 - y
"""
"""For both, χ̄²(0, 0) is the gain, and χ¹ does not depend on it."""


def write_hdf5(value):
    with h5py.File("gain.h5", "w") as file:
        file["gain"] = value


SOURCES = {
    "a global": ("GAIN = 2.0\ngain = lambda: GAIN", "GAIN = 3.0"),
    "a namespace": ("P = SimpleNamespace(a=2.0)\ngain = lambda: P.a", "P.a = 3.0"),
    "a sparse matrix": (
        "K = scipy.sparse.csr_array([[2.0]])\ngain = lambda: K.data[0]",
        "K.data[0] = 3.0",
    ),
    "a dictionary that began empty": ("D = {}\ngain = lambda: D.get('a', 2.0)", "D['a'] = 3.0"),
    "a counter beside a global": (
        "GAIN, calls = 2.0, []\ngain = lambda: calls.append(1) or GAIN",
        "GAIN = 3.0",
    ),
    "a global under a lock": (
        "GAIN, lock = 2.0, threading.Lock()\ndef gain():\n    with lock:\n        return GAIN",
        "GAIN = 3.0",
    ),
    "the environment": (
        "gain = lambda: float(os.environ['NRF_TEST_GAIN'])",
        "os.environ['NRF_TEST_GAIN'] = '3'",
    ),
    "an HDF5 file": (
        "def gain():\n    with h5py.File('gain.h5') as file:\n        return file['gain'][()]",
        "with h5py.File('gain.h5', 'w') as file:\n    file['gain'] = 3.0",
    ),
}


def notebook(code):
    """Return the globals of code that, as in a notebook, has no file."""
    exec(HEAD + code + FUNCTIONS, space := {"__name__": "cell"})
    return space


def system(space, kind):
    if kind == "ode":
        return {"model": nrf.models.Ode(rhs=space["rhs"], state=[0.0])}
    solver = nrf.solvers.Python(evolve=space["evolve"])
    pulse = {"f0": 0.1, "epsilon": 0.5}
    return {"model": nrf.models.Custom(decay_rate=1.0), "solver": solver, "pulse": pulse}


def response(system, out="run", **options):
    return nrf.response(**system, omega1=0.0, omega2=0.0, out=out, converge=False, **options)


def gain(*arguments, **options):
    return round(response(*arguments, **options).chi.real.item(), 2)


def files_of(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("kind", ["python", pytest.param("ode", marks=pytest.mark.medium)])
@pytest.mark.parametrize("source", SOURCES)
def test_a_change_in_memory_is_refused_and_the_folder_stays(kind, source, monkeypatch):
    monkeypatch.setenv("NRF_TEST_GAIN", "2")
    write_hdf5(2.0)
    code, change = SOURCES[source]
    same = system(space := notebook(code), kind)
    first = response(same)
    assert round(first.chi.real.item(), 2) == gain(same) == 2
    before = files_of("run")
    exec(change, space)
    for refused in (partial(response, same), first.check, partial(nrf.check, "run", workers=1)):
        with pytest.raises(nrf.SpecError, match=CHANGED):
            refused()
    assert files_of("run") == before
    assert gain(same, "other") == gain(same, overwrite=True) == 3


@pytest.mark.parametrize("kind", ["python", "ode"])
def test_a_cell_that_is_run_again_is_no_change(kind):
    code = SOURCES["a counter beside a global"][0]
    assert gain(system(notebook(code), kind)) == 2
    traces = files_of("run/traces")
    assert gain(system(notebook("\n\n" + code), kind)) == 2
    assert files_of("run/traces") == traces


@pytest.mark.parametrize("kind", ["python", "ode"])
def test_a_result_with_no_folder_is_not_checked_with_other_code(kind):
    space = notebook(SOURCES["a global"][0])
    result = response(system(space, kind), out=None, method="evolution")
    space["GAIN"] = 3.0
    with pytest.raises(nrf.SpecError, match=CHANGED):
        result.check()


def test_a_formula_is_checked_only_with_the_equation_that_gave_it():
    space = notebook(SOURCES["a global"][0])
    kept = response(system(space, "ode"), method="formula")
    loaded = nrf.load("run")
    shutil.rmtree("run")
    space["GAIN"] = 3.0
    assert kept.check().passed  # it holds its equation as that was recorded
    with pytest.raises(nrf.SpecError, match=CHANGED):
        loaded.check()


def test_a_change_far_below_the_tolerance_is_seen_in_code_with_no_scatter():
    same = system(space := notebook(SOURCES["a global"][0]), "python")
    response(same)
    space["GAIN"] *= 1 + 1e-5
    with pytest.raises(nrf.SpecError, match=CHANGED):
        response(same)


def test_a_change_along_any_component_that_has_been_driven_is_seen():
    gains = {"x": 1.0, "y": 1.0}

    def evolve(field, times):
        x, y = field(times)
        return gains["x"] * x + gains["y"] * y

    def chi(component):
        keys = {"fields": "xy", "decay_rate": 1.0, "pulse": {"f0": 0.1}, "out": "run"}
        return nrf.response(evolve, 0.5, components=[component], **keys).chi

    chi("xy")
    chi("xx")
    gains["y"] = 2.0
    with pytest.raises(nrf.SpecError, match=CHANGED):
        chi("xy")


def test_a_system_that_answers_late_is_tested_on_a_whole_trace():
    echo = {"size": 1.0}

    def chi():
        def evolve(field, times):
            return echo["size"] * field(times - 20.0)

        keys = {"pulse": {"f0": 0.1, "tau_f": 0.2}, "time": {"stop": 60.0}, "out": "run"}
        return nrf.response(evolve, 0.0, decay_rate=1.0, **keys).chi.item()

    assert chi() == chi() == pytest.approx(1)
    echo["size"] = 2.0
    with pytest.raises(nrf.SpecError, match=CHANGED):
        chi()


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_text("[{")])
def test_with_its_references_lost_a_run_is_tested_on_its_own_traces(harm):
    same = system(space := notebook(SOURCES["a global"][0]), "python")
    response(same)
    harm(Path("run/references.json"))
    space["GAIN"] = 3.0
    with pytest.raises(nrf.SpecError, match=CHANGED):
        response(same)
    space["GAIN"] = 2.0
    assert gain(same) == 2


def test_the_test_costs_two_short_evolutions_and_one_on_a_finished_run():
    spans = []

    def evolve(field, times):
        spans.append(len(times))
        return field(times) ** 2

    keys = {
        "pulse": {"f0": 0.1, "epsilon": 0.5, "tau_f": 0.3},
        "time": {"start": -100, "stop": 100},
    }
    nrf.response(evolve, 0.5, 0.5, decay_rate=1.0, out="run", converge=False, **keys)
    whole = max(spans)
    assert len(spans) == nrf.status("run").total + 2
    assert spans[0] == spans[-1] < whole / 4
    spans.clear()
    nrf.response(evolve, 0.5, 0.5, decay_rate=1.0, out="run", converge=False, **keys)
    assert len(spans) == 1 and spans[0] < whole / 4


def test_a_change_during_a_run_gives_no_chi_and_loses_no_trace():
    calls, changes_at = [], [4]

    def evolve(field, times):
        calls.append(1)
        return (2.0 if len(calls) < changes_at[0] else 3.0) * field(times) ** 2 / 2

    same = system({"evolve": evolve}, "python")
    with pytest.raises(nrf.SpecError, match=r"changed during the run.*traces\.old"):
        response(same)
    assert files_of("run/traces.old") and not files_of("run/traces")
    with pytest.raises(nrf.RunError, match="missing"):
        nrf.assemble("run")
    changes_at[0] = np.inf
    assert gain(same) == 2


def interruptible(values, calls):
    """Return a function that is interrupted at the call `values["ends"]`."""

    def evolve(field, times):
        calls.append(1)
        if len(calls) == values["ends"]:
            raise KeyboardInterrupt
        f = field(times)
        return np.tanh(f + values["gain"](len(calls)) * f**2 / 2)

    return evolve


def test_a_change_that_is_undone_after_an_interrupt_leaves_no_trace_in_chi():
    values = {"ends": 5, "gain": lambda call: 2.0 if call < 3 else 2.2}
    same = system({"evolve": interruptible(values, [])}, "python")
    with pytest.raises(KeyboardInterrupt):
        response(same)
    values["gain"] = lambda call: 2.0
    assert gain(same) == 2 and files_of("run/traces.old")


def test_an_interrupt_alone_sets_nothing_aside():
    same = system({"evolve": interruptible({"ends": 4, "gain": lambda call: 2.0}, [])}, "python")
    with pytest.raises(KeyboardInterrupt):
        response(same)
    stored = files_of("run/traces")
    assert gain(same) == 2 and stored.items() < files_of("run/traces").items()
    assert not list(Path("run").glob(".unconfirmed*"))


@pytest.mark.parametrize("ends", [8, 14, 20])
def test_an_interrupted_pilot_is_not_reused_for_other_code(ends):
    values = {"ends": ends, "gain": lambda call: 2.0}
    ask = partial(nrf.response, interruptible(values, []), 0.5, 0.5, eta=0.5, out="run")
    with pytest.raises(KeyboardInterrupt):
        ask()
    values["gain"] = lambda call: 200.0
    assert ask().chi.item() == pytest.approx(200, rel=1e-3)


def test_a_failed_pilot_never_costs_a_finished_run():
    def evolve(field, times, size):
        x, y = field(times)
        if y.any():
            raise NotImplementedError
        return size * np.tanh(x)

    def chi(component, size):
        keys = {"fields": "xy", "decay_rate": 1.0, "out": "run", "components": [component]}
        return nrf.response(
            evolve, 0.5, overrides={"model.parameters.size": size}, converge=False, **keys
        ).chi

    first, traces = chi("xx", 1.0), files_of("run/traces")
    with pytest.raises(nrf.RunError, match="NotImplementedError"):
        chi("xy", 1.0)
    with pytest.raises(nrf.SpecError, match=r"model\.parameters"):
        chi("xx", 2.0)
    assert files_of("run/traces") == traces
    assert nrf.load("run").chi == chi("xx", 1.0) == first


def test_code_whose_pilot_failed_is_mended_in_place():
    space = notebook("GAIN = 0.0\ngain = lambda: GAIN")
    ask = partial(nrf.response, lambda f, t: space["GAIN"] * f(t), 0.5, decay_rate=1.0, out="run")
    with pytest.raises(nrf.RunError, match="does not depend on the field"):
        ask()
    space["GAIN"] = 3.0
    assert ask().chi.item() == pytest.approx(3)


@pytest.mark.parametrize("form", [lambda f: f, partial])
def test_an_edit_of_a_module_that_acts_only_late_is_seen_by_its_text(module_of, form):
    text = "def evolve(field, times):\n    return field(times) + 1.0 * field(times - 20)\n"
    keys = {"pulse": {"f0": 0.1, "tau_f": 0.2}, "time": {"stop": 60.0}, "out": "run"}
    nrf.response(form(module_of(text).evolve), 0.0, decay_rate=1.0, **keys)
    edited = module_of(text.replace("1.0 *", "22.0 *"))
    with pytest.raises(nrf.SpecError, match=CHANGED):
        nrf.response(form(edited.evolve), 0.0, decay_rate=1.0, **keys)


def test_a_function_of_another_process_is_asked_for():
    response(system(notebook(SOURCES["a global"][0]), "python"))
    done = subprocess.run([sys.executable, "-m", "nrf", "check", "run"], capture_output=True)
    assert done.returncode == 2 and b"lived in another Python process" in done.stderr


# Functions and programs that a spec names.

FAR = "sys.path.insert(0, str(HERE / 'lib'))\n"
READS = {
    "at import": ("GAIN = np.loadtxt(HERE / 'lib/gain.txt')\ngain = lambda: GAIN", "gain.txt"),
    "in each call": ("gain = lambda: float((HERE / 'lib/gain.txt').read_text())", "gain.txt"),
    "a module elsewhere": (FAR + "from far import GAIN\ngain = lambda: GAIN", "far.py"),
    "through a module": (FAR + "from reader import GAIN\ngain = lambda: GAIN", "gain.txt"),
}
PROGRAM = """
if __name__ == "__main__":
    t, f = np.loadtxt("field.dat", unpack=True)
    np.savetxt("trace.dat", np.c_[t, f + gain() * f**2 / 2])
"""
CUSTOM, AMPLITUDES = {"kind": "custom", "decay_rate": 1.0}, {"f0": 0.1, "epsilon": 0.5}
COMMAND = {"kind": "command", "command": [sys.executable, "{spec_dir}/f.py"]}
SPECS = {
    "python": make_spec(CUSTOM, 0.0, 0.0, solver__evolve="f.py:evolve", pulse=AMPLITUDES),
    "ode": make_spec({"kind": "ode", "rhs": "f.py:rhs", "state": [0.0]}, 0.0, 0.0),
    "command": make_spec(CUSTOM, 0.0, 0.0, solver=COMMAND, pulse=AMPLITUDES),
}


def project(code, kind="python"):
    head = (
        "import sys\nfrom pathlib import Path\nimport numpy as np\nHERE = Path(__file__).parent\n"
    )
    Path("p/lib").mkdir(parents=True)
    Path("p/f.py").write_text(head + code + FUNCTIONS + PROGRAM)
    Path("p/lib/gain.txt").write_text("2.0")
    Path("p/lib/far.py").write_text("GAIN = 2.0")
    Path("p/lib/reader.py").write_text(head + "GAIN = np.loadtxt(HERE / 'gain.txt')")
    Path("p/s.toml").write_text(tomli_w.dumps(SPECS[kind]))


def edit(name, home="p"):
    path = Path(home, "lib", name)
    path.write_text(path.read_text().replace("2.0", "3.00"))


def gain_of(spec="p/s.toml", **options):
    return round(nrf.load(nrf.run(spec, workers=1, converge=False, **options)).chi.real.item(), 2)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("kind", "how"),
    [
        *((kind, how) for kind in ("python", "ode") for how in READS),
        ("command", "through a module"),
    ],
)
def test_an_edit_of_what_a_file_reads_is_refused_and_a_fresh_run_sees_it(kind, how):
    code, file = READS[how]
    project(code, kind)
    assert gain_of() == gain_of() == 2
    edit(file)
    for command in ("run", "p/s.toml"), ("check", "runs/s"):
        done = cli(*command, "--workers=1")
        assert done.code == 2 and "has been edited" in done.err
    assert nrf.load("runs/s").chi.real.round(2) == 2  # the folder stands for the old run
    assert gain_of(overwrite=True) == gain_of() == 3


@pytest.mark.medium
def test_a_module_beside_a_programs_script_is_hashed_with_it():
    project("from near import GAIN\ngain = lambda: GAIN", "command")
    Path("p/near.py").write_text("GAIN = 2.0")
    assert gain_of() == 2
    Path("p/near.py").write_text("GAIN = 3.00")
    assert "have been edited" in cli("assemble", "p/s.toml").err


def test_a_module_that_was_loaded_before_is_loaded_again():
    project(READS["a module elsewhere"][0])
    sys.path.insert(0, str(Path("p/lib").absolute()))
    __import__("far")
    edit("far.py")
    assert gain_of() == 3


def test_a_copied_project_is_judged_by_its_own_files():
    project(READS["at import"][0])
    gain_of()
    shutil.copytree("p", "q")
    edit("gain.txt")
    assert gain_of("q/s.toml") == 2
    edit("gain.txt", "q")
    assert cli("run", "q/s.toml", "--workers=1", "--no-converge").code == 2


def test_a_log_or_a_comment_in_a_data_file_is_no_change():
    log = "def gain():\n    (HERE / 'log').open('a').write('.')\n    return GAIN\n"
    project("GAIN = np.loadtxt(HERE / 'lib/gain.txt')\n" + log)
    gain_of()
    Path("p/lib/gain.txt").write_text("2.0  # a comment")
    os.utime("p/f.py", (1, 1))
    assert gain_of() == 2 and not nrf.load("p/s.toml").warnings
