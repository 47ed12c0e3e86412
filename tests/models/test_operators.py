"""Creators and annihilators, phonons, t-J and further observables, on clusters and on chains."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import expm

import nrf
from nrf.errors import SpecError
from tests.helpers import compute, error, make_spec
from tests.many_body import Reference, chain, exchange, hop, term, zeeman
from tests.operator_models import (
    PAULI,
    holstein,
    kanamori,
    spin_hopping,
    spin_orbit_hubbard,
    t_j,
    with_pair_hopping,
)

OMEGA = [-1.3, 0.4, 0.9, 1.7]
ETA = 0.3


def spec_of(model, components, eta=ETA, **solver):
    names = components.split()
    axes = [[0.7], [-1.1], OMEGA][4 - len(names[0]) :]
    keys = {"response__components": names, "response__eta": eta}
    return make_spec(model, *axes, solver={"kind": "exact"} | solver, **keys)


def summed(*arguments, **keys):
    return nrf.formula(spec_of(*arguments, **keys), converge=False, workers=1).chi


def dense(model, components, cells, eta=ETA, **keys):
    particles = float(Fraction(model.get("particles", 0)))
    reference = Reference(model | {"particles": particles}, [cells], **keys)
    names = components.split()
    omegas = [0.7, -1.1, np.array(OMEGA)][4 - len(names[0]) :]
    return np.array([reference.chi(name, eta, *omegas) for name in names])


def assert_each_close(found, expected, tolerance):
    for own, right in zip(np.reshape(found, np.shape(expected)), expected, strict=True):
        assert np.abs(right).max() > 1e-6
        assert error(own, right) < tolerance


CLUSTERS = {
    "Holstein": (holstein(), 3, "xb"),
    "spin-orbit": (spin_orbit_hubbard(), 2, "xsj"),
    "t-J": (t_j(), 2, "x"),
    "Kanamori": (kanamori(), 1, "xd"),
    "pair hopping": (with_pair_hopping(), 2, "x"),
}


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("name", CLUSTERS)
def test_the_formula_of_a_cluster_is_that_of_dense_algebra(name, order):
    model, cells, letters = CLUSTERS[name]
    components = " ".join(letter + "x" * order for letter in letters)
    found = summed(model, components, cells=cells)
    assert_each_close(found, dense(model, components, cells), 1e-9)


@pytest.mark.medium
@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("name", CLUSTERS)
def test_the_evolution_of_a_cluster_is_that_of_dense_algebra(name, order):
    model, cells, letters = CLUSTERS[name]
    components = " ".join(letter + "x" * order for letter in letters)
    found = compute(spec_of(model, components, cells=cells), "run").chi
    assert error(found.reshape(-1, len(OMEGA)), dense(model, components, cells)) < 1e-3


@pytest.mark.medium
@pytest.mark.parametrize("difference", ["central", "tangent"])
def test_a_whole_sector_is_evolved_with_its_observables(difference):
    spec = spec_of(spin_orbit_hubbard(), "xxx sxx jxx", 0.5, cells=2, reduce=False)
    found = compute(spec | {"pulse": {"difference": difference}}, "run").chi
    assert_each_close(found, dense(spin_orbit_hubbard(), "xxx sxx jxx", 2, 0.5), 3e-3)


@pytest.mark.medium
def test_a_reduction_keeps_what_an_observable_sees():
    """Its unit is a thousand times smaller than the current's."""
    model = holstein() | {"observables": {"b": [term(1e-3, "B", [2], conjugate=True)]}}
    found = summed(model, "bxx xxx", cells=4, reduce=True, reduce_cutoff=1e-5)
    assert_each_close(found, summed(model, "bxx xxx", cells=4, reduce=False)[:, 0], 1e-3)


def test_twists_and_a_temperature_reach_every_term():
    model = with_pair_hopping() | {
        "temperature": 0.4,
        "observables": spin_orbit_hubbard()["observables"],
    }
    model["terms"] = model["terms"] + spin_orbit_hubbard()["terms"]
    twists = 2 * np.pi * np.arange(3) / 3
    expected = np.mean([dense(model, "xxx jxx", 2, twist=each) for each in twists], axis=0)
    assert_each_close(summed(model, "xxx jxx", cells=2, twists=3), expected, 1e-9)


