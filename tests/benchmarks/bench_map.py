"""The 501 × 501 second-order map at Γ = 0.01: nrf's routes, and what a user would write instead.

nrf is timed as whole processes, run and assembled, on every core, three times. The unit B is the
time of a plain C loop, measured before each. The libraries are timed on the four evolutions of one
cosine, at the loosest tolerance that gives its mixed trace's spectrum to 1e-3, and scaled to all
evolutions and cores. QuTiP gets the same tolerance, and one k point of one evolution.
"""

import subprocess
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import nrf
from nrf.core.formula import Broadening
from nrf.core.process import usable_cores
from nrf.pipeline.compare_perturbative import perturbative_chi
from tests.benchmarks import rivals
from tests.benchmarks.measure import EVOLUTIONS, baseline_seconds, compiled_c, nrf_process
from tests.helpers import ROOT, error

ROUTES = {
    "sweep, with its study": [],
    "sweep (tangent equations)": ["--no-converge"],
    "sweep, central differences": ["--set=pulse.difference=central", "--no-converge"],
    "two pulses, with their study": ["--set=response.protocol=two-pulse"],
    "two pulses": ["--set=response.protocol=two-pulse", "--no-converge"],
}


def cpu_seconds(function, *arguments):
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def rival_seconds(evolve, spec):
    """Return a library's time for the whole map, its tolerance, and its error."""
    omega2, t = np.linspace(-2.5, 2.5, 501), rivals.TIMES
    total = rivals.OMEGA + omega2
    formula = spec.solver.formula(spec.model)
    broadening = Broadening("exact", formula.damping)
    exact = sum(
        formula.chi([(0, 0, 0)], [np.array(omega), total - omega], broadening, float)[0]
        * np.exp(-((total - omega) ** 2) / 8)
        for omega in (rivals.OMEGA, -rivals.OMEGA)
    )
    for tolerance in 10.0 ** -np.arange(4, 13):
        signs = [(a, b) for a in (1, -1) for b in (1, -1)]
        runs = [cpu_seconds(evolve, rivals.K, a * 1e-3, b * 5e-5, tolerance) for a, b in signs]
        mixed = sum(a * b * trace for (a, b), (trace, _) in zip(signs, runs, strict=True)) / 2e-7
        spectrum = np.exp(1j * np.outer(total, t)) @ mixed / (np.sqrt(2 * np.pi) * 0.5)
        if (deviation := error(spectrum, exact)) < 1e-3:
            break
    each = np.mean([seconds for _, seconds in runs])
    return each * EVOLUTIONS / usable_cores(), tolerance, deviation


def kernel_share(spec):
    """Return the GFLOP/s of one core on tangent evolutions, and at its peak."""
    plan = replace(spec, axes=((0.5, 1.0, 1.5), spec.axes[1])).plan()
    solver = spec.solver.build(spec.model, spec.dt)
    fields = [field for family in plan.families() for field in family]
    solver.evolve(fields[:1], plan.times)
    seconds = cpu_seconds(solver.evolve, fields, plan.times)[1]
    # Complex multiply-adds, of 8 operations, for each step and k point: before and after the probe.
    before, after = 4 * (4 + 6), 4 * 4 + 4 * 4 * 3 + 4 * 6 + 2 * 5
    steps = spec.time.step / spec.solver.dt * np.array([-plan.times.first, plan.times.last])
    rate = 8 * len(fields) * spec.solver.nk * (steps @ [before, after]) / seconds / 1e9
    with compiled_c("peak.c") as program:
        return rate, float(subprocess.check_output([program]))


def time_route(name, folder, *arguments):
    rounds = []
    for _ in range(3):
        unit = baseline_seconds()
        run = nrf_process("run", *arguments, "--out", folder, "--overwrite")
        assemble = nrf_process("assemble", folder)
        seconds = run.seconds + assemble.seconds
        rounds.append((seconds / unit, seconds, max(run.megabytes, assemble.megabytes)))
    (best, *_), (ratio, seconds, memory), (worst, *_) = sorted(rounds)
    deviation = nrf.compare_perturbative(folder).max_error
    note = f"({best:.3f} to {worst:.3f}), error {deviation:.1e}, {memory:.0f} MB"
    print(f"  {name:28}{seconds:10.1f} s{ratio:10.3f} B   {note}", flush=True)


def main():
    baseline, config = baseline_seconds(), ROOT / "configs" / "chi2.toml"

    def report(name, seconds, note=""):
        print(f"  {name:28}{seconds:10.1f} s{seconds / baseline:10.3f} B   {note}", flush=True)

    report("the plain C loop, B", baseline)
    with TemporaryDirectory() as scratch:
        for number, (name, options) in enumerate(ROUTES.items()):
            small = ["--set=solver.gamma=0.5", "--set=response.omega1=1"]
            nrf_process("run", config, "--out", Path(scratch, f"compile{number}"), *options, *small)
            time_route(name, Path(scratch, str(number)), config, *options)
        spec = nrf.load(Path(scratch, "0"))._spec
    report(
        "perturbation theory",
        cpu_seconds(perturbative_chi, spec, "exact")[1],
        "in process",
    )
    for name, evolve in (
        ("JAX with diffrax", rivals.diffrax_route()),
        ("SciPy DOP853", rivals.with_scipy),
    ):
        seconds, tolerance, deviation = rival_seconds(evolve, spec)
        report(name, seconds, f"error {deviation:.1e} at tolerance {tolerance:g}")
    arguments = rivals.K[100:101], 1e-3, 5e-5, tolerance
    trace, seconds = cpu_seconds(rivals.with_qutip, *arguments)
    assert error(trace, rivals.with_scipy(*arguments)) < 1e-3
    report("QuTiP", seconds * rivals.NK * EVOLUTIONS / usable_cores())
    rate, peak = kernel_share(spec)
    print(f"  tangent kernel: {rate:.1f} GFLOP/s, {rate / peak:.0%} of one core's {peak:.1f}")
    print(f"  nrf --help: {min(nrf_process('--help').seconds for _ in range(5)):.2f} s")
