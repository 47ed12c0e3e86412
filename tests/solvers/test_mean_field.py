"""Excitons and superconductors, against dense linear algebra and exact limits."""

from functools import cache

import numpy as np
import pytest

import nrf
from tests.helpers import compute, error, make_spec
from tests.many_body import hop
from tests.mean_fields import HBN, Crystal, hubbard, keldysh_pairs, pair, singlets, term

POLAR = {
    "kind": "tight-binding",
    "lattice": [[1.0, 0.0], [0.3, 1.1]],
    "orbitals": [[0.0, 0.0], [0.4, 0.2], [0.1, 0.6]],
    "onsite": [-1.2, 0.7, 1.1],
    "hoppings": [
        hop(0, 1, [0, 0], [0.4, 0.1]),
        hop(1, 0, [1, 0], -0.3),
        hop(0, 2, [0, 0], 0.35),
        hop(2, 0, [0, 1], [0.2, -0.15]),
        hop(1, 2, [0, 0], 0.1),
        hop(1, 1, [1, -1], 0.08),
    ],
    "filled_bands": 1,
    "spin_factor": 2,
}
PAIRS = [pair(0, 0, [0, 0], 0.9), pair(0, 1, [0, 0], 0.6), pair(2, 0, [0, 1], 0.5)]
PAIRS += [pair(1, 2, [1, 0], 0.3), pair(0, 1, [-1, 0], 0.4), pair(0, 0, [2, 1], 0.1)]
WARM = {key: POLAR[key] for key in POLAR if key != "filled_bands"}
WARM |= {"fermi_level": 0.4, "temperature": 0.25}
DIMERS = {
    "kind": "many-body",
    "lattice": [[1.0]],
    "orbitals": [[0.0], [0.4]],
    "species": "electron",
    "onsite": [-0.3, 0.3],
    "hoppings": [hop(0, 1, [0], -1.0), hop(1, 0, [1], -0.6)],
}
ATTRACTED = [term(-2.6, "Nu Nd", [0, 0]), term(-2.0, "Nu Nd", [1, 1]), term(0.15, "N N", [0, 1])]
REPELLED = [term(3.5, "Nu Nd", [j, j]) for j in (0, 1)] + [term(0.3, "N N", [1, 0], [1])]
SPINLESS = hubbard(0, 0.4, species="fermion", terms=[term(-1.7, "N N", [0, 0], [1])])


def antiferromagnet(i, j):
    return (i == j) * (-1.0) ** (i + i // 2)


def odd_pairs(i, j):
    return 0.4 * (((j - i) % 5 == 1) * 1.0 - ((i - j) % 5 == 1))


# Each has its model, mesh, whether it pairs, a seed for the reference, and components by order.
SYSTEMS = {
    "excitons": (POLAR | {"interactions": PAIRS}, (3, 2), False, None, ["xy", "yxy", "xyyx"]),
    "metal": (WARM | {"interactions": PAIRS}, (2, 3), False, None, ["yy", "xxy", "yxxx"]),
    "long range": (
        HBN | {"interactions": keldysh_pairs(HBN, 25.0, 6.0)},
        (3, 3),
        False,
        None,
        ["yy", "xyy", "xxyy"],
    ),
    "singlets": (DIMERS | {"particles": 1.4, "terms": ATTRACTED}, (2,), True, singlets, None),
    "warm singlets": (hubbard(-3.5, 0.7, temperature=0.3), (5,), True, singlets, None),
    "spinless pairs": (SPINLESS | {"temperature": 0.05}, (5,), True, odd_pairs, None),
    "antiferromagnet": (
        DIMERS | {"particles": 2, "terms": [*REPELLED, term(0.2, "Sz", [0])]},
        (3,),
        False,
        antiferromagnet,
        None,
    ),
    "canted": (
        DIMERS | {"particles": 2, "terms": [*REPELLED, term(0.4, "Sx", [0]), term(0.3, "Sz", [1])]},
        (3,),
        False,
        None,
        None,
    ),
}
OMEGAS = [0.7], [-1.9], [-0.4, 1.3, 2.6]


@cache
def crystal(name):
    return Crystal(*SYSTEMS[name][:4])


def deviation(name, component, eta=None, gamma=0.0, frozen=False, **changes):
    model, shape, pairing, *_ = SYSTEMS[name]
    axes = OMEGAS[4 - len(component) :]
    solver = {"kind": "hartree-fock", "nk": list(shape), "pairing": pairing, "gamma": gamma}
    keys = {"response__components": [component], "solver__self_consistent": not frozen} | changes
    result = compute(make_spec(model, *axes, solver=solver, response__eta=eta, **keys), "r")
    points = ([each[0] for each in axes[:-1]] + [last] for last in axes[-1])
    right = [
        crystal(name).chi(component, np.add(p, 1j * (eta or 0)), gamma, frozen) for p in points
    ]
    assert np.abs(right).max() > 1e-5
    return error(result.chi.ravel(), np.array(right))


def cases():
    for name, (model, *_, components) in SYSTEMS.items():
        is_polar = len(model["orbitals"]) > 1
        for component in components or ["xx", *["xxx"] * is_polar, "xxxx"]:
            yield name, component
    yield from [("singlets", "gx"), ("singlets", "gxx"), ("warm singlets", "gxx")]


@pytest.mark.parametrize(("name", "component"), list(cases()))
def test_it_matches_dense_linear_algebra(name, component):
    assert deviation(name, component, eta=0.3) < 1e-3


@pytest.mark.parametrize(
    ("name", "component"),
    [
        ("excitons", "xyyx"),
        ("metal", "xxy"),
        ("long range", "xyy"),
        ("singlets", "xxxx"),
        ("warm singlets", "gxx"),
        ("antiferromagnet", "xxx"),
    ],
)
@pytest.mark.parametrize("frozen", [False, True])
def test_relaxation_and_a_frozen_field_match_it_too(name, component, frozen):
    assert deviation(name, component, gamma=0.5, frozen=frozen) < 1e-3


@pytest.mark.parametrize(("name", "component"), [("long range", "xyy"), ("singlets", "gxx")])
@pytest.mark.parametrize(
    "changes",
    [
        {"pulse__difference": "central"},
        {"response__protocol": "two-pulse"},
        {"solver__rk_order": 4},
    ],
    ids=str,
)
def test_every_route_gives_the_same(name, component, changes):
    assert deviation(name, component, gamma=1.5, **changes) < 1e-3


@pytest.mark.parametrize("name", [name for name in SYSTEMS if "particles" in SYSTEMS[name][0]])
def test_the_ground_state_has_the_energy_of_the_reference(name):
    model, shape, pairing, *_ = SYSTEMS[name]
    solver = {"kind": "hartree-fock", "nk": list(shape), "pairing": pairing}
    found = nrf.ground_state({"model": model, "solver": solver})
    sites = np.prod(shape) * len(model["orbitals"])
    assert found.energy == pytest.approx(crystal(name).energy() / sites, abs=1e-8)
