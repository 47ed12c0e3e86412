"""The plain kernels take over, with the same traces, when numba's internals change."""

import os
import pickle
import subprocess
import sys

import pytest

from nrf.core.fields import Field, Shape, Times
from tests.helpers import CHAIN, ROOT, error, evolver_of

CHANGES = {  # the first compiles something, so that numba itself has imported what is to vanish
    "import": "import numba; numba.njit(lambda: 0)(); del numba.extending.models",
    "compilation": "import llvmlite.ir; del llvmlite.ir.IRBuilder.shuffle_vector",
}

KICK, WAVE = Shape(width=0.5, start=-4.0, stop=4.0), Shape(omega=0.9, start=-4.8, ramp=2.0)
LATE = KICK._replace(centre=8.0, start=4.0, stop=12.0)
DRIVEN = [Field.of((KICK, 0.02), (WAVE, 0.01)), Field.of((KICK, 0.02))]
CASES = {
    "two bands": ({}, [*DRIVEN, Field.of((KICK, -0.02), (WAVE, 0.01))]),
    "kicks": ({}, [Field.of((KICK, 0.02), (LATE, 0.01))]),
    "tangent": ({}, [Field((), ((WAVE, 1), (KICK, 1)))]),
    "many bands": ({"expansion": 6}, DRIVEN),
}


def traces(names):
    found = []
    for changes, fields in map(CASES.get, names):
        solver = evolver_of(CHAIN, nk=43, gamma=0.1, dt=0.1, precision="float64", **changes)
        found += [trace.values for trace in solver.evolve(fields, Times(-12, 40, 0.4))]
    return found


def in_a_process(change, names, cache):
    """Return the width of the lanes, the traces, and the warnings."""
    code = f"""{change}
import logging, pickle, sys
from tests.solvers.test_lanes import traces
logging.basicConfig(format="%(name)s %(levelname)s %(message)s")
found = traces({names})
from nrf.core.lanes import WIDTH
pickle.dump((WIDTH, found), sys.stdout.buffer)"""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(cache)}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return *pickle.loads(done.stdout), done.stderr.decode().splitlines()


def check_fallback(change, names, cache):
    width, plain, warnings = in_a_process(CHANGES[change], names, cache)
    assert width == 1
    assert len(warnings) == 1 and warnings[0].startswith("nrf WARNING")
    for found, expected in zip(plain, traces(names), strict=True):
        assert error(found, expected) < 1e-11


@pytest.mark.medium
@pytest.mark.parametrize(
    ("change", "names"),
    [
        ("compilation", []),
        pytest.param("compilation", ["two bands", "kicks", "tangent"], marks=pytest.mark.slow),
        pytest.param("import", list(CASES), marks=pytest.mark.slow),
    ],
)
def test_plain_kernels_take_over_with_one_warning(change, names, tmp_path):
    check_fallback(change, names, tmp_path)


@pytest.mark.slow
def test_plain_and_vector_kernels_do_not_mix_in_one_cache(tmp_path):
    for _ in range(2):
        width, vector, warnings = in_a_process("", ["tangent"], tmp_path)
        assert width > 1 and not warnings
        assert error(vector, traces(["tangent"])) < 1e-11
        check_fallback("import", ["tangent"], tmp_path)
