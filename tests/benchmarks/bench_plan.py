"""`nrf plan` on large systems, as whole processes with compiled kernels."""

import contextlib
import resource
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tomli_w

from tests.benchmarks.measure import nrf_process
from tests.mean_fields import disordered

THIRD_HARMONIC = {"order": 3, "omega1": [0.4, 0.6, 0.8], "omega2": "omega1", "omega3": "omega1"}

PENDULUMS = """
import numpy as np

def rhs(y, f):
    angle, velocity = y
    springs = np.roll(angle, 1) + np.roll(angle, -1) - 2 * angle
    return np.array([velocity, 0.3 + f + springs - np.sin(angle) - 0.2 * velocity])
"""


def superconductor(size):
    return {
        "model": disordered(size, -3.0, 0.875),
        "solver": {"kind": "hartree-fock", "pairing": True},
        "response": THIRD_HARMONIC | {"eta": 0.1},
    }


def pendulums(count):
    Path("pendulums.py").write_text(PENDULUMS)
    start = 0.4 * np.random.default_rng(0).normal(size=(2, count))
    model = {"kind": "ode", "rhs": "pendulums.py:rhs", "state": start.tolist()}
    return {"model": model, "response": THIRD_HARMONIC}


def thermal_levels(count):
    random = np.random.default_rng(0)
    energies = np.sort(random.uniform(0, 3, count))
    dipoles = random.normal(size=(count, count))
    to, source = np.nonzero(1 - np.eye(count))
    jumps = np.zeros((len(to), count, count))
    climb = np.maximum(energies[to] - energies[source], 0)
    jumps[np.arange(len(to)), to, source] = 0.1 * np.exp(-climb / 2)
    np.save("jumps.npy", jumps)
    model = {
        "kind": "levels",
        "hamiltonian": energies.tolist(),
        "couplings": {"x": (dipoles + dipoles.T).tolist()},
        "jumps": "jumps.npy",
    }
    return {"model": model, "response": THIRD_HARMONIC}


def plan_seconds(spec):
    """Return the CPU time of `nrf plan`."""
    Path("spec.toml").write_text(tomli_w.dumps(spec))
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    nrf_process("plan", "spec.toml")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main():
    with TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        plan_seconds(pendulums(3))  # which compiles the kernels
        cases = {
            "a disordered superconductor of 4 × 4 sites": superconductor(4),
            "the same with 7 × 7 sites": superconductor(7),
            "1,000 pendulums off rest, as an ode of 2,000 elements": pendulums(1000),
            "64 levels with all their 4,032 jumps": thermal_levels(64),
        }
        for name, spec in cases.items():
            print(f"  {name}: {plan_seconds(spec):.1f} s", flush=True)
