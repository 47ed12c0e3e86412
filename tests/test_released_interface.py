"""Released interfaces, with that of 0.1.0 as data. nrf may add to them, but must keep them all."""

import inspect
import json
import sys
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

import nrf
from tests.crystals import OBLIQUE, write_wannier
from tests.helpers import CHAIN, OSCILLATOR, cli, error
from tests.interface import interface

REQUIRED = inspect.Parameter.empty
PLACES = {"workers": None, "dask": None, "mpi": False}
UNITS = {"quantity": "chi", "units": "natural", "charge": None}

# The parameters that go by position or by name, then those that go by name only.
FUNCTIONS = {
    "assemble": ({"run": None}, {"overrides": None}),
    "check": ({"run": None}, {"lines": None} | PLACES),
    "compare_perturbative": ({"run": None}, {"broadening": "exact"}),
    "export": ({"run": None}, {"csv": REQUIRED} | UNITS),
    "ground_state": ({"spec": REQUIRED}, {"overrides": None}),
    "init": ({"example": REQUIRED, "file": None}, {}),
    "load": ({"run": None}, {}),
    "plan": ({"spec": REQUIRED}, {"out": None, "overrides": None}),
    "plot": ({"run": None}, {"kinds": (), "format": "png", "line": None, "at": None} | UNITS),
    "response": (
        {},  # `evolve` and `*omegas` have a test of their own
        {"decay_rate": 0.0, "fields": "x", "observables": "x", "components": None}
        | {"overrides": None, "out": None, "workers": 1},
    ),
    "run": (
        {"spec": REQUIRED},
        {"out": None, "overrides": None, "overwrite": False, "shard": None} | PLACES,
    ),
    "spectra": ({"run": None}, {"overrides": None, "format": "png", "csv": None}),
    "status": ({"run": None}, {}),
}
OTHER_NAMES = ["NrfError", "Result", "RunError", "SpecError", "__version__"]

RESULT = "chi components axes warnings estimated_error"
STATUS = "folder done total failures damaged assembled"
SHARE = "key cause error advice"
RECORDS = {
    "assemble": RESULT,
    "check": "estimated_error tolerance passed limited_by advice shares zero_within_noise "
    "frequencies",
    "compare_perturbative": "broadening max_error errors reference",
    "ground_state": "energy sites details",
    "load": RESULT,
    "plan": "evolutions samples seconds workers disk_bytes defaults spec advice",
    "run": STATUS,
    "spectra": "components terms spectrum omega_tau omega_t signal tau t warnings "
    "estimated_error files",
    "status": STATUS,
}

# Each command's flags, with a value for those that take one.
SET, WHERE = "--set a.b=1", ["--workers 1", "--dask ADDRESS", "--mpi"]
QUANTITY = ["--quantity chi", "--units si", "--charge -1"]
FLAGS = {
    "assemble": [SET, "--strict"],
    "check": ["--lines 1", *WHERE, "--json"],
    "compare-perturbative": ["--broadening exact", "--max-error 0.1", "--json"],
    "export": ["--csv FILE", *QUANTITY],
    "ground-state": [SET, "--json"],
    "init": [],
    "plan": ["--out DIR", SET, "--json"],
    "plot": ["--kind maps", "--format pdf", "--line w,w", "--at omega1=1", *QUANTITY],
    "run": ["--out DIR", SET, *WHERE, "--overwrite", "--shard 1/2"],
    "spectra": [SET, "--format pdf", "--csv FILE", "--strict"],
    "status": ["--json"],
}
EXAMPLES = (
    "haldane honeycomb hubbard-ring ising oscillator pumped rice-mele third-harmonic two-pulse "
    "undamped"
)

HUBBARD = {"kind": "rice-mele-hubbard", "hx": 0.9, "hy": 0.5, "hz": 0.1, "u": 0.2}
SPINS = {"kind": "spin-chain", "spin": 1.0, "coupling": [0.2, 0.1, 0.3], "field": [0.0, 0.1, 0.9]}
METAL = {"fermi_level": 0.6, "temperature": 0.2, "spin_factor": 2.0}
WANNIER = {"kind": "wannier90", "file": "case_tb.dat", "dimension": 2, "fingerprint": "0" * 16}
CUSTOM = {
    "kind": "custom",
    "fields": ["x", "y"],
    "observables": ["z"],
    "decay_rate": 0.5,
    "parameters": {"mass": 2.0},
}
SOURCE = {"directory": ".", "fingerprint": "0" * 16, "noise": 1e-14}
TRACE = {
    "file": "out.txt",
    "time_column": 2,
    "columns": [1],
    "pattern": r"(\S+) at (\S+)",
    "scale": -2.0,
    "time_scale": 0.5,
}
COMMAND = {
    "kind": "command",
    "command": [sys.executable, "{spec_dir}/own.py", "{field}", "{pulses}", "{trace}"],
    "timeout": 5.0,
    "retries": 1,
    "keep_jobs": True,
    "trace": TRACE,
}
AMPLITUDES = {"f0": [-0.01, 0.01], "epsilon": 0.01}