def random_term(rng, species):
    """Return a product in any order, which keeps the number of particles."""
    modes = {"fermion": ["C"], "electron": ["Cu", "Cd"], "boson-2": ["B"], "phonon-1": ["B"]}
    factors = []
    for _ in range(rng.integers(1, 3)):
        first = rng.integers(len(species))
        alike = [
            o for o, name in enumerate(species) if (name[0] in "fe") == (species[first][0] in "fe")
        ]
        alike = [o for o in alike if ("phonon" in species[o]) == ("phonon" in species[first])]
        for orbital, suffix in ((first, "+"), (rng.choice(alike), "")):
            factors.append((rng.choice(modes[species[orbital]]) + suffix, int(orbital)))
    factors = [factors[j] for j in rng.permutation(len(factors))]
    names, orbitals = zip(*factors, strict=True)
    cells = rng.integers(-1, 2, len(factors))
    strength = rng.uniform(-0.5, 0.5, 2).tolist()
    return term(strength, " ".join(names), list(orbitals), *cells, conjugate=True)


@pytest.mark.parametrize("seed", range(12))
def test_any_product_acts_as_written(seed):
    rng = np.random.default_rng(seed)
    species = [["fermion", "electron"], ["electron", "phonon-1"], ["boson-2", "fermion"]][seed % 3]
    model = chain(
        species,
        rng.uniform(size=2),
        particles=1,
        onsite=rng.uniform(size=2).tolist(),
        hoppings=[hop(0, 0, 1, [0.4, 0.2])],
        terms=[random_term(rng, species) for _ in range(6)],
        observables={"o": [random_term(rng, species) for _ in range(4)]},
        temperature=0.5,
    )
    expected = dense(model, "xxx oxx", 3)
    assert error(summed(model, "xxx oxx", cells=3)[:, 0], expected) < 1e-9


def test_hoppings_are_terms_with_their_conjugates():
    model = holstein()
    terms = [term(-0.6, "C+ C", [0, 1], conjugate=True), term(0.3, "C C+", [0, 1], 1, 0)]
    terms.append(term(-0.3, "C+ C", [0, 1], 1, 0))
    as_terms = model | {"hoppings": [], "terms": model["terms"] + terms}
    assert error(summed(as_terms, "xxx", cells=3), summed(model, "xxx", cells=3)) < 1e-10


def test_t_j_at_half_filling_is_heisenberg():
    static, staggered = (
        [term(-0.2, "Sx", [0])],
        {"z": [term(1.0, "Sz", [0])], "x": [term(1.0, "Sx", [1])]},
    )
    holes = t_j(particles=2)
    holes |= {"terms": holes["terms"] + static, "couplings": staggered}
    bonds = exchange(0.5, [0, 1]) + exchange(0.3, [1, 0], 0, 1)
    spins = chain("spin-1/2", (0.0, 0.5), terms=bonds + static, couplings=staggered)
    assert error(summed(holes, "xzz zzx", cells=3), summed(spins, "xzz zzx", cells=3)) < 1e-9


def turned_hubbard(angle):
    """Return a chain whose second site has its spin turned about y."""
    turn = expm(-0.5j * angle * np.array(PAULI["y"]))
    terms = [term(0.9, "Nu Nd", [j, j]) for j in (0, 1)]
    terms += spin_hopping(-0.7 * turn, [0, 1]) + spin_hopping(-0.3 * turn.T, [1, 0], 0, 1)
    return chain("electron", (0.0, 0.5), particles=2, onsite=[-0.5, 0.5], terms=terms)


@pytest.mark.parametrize(
    "solver", [{"cells": 3}, {"kind": "hartree-fock", "nk": 12}], ids=["exact", "hartree-fock"]
)
def test_a_spin_flip_that_a_local_rotation_removes_changes_nothing(solver):
    plain, turned = (summed(turned_hubbard(angle), "xxx", **solver) for angle in (0.0, 1.1))
    assert error(turned, plain) < 1e-7


