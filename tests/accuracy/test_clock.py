"""The speed of the machine does not choose a run's settings."""

import logging

import h5py
import numpy as np
import pytest

import nrf
from nrf.runs import batches
from tests.accuracy.test_own_faults import OMEGA, RIGHT, curved
from tests.helpers import compute, error, make_spec

ISING = {"kind": "spin-chain", "coupling": [-1.0, 0.0, 0.0], "field": [0.0, 0.0, 2.0]}


@pytest.fixture
def clock(monkeypatch):
    """Return a function that sets how long evolutions seem to take."""
    timed = batches._timed
    return lambda seconds: monkeypatch.setattr(
        batches, "_timed", lambda outcome, _: timed(outcome, seconds())
    )


def harmonic(decay_rate=1.0, **keys):
    return nrf.response(curved, OMEGA, "omega1", decay_rate=decay_rate, workers=1, **keys)


@pytest.mark.medium
@pytest.mark.parametrize("converge", [None, pytest.param(True, marks=pytest.mark.slow)])
def test_a_slow_machine_refines_a_function_as_far(clock, caplog, converge):
    found = []
    for seconds in (1e-4, 300.0 if converge else 1.3):
        clock(lambda seconds=seconds: seconds)
        with caplog.at_level(logging.INFO, "nrf"):
            found.append(harmonic(decay_rate=4.0, converge=converge))  # too short a span at first
    assert found[0]._spec == found[1]._spec and error(found[1].chi[0], RIGHT) < 1e-3
    assert caplog.text.count("may take up to") == (not converge)


def test_a_dear_function_still_has_no_study(clock):
    clock(lambda: 300.0)
    result = harmonic()
    assert result.estimated_error is None and "h of one core" in result.notes[0]


@pytest.mark.slow
def test_a_dear_function_is_studied_beside_a_long_run_and_for_less(clock):
    clock(lambda: 300.0)
    omega = np.linspace(0.1, 1.0, 200)
    result = nrf.response(curved, omega, "omega1", decay_rate=4.0, out="run", workers=1)
    true = error(result.chi[0], 1 / (1 - 2j * omega))
    assert true > 1e-2 and 1 / 3 < result.estimated_error / true < 3
    assert "--converge" in result.warnings[0]


@pytest.mark.medium
@pytest.mark.parametrize("stalled", [4, 6])
def test_one_stall_does_not_stop_the_pilot(clock, stalled):
    clock(lambda: 1e-3)
    calm, calls = harmonic(converge=False), iter(range(10**6))
    clock(lambda: 5.0 if next(calls) == stalled else 1e-3)
    assert harmonic(converge=False)._spec == calm._spec


@pytest.mark.slow
def test_itebd_is_costed_by_its_bonds(clock):
    spec = make_spec(ISING, [2.0, 5.0], solver__kind="itebd", response__eta=1.5)
    spec["response"]["components"] = ["zz"]
    found = []
    for seconds in (1e-4, 1e4):
        clock(lambda seconds=seconds: seconds)
        found.append(compute(spec, str(seconds), converge=None))
    assert found[0]._spec == found[1]._spec
    assert found[0].estimated_error == found[1].estimated_error < 1e-3


@pytest.mark.medium
def test_bonds_that_are_not_full_count_for_less(tmp_path):
    works = []
    for coupling, bond_dim in ((-1.0, 2), (-0.01, 64)):
        model = ISING | {"coupling": [coupling, 0.0, 0.0]}
        keys = {"solver__bond_dim": bond_dim, "solver__dt": 0.1, "response__eta": 4.0}
        spec = make_spec(model, 2.0, solver__kind="itebd", **keys)
        spec["response"]["components"] = ["zz"]
        folder = tmp_path / str(bond_dim)
        nrf.run(spec, out=folder, workers=1, converge=False)
        with h5py.File(next(folder.glob("traces/*.h5"))) as file:
            works.append(file["work"][0])
    assert works[0] == pytest.approx(1) and works[1] < 0.2
