"""What many tests share: small specs, and ways to run them."""

import contextlib
import io
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import nrf
from nrf.cli import invoke
from nrf.spec.parse import overridden, parse

ROOT = Path(__file__).parent.parent

CHAIN = {"kind": "rice-mele", "hy": 0.5, "hz": 0.1}
OSCILLATOR = {"kind": "oscillator", "omega0": 1.3, "gamma": 0.15, "a": 0.4, "b": -0.25}


def span(start, stop, num):
    return {"start": start, "stop": stop, "num": num}


def make_spec(model, *axes, **changes):
    """Return spec tables. A change such as `solver__nk=24` sets solver.nk."""
    response = {"order": len(axes)} | {f"omega{i}": axis for i, axis in enumerate(axes, 1)}
    dotted = {key.replace("__", "."): value for key, value in changes.items()}
    return overridden({"model": model, "response": response}, dotted)


def evolver_of(model, **section):
    """Return the evolver of a model and a [solver] table that gives `dt`, ready to evolve."""
    spec = parse(make_spec(model, 1.0, solver=section))
    evolver = spec.solver.located(ROOT).build(spec.model.located(ROOT), section["dt"])
    evolver.prepare(Path.cwd())
    return evolver


def own_kinds(registry):
    return [cls for cls in registry.defined().values() if cls.__module__.startswith("nrf.")]


def compute(spec, folder, converge=False):
    """Run and assemble a spec in this process; by default at its first guess, with no study."""
    return nrf.assemble(nrf.run(spec, out=folder, workers=1, converge=converge))


def evolved(*arguments, **keys):
    """Call `nrf.response`, which by default would take the formula where there is one."""
    return nrf.response(*arguments, method="evolution", **keys)


def error(values, reference):
    """Return max|difference| / max|reference|."""
    return np.abs(np.asarray(values) - reference).max() / np.abs(reference).max()


def wait_for(condition):
    """Return once a condition holds. The limit on the tries only ends a test that hangs."""
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.02)
    raise AssertionError("it never happened")


def cli(*arguments):
    """Run a command in this process, and return its `code`, `out` and `err`."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = invoke([str(argument) for argument in arguments])
    return SimpleNamespace(code=code, out=out.getvalue(), err=err.getvalue())
