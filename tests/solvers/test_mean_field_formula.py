"""The mean field in the frequency domain, against dense algebra, the evolution and its limits."""

from pathlib import Path

import cloudpickle
import numpy as np
import pytest

import nrf
from nrf.solvers.mean_field import gmres, rest
from nrf.solvers.mean_field.steady import SteadyMeanField
from nrf.spec.parse import parse
from nrf.spec.query import formula_query
from tests.crystals import by_formula, sheet_with_dipoles, wannier, write_wannier
from tests.helpers import compute, error, make_spec, span
from tests.many_body import hop
from tests.mean_fields import HBN, KELDYSH, disordered, hubbard, pair, term
from tests.solvers.test_mean_field import (
    DIMERS,
    OMEGAS,
    PAIRS,
    POLAR,
    SYSTEMS,
    WARM,
    cases,
    crystal,
    pole,
)

CHAIN = {
    "kind": "tight-binding",
    "lattice": [[1.0]],
    "orbitals": [[0.0], [0.4]],
    "onsite": [-0.7, 0.7],
    "hoppings": [hop(0, 1, [0], -0.6), hop(1, 0, [1], -0.4)],
    "filled_bands": 1,
    "interactions": [pair(0, 1, [0], 0.6), pair(1, 0, [1], 0.4)],
}
NEEL = DIMERS | {"particles": 2, "terms": [term(3.5, "Nu Nd", [j, j]) for j in (0, 1)]}
# Its spins may turn about the field at no cost, which makes a Goldstone mode.
CANTED = NEEL | {"terms": [*NEEL["terms"], *(term(0.3, "Sx", [j]) for j in (0, 1))]}
PAIRED = {"kind": "hartree-fock", "pairing": True}
NORMAL = {"kind": "hartree-fock"}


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


@pytest.mark.parametrize(
    ("axes", "keys"),
    [
        ([[0.4, 0.9], *["omega1"] * 5], {"response__eta": 0.1}),
        ([[0.4, 2.5]], {"window": {"kind": "exponential", "rate": 0.2}}),
        (
            [[0.4, 2.5], [0.7, -1.0]],
            {"solver__gamma": 0.1, "window__rate": 0.2, "window__kind": "exponential"},
        ),
    ],
    ids=["sixth harmonic", "window", "window and relaxation"],
)
def test_so_it_is_at_high_order_and_under_a_window(axes, keys):
    model = sheet_with_dipoles("s_tb.dat", 1)
    own, free = (
        by_formula(model, *axes, solver__kind=kind, solver__nk=3, **keys).convert("conductivity")
        for kind in ("hartree-fock", "bloch")
    )
    assert error(own.chi, free.chi) < 1e-7


@pytest.mark.medium
@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    ("model", "solver", "observable"),
    [(CHAIN, NORMAL, "x"), (SYSTEMS["singlets"][0], PAIRED, "g"), (CANTED, NORMAL, "x")],
    ids=["excitons", "superconductor", "magnet"],
)
def test_it_agrees_with_the_evolution_within_their_stated_errors(model, solver, observable, order):
    """Each chooses its own mesh."""
    keys = {"response__components": [observable + "x" * order], "response__eta": 0.6}
    spec = make_spec(model, *OMEGAS[3 - order :], solver=solver, **keys)
    summed = nrf.formula(spec, workers=1, overrides={"solver.drude": True})
    evolved = compute(spec, "run", converge=None)
    assert not summed.warnings and not evolved.warnings
    assert error(evolved.chi, summed.chi) <= summed.estimated_error + evolved.estimated_error < 2e-3


@pytest.mark.medium
@pytest.mark.parametrize("kind", ["dipoles", "scissor"])
def test_a_run_is_compared_with_it(kind):
    model = sheet_with_dipoles("s_tb.dat", 1) if kind == "dipoles" else POLAR | {"scissor": 0.6}
    keys = {"solver__nk": 4, "solver__gamma": 0.5, "response__tolerance": 1e-5}
    keys |= {"response__components": ["xyx"], "response__eta": 0.1}
    compute(make_spec(model | {"interactions": PAIRS}, 0.9, [-1.3, 2.5], **keys), "run")
    errors = nrf.compare_perturbative("run").errors
    assert errors["exact"] < 2e-5 and min(errors["common"], errors["per-photon"]) > 0.01


