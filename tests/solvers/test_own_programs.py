"""Templates, seeds, units, named columns and headers, for programs that need no wrapper."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.constants import angstrom, e, epsilon_0, physical_constants

import nrf
from tests.helpers import ROOT, compute, error, make_spec

EXAMPLES = ROOT / "configs" / "own_solver"
ATOMIC = {"unit_system": "atomic", "field_kind": "A", "observable_kind": "current"}


def linear(solver, model=(), **changes):
    model = {"kind": "custom", "decay_rate": 1.0, **dict(model)}
    return make_spec(model, 0.5, solver={"kind": "files"} | solver, pulse__f0=0.1, **changes)


def jobs_of(spec, out="run"):
    with pytest.raises(nrf.RunError, match="waiting"):
        nrf.run(spec, out=out, converge=False)
    return sorted(Path(out, "jobs").iterdir())


def collected(spec, program, out="run"):
    for job in jobs_of(spec, out):
        program(job, *np.loadtxt(job / "field.dat", unpack=True))
    return compute(spec, out)


def test_a_template_gets_the_steps_and_keeps_values_as_text():
    text = "{dt} {steps} {span} {field} {trace}\n{word}|{on} {deep.n} {cell}\n"
    text += "{{dt}} ${dt} {{other}} {'a': 1}"
    Path("in.nml.template").write_bytes(b"\xef\xbb\xbf" + text.replace("\n", "\r\n").encode())
    word = "{dt} $(rm x) \\1 'é'"
    parameters = {"word": word, "on": True, "deep": {"n": 3}, "cell": [[1.0, 2], [3, 4]]}
    spec = linear({"templates": "in.nml.template"}, {"parameters": parameters})
    job = jobs_of(spec)[0]
    t, (first, *others) = (
        np.loadtxt(job / "field.dat")[:, 0],
        (job / "in.nml").read_text().split("\n"),
    )
    assert first.split() == [str(t[1]), str(len(t) - 1), str(t[-1]), "field.dat", "trace.dat"]
    assert others == [f"{word}|true 3 1.0 2", "3 4", "{dt} ${dt} {other} {'a': 1}"]
    Path("in.nml.template").write_text("edited")
    shutil.copy(job / "field.dat", job / "trace.dat")
    with pytest.raises(nrf.SpecError, match="edited"):
        nrf.run(spec, out="run", converge=False)


def test_a_path_in_a_legacy_code_page_reaches_the_program_unchanged():
    Path("in.nml").write_bytes("pseudo = '/home/müller/{field}'\n".encode("latin-1"))
    job = jobs_of(linear({"templates": "in.nml"}, {}))[0]
    assert (job / "in.nml").read_bytes() == "pseudo = '/home/müller/field.dat'\n".encode("latin-1")


@pytest.mark.parametrize(
    ("text", "word", "words"),
    [
        ("{gamma} {gama}", "", r"\{gama\} in .in.nml.*Did you mean \{gamma\}.*\{\{gama\}\}"),
        ("{damping}", "", r"\{damping\} in .in.nml.*Add it to model.parameters"),
        ("{DT}", "", r"\{DT\}.*Did you mean \{dt\}"),
        ("{deep_n}", "", r"Did you mean \{deep.n\}"),
        ('{"a": {γ}}', "", r"\{γ\} in"),
        ("{{2theta}, 1}", "", r"\{2theta\} in"),
        ("{gamma:.3f}", "", r"Write \{gamma\}.*\{\{gamma:.3f\}\}"),
        ("{ dt }", "", r"Write \{dt\}"),
        ("", "--in={feild}", r"solver.command: \{feild\}.*Did you mean \{field\}"),
        ("", "{gamma}", r"solver.command: \{gamma\}.*Only a template gets"),
        ("", "{seed}", r"solver.samples is missing"),
    ],
)
def test_a_placeholder_that_would_stay_unfilled_is_refused(text, word, words):
    Path("in.nml").write_text(text)
    solver = {"kind": "command", "command": ["true", word], "templates": ["in.nml"]}
    model = {"parameters": {"gamma": 0.1, "deep": {"n": 3}}}
    with pytest.raises(nrf.SpecError, match=words):
        nrf.run(linear(solver, model), out="run")
    assert not Path("run").exists()


def test_an_unknown_name_is_refused_before_jobs_are_written_for_elsewhere():
    Path("in.nml").write_text("{stepz}")
    with pytest.raises(nrf.SpecError, match=r"Did you mean \{steps\}"):
        nrf.run(linear({"templates": "in.nml"}), out="run")


def test_a_program_can_be_given_braces_of_its_own():
    unchanged = '${HOME} ${a:-b} {} {3} {1..9} {1e-3} {print $1} {"a": {"b": 1}} f"{x:.3f}" {a,b}'
    text = unchanged + r" \begin{{table}} {{print}} {{dt:.3f}} {{{x}}} {{field}}"
    Path("in.txt").write_text(text)
    words = ["sh", "-c", 'cp field.dat trace.dat; printf %s "$0" > word.txt', text]
    solver = {"kind": "command", "command": words, "templates": "in.txt", "keep_jobs": True}
    nrf.run(linear(solver), out="run", converge=False)
    job = next(Path("run/jobs").iterdir())
    expected = unchanged + r" \begin{table} {print} {dt:.3f} {{x}} {field}"
    assert (job / "in.txt").read_text() == (job / "word.txt").read_text() == expected


def test_a_command_averages_over_seeds_that_every_field_shares():
    Path("scale.awk").write_text('!/#/ {printf "%s %.17g\\n", $1, $2 * ({seed} % 7) + {seed} % 3}')
    words = ["sh", "-c", "awk -f scale.awk field.dat > trace.dat; echo {seed} >> ../../seeds"]
    solver = {"kind": "command", "command": words, "templates": ["scale.awk"], "samples": 3}
    chi = compute(linear(solver), "run").chi
    seeds = np.loadtxt("run/seeds")
    assert (
        len(seeds) > 2 * len(set(seeds)) - 1 == 5
        and error(chi, np.mean(np.unique(seeds) % 7)) < 1e-6
    )


def test_files_asks_for_every_seed_at_once():
    jobs = jobs_of(linear({"samples": 3, "seed": 5}))
    assert (
        len(jobs)
        == 6
        == 2 * len({json.loads((j / "pulses.json").read_text())["seed"] for j in jobs})
    )


def disordered(field, times, seed):
    return field(times) * (1 + np.random.default_rng(seed).normal())


@pytest.mark.slow
def test_the_study_raises_the_samples_of_a_disorder_average_or_names_them():
    model, solver = nrf.models.Custom(decay_rate=1.0), nrf.solvers.Python
    fixed = nrf.response(model, 0.5, solver=solver(evolve=disordered, samples=25))
    assert (
        "solver.samples: statistical" in fixed.warnings[0]
        and error(fixed.chi, 1.0) / 2 < fixed.estimated_error < 0.6
    )
    keys = {"solver": solver(evolve=disordered, seed=1), "tolerance": 0.1}
    unasked = nrf.response(model, 0.5, **keys)
    assert re.search(r"Try solver.samples = \d{3}", unasked.warnings[0])
    assert error(unasked.chi, 1.0) < unasked.estimated_error  # the first draw alone is off by 0.86
    free = nrf.response(model, 0.5, **keys, converge=True)
    assert not free.warnings and error(free.chi, 1.0) < 0.15


@pytest.mark.slow
def test_the_stated_error_of_a_langevin_oscillator_is_its_scatter():
    found = [
        nrf.assemble(
            nrf.run(
                EXAMPLES / "langevin.toml",
                out=f"r{seed}",
                overrides={"solver.seed": seed, "solver.samples": 30},
                workers=1,
            )
        )
        for seed in range(20)
    ]
    mean = np.mean([each.chi for each in found], axis=0)
    scatter = np.sqrt(np.sum([error(each.chi, mean) ** 2 for each in found]) / 19)
    ratios = np.array([each.estimated_error for each in found]) / scatter
    print(f"scatter {scatter:.3g}; stated over that: {np.sort(ratios).round(2)}")
    assert 0.5 < ratios.mean() < 2 and np.mean((ratios > 0.5) & (ratios < 2)) >= 0.85


@pytest.mark.parametrize(
    ("heading", "row", "keys"),
    [
        ("# t (fs)  field [au]  J(x)", "{} 9 {}", {"time_column": "t", "columns": "J(x)"}),
        ('"J, total";"t"', "{1};{0}", {"time_column": "t", "columns": ["J, total"]}),
        ("# 1:t[fs] 3:J[A]", "{} 9 {}", {"columns": "J[A]"}),
        ("", "{1}", {"time_column": "none"}),
        ("a b\n-- --", "9 {1}", {"time_column": "none", "columns": "b"}),
        (
            "",
            "J is {1} at {0}",
            {"pattern": r"is (?P<J>\S+) at (?P<t>\S+)", "time_column": "t", "columns": "J"},
        ),
    ],
)
def test_columns_by_name_and_with_no_times(heading, row, keys):
    def program(job, t, f):
        rows = (row.format(*each) for each in zip(t.tolist(), (3 * f).tolist(), strict=True))
        (job / "trace.dat").write_text("\n".join([heading, *rows, ""]))

    assert error(collected(linear({"trace": keys}), program).chi, 3.0) < 1e-6


def test_rows_with_no_times_that_are_not_those_of_the_field():
    def sparse(job, t, f):
        np.savetxt(job / "trace.dat", f[2::2])

    spec = linear({"dt": 0.05, "trace": {"time_column": "none"}})
    with pytest.raises(nrf.RunError, match=r"rows and no times.*solver\.trace\.spacing"):
        collected(spec, sparse)
    spec["solver"]["trace"] |= {"spacing": 0.2}
    with pytest.raises(nrf.RunError, match="rows and no times"):
        compute(spec, "run")
    for keys in ({"spacing": 0.1}, {"every": 2}):
        spec["solver"]["trace"] = {"time_column": "none", "first_row": 1} | keys
        assert error(compute(spec, "run").chi, 1.0) < 1e-5


def test_a_polarisation_that_wraps_round_is_followed():
    def wrapping(job, t, f):
        np.savetxt(job / "trace.dat", np.column_stack([t, (3 * f + 0.19) % 0.2]))

    result = collected(linear({"trace": {"quantum": 0.2, "scale": 2}}), wrapping)
    assert error(result.chi, 6.0) < 1e-6 and not result.warnings


@pytest.mark.parametrize(
    ("solver", "model", "words"),
    [
        ({"templates": "none.in"}, {}, "cannot read"),
        ({"templates": "field.dat"}, {}, "another file named"),
        ({"templates": "a.in"}, {"parameters": {"dt": 1, "seed": 1}}, "is nrf's own"),
        ({"templates": "a.in"}, {}, r"solver\.samples is missing"),
        ({"templates": sys.executable}, {}, "this is no text"),
        ({"trace": {"spacing": 0.1}}, {}, "for a file with no times"),
        ({"trace": {"time_column": "t"}}, {}, "nothing says which columns"),
        ({"trace": {"quantum": [1, 2]}}, {}, "one for all"),
        ({"trace": {"format": "gpaw"}}, ATOMIC, "its field is E"),
        ({"trace": {"format": "gpaw"}}, ATOMIC | {"field_kind": "E"}, "holds a dipole"),
        ({"volume": 270}, {}, "only for solver.trace.format"),
        ({"volume": 270, "trace": {"format": "octopus", "scale": 0.004}}, {}, "1/volume already"),
        ({"trace": {"format": "elk"}}, ATOMIC | {"dimension": 2}, "the box's height"),
        ({"trace": {"format": "salmon"}}, ATOMIC | {"dimension": 1}, "the box's cross-section"),
        ({}, {"unit_system": "si"}, r"field_kind is missing"),
        ({}, ATOMIC | {"observable_kind": "dipole", "dimension": 2}, "of the whole system"),
    ],
)
def test_wrong_keys_are_refused_with_their_cause(solver, model, words):
    Path("a.in").write_text("{dt} {seed}")
    with pytest.raises(nrf.SpecError, match=words):
        nrf.plan(linear(solver, model))


@pytest.mark.parametrize("preset", [None, "nwchem"])
def test_an_undamped_system_needs_one_refusal(preset):
    solver = {"kind": "files", "trace": {"format": preset} if preset else {}}
    spec = make_spec({"kind": "custom"}, 0.3, 0.4, solver=solver)
    with pytest.raises(
        nrf.SpecError, match=r"(?s)model\.decay_rate.*pulse\.f0 and pulse\.epsilon"
    ) as caught:
        nrf.plan(spec)
    said = str(caught.value)
    ways = [
        {
            "window.kind": "gaussian",
            "window.tau_w": float(re.search(r"tau_w = ([\d.]+\d)", said)[1]),
        }
    ]
    ways += [{"response.eta": float(eta)} for eta in re.findall(r"eta, such as ([\d.]+)", said)]
    ways += [{"window.kind": "plateau", "time.stop": 60}]
    assert len(ways) == 3 - bool(preset) and "gamma" not in said
    for way in ways:
        assert nrf.plan(spec, overrides=way | {"pulse.f0": 0.01, "pulse.epsilon": 0.1}).evolutions


BOHR, VOLTS, SECONDS = (
    physical_constants[f"atomic unit of {name}"][0]
    for name in ("length", "electric potential", "time")
)
BASES = {
    "atomic": (e, VOLTS, BOHR, SECONDS),
    "ev-angstrom-fs": (e, 1, angstrom, 1e-15),
    "si": (1, 1, 1, 1),
}


@pytest.mark.medium
@pytest.mark.parametrize("system", BASES)
@pytest.mark.parametrize(
    ("field", "observable"),
    [("E", "polarisation"), ("E", "current"), ("A", "polarisation"), ("A", "current")],
)
def test_one_material_has_one_susceptibility_in_any_units(system, field, observable):
    """A Debye medium in SI: τ·dP/dt = ε0·(2E + 3 nm/V·E²) − P, with τ = 2 fs."""
    charge, volts, length, time = BASES[system]
    tau, density, strength = 2e-15 / time, charge / length**2, volts / length

    def rhs(y, f):
        # A is differentiated by a filter, which the comparison takes off again.
        now = (y[1] - f) / tau if field == "A" else f
        driven = epsilon_0 * (2 * now * strength + 3e-9 * (now * strength) ** 2) / density
        return [(driven - y[0]) / tau, (f - y[1]) / tau]

    units = {"unit_system": system, "field_kind": field, "observable_kind": observable}
    observe = (lambda y, f: rhs(y, f)[0]) if observable == "current" else None
    result = nrf.response(
        nrf.models.Ode(rhs=rhs, state=[0, 0], observe=observe, **units), 0.3 / tau, 0.5 / tau
    )
    right = 3000 / (1 - 0.8j) / ((1 - 0.3j) * (1 - 0.5j) if field == "A" else 1)
    chi, sigma = (result.convert(name, "si") for name in ("susceptibility", "conductivity"))
    assert (chi.unit, sigma.unit) == ("pm/V", "A/V^2") and error(chi.chi, right) < 1e-3
    with pytest.raises(nrf.SpecError, match="has its own charge"):
        result.convert("susceptibility", charge=-1)
    assert error(sigma.chi, -0.8j / 2e-15 * epsilon_0 * right * 1e-12) < 1e-3


STATIC = """
import json, sys
from ase import Atoms
from ase.units import Bohr, Hartree
from gpaw import GPAW
from gpaw.external import ConstantElectricField
p, found = json.loads(sys.argv[1]), []
for field in (-0.003, 0.0, 0.003):
    atoms = Atoms(p["atoms"], [[0, 0, 0], [0, 0, p["bond"]]])
    atoms.center(vacuum=p["vacuum"])
    atoms.calc = GPAW(
        mode="lcao", basis=p["basis"], h=p["spacing"], symmetry="off", txt=None,
        convergence={"density": 1e-10}, external=ConstantElectricField(field * Hartree / Bohr),
    )
    found.append(atoms.get_dipole_moment()[2] / Bohr)
