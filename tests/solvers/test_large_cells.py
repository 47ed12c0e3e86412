"""The mean field of a cell with many sites, and that a run finds a mean field only once."""

import numpy as np
import pytest
from scipy.optimize import brentq

import nrf
from nrf.solvers import resources
from nrf.solvers.mean_field import ground, rest, trial
from nrf.solvers.mean_field.mesh import Mesh
from nrf.solvers.mean_field.terms import fermions_of
from nrf.spec.parse import parse
from tests.helpers import make_spec
from tests.mean_fields import HBN, KELDYSH, disordered, hubbard
from tests.pipeline.test_quick_plan import MEAN_FIELD, PAIRED, calls_of


@pytest.fixture(autouse=True)
def no_remembered_states(monkeypatch):
    monkeypatch.setattr(rest, "_RECENT", [])


def ground_state(model, **keys):
    return nrf.ground_state({"model": model, "solver": MEAN_FIELD | keys})


def fermions_in(model):
    return fermions_of(parse(make_spec(model, 1.0, solver=MEAN_FIELD)).model.hamiltonian)


def bogoliubov_de_gennes(model, u):
    """Return the densities and gaps of a periodic cell with an attraction u, by plain iteration."""
    sites = len(model["onsite"])
    hopping = np.zeros((sites, sites))
    for each in model["hoppings"]:
        hopping[each["from"], each["to"]] += each["amplitude"]
    bare = hopping + hopping.T + np.diag(model["onsite"])
    densities = np.full(sites, model["particles"] / sites)
    gaps = np.ones(sites)

    def found(level):
        h = bare + np.diag(u * densities / 2 - level)
        states = np.linalg.eigh(np.block([[h, np.diag(gaps)], [np.diag(gaps), -h]]))[1]
        particle, hole = states[:sites, :sites], states[sites:, :sites]
        return 2 * np.sum(particle**2, axis=1), u * np.sum(particle * hole, axis=1)

    for _ in range(120):
        densities, gaps = found(brentq(lambda mu: found(mu)[0].sum() - model["particles"], -4, 0))
    return densities, gaps


def test_a_dirty_superconductor_solves_the_equations_of_bogoliubov_and_de_gennes():
    model = disordered(4, -3.0, 0.875)
    densities, gaps = bogoliubov_de_gennes(model, -3.0)
    found = ground_state(model, nk=1, pairing=True)
    assert found.sites["n"] == pytest.approx(densities, abs=1e-7)
    assert found.details["pairing_gap"] == pytest.approx(np.sqrt(np.mean(gaps**2)), abs=1e-7)


@pytest.mark.medium
def test_a_clean_cell_of_64_sites_has_the_state_of_one_site_on_64_points(monkeypatch):
    small = ground_state(hubbard(-3.0, 0.875, 2), nk=8, pairing=True)
    diagonalised = calls_of(monkeypatch, trial, "diagonalised")
    large = ground_state(disordered(8, -3.0, 0.875) | {"onsite": None}, nk=1, pairing=True)
    assert large.energy == pytest.approx(small.energy, abs=1e-11)
    assert large.details["pairing_gap"] == pytest.approx(small.details["pairing_gap"], abs=1e-9)
    assert sum((h.shape[1] / 128) ** 3 for (h,) in diagonalised) < 1000


def test_the_stoner_factor_of_a_large_cell_is_that_of_its_sites(monkeypatch):
    band = -2 * np.cos(2 * np.pi * np.indices([8, 8]) / 8).sum(axis=0) + 1e-9
    factor = 2.0 * np.mean(np.tanh(band / 0.3) / (2 * band))
    model = disordered(4, 2.0, 1.0) | {"onsite": None, "temperature": 0.15}
    monkeypatch.setattr(ground, "_PUSHES", 0)
    monkeypatch.setattr(
        ground, "_starts", lambda f: [(f.on_densities(0.0), np.equal(*f.channels[1:]), False)]
    )
    with pytest.raises(nrf.SpecError, match=f"with a Stoner factor of {factor:.5g}"):
        ground_state(model, nk=2)


@pytest.mark.parametrize(("u", "is_settled"), [(-3.0, True), (5.0, False)])
def test_the_spare_starts_are_taken_only_where_the_others_disagree(monkeypatch, u, is_settled):
    starts = calls_of(monkeypatch, ground.Iteration, "solved")
    model = disordered(4, u, 0.875) | {"temperature": 0.02}
    ground_state(model, nk=1, pairing=u < 0)
    assert (len(starts) < 10) if is_settled else (len(starts) > 20)


