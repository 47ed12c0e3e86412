"""What every solver must do. Each `cases_*.py` here lists systems, as name: (model, solver)."""

import pickle
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from nrf.core.fields import Field, Shape, Times
from nrf.solvers import make_solver
from nrf.spec.kinds import SOLVERS
from nrf.spec.parse import parse
from tests.helpers import error, make_spec

CASES = {
    name: case
    for path in sorted(Path(__file__).parent.glob("cases_*.py"))
    for name, case in import_module(f"tests.solvers.{path.stem}").CASES.items()
}

TIMES = Times(-12, 8, 0.4)
KICK = Shape(width=0.5, start=-4.0, stop=4.0)
WAVE = Shape(omega=0.9, sine=True, width=1.0, start=-4.8, ramp=2.0)
FIELD = Field.of((KICK, 0.2), (WAVE, 0.1))

every_solver = pytest.mark.parametrize("name", CASES)


def build(name, dt=0.1):
    model, section = CASES[name]
    solver = make_solver(parse(make_spec(model, 1.0, solver=section | {"dt": dt})))
    solver.prepare(Path.cwd())
    return solver


def test_every_solver_has_a_case():
    specs = [parse(make_spec(model, 1.0, solver=section)) for model, section in CASES.values()]
    assert {spec.solver.kind for spec in specs} >= set(SOLVERS) - {"files"}


@every_solver
def test_a_trace_is_real_with_a_row_for_each_time(name):
    (trace,) = build(name).evolve([FIELD], TIMES)
    assert trace.values.dtype == float and trace.values.ndim == 2
    assert len(trace.values) == TIMES.size and np.ptp(trace.values, axis=0).max() > 1e-4


@every_solver
def test_a_trace_depends_on_neither_its_batch_nor_threads_nor_a_copy(name):
    solver = build(name)
    others = [Field.of((KICK, -0.2), (WAVE, 0.1)), Field.of((WAVE, 0.1)), Field.of((KICK, 0.2))]
    together = solver.evolve([*others, FIELD], TIMES, threads=2)
    copy = pickle.loads(pickle.dumps(solver))
    for field, trace in zip([*others, FIELD], together, strict=True):
        assert error(copy.evolve([field], TIMES)[0].values, trace.values) < 1e-11


@every_solver
def test_nothing_happens_before_its_cause(name):
    solver = build(name)
    late = Shape(omega=1.0, start=1.0, ramp=1.0)
    plain, pushed = (
        solver.evolve([Field.of((KICK, 0.2), (late, amplitude))], TIMES)[0].values
        for amplitude in (0.0, 0.3)
    )
    early = TIMES.values < 0.9
    assert np.abs(pushed - plain)[early].max() < 1e-12 < 1e-4 < np.abs(pushed - plain).max()


@every_solver
def test_the_error_falls_with_the_declared_power_of_the_step(name):
    coarse, medium, fine = (build(name, dt).evolve([FIELD], TIMES)[0] for dt in (0.2, 0.1, 0.05))
    ratio = np.abs(coarse.values - medium.values).max() / np.abs(medium.values - fine.values).max()
    assert np.log2(ratio) == pytest.approx(build(name).order, abs=0.35)