print(json.dumps(found))
"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("gpaw"), reason="GPAW is not installed")
def test_gpaw_gives_the_polarisabilities_of_its_ground_states_in_static_fields():
    spec, linear = EXAMPLES / "gpaw_molecule.toml", {"response.order": 1, "response.omega2": None}
    parameters = json.dumps(nrf.plan(spec).spec["model"]["parameters"])
    Path("static.py").write_text(STATIC)
    printed = subprocess.check_output(["gpaw", "python", "static.py", parameters])
    low, middle, high = json.loads(printed.splitlines()[-1])
    right = (high - low) / 0.006, (high - 2 * middle + low) / 0.003**2
    for order, name in enumerate(("electric polarizability", "1st hyperpolarizability"), 1):
        run = nrf.run(
            spec, out=f"run{order}", overrides=linear if order == 1 else None, converge=False
        )
        found = nrf.assemble(run).convert("chi", "si")
        expected = right[order - 1] * physical_constants[f"atomic unit of {name}"][0]
        print(f"order {order}: {found.chi.flat[0]:.5g} {found.unit}, against {expected:.5g}")
        assert (
            error(found.chi.flat[0], expected) < 1e-2
            and found.unit == f"C m^{order + 1}/V{'^2' * (order - 1)}"
        )


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("elk-lapw"), reason="Elk is not installed")
def test_far_above_its_transitions_a_crystal_in_elk_is_a_gas_of_its_electrons():
    """Elk leaves out the static charge, which its few empty states cannot move."""
    kept = {"solver.keep_jobs": True}
    result = nrf.assemble(nrf.run(EXAMPLES / "elk.toml", out="run", overrides=kept, converge=False))
    text = next(Path("run/jobs").glob("*/CHGSTAT.OUT")).read_text()
    static = float(re.search(r"(?i)total[^:]*:\s*(\S+)", text)[1])
    assert result.chi[0, -1] == pytest.approx(-(2 - static) / 4**3, rel=0.01)
    assert abs(result.chi[0, 0]) < 0.9 * abs(result.chi[0, -1]) and 0 < static < 1
