"""The many-band path against batched NumPy `matmul`, and the times that `nrf plan` predicts.

Both sides follow one driven equation, with H and ρ⁰ expanded to second order in A, and take four
slopes in a step. NumPy gets its tables for free, needs one product for each commutator, and has its
best batch size; nrf pays for its tables and for the current. All times are CPU times on one core.
"""

import logging
import os
import tempfile
from time import process_time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import nrf
from nrf.core.fields import Field, Shape, Times
from tests.crystals import built, honeycomb, metal, random_model
from tests.helpers import evolver_of, make_spec, span

GAMMA, DT = 0.1, 0.05
WAVE = Shape(omega=1.0, start=0.0, ramp=1.0)


def timer(work, count):
    """Return a function that does the work, and gives its seconds per k point and step."""

    def timed():
        began = process_time()
        work()
        return (process_time() - began) / count

    timed()  # compiles, and fills the caches
    return timed


def numpy_step(model, points, steps):
    lattice = built(model)
    k = lattice.mesh(32)[:points]
    h0, h1, h2 = (lattice.hamiltonian(k, [0] * n) for n in range(3))
    p0, p1, p2 = (GAMMA * table for table in (h0, h1, h2))  # their values do not affect the time

    def drive(t):
        a = 1e-3 * np.cos(t)
        return h0 + a * h1 + a * a * h2, p0 + a * p1 + a * a * p2

    def slope(h, pull, rho):
        product = h @ rho
        return -1j * (product - product.conj().swapaxes(1, 2)) + pull - GAMMA * rho

    def evolve():
        rho, end = h0, drive(0.0)
        for j in range(steps):
            start, middle, end = end, drive((j + 0.5) * DT), drive((j + 1) * DT)
            k1 = slope(*start, rho)
            k2 = slope(*middle, rho + DT / 2 * k1)
            k3 = slope(*middle, rho + DT / 2 * k2)
            rho = rho + DT / 6 * (k1 + 2 * (k2 + k3) + slope(*end, rho + DT * k3))

    return timer(evolve, points * steps)


def nrf_step(model, nk, samples):
    section = {"nk": nk, "gamma": GAMMA, "dt": DT, "expansion": 2, "precision": "float64"}
    solver = evolver_of(model, **section)
    fields = [Field.of((WAVE, 1e-3))]
    return timer(lambda: solver.evolve(fields, Times(0, samples, 4 * DT)), nk**2 * 4 * samples)


def predictions():
    last, six = span(0, 4, 41), random_model(1, 2, 6, 3)
    eta, gamma = {"response__eta": 0.1}, {"solver__gamma": 0.1}
    runs = {
        "2 bands, order 1": make_spec(honeycomb(), last, solver__nk=300, **eta),
        "2 bands, order 2": make_spec(honeycomb(), 1.0, last, solver__nk=100, **eta),
        "6 bands, order 1": make_spec(six, last, solver__nk=160, **eta),
        "6 bands, order 2": make_spec(six, 1.0, last, solver__nk=50, **gamma),
        "6 bands, metal": make_spec(metal(six, 1.2, 0.05), last, solver__nk=90, **gamma),
        "16 bands, order 2": make_spec(random_model(1, 3, 16, 8), 1.0, last, solver__nk=12, **eta),
        "6 bands, no expansion": make_spec(
            six, last, solver__nk=10, solver__expansion="none", **eta
        ),
    }
    for name, spec in runs.items():
        plan = nrf.plan(spec)
        with tempfile.TemporaryDirectory() as scratch:
            nrf.run(
                spec, out=scratch, workers=1, overrides={"solver.nk": 1}, converge=False
            )  # compiles
            began = process_time()
            nrf.run(spec, out=scratch, workers=1, overwrite=True, converge=False)
            taken = process_time() - began
        # The plan shares the work among all cores, and adds a second for starting up.
        yield name, (plan.seconds - (plan.study_seconds or 0) - 1) * plan.workers, taken


def main():
    logging.getLogger("nrf").setLevel(logging.ERROR)
    print("  bands  NumPy (µs)  nrf (µs)  ratio  target")
    for bands, nk, steps, target in ((3, 16, 2**15, ""), (6, 12, 2**15, 5), (16, 4, 2**12, 1)):
        model = random_model(0, 2, bands, bands // 2)
        timers = [numpy_step(model, points, steps // points) for points in (32, 128, 512)]
        timers.append(nrf_step(model, nk, 500))
        # They take turns, so that whatever else the machine does falls on all alike.
        *batches, ours = np.median([[each() for each in timers] for _ in range(9)], axis=0)
        theirs = min(batches)
        times = f"{theirs * 1e6:10.2f}  {ours * 1e6:8.3f}"
        print(f"  {bands:5}  {times}  {theirs / ours:5.1f}  {target:>6}")
    print("  run                    planned (s)  taken (s)  ratio (target 0.5 to 2)")
    for name, planned, taken in predictions():
        print(f"  {name:22} {planned:11.2f}  {taken:9.2f}  {taken / planned:5.2f}", flush=True)
