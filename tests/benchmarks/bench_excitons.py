"""The second harmonic of hBN with excitons, at 100 frequencies; and its cost against the mesh.

The run is timed as whole processes on every core, with any study. The meshes are compared by the
CPU time of one evolution, over a short span, in turns.
"""

import contextlib
import time
import tomllib
from statistics import median
from tempfile import TemporaryDirectory

from threadpoolctl import threadpool_limits

import nrf
from nrf.accuracy.guess import first_guess
from nrf.spec.parse import overridden, parse
from tests.benchmarks.measure import baseline_seconds, nrf_process
from tests.helpers import ROOT

SPEC = ROOT / "configs" / "hbn_excitons.toml"


def timer(nk, cutoff):
    changes = {"solver.nk": nk, "model.coulomb.cutoff": cutoff, "time.start": -4, "time.stop": 4}
    spec = first_guess(parse(overridden(tomllib.loads(SPEC.read_text()), changes)))
    plan, evolver = spec.plan(), spec.solver.build(spec.model, spec.dt)
    evolver.evolve([plan.typical_field()], plan.times._replace(first=-1, last=1))

    def seconds():
        began = time.process_time()
        evolver.evolve([plan.typical_field()], plan.times)
        return time.process_time() - began

    return seconds


def main():
    with threadpool_limits(1):
        for cutoff in (20.0, None):
            small, large = (timer(nk, cutoff) for nk in (48, [144, 160]))
            ratios = [large() / median(small() for _ in range(3)) for _ in range(3)]
            print(f"  cutoff {cutoff}: 10 times the points take {median(ratios):.1f} times as long")
    with TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        units = [baseline_seconds()]
        costs = [nrf_process(command, SPEC) for command in ("run", "assemble")]
        units.append(baseline_seconds())
        seconds, found = sum(each.seconds for each in costs), nrf.load()
        print(
            f"  48 × 48: {seconds:.0f} s, {seconds / median(units):.1f} B, "
            f"{max(each.megabytes for each in costs):.0f} MB; stated error {found.estimated_error}"
        )
