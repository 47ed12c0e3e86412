"""The 501 × 501 second-order map at Γ = 0.01, run and assembled, against a plain C loop."""

from pathlib import Path
from tempfile import TemporaryDirectory

import nrf
from tests.benchmarks.measure import baseline_seconds, nrf_process
from tests.helpers import ROOT


def main():
    baseline, spec = baseline_seconds(), ROOT / "configs" / "chi2.toml"
    print(f"  plain C loop: {baseline:.1f} s")
    with TemporaryDirectory() as scratch:
        nrf_process("run", spec, "--out", Path(scratch, "compile"), "--set", "response.omega1=1")
        folder = Path(scratch, "sweep")
        costs = [nrf_process("run", spec, "--out", folder), nrf_process("assemble", folder)]
        seconds = sum(cost.seconds for cost in costs)
        print(
            f"  sweep: {seconds:.1f} s = {seconds / baseline:.3f} of the C loop, "
            f"{max(cost.megabytes for cost in costs):.0f} MB, "
            f"error {nrf.compare_perturbative(folder).max_error:.1e}"
        )
    print(f"  nrf --help: {min(nrf_process('--help').seconds for _ in range(5)):.2f} s")
