"""Excitons and superconductors, against dense linear algebra and exact limits."""

from functools import cache

import numpy as np
import pytest

import nrf
from nrf.solvers import Field
from tests.crystals import sheet_with_dipoles, wannier, write_wannier
from tests.helpers import compute, error, evolver_of, make_spec
from tests.many_body import hop
from tests.mean_fields import HBN, KELDYSH, Crystal, hubbard, keldysh_pairs, pair, singlets, term
from tests.solvers.chain_references import KICK, STRONG, TIMES, WAVE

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


@pytest.mark.medium
@pytest.mark.parametrize(("name", "component"), list(cases()))
def test_it_matches_dense_linear_algebra(name, component):
    assert deviation(name, component, eta=0.3) < 1e-3


@pytest.mark.medium
@pytest.mark.parametrize(
    ("name", "component"),
    [
        ("excitons", "xyyx"),
        ("metal", "xxy"),
        ("long range", "xyy"),
        ("singlets", "xxxx"),
        ("warm singlets", "gxx"),
        ("antiferromagnet", "xxx"),
        ("spinless pairs", "xx"),
    ],
)
@pytest.mark.parametrize("frozen", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_relaxation_and_a_frozen_field_match_it_too(name, component, frozen):
    assert deviation(name, component, gamma=0.5, frozen=frozen) < 1e-3


@pytest.mark.medium
@pytest.mark.parametrize(
    ("name", "component"),
    [pytest.param("long range", "xyy", marks=pytest.mark.slow), ("warm singlets", "gxx")],
)
@pytest.mark.parametrize(
    "changes",
    [
        {"pulse__difference": "central"},
        {"response__protocol": "two-pulse", "response__tolerance": 2e-3},
        {"solver__rk_order": 4},
    ],
    ids=str,
)
def test_every_route_gives_the_same(name, component, changes):
    assert deviation(name, component, gamma=3.0, **changes) < 1e-3


@pytest.mark.parametrize("name", [name for name in SYSTEMS if "particles" in SYSTEMS[name][0]])
def test_the_ground_state_has_the_energy_of_the_reference(name):
    model, shape, pairing, *_ = SYSTEMS[name]
    solver = {"kind": "hartree-fock", "nk": list(shape), "pairing": pairing}
    found = nrf.ground_state({"model": model, "solver": solver})
    sites = np.prod(shape) * len(model["orbitals"])
    assert found.energy == pytest.approx(crystal(name).energy() / sites, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["warm singlets", "excitons"])
def test_a_strong_field_follows_the_equation_of_motion(name):
    model, shape, pairing, *_ = SYSTEMS[name]
    keys = {"kind": "hartree-fock", "nk": list(shape), "pairing": pairing, "rk_order": 8}
    times = TIMES._replace(last=-4)
    (found,) = evolver_of(model, gamma=0.3, dt=0.1, **keys).evolve([STRONG], times)
    right = crystal(name).trace(lambda t: STRONG.at(np.array([t]), 1)[0, 0], times.values, 0.3)
    assert error(found.values[:, 0], right[:, 0]) < 1e-5
    assert not pairing or error(found.values[:, -1], right[:, 1]) < 1e-5 < np.ptp(right[:, 1])


@pytest.mark.parametrize("kind", ["centres", "dipoles", "scissor", "metal"])
def test_with_no_interaction_it_is_bloch(kind):
    model = sheet_with_dipoles("s_tb.dat", 1) if kind == "dipoles" else POLAR
    model = {"scissor": POLAR | {"scissor": 0.6}, "metal": WARM}.get(kind, model)
    turned = WAVE._replace(component=1, sine=False)
    fields = [Field((), ((turned, 1), (KICK, 1)))]
    if kind != "scissor":
        fields += [Field.of((KICK, 0.5), (turned, 0.3)), Field(((turned, 0.3),), ((KICK, 1),))]
    keys, times = {"nk": [3, 2], "gamma": 0.2}, TIMES._replace(last=0)
    own = evolver_of(model, kind="hartree-fock", rk_order=8, dt=0.1, **keys).evolve(fields, times)
    keys |= {} if kind == "scissor" else {"expansion": "none"}
    free = evolver_of(model, dt=0.03, **keys).evolve(fields, times)
    assert max(error(a.values, b.values) for a, b in zip(own, free, strict=True)) < 3e-5


@pytest.mark.medium
def test_mixing_two_orbitals_that_interact_alike_changes_nothing():
    """That moves a part of their centres into the position matrix."""
    pairs = [pair(m, n, [0, 0], 0.5) for m, n in ((1, 1), (1, 2), (2, 2))]
    pairs += [pair(0, n, cell, v) for n in (1, 2) for cell, v in (([0, 0], 0.6), ([-1, 1], 0.3))]
    mixing = np.array([[1, 0, 0], [0, 0.8, 0.6j], [0, 0.6j, 0.8]])
    found = []
    for seed, turn in (("plain", None), ("mixed", mixing)):
        write_wannier(".", POLAR, turn, seed=seed)
        model = wannier(f"{seed}_tb.dat", dimension=2, interactions=pairs)
        keys = {"response__components": ["yxy"], "response__eta": 0.5, "solver__nk": 4}
        found.append(compute(make_spec(model, 0.9, [-1.3, 1.5], **keys), seed).chi)
    keys |= {"solver__self_consistent": False}
    frozen = compute(make_spec(model, 0.9, [-1.3, 1.5], **keys), "frozen").chi
    assert error(*found) < 1e-4 and error(frozen, found[0]) > 0.05


def at_zero(model, eta, **solver):
    """Return χ̄ at the frequency 0 and at one in the bands."""
    keys = {"solver": {"kind": "hartree-fock"} | solver, "response__eta": eta}
    return nrf.assemble(
        nrf.run(make_spec(model, [0.0, 3.0], **keys), out="r", overwrite=True, converge=False)
    ).chi[0]


@pytest.mark.medium
@pytest.mark.parametrize("self_consistent", [True, False])
@pytest.mark.parametrize(
    ("model", "nk"),
    [(HBN | {"coulomb": KELDYSH | {"cutoff": 6.0}}, 18), (SYSTEMS["antiferromagnet"][0], 24)],
    ids=["excitons", "antiferromagnet"],
)
def test_a_constant_vector_potential_does_nothing_to_an_insulator(model, nk, self_consistent):
    static, moving = at_zero(model, None, nk=nk, gamma=1.0, self_consistent=self_consistent)
    assert abs(static) < 2e-4 * abs(moving)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("temperature", "gamma", "eta"), [(0.0, 0.0, 0.4), (0.0, 0.7, None), (0.35, 0.7, None)]
)
def test_a_constant_vector_potential_meets_the_stiffness_of_a_superconductor(
    temperature, gamma, eta
):
    """That is the curvature of the free energy under a twist, here that of the BCS state."""
    model, k = hubbard(-3.5, 0.7, temperature=temperature), 2 * np.pi * np.arange(40) / 40
    solver = {"kind": "hartree-fock", "nk": 40, "pairing": True}
    state = nrf.ground_state({"model": model, "solver": solver}).details

    def grand_potential(a):
        level = -2 * np.cos(k) * np.cos(a) - 3.5 * 0.7 / 2 - state["fermi_level"]
        energies = np.hypot(level, state["pairing_gap"]) + 2 * np.sin(k) * np.sin(a)
        heat = 2 * temperature * np.log1p(np.exp(-energies / (temperature or 1e-9)))
        return np.mean(level - np.hypot(level, state["pairing_gap"]) - heat)

    stiffness = 2 * (grand_potential(1e-3) - grand_potential(0)) / 1e-6
    assert at_zero(model, eta, gamma=gamma, **solver)[0] == pytest.approx(-stiffness, rel=1e-3)


