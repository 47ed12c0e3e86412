"""Infinite chains, reduced: three whole second-order maps, and a linear conductivity.

Each is timed as whole processes, with its ground state and its study. Free electrons are compared
with their bands, and the spinless chain with a run that has twice the basis, twice the bond
dimension and one and a half times the reach.
"""

import contextlib
from pathlib import Path
from tempfile import TemporaryDirectory

import tomli_w

import nrf
from tests.benchmarks.measure import baseline_seconds, nrf_process
from tests.helpers import CHAIN, error, make_spec, span
from tests.solvers.chain_references import PAPER, PAPER_METHOD, kinetic_weight, spinless

MAP = span(-2.5, 2.5, 101)
ONE_PAIR = span(-2.0, 2.0, 81)


def timed(name, unit, model, *axes, **changes):
    spec = make_spec(model, *axes, solver__kind="itebd", **changes)
    Path(f"{name}.toml").write_text(tomli_w.dumps(spec))
    costs = [nrf_process(command, f"{name}.toml") for command in ("run", "assemble")]
    seconds = sum(each.seconds for each in costs)
    found = nrf.load(f"{name}.toml")
    solver = found._spec.solver
    print(
        f"  {name}: {seconds:.0f} s, {seconds / unit:.2f} B, {costs[0].megabytes:.0f} MB; stated "
        f"error {found.estimated_error:.1e}, with a basis of {solver.reduce_basis}, a reach of "
        f"{solver.reduce_reach} and a bond dimension of {solver.bond_dim}",
        flush=True,
    )
    return found


def report_against_finer(name, found):
    solver = found._spec.solver
    finer = {f"solver.{key}": 2 * getattr(solver, key) for key in ("reduce_basis", "bond_dim")}
    finer["solver.reduce_reach"] = 3 * solver.reduce_reach // 2
    run = nrf.run(f"{name}.toml", out=f"{name}-finer", overrides=finer, converge=False)
    print(f"    {error(found.chi, nrf.assemble(run).chi):.1e} from a finer run", flush=True)


def spinless_map(unit):
    changes = {"response__eta": 0.2, "response__tolerance": 5e-3}
    report_against_finer("spinless", timed("spinless", unit, spinless(0.4), MAP, MAP, **changes))


def free_map(unit):
    changes = {"response__eta": 0.15, "response__tolerance": 1e-2}
    found = timed("free", unit, PAPER | {"u": 0.0}, MAP, MAP, **changes)
    bands = nrf.formula(make_spec(CHAIN, MAP, MAP, response__eta=0.15, response__tolerance=1e-5))
    print(f"    {error(found.chi, bands.chi):.1e} from the bands", flush=True)


def paper_maps(unit):
    """Above ω₁ = 2.1 the field makes two pairs at once, which need a far larger basis."""
    for name, omega1 in (("paper-one-pair", ONE_PAIR), ("paper", MAP)):
        changes = PAPER_METHOD | {"response__tolerance": 2e-2}
        timed(name, unit, PAPER | {"u": 0.2}, omega1, MAP, **changes)


def conductivity(unit):
    """The whole weight of Re σ is χ̄ far above all lines. It must be the kinetic energy's."""
    changes = {"response__eta": 0.1, "response__tolerance": 1e-3}
    omega = span(0.0, 8.0, 801)
    timed("linear", unit, PAPER | {"u": 0.2}, omega, solver__reduce=True, **changes)
    far = nrf.formula(make_spec(PAPER | {"u": 0.2}, [1e4], **changes), converge=False)
    expected = kinetic_weight(PAPER | {"u": 0.2}, bond_dim=128)
    print(f"    its sum rule holds to {error(far.chi, expected):.1e}", flush=True)


def main():
    with TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        unit = baseline_seconds()
        for case in (spinless_map, free_map, conductivity, paper_maps):
            case(unit)
