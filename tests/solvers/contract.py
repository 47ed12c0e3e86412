"""What every solver must do, as checks of a model and a [solver] table.

Where the solver has tangent equations, each check is made of them too: at rest, and under a pump.
"""

import cloudpickle
import numpy as np
import pytest

from nrf.solvers import Field, Shape, Times
from nrf.spec.parse import parse
from tests.helpers import error, evolver_of, make_spec

TIMES = Times(-12, 8, 0.4)
KICK = Shape(width=0.5, start=-4.0, stop=4.0)
WAVE = Shape(omega=0.9, sine=True, width=1.0, start=-4.8, ramp=2.0)
TONE = WAVE._replace(sine=False)
LATE = Shape(omega=1.0, start=1.2, ramp=1.2)

FIELDS = {
    "numbers": Field.of((KICK, 0.2), (WAVE, 0.1)),
    "tangents": Field((), ((TONE, 2), (KICK, 1))),
    "pumped tangents": Field(((WAVE, 0.2),), ((TONE, 1), (KICK, 1))),
}


def solver_of(case):
    spec = parse(make_spec(case[0], 1.0, solver=case[1]))
    return spec.solver, spec.solver.profile(spec.model)


def ways_of(case):
    """Return the names of the `FIELDS` that a case has to evolve."""
    solver, profile = solver_of(case)
    for_differences = getattr(solver, "expansion", None) or "double-double" in case[1].values()
    return list(FIELDS)[: 1 if profile.tangents_from is None or for_differences else None]


def evolve(case, *fields, dt=0.1, threads=1):
    traces = evolver_of(case[0], **case[1], dt=dt).evolve(fields, TIMES, threads)
    return [np.reshape(trace.values, (TIMES.size, -1)) for trace in traces]


def a_trace_is_real_with_a_row_for_each_time(case, field):
    (values,) = evolve(case, field)
    observables = len(parse(make_spec(case[0], 1.0, solver=case[1])).letters[0])
    assert values.dtype == float and values.shape[1] == observables * (1 + bool(field.tangents))
    assert np.ptp(values, axis=0).max() > 1e-4


def a_trace_depends_on_neither_its_batch_nor_threads_nor_a_copy(case, field):
    if field.tangents:
        others = [field._replace(tangents=((TONE._replace(omega=-0.4), 1), (KICK, 1)))]
    else:
        others = [Field.of((KICK, -0.2), (WAVE, 0.1)), Field.of((WAVE, 0.1)), Field.of((KICK, 0.2))]
    evolver = evolver_of(case[0], **case[1], dt=0.1)
    together = evolver.evolve([*others, field], TIMES, threads=2)
    copy = cloudpickle.loads(cloudpickle.dumps(evolver))
    for each, trace in zip([*others, field], together, strict=True):
        assert error(copy.evolve([each], TIMES)[0].values, trace.values) < 1e-11


def nothing_happens_before_its_cause(case, field):
    if field.tangents:
        (change,) = evolve(case, field._replace(tangents=((LATE, 2), (KICK, 1))))
    else:
        change = np.subtract(
            *evolve(case, Field.of((KICK, 0.2), (LATE, 0.3)), Field.of((KICK, 0.2)))
        )
    assert np.abs(change)[TIMES.values < 1.1].max() < 1e-12 < 1e-4 < np.abs(change).max()


def the_error_falls_with_the_declared_power_of_the_step(case, field):
    coarse, medium, fine = (evolve(case, field, dt=dt)[0] for dt in (0.2, 0.1, 0.05))
    power = np.log2(np.abs(coarse - medium).max() / np.abs(medium - fine).max())
    if field.tangents:  # their scheme may be of a higher order, or have shorter steps already
        assert power > solver_of(case)[0].order - 0.35 or error(coarse, fine) < 1e-9
    else:
        assert power == pytest.approx(solver_of(case)[0].order, abs=0.35)


def a_tangent_is_the_derivative_of_the_traces(case, field):
    """exp(−iωt) is cos − i sin, so the two columns are the derivatives by cos and by −sin."""
    background, h = [(shape._replace(omega=1.4), size) for shape, size in field.terms], 1e-3
    (tangent,) = evolve(case, Field(tuple(background), ((TONE, 1), (KICK, 1))), dt=0.05)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    for column, (shape, factor) in enumerate([(TONE, 1), (WAVE, -1)]):
        fields = [Field.of(*background, (shape, a * h), (KICK, b * h)) for a, b in signs]
        mixed = np.tensordot(np.prod(signs, axis=1), evolve(case, *fields, dt=0.05), 1) / (
            4 * h * h
        )
        assert np.abs(tangent[:, column::2] - factor * mixed).max() < 1e-4 * np.abs(tangent).max()


def checks_of(case):
    """Return every (check, name of a field) that applies to a case."""
    common = [
        a_trace_is_real_with_a_row_for_each_time,
        a_trace_depends_on_neither_its_batch_nor_threads_nor_a_copy,
        nothing_happens_before_its_cause,
        the_error_falls_with_the_declared_power_of_the_step,
    ]
    ways = ways_of(case)
    derivatives = [(a_tangent_is_the_derivative_of_the_traces, way) for way in ways[1:]]
    return [(check, way) for way in ways for check in common] + derivatives