def test_mixing_two_orbitals_that_interact_alike_changes_nothing():
    """That is a change of gauge, which moves a part of their centres into the position matrix."""
    pairs = [pair(m, n, [0, 0], 0.5) for m, n in ((1, 1), (1, 2), (2, 2))]
    pairs += [pair(0, n, cell, v) for n in (1, 2) for cell, v in (([0, 0], 0.6), ([-1, 1], 0.3))]
    mixing = np.array([[1, 0, 0], [0, 0.8, 0.6j], [0, 0.6j, 0.8]])
    keys = {"response__components": ["yxy"], "response__eta": 0.5, "solver__nk": 16}
    found = []
    for seed, turn in (("plain", None), ("mixed", mixing)):
        write_wannier(".", POLAR, turn, seed=seed)
        model = wannier(f"{seed}_tb.dat", dimension=2, interactions=pairs)
        found.append(by_formula(model, 0.9, [-1.3, 1.5], **keys).chi)
    assert error(*found) < 1e-7


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("model", [CHAIN, CANTED], ids=["excitons", "magnet"])
def test_a_constant_vector_potential_does_nothing_to_an_insulator(model, order):
    axes = [0.0, 2.0], *[1.1] * (order - 1)
    static, moving = by_formula(model, *axes, solver=NORMAL | {"nk": 64, "gamma": 0.5}).chi.ravel()
    assert abs(static) < 1e-8 * abs(moving)


@pytest.mark.parametrize(("order", "eta"), [(1, 1e-4), (3, 1e-2)])
@pytest.mark.parametrize(
    "model", [CHAIN, CANTED, NEEL | {"temperature": 0.05}], ids=["excitons", "magnet", "warm"]
)
def test_a_susceptibility_has_the_drude_term_of_the_mesh_taken_off(model, order, eta):
    axes = 0.0, *["omega1"] * (order - 1)
    coarse, fine = (
        by_formula(model, *axes, solver=NORMAL | {"nk": nk}, response__eta=eta) for nk in (14, 80)
    )
    assert error(coarse.chi, fine.chi) > 0.1
    assert error(coarse.convert("susceptibility").chi, fine.convert("susceptibility").chi) < 0.01


@pytest.mark.parametrize(
    ("model", "solver"),
    [(hubbard(-3.5, 0.7), PAIRED), (hubbard(0.5, 1, temperature=0.5), NORMAL)],
    ids=["superconductor", "half-filled metal"],
)
def test_a_true_drude_term_stays(model, solver):
    """Where nothing scatters, its weight in one band is the kinetic energy."""
    result = by_formula(model, 0.01, solver=solver, response__eta=0.01, converge=None)
    state = nrf.ground_state({"model": model, "solver": solver}).details
    u, k = model["terms"][0]["strength"], 2 * np.pi * np.arange(400) / 400
    level = -2 * np.cos(k) + u * model["particles"] / 2 - state["fermi_level"]
    energies = np.hypot(level, state.get("pairing_gap", 0.0))
    filled = 1 - level / energies * np.tanh(energies / (2 * model.get("temperature", 1e-9)))
    weight = np.mean(2 * np.cos(k) * filled)
    conductivity = result.convert("conductivity").chi.item()
    assert conductivity == pytest.approx(1j * weight / (0.01 + 0.01j), rel=1e-3)


def test_a_field_on_the_spins_of_a_ferromagnet_obeys_larmors_theorem():
    couplings = {a: [term(1.0, f"S{a}", [0])] for a in "xy"}
    model = hubbard(9.0, 0.5, temperature=0.2, couplings=couplings)
    model["terms"] += [term(-0.4, "Sz", [0])]
    solver, omega = NORMAL | {"nk": 8}, np.array([0.1, 0.4, 1.0])
    moment = nrf.ground_state({"model": model, "solver": solver}).sites["sz"][0]
    found = by_formula(model, omega, solver=solver, response__eta=0.01).chi[0]
    assert error(found, moment * 0.4 / (0.4**2 - (omega + 0.01j) ** 2)) < 1e-8


def test_the_bright_exciton_of_hbn_shows_in_its_shift_current():
    """Xatu has 5.33569 eV with no antiresonant terms, which take off 0.2 meV."""
    model, omega = HBN | {"coulomb": KELDYSH}, np.linspace(5.3, 5.37, 8)
    keys = {"solver__nk": 20, "response__eta": 0.01}
    linear = by_formula(model, omega, **keys).chi[0]
    assert pole(omega + 0.01j, linear) == pytest.approx(5.3355, abs=1e-4)
    currents = by_formula(model, omega, "-omega1", **keys)
    shift = currents.convert("shift").chi[0]
    line = 1 / ((omega - 5.3355) ** 2 + 0.01**2)
    assert error(shift / shift[4], line / line[4]) < 0.05  # the rest is dispersive
    # With time reversal, linear light injects no current.
    assert np.abs(currents.convert("injection").chi).max() < 1e-8 * np.abs(shift).max()