@pytest.mark.parametrize(
    ("solver", "tolerance"),
    [
        ({"cells": 3, "twists": 6}, 1e-6),
        ({"kind": "hartree-fock", "nk": 24}, 1e-8),
    ],
    ids=["exact", "hartree-fock"],
)
def test_an_insulator_with_pair_hopping_ignores_a_constant_vector_potential(solver, tolerance):
    spec = spec_of(with_pair_hopping(), "xx", 1e-5, **solver)
    spec["response"]["omega1"] = [0.0, 1e3]
    static, far = nrf.formula(spec, converge=False, workers=1).chi[0]
    assert abs(static) < tolerance * abs(far)


def test_an_observable_leaves_the_field_as_it_is():
    model = spin_orbit_hubbard()
    plain = {key: value for key, value in model.items() if key != "observables"}
    one, other = (nrf.plan(spec_of(each, "xxx", cells=2)).spec for each in (model, plain))
    assert one["pulse"] == other["pulse"] and one["solver"] == other["solver"]
    with pytest.raises(SpecError, match=r"one observable \(x, j, s\), then 2 field\(s\) \(x\)"):
        nrf.plan(spec_of(model, "xsx", cells=2))


def test_an_observable_that_changes_the_spin_has_no_response_but_can_choose_the_state():
    seen = {"m": [term(1.0, "Sx", [0])]}
    driven = {"p": [term(1.0, "Sz Sz", [0, 0], 0, 1)]}
    model = chain(
        "spin-1/2", terms=exchange(-1.0, [0, 0], 0, 1), couplings=driven, observables=seen
    )
    assert not summed(model, "mpp", cells=4).any()
    assert np.abs(summed(model, "mpp", cells=4, state="+m")).max() > 1e-3
    state = nrf.ground_state({"model": model, "solver": {"cells": 4, "state": "-m"}})
    assert state.sites["sx"] == pytest.approx([-0.5, -0.5])


@pytest.mark.parametrize("method", ["formula", pytest.param("run", marks=pytest.mark.medium)])
def test_the_cutoff_of_the_phonons_has_its_share_of_the_error(method):
    def result(phonons):
        spec = spec_of(holstein(phonons, coupling=0.5), "xxx", cells=2)
        return nrf.formula(spec) if method == "formula" else compute(spec, f"run{phonons}", None)

    exact = summed(holstein(12, coupling=0.5), "xxx", cells=2)
    few, many = result(3), result(8)
    assert 0.7 < few.estimated_error / error(few.chi, exact) < 3
    assert "too few phonons" in few.warnings[-1] and "Try model.species" in few.warnings[-1]
    assert error(many.chi, exact) < many.estimated_error < 1e-3 and not many.warnings


def test_a_phonon_is_a_displaced_oscillator():
    model = chain(
        "phonon-12",
        onsite=[1.3],
        terms=[term(0.2, "B", [0], conjugate=True)],
        couplings={"f": [term(1.0, "B+", [0], conjugate=True)]},
    )
    z = np.array(OMEGA) + 1j * ETA
    assert error(summed(model, "ff", cells=1), 2 * 1.3 / (1.3**2 - z**2)) < 1e-9
    state = nrf.ground_state({"model": model, "solver": {"cells": 1}})
    assert state.sites["n"][0] == pytest.approx((0.2 / 1.3) ** 2)


def test_a_further_observable_converts_only_to_its_response_to_the_electric_field():
    found = nrf.formula(spec_of(holstein(), "bx", cells=2), converge=False)
    z = np.array(OMEGA) + 1j * ETA
    assert error(found.convert("conductivity").chi, found.chi / (1j * z)) < 1e-12
    for keys in ({"quantity": "susceptibility"}, {"quantity": "conductivity", "units": "si"}):
        with pytest.raises(SpecError, match='the observable of "bx" is none'):
            found.convert(**keys)


