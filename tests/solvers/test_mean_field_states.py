"""The state that a mean field starts from, what is refused of one, and the Coulomb potential."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import nrf
from nrf.models.tight_binding.interactions import Coulomb
from nrf.solvers import Field
from nrf.solvers.mean_field import iteration
from tests.crystals import built
from tests.helpers import compute, evolved, make_spec
from tests.many_body import hop
from tests.mean_fields import HBN, KELDYSH, hubbard, pair, term
from tests.solvers.chain_references import trace_of


def ground(model, **keys):
    return nrf.ground_state({"model": model, "solver": {"kind": "hartree-fock", **keys}})


def band(nk, dimension):
    return -2 * np.cos(2 * np.pi * np.indices([nk] * dimension) / nk).sum(axis=0)


@pytest.mark.parametrize(("u", "temperature", "dimension"), [(-3, 0.0, 2), (-2.2, 0.1, 1)])
def test_the_gap_solves_the_bcs_equations(u, temperature, dimension):
    found = ground(hubbard(u, 0.8, dimension, temperature=temperature), nk=10, pairing=True).details
    level = band(10, dimension) + u * 0.4 - found["fermi_level"]
    energy = np.hypot(level, found["pairing_gap"])
    cold = np.tanh(energy / (2 * temperature or 1e-9))
    assert -u * np.mean(cold / (2 * energy)) == pytest.approx(1, abs=1e-10)
    assert 1 - np.mean(cold * level / energy) == pytest.approx(0.8, abs=1e-10)


def test_an_attraction_between_neighbours_makes_d_waves():
    terms = [term(-1.2, each, [0, 0], c) for each in ("Nu Nd", "Nd Nu") for c in ([1, 0], [0, 1])]
    model = hubbard(0, 0.9, 2, terms=terms, temperature=0.12)
    found = ground(model, nk=8, pairing=True, uniform=True).details
    assert found["delta 0↑ 0↓ [1, 0]"] == pytest.approx(-found["delta 0↑ 0↓ [0, 1]"])
    cosines = np.cos(2 * np.pi * np.indices([8, 8]) / 8)
    form, level = cosines[0] - cosines[1], band(8, 2) - 4 * 1.2 * 0.45 - found["fermi_level"]
    energy = np.hypot(level, found["pairing_gap"] * form)
    assert 1.2 * np.mean(form**2 * np.tanh(energy / 0.24) / (2 * energy)) == pytest.approx(1)


def doubled(**keys):
    hoppings = [hop(0, 1, [0], -1.0), hop(1, 0, [1], -1.0)]
    return hubbard(0, 1, orbitals=[[0.0], [0.5]], hoppings=hoppings) | keys


def test_an_antiferromagnet_solves_its_gap_equation():
    terms = [term(3.0, "Nu Nd", [j, j]) for j in (0, 1)]
    found, energies = ground(doubled(particles=2, terms=terms), nk=15), band(30, 1)
    moment = brentq(lambda m: np.mean(1.5 / np.hypot(energies, 3 * m)) - 1, 1e-3, 0.5)
    assert found.sites["sz"] == pytest.approx([moment, -moment], abs=1e-9)


def test_spinless_fermions_order_their_charge():
    terms = [term(3.0, "N N", [0, 1]), term(3.0, "N N", [1, 0], [1])]
    even, odd = ground(doubled(species="fermion", terms=terms), nk=16).sites["n"]
    assert even > 0.8 and even + odd == pytest.approx(1)


def test_a_frustrated_magnet_turns_its_spins_by_120_degrees():
    hoppings = [hop(m, (m + 1) % 3, [0], -1.0) for m in range(3)] + [hop(0, 0, [1], -0.05)]
    terms = [term(12.0, "Nu Nd", [j, j]) for j in range(3)]
    model = hubbard(0, 3, orbitals=[[0.0], [0.1], [0.2]], hoppings=hoppings, terms=terms)
    sites = ground(model, nk=3, uniform=True).sites
    spins = np.array([sites[name] for name in ("sx", "sy", "sz")])
    assert spins.T @ spins / np.mean(np.sum(spins**2, 0)) == pytest.approx(
        1.5 * np.eye(3) - 0.5, abs=0.01
    )


@pytest.mark.medium
@settings(max_examples=6)
@given(st.integers(0, 10**6), st.booleans())
def test_any_state_that_is_found_stays_at_rest_with_its_particles(seed, pairing):
    u, v, w, level, filling = np.random.default_rng(seed).uniform(-1, 1, 5).tolist()
    terms = [term(4 * u, "Nu Nd", [0, 0]), term(v, "N N", [0, 1]), term(w, "Sz Sz", [1, 0], [1])]
    model = doubled(terms=terms, onsite=[level, 0], particles=2 + filling, temperature=0.2)
    keys = {"nk": 3, "pairing": pairing}
    assert sum(ground(model, **keys).sites["n"]) == pytest.approx(2 + filling)
    assert np.ptp(trace_of(model, Field(()), kind="hartree-fock", dt=0.1, **keys), 0).max() < 1e-10


def warnings_of(model, **solver):
    spec = make_spec(model, 1.0, solver={"kind": "hartree-fock"} | solver, response__eta=2.0)
    return " ".join(compute(spec, f"r{len(str(model))}").warnings)


def response(model, **solver):
    solver = {"kind": "hartree-fock"} | solver
    return evolved(model, 1.0, solver=solver, eta=2.0, converge=False, workers=1)


def test_an_order_that_does_not_fit_the_cell_is_refused_with_its_stoner_factor():
    factor = 2.0 * np.mean(np.tanh((band(8, 2) + 1e-9) / 0.3) / (2 * (band(8, 2) + 1e-9)))
    model = hubbard(2.0, 1, 2, temperature=0.15)
    words = rf"\[0.5, 0.5\].* is {factor:.6g}.*larger cell.*solver.uniform = true"
    for command in (response, ground):
        with pytest.raises(nrf.SpecError, match=words):
            command(model, nk=8)
    assert ground(model, nk=8, uniform=True).sites["sz"] == [0, 0]
    assert response(hubbard(2.0 * 0.98 / factor, 1, 2, temperature=0.15), nk=8)


def test_a_state_that_would_pair_is_refused_until_the_spec_says_whether_it_may():
    model, keys = hubbard(-2.0, 0.7, temperature=0.1), {"nk": 16, "uniform": True}
    level = band(16, 1) - 0.7 - ground(model, pairing=False, **keys).details["fermi_level"]
    factor = 2.0 * np.mean(np.tanh(level / 0.2) / (2 * level))  # Thouless's criterion
    with pytest.raises(nrf.SpecError, match=f"solver.pairing is missing.* of {factor:.6g}"):
        ground(model, **keys)
    assert ground(model | {"temperature": 0.6}, **keys).sites["n"] == pytest.approx([0.7, 0.7])


def indirect_gap(cells, strength):
    """Return a chain whose lowest exciton is at the edge of the zone, in a cell of some `cells`."""
    hoppings = []
    for j in range(cells):
        following, cell = 2 * ((j + 1) % cells), [(j + 1) // cells]
        hoppings += [hop(2 * j + m, following + m, cell, 0.5) for m in (0, 1)]
        hoppings += [hop(2 * j, 2 * j + 1, [0], 0.1)]
    return {
        "kind": "tight-binding",
        "lattice": [[4.0 * cells]],
        "orbitals": [[(j + x) / cells] for j in range(cells) for x in (0, 0.3)],
        "onsite": [-1.2, 1.2] * cells,
        "hoppings": hoppings,
        "filled_bands": cells,
    } | strength


@pytest.mark.parametrize("is_listed", [True, False])
def test_dressed_bands_are_unstable_in_their_own_cell_where_they_are_in_a_doubled_one(is_listed):
    def outcome(cells, strength):
        listed = [pair(2 * j, 2 * j + 1, [0], strength) for j in range(cells)]
        coulomb = {"epsilon": 14.0 / strength, "cutoff": 9.0, "onsite": 2 * strength}
        keys = {"interactions": listed} if is_listed else {"coulomb": coulomb}
        try:
            response(indirect_gap(cells, keys), nk=16 // cells)
        except nrf.SpecError as error:
            return float(re.search(r"(?:factor|interaction) is ([\d.]+\d)", str(error))[1])
        return None

    assert outcome(1, 0.5) is None and outcome(2, 0.5) is None
    assert outcome(1, 1.6) > 1
    assert outcome(1, 1.6) == pytest.approx(outcome(2, 1.6), rel=0.01)


@pytest.mark.medium
def test_a_charge_wave_that_ties_with_the_pairs_is_no_instability():
    assert not warnings_of(hubbard(-3.0, 1), nk=12, pairing=True)


def test_a_state_with_no_pairs_says_so():
    assert "has no pairs" in warnings_of(hubbard(-1.0, 0.7, temperature=1.0), nk=8, pairing=True)


def test_a_search_that_does_not_converge_gives_no_number(monkeypatch):
    monkeypatch.setattr(iteration, "_DESCENTS", (1,))
    monkeypatch.setattr(iteration, "_MIXING", 0)
    with pytest.raises(nrf.SpecError, match="has not converged"):
        ground(hubbard(-2.9, 0.7), nk=6, pairing=True)


def test_an_instability_that_no_start_finds_is_followed(monkeypatch):
    model = doubled(particles=2, terms=[term(3.1, "Nu Nd", [j, j]) for j in (0, 1)])
    usual = ground(model, nk=5).energy
    monkeypatch.setattr(
        "nrf.solvers.mean_field.ground._starts",
        lambda fermions: [(fermions.on_densities(0.0), np.equal(*fermions.channels[1:]), False)],
    )
    assert ground(model | {"onsite": [0, 0]}, nk=5).energy == pytest.approx(usual, abs=1e-10)
    monkeypatch.setattr("nrf.solvers.mean_field.ground._PUSHES", 0)
    with pytest.raises(nrf.SpecError, match="is unstable, with a Stoner factor"):
        ground(model | {"temperature": 0}, nk=5)


@pytest.mark.parametrize(
    ("model", "solver", "words"),
    [
        (hubbard(1, 2), {}, "empty or full"),
        (hubbard(1, 1, hoppings=[]), {}, "needs bands"),
        (hubbard(-3, 1), {"pairing": True, "nk": [4, 4]}, "has 1 lattice vector"),
        (hubbard(-3, 1, 2), {"pairing": True, "nk": 2000}, "the limit is"),
        (hubbard(-3, 1), {"pairing": True, "nk": 4, "dt": 2}, "unstable with so long a step"),
        (HBN, {"pairing": True}, "count as dressed"),
        (HBN | {"coulomb": KELDYSH}, {"kind": "bloch"}, "would ignore"),
        (HBN | {"coulomb": {"eps": 2}}, {}, "Did you mean epsilon"),
        (HBN | {"coulomb": {"epsilon": -2}}, {}, "model.coulomb.epsilon = -2"),
        (HBN | {"coulomb": {"cutoff": 1e6}}, {}, "past the limit"),
        (HBN | {"coulomb": {}, "interactions": [pair(0, 1, [0, 0], 1)]}, {}, "Remove one"),
        (HBN | {"interactions": [pair(0, 2, [0, 0], 1)]}, {}, "no orbital 2"),
        (HBN | {"interactions": [pair(0, 1, [0], 1)]}, {}, "Give 2"),
        (HBN | {"interactions": [pair(0, 1, [1, 0], 1), pair(1, 0, [-1, 0], 1)]}, {}, "same pair"),
    ],
)
def test_what_it_cannot_do_is_refused_with_its_cause(model, solver, words):
    spec = make_spec(model, 1.0, solver={"kind": "hartree-fock"} | solver, response__eta=1.0)
    with pytest.raises(nrf.SpecError, match=words):
        nrf.plan(spec | {"pulse": {"tau_f": 2}} if "dt" in solver else spec)


@pytest.mark.parametrize(
    ("model", "solver", "words"),
    [
        (hubbard(1, 0.7), {}, "no gap at its Fermi level"),
        (hubbard(-2, 0.7, temperature=0.1), {}, "solver.pairing is missing"),
        (HBN | {"coulomb": {"r0": 0.3}}, {"nk": 9}, "An exciton falls below zero"),
    ],
)
def test_a_run_refuses_what_only_the_search_can_tell(model, solver, words):
    with pytest.raises(nrf.SpecError, match=words):
        response(model, **solver)


def test_an_interaction_chooses_the_solver_and_bloch_refuses_it():
    spec = make_spec(HBN | {"coulomb": KELDYSH}, 1.0, response__eta=1.0, solver__nk=18)
    assert nrf.plan(spec).spec["solver"]["kind"] == "hartree-fock"
    with pytest.raises(nrf.SpecError, match="would ignore"):
        nrf.formula(spec, overrides={"solver.kind": "bloch"})


UNIT = Coulomb(epsilon=14.3996454784, onsite=0.0)


def ionic(lattice, other):
    hoppings = [hop(0, 1, [0] * len(lattice), 0.1)]
    model = {"lattice": lattice, "orbitals": [[0.0] * len(other), other], "hoppings": hoppings}
    return built(HBN | model)


@pytest.mark.parametrize(
    ("lattice", "other", "distance", "madelung"),
    [
        ([[4.0]], [0.5], 2.0, 2 * np.log(2)),
        ([[2.0, 2.0], [2.0, -2.0]], [0.5, 0.5], 2.0, 1.6155426267),
        (4 * np.eye(3), [0.5] * 3, np.sqrt(12), 1.7626747731),
        (2 - 2 * np.eye(3), [0.5] * 3, 2.0, 1.7475645946),
    ],
    ids=["chain", "square", "caesium chloride", "rock salt"],
)
def test_the_hartree_term_gives_madelungs_constant(lattice, other, distance, madelung):
    sums = UNIT.lattice_sum(ionic(lattice, other))
    assert (sums[0, 1] - sums[0, 0]) * distance == pytest.approx(madelung, rel=1e-6)


def test_two_sheets_far_apart_are_a_capacitor():
    model = ionic([[2.0, 0.0], [0.0, 2.0]], [0.5, 0.5])

    def potential(height):
        centres = np.array([[0, 0, 0], [1, 1, height]], float)
        lattice = replace(model, vectors=np.eye(2, 3) * 2, centres=centres)
        return np.diff(UNIT.lattice_sum(lattice)[0])[0]

    assert potential(9.0) - potential(6.0) == pytest.approx(-2 * np.pi * 3 / 4, rel=1e-4)


def test_an_interaction_that_wraps_round_the_mesh_is_warned_of_and_no_default_does():
    model = HBN | {"interactions": [pair(0, 1, [40, 0], 0.05)]}
    assert "wraps round it" in warnings_of(model, nk=[40, 3])
    assert not warnings_of(model | {"spin_factor": 1.0}, nk=[80, 3])
    assert nrf.plan(make_spec(model, 1.0, response__eta=2.0)).spec["solver"]["nk"][0] >= 80


def test_a_key_of_the_mean_field_names_its_solver():
    with pytest.raises(nrf.SpecError, match=r'unless you meant solver\.kind = "hartree-fock"'):
        nrf.plan(make_spec(hubbard(-3, 1), 1.0, solver__pairing=True))