@pytest.mark.parametrize("temperature", [0.0, 0.3])
@pytest.mark.parametrize("mask", [0, 1], ids=["collinear", "any spins"])
def test_a_trial_by_channel_is_the_state_of_the_whole_matrices(temperature, mask):
    fermions = fermions_in(disordered(2, -3.0, 0.8) | {"temperature": temperature}).with_holes()
    mask = ground.masks_of(fermions)[mask]
    sigma = mask * ground.random_field(fermions, np.random.default_rng(1))
    trials = trial.Trials(fermions, Mesh((3, 2), fermions.cells))
    level = trials.solution(sigma, mask, 0.0).fermi_level
    level = trials.solution(sigma, mask, level).fermi_level
    found = trials.solution(sigma, mask, level + 1e-4)  # the rest is left to linear response

    state = found.state
    filled = np.clip(state.occupations, 1e-300, 1)
    entropy = -np.sum(filled * np.log(filled)) / 6  # each empty level mirrors a filled one
    assert 4 * found.free_energy == pytest.approx(state.energy() - temperature * entropy, abs=1e-6)
    assert fermions.trace(fermions.on_site(fermions.charges), state.rho) == pytest.approx(3.2)
    own = fermions.self_energy(state.rho)[fermions.channels]
    assert found.change == pytest.approx(own - sigma, abs=1e-6)


@pytest.mark.medium
@pytest.mark.parametrize(("u", "meshes"), [(-3.0, [(1, 1)]), (5.0, [(1, 1), (2, 2)])])
def test_a_finer_mesh_is_searched_only_where_orders_compete(monkeypatch, u, meshes):
    monkeypatch.setattr(ground, "_QUICK_ELEMENTS", 1)
    monkeypatch.setattr(ground, "_SEARCH_POINTS", (1, 8, 8))
    searches = calls_of(monkeypatch, ground, "_rough_states")
    model = disordered(4, u, 0.875) | {"temperature": 0.02}
    ground_state(model, nk=2, pairing=u < 0, uniform=True)
    assert [shape for _, shape in searches] == meshes


def test_the_search_of_a_large_cell_begins_on_a_crystal_of_as_many_sites():
    assert ground.mesh_for_cell(fermions_in(hubbard(-3, 1, 2)).with_holes(), (16, 16)) == (16, 16)
    assert ground.mesh_for_cell(fermions_in(disordered(8, -3, 1)).with_holes(), (16, 16)) == (2, 2)


@pytest.mark.parametrize(
    ("size", "nk", "words"),
    [
        (33, 1, r"model\.orbitals.* 1,?024"),
        (16, 1, r"model\.orbitals: the mean field of 1,024 modes.* GB"),
        (4, 64, r"solver\.nk = \[64, 64\]: this needs about .* GB"),
    ],
)
def test_a_search_that_has_no_room_is_refused_before_its_first_step(monkeypatch, size, nk, words):
    monkeypatch.setattr(resources, "memory_bytes", lambda: 1e9)
    monkeypatch.setattr(trial, "diagonalised", lambda h: pytest.fail("a step was taken"))
    model = disordered(size, -3.0, 0.875)
    with pytest.raises(nrf.SpecError, match=words):
        nrf.plan(make_spec(model, 1.0, solver=PAIRED | {"nk": nk}, response__eta=1.0))
    with pytest.raises(nrf.SpecError, match=words):
        ground_state(model, nk=nk, pairing=True)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("model", "solver"),
    [
        (hubbard(-3.0, 0.7), PAIRED | {"nk": 8}),
        (HBN | {"coulomb": KELDYSH | {"cutoff": 4.0}}, MEAN_FIELD | {"nk": 4}),
    ],
    ids=["pairs", "excitons"],
)
def test_another_process_takes_the_state_and_its_tests_from_the_folder(
    monkeypatch, tmp_path, model, solver
):
    folder = tmp_path / "run"
    spec = make_spec(model, 1.0, solver=solver, response__eta=2.0)
    nrf.run(spec, out=folder, workers=1, converge=False)
    chi = nrf.load(folder).chi
    nrf.check(folder, workers=1)

    monkeypatch.setattr(rest, "_RECENT", [])
    for name in ("ground_state", "softest_mode", "softest_wave"):
        monkeypatch.setattr(rest, name, lambda *_, name=name: pytest.fail(name))
    for path in folder.glob("traces/*.h5"):
        path.unlink()
    nrf.run(folder, workers=1, converge=False)
    assert np.array_equal(nrf.load(folder).chi, chi)
    nrf.check(folder, workers=1)


def test_a_formula_at_other_frequencies_takes_the_state_from_its_folder(monkeypatch, tmp_path):
    model, solver = hubbard(-3.0, 0.7), PAIRED | {"nk": 8}
    first, second = (make_spec(model, omega, solver=solver, response__eta=2.0) for omega in (1, 2))
    keys = {"out": tmp_path / "run", "workers": 1, "converge": False}
    nrf.formula(first, **keys)
    monkeypatch.setattr(rest, "_RECENT", [])
    monkeypatch.setattr(rest, "ground_state", lambda *_: pytest.fail("it has searched again"))
    assert nrf.formula(second, **keys).axes["omega1"] == [2]