ISING = chain(
    "spin-1/2",
    terms=exchange([0, 0, -0.8], [0, 0], 0, 1) + zeeman((0.9, 0, 0.1), 1),
    observables={"e": [term(1e-3, "Sz Sx", [0, 0], 0, 1)]},
)
SMALL_CHAINS = [
    pytest.param(ISING, "ezz exz", {"cells": 12}, id="a bond", marks=pytest.mark.medium),
    pytest.param(
        holstein(), "xxx bxx", {"cells": 5, "twists": 2}, id="Holstein", marks=pytest.mark.slow
    ),
    pytest.param(
        spin_orbit_hubbard(),
        "xxx sxx jxx",
        {"cells": 4, "twists": 2},
        id="spin-orbit",
        marks=pytest.mark.slow,
    ),
    pytest.param(
        with_pair_hopping(),
        "xxx",
        {"cells": 4, "twists": 3},
        id="pair hopping",
        marks=pytest.mark.slow,
    ),
    pytest.param(
        t_j(particles=1, t=(-1.0, -0.3)),
        "xxx",
        {"cells": 6, "twists": 2},
        id="t-J",
        marks=pytest.mark.slow,
    ),
]


@pytest.mark.parametrize(("model", "components", "ring"), SMALL_CHAINS)
def test_a_reduced_chain_is_a_large_ring_at_a_broad_line(model, components, ring):
    pytest.importorskip("tenpy")
    ring_error = 3e-2  # for its size. The spins of the t-J chain have no gap
    found = summed(model, components, 0.8, kind="itebd", reduce_basis=96, bond_dim=32)
    assert_each_close(found, summed(model, components, 0.8, **ring)[:, 0], ring_error)


@pytest.mark.slow
def test_the_gates_of_a_chain_give_its_observables():
    pytest.importorskip("tenpy")
    spec = spec_of(holstein(), "xx bx", 0.8, kind="itebd", bond_dim=24)
    ring = summed(holstein(), "xx bx", 0.8, cells=5, twists=2)
    assert_each_close(compute(spec, "run").chi, ring, 1e-2)


def with_term(species, operators, orbitals, **keys):
    model = chain(species, (0.0, 0.5), particles=1, hoppings=[hop(0, 0, 1, -1.0)])
    return model | {"terms": [term(0.3, operators, orbitals, **keys)]}


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (with_term("electron", "Cu+ Cd+", [0, 0], conjugate=True), r"particles by \+2"),
        (with_term("boson-2", "B", [0], conjugate=True), 'by -1.*"phonon-3"'),
        (with_term(["fermion", "boson-1"], "C+ B", [0, 1], conjugate=True), "odd number"),
        (
            with_term("fermion", "Cd C", [0, 1]),
            r'"fermion", which has no operator Cd. Use N, C, C\+,',
        ),
        (with_term("t-j", "B", [0]), r"no operator B. Use N, Nu, .*Cd\+"),
        (with_term("fermion", "Cdag C", [0, 1]), r'no operator "Cdag". Use .*C\+'),
        (with_term("fermion", "C+ C", [0, 1]), "not Hermitian. Give it conjugate = true"),
        (
            holstein() | {"observables": {"b": [term(1, "B", [2])]}},
            r"observables\.b\[0\].*Hermitian",
        ),
        (holstein() | {"observables": {"x": [term(1, "N", [2])]}}, "taken. .* have x, and"),
        (holstein() | {"observables": {"L": [term(1, "N", [2])]}}, "taken.*L and R"),
        (holstein() | {"observables": {"ab": [term(1, "N", [2])]}}, "needs one letter"),
        (holstein() | {"hoppings": [hop(2, 2, 1, 1.0)]}, "couple spins or phonons by model.terms"),
        (holstein(40), "up to 32 states"),
    ],
)
def test_a_term_that_cannot_be_is_refused_with_what_there_is(model, words):
    with pytest.raises(SpecError, match=words):
        nrf.plan(spec_of(model, "xx", cells=2))