@pytest.mark.medium
def test_a_large_cell_gives_the_same_as_its_parent():
    """Its blocks are large enough for BLAS, and its Hubbard term has 36 channels."""
    clean = disordered(3, -4.0, 0.8) | {"onsite": [0.0] * 9}
    keys = {"response__components": ["xxyy", "gxxx"], "response__eta": 0.2}
    large, small = (
        by_formula(model, [0.5, 1.2], "omega1", "omega1", solver=PAIRED | {"nk": nk}, **keys).chi
        for model, nk in ((clean, 2), (hubbard(-4.0, 0.8, 2), 6))
    )
    assert error(large, small) < 1e-7


def counted(monkeypatch, module, name):
    calls = []
    function = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(0) or function(*given))
    return calls


def test_a_map_costs_a_solve_for_each_distinct_frequency(monkeypatch):
    solves = counted(monkeypatch, gmres, "solve")
    axis = span(0.5, 2.4, 20)
    keys = {"solver__nk": 16, "response__eta": 0.1}
    whole = by_formula(CHAIN, axis, axis, **keys).chi[0]
    # There are 20 states, 39 adjoints, and 20 for the Drude term; a few more measure round-off.
    assert 79 <= len(solves) < 130
    assert error(whole[3, 11], by_formula(CHAIN, 0.8, 1.6, **keys).chi) < 1e-8


@pytest.mark.parametrize("name", ["dipoles", "metal", "singlets", "spinless pairs", "canted"])
def test_the_adjoint_of_a_map_gives_what_its_states_give(monkeypatch, name):
    if name == "dipoles":
        model = sheet_with_dipoles("s_tb.dat", 1) | {"interactions": PAIRS}
        solver = NORMAL | {"nk": 4}
    else:
        model, solver = SYSTEMS[name][0], solver_of(name)
    components = {"dipoles": ["zxy"], "singlets": ["xxx", "gxx"], "spinless pairs": ["gxx"]}
    keys = {"response__components": components.get(name, ["xxx"]), "response__eta": 0.1}
    keys |= {"solver": solver | {"gamma": 0.2}}
    axis = span(-1.0, 2.0, 7)
    adjoints = counted(monkeypatch, SteadyMeanField, "adjoint")
    by_adjoint = by_formula(model, axis, axis, **keys).chi
    assert adjoints
    monkeypatch.setattr(SteadyMeanField, "has_adjoint", False)
    by_states = by_formula(model, axis, axis, **keys).chi
    assert max(map(error, by_adjoint, by_states)) < 1e-7


def test_the_mesh_is_chosen_and_its_error_holds():
    keys = {"response__eta": 0.2, "response__components": ["gxx"], "converge": None}
    axes = [0.8, 1.2], "omega1"
    model = hubbard(-3.5, 0.7)
    fine, chosen, coarse = (
        by_formula(model, *axes, solver=PAIRED | mesh, **keys)
        for mesh in ({"nk": 400}, {}, {"nk": 20})
    )
    assert not chosen.warnings and error(chosen.chi, fine.chi) <= chosen.estimated_error < 1e-3
    assert "solver.nk" in coarse.warnings[0]
    assert 0.5 < coarse.estimated_error / error(coarse.chi, fine.chi) < 3


def test_a_copy_of_the_resolved_spec_repeats_the_run():
    first = by_formula(CHAIN, [0.01, 0.1], response__eta=0.01, converge=None, out="first")
    Path("copy.toml").write_text(Path("first/spec.toml").read_text())
    assert error(nrf.formula("copy.toml", out="second", workers=1).chi, first.chi) < 1e-12
    kept = nrf.formula("copy.toml", out="third", workers=1, overrides={"solver.drude": True})
    assert error(kept.chi, first.chi) > 1e-11


def test_a_component_that_symmetry_forbids_is_zero_within_its_noise():
    result = by_formula(
        hubbard(-3.5, 0.7), 1.0, 0.6, solver=PAIRED, response__eta=0.2, converge=None
    )
    assert result.estimated_error == 1 and "zero within its noise" in result.warnings[0]


def test_the_state_is_found_once_even_if_the_sum_is_resumed(monkeypatch):
    searches = counted(monkeypatch, rest, "ground_state")
    spec = make_spec(hubbard(-3.3, 0.7), span(0.1, 3, 9), solver=PAIRED | {"nk": 10})
    spec["response"]["eta"] = 0.2
    assert nrf.plan(spec).formula_seconds and not searches
    first = nrf.formula(spec, out="run", converge=False, workers=2)
    next(Path("run/sums").glob("*.h5")).unlink()
    monkeypatch.setattr(rest, "_RECENT", [])
    assert np.array_equal(nrf.formula(spec, out="run", converge=False).chi, first.chi)
    assert len(searches) == 1


def test_a_worker_gets_the_state_and_does_not_search(monkeypatch):
    keys = {"solver": PAIRED | {"nk": 6}, "response__eta": 0.2, "response__components": ["xx"]}
    system, query = formula_query(parse(make_spec(hubbard(-3.5, 0.7), 1.0, **keys)))
    summation = system.summation(query)
    summation.prepare(None)
    sent = cloudpickle.dumps(summation)
    monkeypatch.setattr(rest.Rest, "examined", None)
    assert np.array_equal(cloudpickle.loads(sent)(0), summation(0))