def tables(model, solver, **sections):
    response = {"order": 2, "omega1": [0.4, 0.5], "omega2": "omega1"} | sections.pop("response", {})
    return {"model": model, "solver": solver, "response": response} | sections


def undamped(model, **solver):
    return tables(model, solver | {"dt": 0.02}, response={"eta": 0.5})


def custom(solver):
    return tables(CUSTOM, solver | {"dt": 0.02}, pulse=AMPLITUDES)


def method(**sections):
    return tables(OSCILLATOR, {"kind": "ode"}, **sections)


def pumped(direction, delays):
    pump = {"amplitude": 0.01, "frequency": 1.0, "width": 2.0}
    return method(pump=pump | {"direction": direction, "delays": delays})


# Between them: every key of every kind, and every choice of each key.
SPECS = {
    "rice-mele": undamped(
        CHAIN | {"hx": 0.9}, kind="bloch", nk=12, gamma=0.1, precision="double-double"
    ),
    "tight-binding": undamped(
        OBLIQUE | {"spin_factor": 2.0}, nk=[3, 4], expansion=3, precision="float64"
    ),
    "tight-binding metal": undamped(
        {key: OBLIQUE[key] for key in OBLIQUE if key != "filled_bands"} | METAL,
        nk=3,
        expansion="none",
    ),
    "wannier90": undamped(WANNIER | {"filled_bands": 1, "position": "full"}, nk=3),
    "wannier90 metal": undamped(WANNIER | METAL | {"position": "centres"}, nk=3),
    "oscillator": undamped(OSCILLATOR, kind="ode", precision="double-double"),
    "hubbard itebd": undamped(
        HUBBARD, kind="itebd", bond_dim=16, trotter_order=2, max_truncation=0.1
    ),
    "hubbard exact": undamped(HUBBARD, kind="exact", sites=4, twists=2),
    "hubbard hartree-fock": undamped(HUBBARD, kind="hartree-fock", nk=12, self_consistent=False),
    "spins itebd": undamped(SPINS, kind="itebd", trotter_order=4),
    "spins exact": undamped(SPINS, kind="exact", sites=3),
    "python": custom({"kind": "python", "evolve": "own.py:evolve"} | SOURCE),
    "command": custom(COMMAND | SOURCE),
    "files": custom({"kind": "files", "noise": 1e-14, "trace": TRACE}),
    **{
        name: custom({"kind": "files", "trace": {"format": name}})
        for name in ("octopus", "salmon", "nwchem")
    },
    "response": method(response={"components": ["xxx"], "tolerance": 0.01, "protocol": "sweep"}),
    "two-pulse": method(response={"protocol": "two-pulse", "omega2": "-omega1"}),
    "axes": method(
        response={
            "order": 3,
            "omega1": 0.5,
            "omega2": {"start": 0.0, "stop": 1.0, "num": 3},
            "omega3": {"start": 0.0, "stop": 1.0, "step": 0.5},
        }
    ),
    "time": method(time={"start": -50.0, "stop": 60.0, "step": 0.25}),
    "plateau": method(
        pulse={"envelope": "plateau", "ramp": 0.3, "tau_f": 0.4, "difference": "central"}
        | AMPLITUDES,
        window={"kind": "plateau", "fall": 0.3},
    ),
    "gaussian": method(
        pulse={"envelope": "gaussian", "tau_g": 20.0, "difference": "forward"},
        window={"kind": "gaussian", "tau_w": 20.0},
    ),
    "exponential": method(
        response={"eta": 0.1},
        pulse={"envelope": "exponential", "difference": "tangent"},
        window={"kind": "exponential", "rate": 0.1},
    ),
    "no window": method(window={"kind": "none"}),
    "pump": pumped("x", [-1.0, 2.0]),
    "pump along a vector": pumped([1.0], {"start": 0.0, "stop": 2.0, "num": 3}),
}
REWRITTEN = {
    ("model", "file"),
    ("model", "fingerprint"),
    ("model", "hoppings"),
    ("solver", "directory"),
    ("solver", "fingerprint"),
}
"""Keys that the resolved spec holds in another form than the one given."""


REMOVED = {
    "nrf.models.Equation.files_read",
    "nrf.models.Scales.gauge_field",
    "nrf.models.Scales.long_steps",
    "nrf.models.Scales.rotating",
    "nrf.models.Scales.superconducts",
    "nrf.models.Scales.takes_kicks",
    "nrf.solvers.Needs.components",
    "nrf.solvers.Needs.longest_step",
    "nrf.solvers.Needs.waiting",
    "nrf.solvers.Profile.can_pilot",
    "nrf.solvers.Profile.gaussian_only",
    "nrf.solvers.Profile.rough_guess",
    "nrf.solvers.Profile.truncation",
}
"""What has gone, with its upgrade step in the changelog."""


