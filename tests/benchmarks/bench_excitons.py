"""Second harmonics with excitons by `nrf formula`, as whole processes on one given mesh.

Those of hBN run on every core. Those of the crystal have one worker, so that their memory is all
in one process.
"""

import contextlib
import resource
import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory

import tomli_w

from nrf.spec.parse import overridden
from tests.benchmarks.crystal import crystal
from tests.benchmarks.measure import baseline_seconds, nrf_process
from tests.helpers import ROOT, make_spec

HBN = tomllib.loads((ROOT / "configs" / "hbn_excitons.toml").read_text())


def report(name, spec, unit, *options):
    Path("spec.toml").write_text(tomli_w.dumps(spec))
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    cost = nrf_process("formula", "spec.toml", "--no-converge", "--overwrite", *options)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    print(
        f"  {name}: {cost.seconds:.1f} s, {cost.seconds / unit:.2f} B; "
        f"CPU time {cpu:.1f} s; {cost.megabytes:.0f} MB",
        flush=True,
    )


def crystal_spec(nk):
    model = crystal() | {"scissor": 1.0, "coulomb": {"epsilon": 10.9, "onsite": 1.5}}
    keys = {"solver__nk": nk, "response__components": ["xyz"], "response__eta": 0.1}
    return make_spec(model, [0.6, 1.0, 1.5], "omega1", **keys)


def main():
    with TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        unit = baseline_seconds()
        print(f"  B = {unit:.0f} s")
        report("hBN, 100 frequencies on 48 × 48 points", HBN, unit)
        whole_map = overridden(HBN, {"response.omega2": HBN["response"]["omega1"]})
        report("its map of 100 × 100 frequencies", whole_map, unit)
        for nk in ([6, 6, 5], [12, 12, 12], [24, 24, 30]):
            name = f"the crystal, 3 frequencies on {nk} points"
            report(name, crystal_spec(nk), unit, "--workers", 1)
