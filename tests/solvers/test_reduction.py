"""A cluster that is reduced to a few levels, against the whole cluster and sums over states."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

import nrf
from nrf.errors import RunError, SpecError
from nrf.solvers.exact import reduction
from tests.helpers import compute, error, make_spec
from tests.many_body import Reference, extended_hubbard, j1_j2

OMEGA = np.linspace(-3, 3, 13)
SYSTEMS = {
    "spins": (j1_j2(0.3, (0.2, 0, 0.3), (1, 0.6, 0.2)) | {"lattice": [[2.0]]}, 9),
    "electrons": (extended_hubbard(1.5, 0.4), 3),
}


@pytest.fixture(autouse=True)
def _small_sectors_are_reduced_too(monkeypatch):
    for module in ("cluster", "reduction", "starts"):
        monkeypatch.setattr(f"nrf.solvers.exact.{module}.DENSE", 20)


@cache
def reference(name):
    return Reference(SYSTEMS[name][0], [SYSTEMS[name][1]])


def spec_of(name, component, *axes, eta=0.3, **changes):
    (model, cells), axes = SYSTEMS[name], [list(axis) for axis in axes]
    changes = {"solver__cells": cells, "response__components": [component], **changes}
    return make_spec(model, *axes, response__eta=eta, **changes)


def exact(name, component, *axes, eta=0.3):
    return reference(name).chi(component, eta, *np.meshgrid(*axes, indexing="ij"))


def levels(folder):
    return sorted(len(np.load(path)["energies0"]) for path in Path(folder).glob("solver/reduced*"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "component"),
    [("electrons", "x" * n) for n in (2, 3, 4)] + [("spins", c) for c in ("yx", "xzx", "zzzz")],
)
def test_it_is_the_default_and_meets_the_tolerance_with_fewer_levels(name, component):
    axes = [[1.3], [-0.4], OMEGA][4 - len(component) :]
    found = compute(spec_of(name, component, *axes), "run")
    assert error(found.chi[0], exact(name, component, *axes)) < 1e-3 and not found.warnings
    assert levels("run")[0] < len(reference(name).kept) / SYSTEMS[name][1]


@pytest.mark.medium
def test_higher_orders_are_reduced_when_asked():
    axes = [0.5], [0.5], [-0.9], OMEGA
    assert "solver.reduce" not in nrf.plan(spec_of("electrons", "xxxxx", *axes)).defaults
    found = compute(spec_of("electrons", "xxxxx", *axes, solver__reduce=True), "run")
    assert error(found.chi[0], exact("electrons", "xxxxx", *axes)) < 1e-3


@pytest.mark.medium
def test_its_size_follows_the_tolerance():
    errors, wanted = [], exact("electrons", "xxx", [1.3], OMEGA)
    for tolerance in (3e-2, 1e-5):
        spec = spec_of("electrons", "xxx", [1.3], OMEGA, response__tolerance=tolerance)
        errors.append(error(compute(spec, f"run{tolerance}").chi[0], wanted) / tolerance)
    assert max(errors) < 1 and levels("run0.03")[0] < 0.7 * levels("run1e-05")[0]


@pytest.mark.medium
def test_check_varies_it_and_tells_the_size_of_its_error(monkeypatch):
    monkeypatch.setattr(nrf.solvers.Exact, "_sizes", lambda self, cluster: iter(()))
    found = compute(spec_of("electrons", "xxx", [1.3], OMEGA, solver__reduce_cutoff=0.1), "run")
    true, report = (
        error(found.chi[0], exact("electrons", "xxx", [1.3], OMEGA)),
        nrf.check("run", workers=1),
    )
    assert report.limited_by == "solver.reduce_cutoff" and not report.passed
    assert true / 1.5 < report.estimated_error < 1.5 * true
    assert report.advice["solver.reduce_cutoff"] < 0.01


@pytest.mark.medium
def test_it_is_made_once_and_kept(monkeypatch):
    compute(spec_of("spins", "zzz", [1.3], OMEGA), "run")
    monkeypatch.setattr(reduction, "reduced", None)
    more = compute(spec_of("spins", "zzz", [1.3, 0.4], OMEGA), "run")
    assert error(more.chi[0], exact("spins", "zzz", [1.3, 0.4], OMEGA)) < 1e-3


@pytest.mark.medium
def test_another_component_is_never_read_from_levels_that_were_not_made_for_it():
    compute(spec_of("spins", "zz", OMEGA), "run")
    with pytest.raises(SpecError, match="components need xz"):
        nrf.plan(spec_of("spins", "xz", OMEGA, solver__reduce_letters="z"))
    found = compute(spec_of("spins", "xz", OMEGA), "run")
    assert error(found.chi[0], exact("spins", "xz", OMEGA)) < 1e-3


@pytest.mark.medium
def test_amplitudes_or_a_pump_leave_the_cluster_whole():
    given = {"pulse__f0": [-0.05, 0.05], "pulse__epsilon": 0.01}
    spec = spec_of("electrons", "xxx", [1.3], OMEGA, **given)
    assert "solver.reduce" not in nrf.plan(spec).defaults
    spec["solver"]["reduce"] = True
    assert error(compute(spec, "run").chi[0], exact("electrons", "xxx", [1.3], OMEGA)) < 2e-3
    pump = {"amplitude": 0.1, "frequency": 1.0, "width": 2.0, "delays": [0.0]}
    spec = spec_of("electrons", "xx", OMEGA, pump=pump)
    assert "solver.reduce" not in nrf.plan(spec).defaults
    with pytest.raises(SpecError, match="a pump takes the system far"):
        nrf.plan(spec, overrides={"solver.reduce": True})


@pytest.mark.medium
def test_gaussians_give_the_same_as_for_the_whole_cluster():
    gaussians = {"pulse__envelope": "gaussian", "pulse__tau_g": 4, "pulse__tau_f": 0.2}
    gaussians |= {"window__kind": "gaussian", "window__tau_w": 3, "solver__cells": 3}
    spec = make_spec(extended_hubbard(0.2, 0), 1.25, list(OMEGA), **gaussians)
    few = compute(spec, "few")
    spec["solver"]["reduce"] = False
    assert error(few.chi, compute(spec, "whole").chi) < 1e-3 and levels("few")


@pytest.mark.medium
def test_two_pulses_give_the_same_map():
    spec = spec_of("electrons", "xxx", OMEGA, OMEGA, eta=0.6, response__protocol="two-pulse")
    found = compute(spec, "run")
    assert error(found.chi[0], exact("electrons", "xxx", OMEGA, OMEGA, eta=0.6)) < 1e-3
    assert levels("run")


@pytest.mark.slow
def test_the_levels_last_through_a_long_wait():
    keys = {"response__protocol": "three-pulse", "response__order": 3, "response__waiting": [12.0]}
    spec = spec_of("spins", "zzzz", [1.0, 2.0], OMEGA, eta=1.5, **keys)
    few, whole = (
        nrf.spectra(
            nrf.run(spec, out=name, overrides=changes, workers=1, converge=False), format=None
        ).spectrum
        for name, changes in (("few", {}), ("whole", {"solver.reduce": False}))
    )
    assert error(few, whole) < 1e-3 and levels("few") and not levels("whole")


def test_too_many_levels_end_in_advice(monkeypatch):
    monkeypatch.setattr(reduction, "MOST_LEVELS", 10)
    with pytest.raises(RunError, match=r"set solver\.reduce = false"):
        compute(spec_of("spins", "zzz", [1.3], OMEGA), "run")