def test_later_releases_have_lost_nothing():
    listed = {path.stem: path for path in Path(__file__).with_name("interfaces").iterdir()}
    released = {line for path in listed.values() for line in path.read_text().splitlines()}
    assert "0.2.0" in listed and released - set(interface()) == REMOVED


def test_the_names():
    assert {*FUNCTIONS, *OTHER_NAMES} <= set(nrf.__all__)
    assert isinstance(nrf.__version__, str) and inspect.isclass(nrf.Result)
    assert issubclass(nrf.SpecError, nrf.NrfError) and issubclass(nrf.RunError, nrf.NrfError)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_parameters(name):
    signature, (leading, named) = inspect.signature(getattr(nrf, name)), FUNCTIONS[name]
    first = ["a function"] if name == "response" else []
    everything = leading | named

    by_name = signature.bind(*first, **{key: key for key in everything})
    by_position = signature.bind(*first, *leading, **{key: key for key in named})
    assert by_position.arguments == by_name.arguments

    required = {key: REQUIRED for key, default in everything.items() if default is REQUIRED}
    fewest = signature.bind(*first, **required)
    fewest.apply_defaults()
    assert {key: fewest.arguments[key] for key in everything} == everything


def test_response_takes_a_function_and_any_number_of_axes():
    def evolve(field, times):
        return field(times) + field(times) ** 2

    overrides = {f"pulse.{key}": value for key, value in AMPLITUDES.items()}
    result = nrf.response(evolve, [0.3, 0.5], "omega1", decay_rate=1.0, overrides=overrides)
    assert isinstance(result, nrf.Result) and error(result.chi, np.full((1, 2), 2.0)) < 1e-3


def lacking(record, fields):
    return [field for field in fields.split() if not hasattr(record, field)]


def test_the_records_and_their_json():
    Path("ring.toml").write_text(
        '[model]\nkind = "spin-chain"\ncoupling = [0.2, 0, 0]\nfield = [0, 0, 1]\n'
        '[solver]\nkind = "exact"\nsites = 3\n'
    )
    Path("scan.toml").write_text(
        '[model]\nkind = "oscillator"\ngamma = 0.8\na = 0.3\n[response]\norder = 2\n'
        'omega1 = [0.4, 0.5]\nomega2 = [0.4, 0.5]\nprotocol = "two-pulse"\ntolerance = 0.02\n'
    )
    records = {
        "ground_state": nrf.ground_state("ring.toml"),
        "plan": nrf.plan("scan.toml"),
        "run": (run := nrf.run("scan.toml", workers=1)),
        "status": nrf.status(run),
        "assemble": nrf.assemble(run),
        "load": nrf.load(run),
        "check": nrf.check(run, workers=1),
        "compare_perturbative": nrf.compare_perturbative(run),
        "spectra": nrf.spectra(run, format=None),
    }
    for name, fields in RECORDS.items():
        assert not lacking(records[name], fields), name
    assert not lacking(records["check"].shares[0], SHARE)
    assert not lacking(records["compare_perturbative"].reference, RESULT)
    assert Path(run) == run.folder == Path("runs/scan")

    for name in ("ground_state", "plan", "status", "compare_perturbative", "check"):
        spec = "ring.toml" if name == "ground_state" else "scan.toml"
        options = ["--workers", 1] if name == "check" else []
        report = json.loads(cli(name.replace("_", "-"), spec, "--json", *options).out)
        assert set(RECORDS[name].split()) - {"reference"} <= set(report), name
    assert set(SHARE.split()) <= set(report["shares"][0])


@pytest.mark.parametrize("command", FLAGS)
def test_the_flags(command):
    # Flags are parsed before help is shown, and nothing runs after it.
    assert cli(command, "--no-such-flag", "--help").code == 2
    for flag in ["-h", *FLAGS[command]]:
        done = cli(command, *flag.split(), "--help")
        assert done.code == 0 and f"nrf {command}" in done.out, (flag, done.err)


def test_the_version_flag():
    assert cli("--version").out == f"nrf {nrf.__version__}\n"


def test_the_examples():
    for name in EXAMPLES.split():
        assert cli("init", name, "example.toml").code == 0, name
        Path("example.toml").unlink()


def leaves(table, path=()):
    for key, value in table.items():
        yield from (
            leaves(value, (*path, key)) if isinstance(value, dict) else [((*path, key), value)]
        )


@pytest.mark.parametrize("name", SPECS)
def test_the_keys_of_the_spec(name, tmp_path):
    write_wannier(tmp_path, OBLIQUE)
    Path("own.py").write_text("def evolve(field, times, mass):\n    return field(times)[0]\n")
    resolved = nrf.plan(SPECS[name]).spec
    for path, value in leaves(SPECS[name]):
        kept = reduce(dict.__getitem__, path, resolved)
        assert path in REWRITTEN or kept == value, path
