"""Tight-binding models, from the spec to χ, against sums over states and symmetries."""

import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nrf
from nrf.spec.parse import parse
from tests.crystals import (
    OBLIQUE,
    bloch_matrix,
    built,
    honeycomb,
    hop,
    metal,
    random_model,
    sum_over_states,
    table_values,
    tight_binding,
)
from tests.helpers import CHAIN, cli, compute, error, make_spec, span

LAST = np.linspace(-3, 3, 13)
ETA = 0.3


def at_eta(model, *axes, components, **changes):
    axes = [axis.tolist() if isinstance(axis, np.ndarray) else axis for axis in axes]
    spec = make_spec(model, *axes, response__components=components, response__eta=ETA, **changes)
    return compute(spec, "run")


@pytest.mark.parametrize("model", [OBLIQUE, metal(OBLIQUE, 0.7, 0.1) | {"spin_factor": 2}])
def test_an_oblique_lattice_matches_a_sum_over_states_in_mixed_components(model):
    components, first = ["xxy", "yxy", "xyx"], np.array([-0.8, 2.1])
    result = at_eta(model, first, LAST, components=components, solver__nk=6)
    z = first[:, None] + 1j * ETA, LAST + 1j * ETA
    for name, chi in zip(components, result.chi, strict=True):
        assert error(chi, sum_over_states(model, 6, name, *z)) < 2e-4
    assert not result.warnings


