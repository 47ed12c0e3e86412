"""`plan` starts no search for a ground state, and the estimate that it takes instead is good."""

import numpy as np
import pytest

import nrf
from nrf.models import matrices
from nrf.solvers.mean_field import ground, iteration, rest
from nrf.solvers.mean_field.estimate import Estimate
from nrf.spec.parse import parse
from tests.helpers import make_spec
from tests.mean_fields import HBN, KELDYSH, disordered, hubbard

CHAIN = {"kind": "rice-mele-hubbard", "hy": 0.5, "hz": 0.1, "u": 0.2}
MEAN_FIELD = {"kind": "hartree-fock"}
PAIRED = MEAN_FIELD | {"pairing": True}
SEARCHES = [
    "mean_field.rest.ground_state",
    "mean_field.rest.softest_mode",
    "mean_field.rest.softest_wave",
    "mean_field.rest.pairing_gain",
    "exact.starts.Sectors",
    "exact.starts.find_starts",
    "exact.reduction.reduced",
    "mps.ground.cooled_starts",
    "mps.ground.relaxed",
]


@pytest.fixture(autouse=True)
def no_remembered_states(monkeypatch):
    monkeypatch.setattr(rest, "_RECENT", [])


def calls_of(monkeypatch, owner, name):
    """Return a list that gains the arguments of each call."""
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or function(*given))
    return calls


@pytest.mark.parametrize(
    ("model", "solver"),
    [
        (disordered(2, -3.0, 0.8), PAIRED),
        (disordered(2, 4.0, 1.0), MEAN_FIELD),
        (hubbard(1.0, 0.7), MEAN_FIELD),
        (HBN | {"coulomb": KELDYSH}, MEAN_FIELD),
        (CHAIN, {"kind": "exact", "sites": 12}),
        (CHAIN, {"kind": "exact", "sites": 8, "reduce": False}),
        (CHAIN | {"temperature": 0.3}, {"kind": "exact", "sites": 8}),
        (CHAIN, {"kind": "itebd"}),
    ],
)
def test_plan_starts_no_search(monkeypatch, model, solver):
    for name in SEARCHES:
        monkeypatch.setattr(f"nrf.solvers.{name}", lambda *_, name=name: pytest.fail(name))
    assert nrf.plan(make_spec(model, 1.0, 0.5, solver=solver, response__eta=0.3)).evolutions


def test_the_estimate_of_a_large_cell_takes_few_steps_on_few_points(monkeypatch):
    steps = calls_of(monkeypatch, iteration.Iteration, "_solution")
    nrf.plan(make_spec(disordered(4, -3.0, 0.8), 1.0, solver=PAIRED, response__eta=0.3))
    assert 0 < sum(each.mesh.points for each, *_ in steps) < 200


def test_a_run_begins_with_the_defaults_of_its_plan_and_searches_once(monkeypatch):
    searches = calls_of(monkeypatch, rest, "ground_state")
    spec = make_spec(hubbard(-3.0, 0.7), 1.0, solver=PAIRED, response__eta=1.0)
    planned = nrf.plan(spec).spec
    nrf.run(spec, out="run", workers=1, converge=False)
    assert nrf.plan("run").spec == planned
    assert [shape for _, shape in searches] == [(planned["solver"]["nk"],)]


@pytest.mark.medium
def test_a_study_searches_once_on_each_mesh(monkeypatch):
    searches = calls_of(monkeypatch, rest, "ground_state")
    spec = make_spec(hubbard(-3.0, 0.7), 1.0, solver=PAIRED, response__eta=1.0)
    nrf.run(spec, out="run", workers=1)
    shapes = [shape for _, shape in searches]
    assert len(shapes) == len(set(shapes)) > 1


@pytest.mark.parametrize("converge", [None, False])
def test_a_folder_whose_state_was_refused_takes_the_corrected_spec(converge):
    spec = make_spec(hubbard(-2.0, 0.7, temperature=0.1), 1.0, solver=MEAN_FIELD, response__eta=2.0)
    with pytest.raises(nrf.SpecError, match=r"solver\.pairing is missing"):
        nrf.run(spec, out="run", workers=1, converge=converge)
    assert nrf.run(spec | {"solver": PAIRED}, out="run", workers=1, converge=False).done


def test_a_state_that_is_refused_only_on_the_mesh_of_a_trial_leaves_that_untested(monkeypatch):
    def examined(system, shape, usual=rest.Rest.examined, **keys):
        if shape != (16,):
            raise nrf.SpecError("no state on this mesh.")
        return usual(system, shape, **keys)

    monkeypatch.setattr(rest.Rest, "examined", examined)
    spec = make_spec(hubbard(-3.0, 0.7), 1.0, solver=PAIRED | {"nk": 16}, response__eta=2.0)
    nrf.run(spec, out="run", workers=1)
    assert "no state on this mesh" in nrf.check("run", workers=1).untested["solver.nk"]


def test_the_plan_counts_the_search(monkeypatch):
    spec = make_spec(hubbard(-3.0, 0.7), 1.0, solver=PAIRED, response__eta=1.0)
    usual = nrf.plan(spec)
    monkeypatch.setattr(ground, "diagonalising_seconds", lambda modes, shape: 1.0)
    assert nrf.plan(spec).seconds > usual.seconds + 100 / usual.workers


@pytest.mark.parametrize(
    ("model", "pairing", "nk"),
    [
        (hubbard(-1.0, 0.7), True, 256),
        (hubbard(-1.0, 0.7, temperature=1.0), True, 32),
        (hubbard(12.0, 0.7, temperature=0.05), False, 32),
        (CHAIN | {"u": 4.0}, False, 64),
        (disordered(2, -3.0, 0.8), True, 2),
        (disordered(2, 6.0, 1.0), False, 4),
    ],
    ids=["weak pairs", "no pairs", "ferromagnet", "Mott chain", "dirty pairs", "antiferromagnet"],
)
def test_the_estimate_has_the_scales_of_the_state_that_the_search_finds(model, pairing, nk):
    system = rest.Rest(parse(make_spec(model, 1.0, solver=MEAN_FIELD)).model, pairing, True)
    estimated = system.estimate(nk).scales
    found = Estimate(system.state(system.lattice.mesh_shape(nk)), True).scales
    assert (estimated.gap, estimated.top) == pytest.approx((found.gap, found.top), rel=0.02)
    assert estimated.coupling == found.coupling


def test_the_elements_of_many_jumps_are_not_checked_one_by_one(monkeypatch):
    numbers = calls_of(monkeypatch, matrices, "_number")
    basis = np.eye(12)
    jumps = [0.1 * np.outer(basis[m], basis[n]) for m, n in np.argwhere(1 - basis)]
    model = {"hamiltonian": np.arange(12.0), "couplings": {"x": 1 - basis}, "jumps": jumps}
    nrf.plan(make_spec({"kind": "levels"} | model, 1.0))
    assert len(numbers) < 3 * len(jumps)
