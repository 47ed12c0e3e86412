"""The mean field in the frequency domain, against dense algebra, the evolution and its limits."""

import numpy as np
import pytest

from tests.crystals import by_formula, sheet_with_dipoles
from tests.helpers import error
from tests.solvers.test_mean_field import (
    OMEGAS,
    POLAR,
    SYSTEMS,
    WARM,
    cases,
    crystal,
)

EXCITONS = SYSTEMS["excitons"][0]


def solver_of(name, **keys):
    _, shape, pairing, *_ = SYSTEMS[name]
    return {"kind": "hartree-fock", "nk": list(shape), "pairing": pairing} | keys


def formula(name, component, eta=None, **solver):
    keys = {"response__components": [component], "response__eta": eta}
    axes = OMEGAS[4 - len(component) :]
    return by_formula(SYSTEMS[name][0], *axes, solver=solver_of(name, **solver), **keys)


def dense(name, component, eta=0.0, gamma=0.0, frozen=False):
    *fixed, last = OMEGAS[4 - len(component) :]
    points = [np.array([*(each[0] for each in fixed), omega]) + 1j * eta for omega in last]
    right = np.array([crystal(name).chi(component, z, gamma, frozen) for z in points])
    assert np.abs(right).max() > 1e-5
    return right


@pytest.mark.medium
@pytest.mark.parametrize(("name", "component"), [*cases(), ("singlets", "gxxx")])
def test_it_matches_dense_linear_algebra(name, component):
    assert error(formula(name, component, 0.3).chi.ravel(), dense(name, component, 0.3)) < 1e-6


@pytest.mark.medium
@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize(
    ("name", "component"),
    [
        ("excitons", "xyyx"),
        ("metal", "xxy"),
        ("singlets", "xxxx"),
        ("warm singlets", "gxx"),
        ("canted", "xxx"),
        ("spinless pairs", "xx"),
    ],
)
def test_relaxation_and_a_frozen_field_match_it_too(name, component, frozen):
    found = formula(name, component, gamma=0.5, self_consistent=not frozen)
    assert error(found.chi.ravel(), dense(name, component, gamma=0.5, frozen=frozen)) < 1e-6


@pytest.mark.parametrize("gamma", [0.0, 0.2])
@pytest.mark.parametrize("kind", ["centres", "dipoles", "scissor", "metal", "warm insulator"])
def test_with_no_interaction_it_is_the_formula_of_the_bands(kind, gamma):
    model = {
        "centres": POLAR,
        "dipoles": sheet_with_dipoles("s_tb.dat", 1),
        "scissor": POLAR | {"scissor": 0.6},
        "metal": WARM,
        "warm insulator": WARM | {"fermi_level": -0.4},
    }[kind]
    keys = {"solver__nk": [4, 3], "solver__gamma": gamma, "response__eta": 0.1}
    keys |= {"response__components": ["xyx", "yxx"], "model__symmetry": False}
    own, free = (
        by_formula(model, [0.05, 1.1, 2.6], "-omega1", solver__kind=solver, **keys)
        for solver in ("hartree-fock", "bloch")
    )
    assert error(own.chi, free.chi) < 1e-8
    for quantity in ("conductivity", "shift", "injection"):
        assert error(own.convert(quantity).chi, free.convert(quantity).chi) < 1e-7
