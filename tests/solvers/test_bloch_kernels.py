"""The short cuts of the Bloch kernels, against the long way round."""

from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pytest

from nrf.core.fields import Field, Shape, Times
from nrf.solvers.bloch import delays
from tests.crystals import honeycomb
from tests.helpers import CHAIN, error, evolver_of

TIMES = Times(-12, 300, 0.4)
HALDANE = honeycomb(0.2, -0.4, 0.05 + 0.1j, 1.0)


def pulse(centre, width=0.5):
    return Shape(width=width, start=centre - 8 * width, stop=centre + 8 * width, centre=centre)


def bloch(model=CHAIN, dt=0.1):
    nk = 9 if model is HALDANE else 70
    return evolver_of(model, nk=nk, gamma=0.1, dt=dt, precision="float64")


def two_kicks():
    return [
        Field.of((pulse(0.0), 0.1), (pulse(0.4 * delay), amplitude))
        for delay, amplitude in product([*range(20, 300, 7), 305], (0.1, -0.1))
    ]


def kicks_and_waves():
    waves = [[(Shape(omega=0.9, start=start, ramp=2.0), 0.1)] for start in (-4.8, 9.0)]
    shorts = [[], [(pulse(0.0), 0.2)], [(pulse(0.0), -0.2)], [(pulse(30.0), 0.2)]]
    return [Field.of(*wave, *short) for wave, short in product([[], *waves], shorts)]


@pytest.mark.parametrize("model", [CHAIN, HALDANE], ids=["chain", "haldane"])
@pytest.mark.parametrize("fields", [two_kicks(), kicks_and_waves()], ids=["kicks", "waves"])
def test_no_bit_of_a_trace_depends_on_its_batch(model, fields):
    solver = bloch(model)
    for field, trace in zip(fields, solver.evolve(fields, TIMES, threads=2), strict=True):
        assert np.array_equal(solver.evolve([field], TIMES)[0].values, trace.values)


def test_a_pulse_after_the_span_does_nothing():
    fields = [Field.of((pulse(0.0), 0.1), (pulse(200.0), amplitude)) for amplitude in (0, 0.1)]
    assert np.array_equal(*(trace.values for trace in bloch().evolve(fields, TIMES)))


def test_kicks_in_closed_form_equal_stepped_ones_up_to_the_end_of_the_span():
    solver, fields = bloch(HALDANE), two_kicks()
    assert all(delays.separate_pulses(field, TIMES) for field in fields)
    stepped = solver.numbers._stepped(fields, TIMES, 1)
    for closed, trace in zip(solver.evolve(fields, TIMES), stepped, strict=True):
        assert error(closed.values, trace.values) < 1e-11


def test_threads_make_each_table_of_kicks_once(monkeypatch):
    made, powers = [], delays.Delays._powers
    monkeypatch.setattr(delays.Delays, "_powers", lambda *args: made.append(1) or powers(*args))
    bands, pairs = bloch().numbers._whole, [delays.separate_pulses(f, TIMES) for f in two_kicks()]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: delays.Delays(bands, TIMES, 0.1).currents(pairs), range(4)))
    assert len(made) == 2  # the readout, and the ringing after the first kick
    assert all(np.array_equal(each, found[0]) for each in found)


@pytest.mark.parametrize(
    ("others", "probe"),
    [
        ({-6.0: 1}, 7.3),
        ({3.0: 1}, 3.0),
        ({9.1: 1}, -4.0),
        ({-5.0: 2}, 6.0),
        ({-6.0: 1, 11.0: 1}, 1.0),
        ({-12.0: 1}, -12.0),
        ({15.0: 1}, 16.0),
    ],
)
def test_tangents_by_short_pulses_in_any_order_equal_differences(others, probe):
    times, amplitude = Times(-30, 40, 0.4), 1e-3
    tangents = (*((pulse(centre, 0.6), n) for centre, n in others.items()), (pulse(probe), 1))
    (trace,) = bloch().evolve([Field((), tangents)], times)
    stencils = {1: {1: 0.5, -1: -0.5}, 2: {1: 1, 0: -2, -1: 1}}
    solver, expected = bloch(dt=0.01), 0
    for points in product(*(stencils[n].items() for _, n in tangents)):
        steps, weights = np.transpose(points)
        field = Field.of(*zip(dict(tangents), (amplitude * steps).tolist(), strict=True))
        expected += weights.prod() * solver.evolve([field], times)[0].values[:, 0]
    expected /= amplitude ** sum(n for _, n in tangents)
    # The differences err by about the square of the amplitude times the dipole.
    assert error(trace.values[:, 0], expected) < 1e-4
