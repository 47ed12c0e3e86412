"""Equal fields and equal systems give an evolution the same name."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import nrf
from nrf.core import identity
from nrf.core.fields import Field, Shape, Times
from nrf.spec.parse import parse
from tests.helpers import OSCILLATOR, error, make_spec
from tests.levels import three_pulse

FAULTY_RUNS = Path(__file__).parent / "faulty"
TIMES = Times(0, 10, 1.0)


class Spring(nrf.models.Oscillator):
    kind = "spring-with-an-offset"
    offsets: tuple[float, ...] = ()


def name_of(amplitude=0.0, start=0.0, times=TIMES, offset=0.0):
    """Return a name as a new process would give it, with nothing cached."""
    identity.field_text.cache_clear()
    identity._shape_text.cache_clear()
    solver = parse(make_spec(OSCILLATOR, 1.0)).solver
    field = Field.of((Shape(width=0.0, start=start), amplitude))
    return identity.EvolutionNames(Spring(offsets=[offset]), solver, times)(field)


@pytest.mark.parametrize("zero", [-0.0, 0, np.float64(0.0), np.float32(-0.0)], ids=repr)
@pytest.mark.parametrize("place", ["amplitude", "start", "offset"])
def test_a_zero_gives_one_name_however_it_is_written(place, zero):
    assert name_of(**{place: zero}) == name_of() != name_of(**{place: 1e-300})


def test_times_of_numpy_give_the_same_name():
    assert name_of(times=Times(np.intp(0), np.intp(10), 1)) == name_of()


def test_kicks_of_an_earlier_release_with_an_area_of_minus_zero_are_found():
    shutil.copytree(FAULTY_RUNS / "minus-zero", "run")
    found = nrf.spectra("run", format=None)
    atom = {"hamiltonian": np.diag([0.0, 1.0]), "couplings": {"x": 1 - np.eye(2)}}
    z = found.omega_t + 1.5j
    assert error(2 * found.spectrum[0, 2], three_pulse(atom, "xxxx", [0.0], z, z)[0]) < 0.05
    traces = sorted(Path("run/traces").iterdir())
    nrf.run("run", workers=1, converge=False)
    assert sorted(Path("run/traces").iterdir()) == traces
