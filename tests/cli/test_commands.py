import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nrf
from nrf.pipeline.init import summaries
from nrf.runs.folder import RunFolder
from tests.helpers import OSCILLATOR, ROOT, cli, compute, make_spec, span


@pytest.mark.slow
def test_following_each_next_line_leads_from_init_to_a_table():
    command, visited = ["init", "oscillator", "my $pec.toml"], []
    while command[0] not in visited:
        visited.append(command[0])
        done = cli(*command)
        assert done.code == 0, done.err
        command = shlex.split(done.out.splitlines()[-1], comments=True)[2:]
    assert visited == ["init", "plan", "run", "assemble", "plot", "export"]
    assert Path("runs/my $pec/figures/map-xxx.png").exists() and Path("chi.csv").exists()


@pytest.mark.medium
def test_plan_leads_to_the_formula_in_place_of_hours_of_evolution():
    def next_line(*words):
        return cli("plan", *words).out.splitlines()[-1]

    spec = nrf.init("leggett")
    assert next_line(spec, "--workers", 64) == "next: nrf formula leggett.toml --workers 64"
    assert next_line(spec, "--set", "pulse.tau_f=0.2").startswith("next: nrf run")
    assert next_line(nrf.init("rice-mele")) == "next: nrf run rice-mele.toml"


def test_help_loads_nothing_heavy():
    code = "import sys, nrf.cli; nrf.cli.invoke(['--help']); print(*sys.modules)"
    words = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "compare-perturbative" in words
    assert not {"numpy", "numba", "h5py", "pydantic", "matplotlib"} & set(words)


def test_version():
    assert cli("--version").out == f"nrf {nrf.__version__}\n"


def test_init_lists_the_examples_and_replaces_no_file():
    assert all(name in cli("init").out for name in summaries())
    Path("oscillator.toml").write_text("mine")
    assert cli("init", "oscillator").code == 2 and Path("oscillator.toml").read_text() == "mine"
    assert "Did you mean oscillator?" in cli("init", "oscilator").err


@pytest.mark.parametrize("name", summaries())
def test_every_example_plans(name):
    assert nrf.plan(nrf.init(name)).evolutions > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", summaries())
def test_every_example_runs_without_a_warning(name):
    """Each takes the command to which `nrf plan` leads."""
    spec = nrf.init(name)
    if nrf.plan(spec).command == "formula":
        assert not nrf.formula(spec).warnings
        return
    run = nrf.run(spec)
    gives_chi = RunFolder(Path(run)).stored().resolved.gives_chi
    assert not (nrf.assemble(run) if gives_chi else nrf.spectra(run, format=None)).warnings


@pytest.mark.medium
@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda p: p.stem)
def test_every_config_plans(path):
    assert json.loads(cli("plan", path, "--json").out)["evolutions"] > 0
    assert not Path("runs").exists()


def test_a_run_is_found_by_folder_by_spec_or_as_the_latest():
    assert cli("status").code == 2 and cli("assemble", "nowhere").code == 2
    for name in ("old", "new"):
        nrf.init("oscillator", f"{name}.toml")
        cli("run", f"{name}.toml", "--set", "response.omega1=0.5", "--no-converge")
    for path in Path("runs/old").iterdir():
        os.utime(path, (0, 0))
    done = cli("status", "--json")
    assert "runs/new" in done.err and json.loads(done.out)["done"] == 8
    assert "runs/old" in cli("status", "old.toml").out


def test_max_error_decides_the_exit_status():
    nrf.run(make_spec(OSCILLATOR, 0.5, span(-2, 2, 9)), out="run")
    assert cli("compare-perturbative", "run", "--max-error", "1e-3").code == 0
    done = cli(
        "compare-perturbative", "run", "--broadening=per-photon", "--max-error=1e-3", "--json"
    )
    assert done.code == 1 and json.loads(done.out)["max_error"] > 0.05
    assert cli("compare-perturbative", "run", "--broadening", "gaussian").code == 2


def test_the_table_holds_every_value_with_tied_axes_spelt_out():
    result = compute(make_spec(OSCILLATOR, [0.2, 0.7], "-omega1", [0.1, -0.4, 1.0]), "run")
    assert cli("export", "run", "--csv", "chi.csv").code == 0
    lines = [line for line in Path("chi.csv").read_text().splitlines() if line[0] != "#"]
    assert lines[0] == "component,omega1,omega2,omega3,re,im"
    table = np.loadtxt(lines[1:], delimiter=",", usecols=range(1, 6))
    assert table[4, :3].tolist() == [0.7, -0.7, -0.4] and lines[5].startswith("xxxx,")
    assert np.array_equal(table[:, 3] + 1j * table[:, 4], result.chi.ravel())
    assert cli("export", "run", "--csv", "run/chi.h5").code == 2
    assert cli("export", "run", "--csv", "no/folder.csv").code == 2


def test_a_diverging_evolution_is_a_failure_and_no_number():
    nrf.init("oscillator")
    options = ["pulse.f0=1e4", "model.b=-1", "response.omega1=0.5"]
    done = cli("run", "oscillator.toml", *(f"--set={option}" for option in options))
    assert done.code == 1 and "diverged" in done.err
    assert "failed: the evolution diverged" in cli("status").out and cli("assemble").code == 1