@pytest.mark.medium
@settings(max_examples=6)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(2, 5))
def test_any_lattice_matches_a_sum_over_states(seed, dimension, bands):
    model = random_model(seed, dimension, bands, filled=1 + seed % (bands - 1))
    name = "xyz"[seed % dimension] + "xyz"[seed // 3 % dimension]
    # On so coarse a mesh, the part of H that is a multiple of 1 carries a current too.
    nk = 1 + seed % 3
    spec = make_spec(model, LAST.tolist(), response__components=name, response__eta=ETA)
    chi = nrf.assemble(
        nrf.run(spec, out="run", overrides={"solver.nk": nk}, overwrite=True, converge=False)
    ).chi
    assert error(chi[0], sum_over_states(model, nk, name, LAST + 1j * ETA)) < 1e-3


@pytest.mark.medium
@given(st.integers(0, 10**6), st.integers(1, 3), st.lists(st.integers(0, 2), max_size=3))
def test_the_hamiltonian_and_its_derivatives_are_those_of_the_hoppings(seed, dimension, along):
    model, along = random_model(seed % 4, dimension, 3), [axis % dimension for axis in along]
    k = np.random.default_rng(seed).normal(size=dimension)
    assert error(built(model).hamiltonian(k[None], along)[0], bloch_matrix(model, k, along)) < 1e-13


def test_the_rice_mele_chain_is_a_preset():
    hoppings = [hop(0, 1, [0], -0.25), hop(1, 0, [1], -0.75)]
    spelt_out = tight_binding([[1.0]], [[0.0], [0.5]], [-0.1, 0.1], hoppings)
    preset, own = (
        compute(make_spec(model, 0.5, LAST.tolist(), solver__gamma=0.2), name).chi
        for name, model in (("preset", CHAIN), ("own", spelt_out))
    )
    assert error(own, preset) < 1e-12


def test_the_honeycomb_has_one_second_order_component():
    names = ["yyy", "yxx", "xxy", "xxx"]
    result = at_eta(honeycomb(), 1.1, LAST, components=names, solver__nk=12)
    yyy, yxx, xxy, xxx = result.chi
    assert error(-yxx, yyy) < 1e-5 and error(-xxy, yyy) < 1e-5
    assert np.abs(xxx).max() < 1e-5 * np.abs(yyy).max()


@pytest.mark.parametrize(
    ("mass", "second", "chern"), [(0.2, 0.2j, 1), (0.3, -0.25j, -1), (2, 0.1j, 0)]
)
def test_the_hall_conductivity_of_the_haldane_model_is_quantised(mass, second, chern):
    model = honeycomb(mass, -1.0, second, constant=1.7)
    compute(make_spec(model, 0.0, response__components="xy", response__eta=0.03), "run")
    (sigma,) = table_values(nrf.export("run", csv="hall.csv", quantity="conductivity"))
    # The Chern number from the Berry phases of plaquettes, for which σ_xy = −C/2π.
    corners = np.indices((13, 13)).transpose(1, 2, 0) / 12 @ np.linalg.inv(model["lattice"]).T
    u = np.linalg.eigh([[bloch_matrix(model, 2 * np.pi * k) for k in row] for row in corners])[1]
    loop = [u[:-1, :-1, :, 0], u[1:, :-1, :, 0], u[1:, 1:, :, 0], u[:-1, 1:, :, 0]]
    links = [np.sum(loop[j - 1].conj() * loop[j], axis=-1) for j in range(4)]
    found = -np.angle(np.prod(links, axis=0)).sum() / (2 * np.pi)
    assert abs(found) == pytest.approx(abs(chern))
    assert 2 * np.pi * sigma == pytest.approx(-found, abs=1e-3)


def test_a_single_band_has_the_drude_conductivity():
    hopping, constant, gamma, temperature = 0.7, 1.3, 0.2, 0.15
    hoppings = [hop(0, 0, [1], -hopping)]
    model = metal(tight_binding([[constant]], [[0.0]], [0.0], hoppings), 0.4, temperature)
    omega = np.linspace(0.05, 2, 20)
    spec = make_spec(model, omega.tolist(), solver__gamma=gamma, response__tolerance=1e-4)
    assert not compute(spec, "run").warnings
    cosine = np.cos(np.linspace(0, 2 * np.pi, 400, endpoint=False))
    filled = 1 / (1 + np.exp((-2 * hopping * cosine - 0.4) / temperature))
    weight = np.mean(2 * hopping * constant * cosine * filled)
    sigma = table_values(nrf.export("run", csv="drude.csv", quantity="conductivity"))
    assert error(sigma, weight / (gamma - 1j * omega)) < 1e-3


@pytest.mark.medium
@pytest.mark.parametrize("model", [OBLIQUE, metal(OBLIQUE, 0.7, 0.05), honeycomb(1.0, -0.6, 0.1)])
@pytest.mark.parametrize("damping", [{"solver__gamma": 0.4}, {"response__eta": 0.4}])
def test_third_order_agrees_with_perturbation_theory(model, damping):
    mixed = {"response__components": "yxyx", "solver__nk": [4, 3]}
    result = compute(make_spec(model, 0.7, -1.1, LAST.tolist(), **mixed, **damping), "run")
    assert nrf.compare_perturbative("run").max_error < 1e-3 and not result.warnings


@pytest.mark.medium
@pytest.mark.parametrize(
    ("model", "top"),
    [(honeycomb(), 6), (honeycomb(), 0.5), (OBLIQUE, 4), (metal(honeycomb(0.0), 1.0, 0.2), 3)],
)
def test_the_default_mesh_meets_the_tolerance(model, top):
    spec = make_spec(model, span(0, top, 25), response__eta=ETA)
    result = compute(spec, "default")
    finer = [2 * count + 1 for count in result._spec.solver.nk]
    assert error(result.chi, compute(spec | {"solver": {"nk": finer}}, "finer").chi) < 1e-3


@pytest.mark.medium
def test_check_finds_a_coarse_mesh():
    compute(make_spec(OBLIQUE, span(0, 4, 25), response__eta=0.05, solver__nk=8), "run")
    report = nrf.check("run", workers=1)
    assert not report.passed and report.limited_by == "solver.nk"


def test_a_fermi_level_in_the_gap_fills_the_bands_below():
    assert built(metal(OBLIQUE, -0.4, 0.0)).filling == built(OBLIQUE).filling


@pytest.mark.parametrize("amplitude", [[0.5, -2], {"re": 0.5, "im": -2}, "0.5 - 2i", "0.5-2j"])
def test_a_complex_amplitude_survives_the_run_folder(amplitude):
    hoppings = [{"from": 0, "to": 1, "cell": 0, "amplitude": amplitude}]
    spec = parse(make_spec(tight_binding([2.0], [0, 0.5], [1, -1], hoppings), 1.0))
    assert spec.model.hoppings[0].amplitude == (0.5, -2.0)
    assert parse(tomllib.loads(spec.toml())) == spec


def more(*hoppings):
    return {"model__hoppings": [*OBLIQUE["hoppings"], *hoppings]}


HOT = {"model__filled_bands": None, "model__fermi_level": 0.7}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (more(hop(1, 0, (0, 0), 0.4 - 0.1j)), "hoppings[0] is the same bond"),
        (more(hop(0, 3, (0, 0), 1)), "there is no orbital 3"),
        (more(hop(1, 1, (0, 0), 1)), "Move it to model.onsite"),
        (more(hop(0, 1, (2, 0, 0), 1)), "for each lattice vector. Give 2"),
        (more(hop(0, 1, (2, 0), 1) | {"amplitude": "big"}), "as [re, im]"),
        (more(hop(0, 1, (2, 0), 1) | {"cells": 1}), "Did you mean cell?"),
        ({"model__lattice": [[1, 2], [2, 4]]}, "enclose no volume"),
        ({"model__lattice": [[1, 0, 0], [0, 1, 0]]}, "as many components"),
        ({"model__onsite": [0, 1]}, "an energy for each"),
        ({"model__orbitals": [[0], [0.1], [0.2]]}, "Give rows of 2"),
        ({"model__filled_bands": None}, "nothing says which states are occupied"),
        ({"model__fermi_level": 0}, "Remove one"),
        ({"model__temperature": 0.1}, "filled bands have no temperature"),
        ({"model__filled_bands": 3}, "all are full"),
        ({"model__onsite": [0.6, 0.6, 0.6], "model__filled_bands": 2}, "overlap"),
        (HOT, "lies in band 2"),
        (HOT | {"model__temperature": 300}, "not in kelvin"),
        (HOT | {"model__fermi_level": 50}, "Give a level among them"),
        ({"solver__nk": [4, 4, 4]}, "2 lattice vector(s)"),
        ({"solver__nk": [4, 0]}, "this is no mesh"),
        ({"solver__nk": 2000}, "limit is 2,000,000"),
        ({"response__eta": 1e-4}, "loosen the tolerance"),
        ({"solver__precision": "double-double"}, "only a two-band insulator"),
        ({"solver__expansion": 1}, "Give at least 2"),
        ({"pulse__f0": [-300, 300]}, 'set solver.expansion = "none"'),
        ({"solver__expansion": "all"}, "this is no degree"),
        ({"response__components": "xxz"}, "field(s) (x, y)"),
    ],
)
def test_a_bad_model_is_explained(changes, words):
    with pytest.raises(nrf.SpecError) as caught:
        nrf.plan(make_spec(OBLIQUE, 2.0, 2.0, **{"response__eta": ETA} | changes))
    assert words in str(caught.value)


def test_bands_that_touch_between_all_mesh_points_are_refused():
    strained = honeycomb(mass=0.0)
    strained["hoppings"][0]["amplitude"] = [-2.3, 0.0]
    with pytest.raises(nrf.SpecError, match="bands 1 and 2 touch"):
        built(strained)


@pytest.mark.medium
def test_the_haldane_example_gives_one_quantum():
    assert cli("init", "haldane").code == cli("run", "haldane.toml").code == 0
    exported = cli("export", "--csv", "hall.csv", "--quantity", "conductivity", "--units", "si")
    assert exported.code == 0 and "warning" not in exported.err
    assert table_values("hall.csv")[0] == pytest.approx(1 / 25812.807, rel=3e-3)