def test_a_field_on_the_spins_of_a_ferromagnet_obeys_larmors_theorem():
    couplings = {a: [term(1.0, f"S{a}", [0])] for a in "xy"}
    model = hubbard(9.0, 0.5, temperature=0.2, couplings=couplings)
    model["terms"] += [term(-0.4, "Sz", [0])]
    solver, omega = {"kind": "hartree-fock", "nk": 8}, np.array([0.1, 0.4, 1.0])
    moment = nrf.ground_state({"model": model, "solver": solver}).sites["sz"][0]
    found = compute(make_spec(model, omega, solver=solver, response__eta=0.3), "r").chi[0]
    assert moment > 0.2 and error(found, moment * 0.4 / (0.4**2 - (omega + 0.3j) ** 2)) < 1e-3


def pole(omega, values):
    """Return where (a + bz + cz²)/(z − pole) fits some values best."""
    terms = np.column_stack([np.vander(omega, 3), values])
    return np.linalg.lstsq(terms, values * omega, rcond=None)[0][-1]


@pytest.mark.medium
@pytest.mark.parametrize(
    "interaction",
    [{"coulomb": KELDYSH}, {"interactions": keldysh_pairs(HBN, **KELDYSH)}],
    ids=["coulomb", "listed"],
)
def test_the_bright_exciton_of_hbn(interaction):
    """Xatu has 5.33569 eV with no antiresonant terms, which take off 0.2 meV."""
    omega, keys = np.linspace(5.2, 5.45, 11), {"solver__nk": 20, "response__eta": 0.15}
    chi = compute(make_spec(HBN | interaction, omega, **keys), "r").chi[0]
    assert pole(omega + 0.15j, chi) == pytest.approx(5.3355, abs=1e-3)


@pytest.mark.slow
def test_the_second_harmonic_of_hbn_peaks_at_half_of_that():
    omega, keys = np.linspace(2.6, 2.74, 8), {"solver__nk": 20, "response__eta": 0.1}
    result = compute(make_spec(HBN | {"coulomb": KELDYSH}, omega, "omega1", **keys), "r")
    assert pole(omega + 0.1j, result.chi[0]) == pytest.approx(
        5.3355 / 2, abs=3e-3
    )  # a fit, 0.1 eV away
    assert abs(result.convert("susceptibility", "si").chi[0]).argmax() in (3, 4)


@pytest.mark.medium
def test_the_gap_is_not_converted_like_a_current():
    solver = {"kind": "hartree-fock", "nk": 4, "pairing": True}
    keys = {"solver": solver, "response__eta": 1.0, "response__components": ["gxx"]}
    with pytest.raises(nrf.SpecError, match='the observable of "gxx" is none'):
        compute(make_spec(hubbard(-3.5, 0.7), 1.0, 1.0, **keys), "r").convert("conductivity")


@pytest.mark.slow
def test_the_study_finds_a_coarse_mesh_and_its_size():
    keys = {"solver__kind": "hartree-fock", "solver__pairing": True, "response__eta": 0.6}
    keys |= {"response__components": "gxx"}
    coarse, settled = (
        compute(
            make_spec(hubbard(-3.5, 0.7), 1.0, [0.5, 1.0], solver__nk=nk, **keys), f"r{nk}", None
        )
        for nk in (10, None)
    )
    assert not settled.warnings and "solver.nk" in coarse.warnings[0]
    assert 0.5 < coarse.estimated_error / error(coarse.chi, settled.chi) < 2