@pytest.mark.parametrize(
    ("model", "nk", "words"),
    [
        (hubbard(-3.5, 0.7, temperature=0.1), 8, "solver.pairing is missing"),
        (hubbard(4.0, 1, temperature=0.1), 8, "solver.uniform is missing"),
        (hubbard(0.5, 0.7), 8, "model.temperature is missing"),
        (CHAIN | {"interactions": [pair(0, 1, [0], 9.0)]}, 8, "An exciton falls below zero"),
    ],
    ids=["pairs", "longer order", "no gap", "exciton"],
)
def test_a_state_that_an_evolution_refuses_is_refused(model, nk, words):
    with pytest.raises(nrf.SpecError, match=words):
        by_formula(model, 1.0, solver=NORMAL | {"nk": nk}, response__eta=0.3, converge=None)


def test_the_warnings_of_the_state_stay_with_the_result():
    model = hubbard(-1.0, 0.7, temperature=1.0)
    by_formula(model, 1.0, solver=PAIRED | {"nk": 8}, response__eta=0.3, out="run")
    assert "the lowest state has no pairs" in nrf.assemble("run").warnings[0]
    wrapped = by_formula(HBN | {"coulomb": KELDYSH}, 1.0, solver__nk=12, response__eta=0.3)
    assert "wraps round it" in wrapped.warnings[0]


def test_a_trial_mesh_that_is_refused_leaves_the_result():
    """The two bands touch at k = π, which only a mesh of an even size holds."""
    solver = NORMAL | {"nk": 5}
    hoppings = [hop(0, 1, [0], -1.0), hop(1, 0, [1], -1.0)]
    model = DIMERS | {"particles": 2, "onsite": [0.0, 0.0], "hoppings": hoppings}
    result = by_formula(model, 1.0, solver=solver, response__eta=0.3, converge=None)
    assert "solver.nk is not tested" in " ".join(result.warnings)


def test_a_goldstone_mode_is_passed_at_any_width_that_can_be_told():
    def rectified(eta):
        keys = {"solver": solver_of("singlets"), "response__components": ["gxx"]}
        return by_formula(SYSTEMS["singlets"][0], 0.3, "-omega1", response__eta=eta, **keys).chi

    assert error(rectified(1e-4), rectified(1e-3)) < 1e-4
    with pytest.raises(
        nrf.SpecError, match=r"eta = 1e-08: where frequencies sum to 0, .*Goldstone"
    ):
        rectified(1e-8)


def test_a_frequency_on_an_undamped_pole_is_refused():
    """On its one k point, the chain has a transition at 2√(0.7² + 1)."""
    keys = {"solver": NORMAL | {"nk": 1, "self_consistent": False}, "response__eta": 1e-15}
    with pytest.raises(nrf.SpecError, match=r"sum to 2\.44131, a transition between the bands"):
        by_formula(CHAIN, 2 * np.hypot(0.7, 1.0), **keys)


def test_a_solve_that_does_not_converge_is_refused(monkeypatch):
    monkeypatch.setattr(gmres, "MOST_STEPS", 5)
    with pytest.raises(nrf.SpecError, match=r"sum to 7\.5, .* 5 iterations leave a residual"):
        by_formula(HBN | {"coulomb": KELDYSH}, 7.5, solver__nk=18, response__eta=0.05)


@pytest.mark.parametrize("room", [2**29, 0], ids=["whole", "restarted"])
def test_gmres_solves_and_tells_the_condition(monkeypatch, room):
    monkeypatch.setattr(gmres, "_BASIS_BYTES", room)
    random = np.random.default_rng(0).normal(size=(301, 300, 2)) @ [1, 1j]
    kernel, b = random[1:] / 30, random[0]
    solved = gmres.solve(kernel.dot, b, 1e-12)
    matrix = np.eye(300) - kernel
    assert error(solved.x, np.linalg.solve(matrix, b)) < 1e-10
    assert 0.3 < solved.condition / np.linalg.cond(matrix) <= 1


def test_the_injection_current_is_the_part_that_is_even_in_the_width():
    keys = {"solver": solver_of("metal"), "response__components": ["xxy"], "response__eta": 0.2}
    result = by_formula(SYSTEMS["metal"][0], 1.7, "-omega1", **keys)
    own, opposite = (
        crystal("metal").chi("xxy", np.array([1.7, -1.7]) + 1j * eta) for eta in (0.2, -0.2)
    )
    ratio = result.convert("shift").chi.item() / result.convert("conductivity").chi.item()
    assert ratio == pytest.approx((own - opposite) / (2 * own), rel=1e-6)
