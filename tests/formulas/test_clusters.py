"""The formula of a cluster, against dense sums over states and against evolutions."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import nrf
from nrf.core.formula import BROADENINGS
from nrf.pipeline.compare_perturbative import perturbative_chi
from nrf.spec.parse import overridden, parse
from nrf.spec.query import formula_query
from tests.cluster_formula import cluster_chi
from tests.helpers import compute, error, make_spec
from tests.many_body import (
    WARM_SPIN_ONE,
    Reference,
    chain,
    extended_hubbard,
    hop,
    j1_j2,
    kitaev,
    mott,
    random_model,
)

OMEGA = [-2.1, -0.6, 0.0, 0.6, 1.3]
HUBBARD = extended_hubbard(1.5, 0.4)
KITAEV = kitaev((0.1, 0.15, 0.2))
SPIN_ONE = {key: value for key, value in WARM_SPIN_ONE.items() if key != "temperature"}
ORDERED = j1_j2(0, (0, 0, 0.05), (-2.0, 0, 0))


def spec_of(model, components, *axes, eta=0.3, **solver):
    keys = {"response__eta": eta, "response__components": components.split()}
    return make_spec(model, *axes, solver={"kind": "exact", **solver}, **keys)


def axes_of(component):
    return [[-0.4], [0.4, 0.9], OMEGA][4 - len(component) :]


def formula(spec, **options):
    return nrf.formula(spec, workers=1, **options)


def dense(spec, kind="exact"):
    """Return χ̄ from the density matrix of the whole cluster."""
    spec = parse(spec)
    query = formula_query(spec, kind)[1]
    cluster = spec.solver._cluster(spec.model)
    system = spec.model.hamiltonian, cluster.supercell, cluster.twists
    return cluster_chi(*system, query.components, query.omegas, query.broadening)


def by_states(reference, component, eta=0.3):
    return reference.chi(component, eta, *np.meshgrid(*axes_of(component), indexing="ij"))


WHOLE = {
    "twists": spec_of(HUBBARD, "xxx", OMEGA, OMEGA, cells=2, twists=3),
    "mixed components": spec_of(KITAEV, "xyzx zzyy", 0.3, OMEGA, OMEGA, cells=[3, 1]),
    "an open shell": spec_of(mott(0.0), "xxxx", OMEGA, "-omega1", "omega1", cells=4),
    "warm": spec_of(HUBBARD | {"temperature": 0.4}, "xxxx", 0.5, OMEGA, -0.5, cells=2),
    "cool": spec_of(KITAEV | {"temperature": 0.02}, "xyz yzz", OMEGA, OMEGA, cells=[3, 1]),
    "sixth order": spec_of(HUBBARD, "xxxxxxx", OMEGA, *["omega1"] * 3, -0.3, 0.8, cells=2),
    "a narrow line": spec_of(HUBBARD, "xxxx", OMEGA, "-omega1", 0.2, eta=1e-3, cells=2),
    "one large sector": spec_of(
        chain(
            "fermion",
            np.arange(11) / 11,
            particles=5,
            onsite=np.sin(np.arange(11)).tolist(),
            hoppings=[hop(j, j + 1, 0, -1.0) for j in range(10)],
        ),
        "xxx",
        0.7,
        0.4,
        cells=1,
    ),
}


@pytest.mark.parametrize("kind", BROADENINGS)
@pytest.mark.parametrize("name", WHOLE)
def test_a_small_cluster_is_exact_in_every_convention(name, kind):
    spec = WHOLE[name]
    assert error(perturbative_chi(parse(spec), kind), dense(spec, kind)) < 1e-11


@pytest.mark.parametrize("name", ["twists", "warm", "a narrow line"])
def test_its_stated_error_is_that_of_round_off(name):
    found = formula(WHOLE[name])
    assert error(found.chi, dense(WHOLE[name])) < 1e-14 + 10 * found.estimated_error < 1e-8
    assert "with every eigenstate" in found.notes[0] and not found.warnings


@pytest.mark.parametrize("order", [1, 2])
def test_an_exponential_window_shifts_the_last_frequency(order):
    spec = spec_of(HUBBARD, "x" * (order + 1), *[OMEGA] * order, cells=2)
    spec["window"] = {"kind": "exponential", "rate": 0.2}
    assert error(formula(spec).chi, dense(spec)) < 1e-11


@pytest.mark.medium
@pytest.mark.parametrize("seed", range(8))
def test_a_random_cluster_of_any_species_has_its_sum_over_states(seed):
    model, cells, rng = random_model(seed)
    reference = Reference(model, cells)
    letters = reference.letters[: None if "couplings" in model else len(model["lattice"])]
    component = "".join(rng.choice(list(letters), 4))
    found = formula(spec_of(model, component, *axes_of(component), cells=cells))
    assert np.abs(found.chi[0] - by_states(reference, component)).max() < 1e-10


@pytest.fixture(scope="module")
def seven_spins():
    """They have 313 states in a sector, which is the least that is reduced."""
    return Reference(SPIN_ONE, [7])


@pytest.mark.medium
@pytest.mark.parametrize("component", ["zz", "xzz", "zzyy"])
def test_a_reduced_cluster_lies_within_its_stated_error(component, seven_spins):
    exact = by_states(seven_spins, component)
    spec = spec_of(SPIN_ONE, component, *axes_of(component), cells=7)
    found = formula(spec)
    assert error(found.chi[0], exact) < found.estimated_error < 5e-4 and not found.warnings
    assert "on solver.reduce_cutoff = " in found.notes[0]

    coarse = formula(overridden(spec, {"solver.reduce_cutoff": 0.05}))
    assert 1e-5 < error(coarse.chi[0], exact) < coarse.estimated_error
    for changes in ({"solver.reduce": False}, {"response.tolerance": 1e-9}):
        assert error(formula(overridden(spec, changes)).chi[0], exact) < 1e-11


@pytest.mark.medium
@pytest.mark.parametrize(
    ("spec", "kind"),
    [
        (spec_of(j1_j2(0.2, j1=(1, 1, 0.5)), "xxxx", OMEGA, 0.3, -0.4, cells=13), "exact"),
        (spec_of(SPIN_ONE, "zzzz", [0.7, 1.5], -0.5, "omega1", cells=7), "common"),
        (spec_of(mott(4.0), "xxxxxx", OMEGA, *["omega1"] * 4, cells=8), "exact"),
    ],
    ids=["four ground states", "one width for all", "fifth order"],
)
def test_reduced_levels_serve_as_the_whole_sector_does(spec, kind):
    whole = perturbative_chi(parse(overridden(spec, {"solver.reduce": False})), kind)
    assert 1e-12 < error(perturbative_chi(parse(spec), kind), whole) < 1e-4


@pytest.mark.medium
def test_the_study_refines_a_cutoff_that_is_too_coarse(seven_spins, monkeypatch):
    monkeypatch.setattr("nrf.solvers.exact.formula.first_cutoff", lambda needs: 0.1)
    found = formula(spec_of(SPIN_ONE, "zzyy", *axes_of("zzyy"), cells=7), out="run")
    assert error(found.chi[0], by_states(seven_spins, "zzyy")) < found.estimated_error < 5e-4
    checked = nrf.check("run", workers=1)
    assert checked.limited_by == "solver.reduce_cutoff" and checked.estimated_error < 5e-4


@pytest.mark.medium
def test_seven_warm_spins_are_summed_exactly():
    reference = Reference(WARM_SPIN_ONE, [7])
    energies, states = reference.levels()
    moments = (states.T @ (reference.derivative(("z",)).real @ states)) ** 2
    lines = moments * np.subtract.outer(reference.weights(), reference.weights()) / 7
    kubo = [(lines / (w + 0.3j - np.subtract.outer(energies, energies))).sum() for w in OMEGA]
    spec = spec_of(WARM_SPIN_ONE, "zz", OMEGA, cells=7)
    assert error(formula(spec).chi[0], kubo) < 1e-11

    evolved = compute(spec, "run", converge=None)
    assert error(evolved.chi[0], kubo) < 2 * evolved.estimated_error < 1e-3
    energy = nrf.ground_state({"model": WARM_SPIN_ONE, "solver": spec["solver"]}).energy
    assert energy == pytest.approx(reference.weights() @ energies / 7, rel=1e-10)


@pytest.mark.medium
@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    ("model", "solver", "letters"),
    [
        (HUBBARD, {"cells": 4, "twists": 2}, "xxxx"),
        (KITAEV | {"temperature": 0.3}, {"cells": [2, 1]}, "xyzx"),
        (ORDERED, {"cells": 12, "state": "-x"}, "yzxx"),
    ],
    ids=["reduced and twisted", "warm", "one of an ordered pair"],
)
def test_formula_and_evolution_agree_within_their_stated_errors(model, solver, letters, order):
    axes = [[-0.4], [0.9], OMEGA][3 - order :]
    spec = spec_of(model, letters[: order + 1], *axes, eta=0.6, **solver)
    summed, evolved = formula(spec), compute(spec, "run", converge=None)
    assert error(evolved.chi, summed.chi) < evolved.estimated_error + summed.estimated_error < 1e-3
    assert nrf.compare_perturbative("run").max_error < 1e-3


def test_circular_components_are_compared_too():
    compute(spec_of(KITAEV, "LR xL", OMEGA, cells=[2, 1]), "run")
    assert nrf.compare_perturbative("run").max_error < 1e-3


def test_a_chosen_state_responds_as_under_a_vanishing_field():
    axes = axes_of("xzz")
    biased = Reference(j1_j2(0, (-1e-6, 0, 0.05), (-2.0, 0, 0)), [8])
    chosen = formula(spec_of(ORDERED, "xzz", *axes, cells=8, state="-x"))
    assert error(chosen.chi[0], by_states(biased, "xzz")) < 1e-4
    assert formula(spec_of(ORDERED, "xzz", *axes, cells=8)).estimated_error == 1


@pytest.mark.parametrize("temperature", [{}, {"temperature": 0.5}], ids=["cold", "warm"])
def test_sz_confines_the_state(temperature):
    model = HUBBARD | temperature
    found = formula(spec_of(model, "xxx", *axes_of("xxx"), cells=2, sz=1))
    assert error(found.chi[0], by_states(Reference(model, [2], sz=1), "xxx")) < 1e-11


def test_a_momentum_confines_the_state():
    """One free particle at k has χ̄ = −ε″(k) per cell."""
    model = chain("fermion", particles=0.2, hoppings=[hop(0, 0, 1, -1.0)])
    found = formula(spec_of(model, "xx", OMEGA, cells=5, momentum=0.4))
    assert found.chi[0] == pytest.approx(-2 * np.cos(0.8 * np.pi) / 5)


@pytest.mark.medium
def test_what_a_symmetry_forbids_of_a_reduced_cluster_is_not_taken_for_a_signal():
    model = j1_j2(0.2, (0.3, 0, 0), (1, 0.6, 0.2))
    found = formula(spec_of(model, "zzz", 0.5, OMEGA, cells=12))
    assert found.estimated_error > 0.5 and found.warnings


@pytest.mark.parametrize("quantity", ["shift", "injection"])
def test_free_fermions_have_the_photocurrents_of_their_bands(quantity):
    hoppings = [hop(0, 1, 0, -0.2), hop(1, 0, 1, -0.8), hop(0, 0, 1, [0.0, 0.1])]
    keys = {"onsite": [-0.5, 0.5], "hoppings": hoppings}
    ring = spec_of(chain("fermion", (0.0, 0.5), particles=1, **keys), "xxx", [1.7, 2.1], "-omega1")
    ring["solver"] |= {"cells": 2, "twists": 16}
    lattice = {"kind": "tight-binding", "lattice": [[1.0]], "orbitals": [[0.0], [0.5]]}
    bands = ring | {"model": lattice | keys | {"filled_bands": 1}, "solver": {"nk": 32}}
    expected = formula(bands).convert(quantity).chi
    assert np.abs(expected).max() > 1e-3
    assert error(formula(ring).convert(quantity).chi, expected) < 1e-6


@pytest.fixture
def searches(monkeypatch):
    """The names of the dear steps, as they are called."""
    from nrf.solvers.exact import reduction, starts

    calls = []

    def count(module, name):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given: calls.append(name) or function(*given))

    count(starts, "find_starts")
    count(reduction, "reduced")
    return calls


@pytest.mark.medium
def test_the_levels_are_found_once_for_shards_resuming_and_workers(searches, monkeypatch):
    monkeypatch.setattr("nrf.formulas.summation._PIECE_SECONDS", 1e-4)
    spec = spec_of(HUBBARD, "xxx", OMEGA, OMEGA, cells=4)
    assert nrf.plan(spec).formula_seconds and not searches
    assert formula(spec, out="run", shard=(1, 2)).done > 1
    formula(spec, out="run", shard=(2, 2))
    found = nrf.formula(spec, out="run", workers=2)
    for piece in sorted(Path("run/sums").iterdir())[::2]:
        piece.unlink()
    assert np.array_equal(formula(spec, out="run").chi, found.chi)
    assert searches.count("find_starts") == 1
    assert searches.count("reduced") == len(list(Path("run/solver").glob("reduced-*"))) <= 3
    assert error(found.chi, formula(spec).chi) < 1e-12


def test_a_worker_gets_the_levels_with_the_sum(searches):
    spec = parse(WHOLE["twists"])
    own, query = formula_query(spec)
    summation = own.summation(query)
    assert summation.seconds and not searches
    summation.prepare(None)
    searches.clear()
    copy = pickle.loads(pickle.dumps(summation))
    assert error(sum(map(copy, range(copy.pieces)))[0], dense(WHOLE["twists"])) < 1e-11
    assert not searches


@pytest.mark.medium
def test_a_comparison_takes_the_levels_of_the_run(searches, monkeypatch):
    compute(spec_of(HUBBARD, "xxx", [0.7], OMEGA, eta=0.6, cells=4), "run")
    errors = nrf.compare_perturbative("run").errors
    assert errors["exact"] == errors["per-photon"] < 1e-3 < 0.05 < errors["common"]
    assert searches == ["find_starts", "reduced"]

    monkeypatch.setattr("nrf.pipeline.compare_perturbative._QUICK", 0.0)
    monkeypatch.setattr("nrf.pipeline.compare_perturbative._MUCH_DEARER", 1.0)
    assert set(nrf.compare_perturbative("run").errors) == {"exact", "per-photon"}
    assert set(nrf.compare_perturbative("run", broadening="common").errors) == set(BROADENINGS)


def test_thermal_pure_states_are_compared_with_the_exact_sum():
    spec = spec_of(KITAEV | {"temperature": 0.3}, "xy", OMEGA, eta=1.0, cells=[2, 1], samples=2)
    compute(spec, "run")
    comparison = nrf.compare_perturbative("run")
    assert error(comparison.reference.chi, dense(spec)) < 1e-11 < 1e-3 < comparison.max_error


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (spec_of(WARM_SPIN_ONE, "zz", 1.0, cells=11), "cells = .* at a temperature, .* 5,000"),
        (spec_of(SPIN_ONE, "z" * 8, *[1.0] * 7, cells=11), "cells = .* at this order"),
        (spec_of(SPIN_ONE, "zz", 1.0, cells=11, reduce=False), "reduce = false: .* too large"),
        (spec_of(SPIN_ONE, "zzz", 1.0, 1.0, cells=8, reduce_order=1), "order 2 is too high"),
        (spec_of(SPIN_ONE, "zz", 1.0, cells=8, reduce_letters="x"), "components need z"),
        (spec_of(SPIN_ONE, "zz", 1.0, cells=8, reduce_width=1.0), "as narrow as 0.3"),
        (spec_of(SPIN_ONE, "zz", 1.0, cells=4, sz=0), "does not conserve"),
        (spec_of(SPIN_ONE, "zz", 1.0, cells=4, state="+x"), "single ground state"),
        (spec_of(SPIN_ONE, "zz", 1.0, cells=22), "GB of memory"),
    ],
)
def test_what_cannot_be_summed_is_refused(spec, words):
    with pytest.raises(nrf.SpecError, match=words):
        formula(spec)
