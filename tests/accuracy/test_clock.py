"""The speed of the machine does not choose a run's settings."""

from itertools import count

import h5py
import pytest

import nrf
from nrf.runs import batches, runner
from tests.accuracy.test_own_faults import OMEGA, RIGHT, curved
from tests.helpers import compute, error, make_spec

ISING = {"kind": "spin-chain", "coupling": [-1.0, 0.0, 0.0], "field": [0.0, 0.0, 2.0]}


@pytest.fixture
def clock(monkeypatch):
    """Return a function that sets how long evolutions seem to take."""

    def set_to(seconds):
        for module in (batches, runner):
            monkeypatch.setattr(module, "monotonic", count(0.0, seconds).__next__)

    return set_to


@pytest.mark.medium
@pytest.mark.parametrize("converge", [None, pytest.param(True, marks=pytest.mark.slow)])
def test_a_slow_machine_refines_a_function_as_far(clock, converge):
    found = []
    for seconds in (1e-4, 300.0):
        clock(seconds)
        keys = {"decay_rate": 4.0, "converge": converge}  # too short a span at first
        found.append(nrf.response(curved, OMEGA, "omega1", **keys))
    assert found[0]._spec == found[1]._spec and error(found[1].chi[0], RIGHT) < 1e-3
    assert found[0].estimated_error == found[1].estimated_error < 1e-3


@pytest.mark.slow
def test_itebd_is_costed_by_its_bonds(clock):
    spec = make_spec(ISING, [2.0, 5.0], solver__kind="itebd", response__eta=1.5)
    spec["response"]["components"] = ["zz"]
    found = []
    for seconds in (1e-4, 1e4):
        clock(seconds)
        found.append(compute(spec, str(seconds), converge=None))
    assert found[0]._spec == found[1]._spec
    assert found[0].estimated_error == found[1].estimated_error < 1e-3


@pytest.mark.medium
def test_bonds_that_are_not_full_count_for_less(tmp_path):
    works = []
    for coupling, bond_dim in ((-1.0, 2), (-0.01, 64)):
        model = ISING | {"coupling": [coupling, 0.0, 0.0]}
        keys = {"solver__bond_dim": bond_dim, "solver__dt": 0.1, "response__eta": 4.0}
        spec = make_spec(model, 2.0, solver__kind="itebd", solver__reduce=False, **keys)
        spec["response"]["components"] = ["zz"]
        folder = tmp_path / str(bond_dim)
        nrf.run(spec, out=folder, workers=1, converge=False)
        with h5py.File(next(folder.glob("traces/*.h5"))) as file:
            works.append(file["work"][0])
    assert works[0] == pytest.approx(1) and works[1] < 0.2
