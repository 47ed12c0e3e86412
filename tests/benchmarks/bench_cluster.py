"""Hubbard rings of 12 sites, reduced: a whole second-order map, and a third harmonic.

Each is timed as whole processes on every core, with its ground state and any study. Its error is
then taken on some of its frequencies, against a run at a fifth of the tolerance. The same specs
then go through the formula. Seven sites of spin 1 at a temperature take both routes.
"""

import contextlib
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import tomli_w

import nrf
from tests.benchmarks.measure import baseline_seconds, nrf_process
from tests.helpers import error, make_spec, span
from tests.many_body import WARM_SPIN_ONE, extended_hubbard, mott

MAP, HARMONIC = span(-3, 3, 121), span(0.1, 5, 100)


def timed(name, model, cells, *axes, **changes):
    spec = make_spec(model, *axes, solver__cells=cells, response__eta=0.15, **changes)
    Path(f"{name}.toml").write_text(tomli_w.dumps(spec))
    costs = [nrf_process(command, f"{name}.toml") for command in ("run", "assemble")]
    return sum(each.seconds for each in costs), max(each.megabytes for each in costs)


def report(name, cost, unit, rows, changes):
    found = nrf.load(f"{name}.toml")
    changes = changes | {"response.omega1": found.axes["omega1"][rows].tolist()}
    shutil.copytree(Path("runs", name, "solver"), Path(f"{name}-finer", "solver"))
    other = nrf.assemble(
        nrf.run(f"{name}.toml", out=f"{name}-finer", overrides=changes, converge=False)
    )
    true = error(found.chi[:, rows], other.chi) * abs(other.chi).max() / abs(found.chi).max()
    print(
        f"  {name}: {cost[0]:.0f} s, {cost[0] / unit:.2f} B, {cost[1]:.0f} MB; error {true:.1e}, "
        f"stated {found.estimated_error}",
        flush=True,
    )


def report_formula(name, unit):
    cost = nrf_process("formula", f"{name}.toml", f"--out={name}-formula")
    found, evolved = nrf.load(f"{name}-formula"), nrf.load(f"{name}.toml")
    print(
        f"  {name} by the formula: {cost.seconds:.0f} s, {cost.seconds / unit:.2f} B, "
        f"{cost.megabytes:.0f} MB; stated error {found.estimated_error:.1e}; the evolution is "
        f"{error(evolved.chi, found.chi):.1e} from it",
        flush=True,
    )


def main():
    with TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        timed("compiling", extended_hubbard(1.5, 0.4), 4, [1.0], [1.0])
        unit = baseline_seconds()
        whole_map = timed("map", extended_hubbard(1.5, 0.4), 6, MAP, MAP)
        harmonic = timed("harmonic", mott(6.0), 12, HARMONIC, "omega1", "omega1")
        finer = {"response.tolerance": 2e-4}
        report("map", whole_map, unit, slice(0, None, 5), finer)
        report("harmonic", harmonic, unit, slice(2, None, 12), finer)
        seconds, _ = timed("warm", WARM_SPIN_ONE, 7, span(0, 4, 101), response__components=["zz"])
        print(f"  warm: {seconds:.0f} s, {seconds / unit:.2f} B", flush=True)
        for name in ("map", "harmonic", "warm"):
            report_formula(name, unit)
