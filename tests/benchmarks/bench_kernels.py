"""Each tuned kernel against its equation of motion as it stands, on one core.

Both take the same fields, span and step. Krylov steps may be longer than those of Runge–Kutta 4,
which its stability limits; that is part of what they earn.
"""

import time
from contextlib import chdir
from tempfile import TemporaryDirectory

from threadpoolctl import threadpool_limits

from nrf.solvers import Field, Shape, Times
from tests.crystals import OBLIQUE
from tests.helpers import CHAIN, OSCILLATOR, error, evolver_of
from tests.solvers.chain_references import HUBBARD
from tests.solvers.kernels import plain

TIMES = Times(-50, 250, 0.4)
KICK, WAVE = Shape(width=0.5, start=-4.0, stop=4.0), Shape(omega=0.9, start=-20.0, ramp=8.0)
DRIVEN = [Field.of((KICK, a), (WAVE, 0.01)) for a in (0.01, -0.01)]
DELAYED = [
    Field.of((KICK, 0.01), (KICK._replace(centre=t, start=t - 4, stop=t + 4), 0.01))
    for t in [0.4 * sample for sample in range(20, 28)]
]
TANGENT = [Field((), ((WAVE, 1), (KICK, 1)))]

CASES = {
    "oscillator": (OSCILLATOR, {}, DRIVEN),
    "Krylov, 8 sites": (HUBBARD, {"kind": "exact", "sites": 8, "dt": 0.4}, DRIVEN),
    "two bands, 448 k": (CHAIN, {"nk": 448, "gamma": 0.1}, DRIVEN),
    "two kicks, 448 k": (CHAIN, {"nk": 448, "gamma": 0.1}, DELAYED),
    "three bands, 256 k": (OBLIQUE, {"nk": 16, "gamma": 0.0, "expansion": 6}, DRIVEN),
    "tangents, 448 k": (CHAIN, {"nk": 448, "gamma": 0.1}, TANGENT),
}


def timed(evolver, fields):
    began = time.process_time()
    traces = evolver.evolve(fields, TIMES)
    return [trace.values for trace in traces], time.process_time() - began


@threadpool_limits.wrap(1)  # as in a run
def main():
    for name, (model, keys, fields) in CASES.items():
        with TemporaryDirectory() as scratch, chdir(scratch):  # it stores any ground state there
            tuned = evolver_of(model, **{"dt": 0.1} | keys)
        tuned.evolve(fields, TIMES)  # compiles; a part of the work may need other kernels
        (found, quick), (expected, slow) = timed(tuned, fields), timed(plain(tuned), fields)
        times = f"{slow:8.3f} s plain{quick:9.4f} s tuned{slow / quick:8.0f} times"
        print(f"  {name:22}{times}, differing by {error(found, expected):.0e}", flush=True)
