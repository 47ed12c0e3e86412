"""The search over wave vectors for an order that does not fit into the cell."""

import re

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import nrf
from nrf.models import ManyBody
from nrf.solvers.mean_field import stability
from nrf.solvers.mean_field import stoner_map as maps
from nrf.solvers.mean_field.dressed import direct_potential, dressed_bands
from nrf.solvers.mean_field.mesh import Mesh
from nrf.solvers.mean_field.stability import softest_mode, softest_wave
from nrf.solvers.mean_field.state import MeanField
from nrf.solvers.mean_field.terms import fermions_of
from nrf.spec.parse import parse
from tests.crystals import metal
from tests.helpers import make_spec
from tests.mean_fields import HBN, KELDYSH, hubbard, term


def lindhard(particles, temperature, shape):
    """Return χ₀(q) of one spin on a cubic lattice, by the plain sum."""
    band = -2 * np.cos(2 * np.pi * np.indices(shape) / shape[0]).sum(axis=0)
    level = brentq(lambda mu: 2 * expit((mu - band) / temperature).mean() - particles, -9, 9)
    filled = expit((level - band) / temperature)
    chi = np.zeros(shape)
    for q in np.ndindex(shape):
        apart = np.roll(band, q, range(len(shape))) - band
        fewer = filled - np.roll(filled, q, range(len(shape)))
        slope = filled * (1 - filled) / temperature
        chi[q] = np.divide(fewer, apart, out=slope, where=abs(apart) > 1e-9).mean()
    return chi


def ground(model, nk):
    return nrf.ground_state({"model": model, "solver": {"kind": "hartree-fock", "nk": nk}})


@pytest.mark.medium
@pytest.mark.parametrize(
    ("particles", "temperature", "shape"),
    [(0.72, 0.02, (400,)), (0.9, 0.02, (400,)), (0.85, 0.05, (32, 32)), (0.7, 0.15, (10, 10, 10))],
)
def test_an_incommensurate_wave_is_refused_from_stoners_threshold_on(particles, temperature, shape):
    chi = lindhard(particles, temperature, shape)

    def model(factor):
        return hubbard(factor / chi.max(), particles, len(shape), temperature=temperature)

    assert not ground(model(0.995), shape[0]).warnings
    with pytest.raises(nrf.SpecError, match=r"Stoner factor is 1.005\.") as refusal:
        ground(model(1.005), shape[0])
    q = re.search(r"wave vector \[(.*?)\]", str(refusal.value))[1].split(",")
    assert chi[*(round(float(each) * shape[0]) for each in q)] == pytest.approx(chi.max())


def state_of(model, shape, level=0.0, noise=0.0, pairing=False, seed=0):
    """Return the bare bands in a random field, which leaves no symmetry."""
    fermions = fermions_of(ManyBody(**{k: v for k, v in model.items() if k != "kind"}).hamiltonian)
    fermions = fermions.with_holes() if pairing else fermions
    field = np.random.default_rng(seed).normal(size=(*fermions.hoppings.shape, 2)) @ [1, 1j]
    field = noise * (field + field[::-1].conj().mT)
    if pairing:
        field = (field - fermions.mirrored(field)) / 2
    hamiltonian = fermions.hoppings + field - fermions.on_site(level * fermions.charges)
    return MeanField(fermions, Mesh(shape, fermions.cells), hamiltonian)


def one_by_one(state, direct=None):
    shifts = [*np.ndindex(state.mesh.shape)][1:]
    return np.array([softest_mode(state, np.array(shift), direct).gain for shift in shifts])


@pytest.mark.parametrize("pairing", [False, True])
@pytest.mark.parametrize("temperature", [0.0, 0.03, 5.0])
def test_the_map_has_the_gain_of_each_wave_vector(pairing, temperature):
    terms = [term(1.5, "Nu Nd", [0, 0]), term(-2.0, "Nu Nd", [0, 0], [1, 0])]
    model = hubbard(0, 1, 2, terms=terms, temperature=temperature)
    state = state_of(model, (4, 3), -0.4, 0.3, pairing)
    factors, missing = maps.stoner_map(state)
    assert not missing.any()
    assert factors.ravel()[1:] == pytest.approx(one_by_one(state), rel=1e-4)


@pytest.mark.parametrize("temperature", [0.0, 0.4])
def test_a_bound_on_what_the_map_lacks_spares_the_search(monkeypatch, temperature):
    monkeypatch.setattr(maps, "mapped_channels", lambda modes, points: modes)
    model = HBN | {"coulomb": KELDYSH | {"cutoff": 6.0}}
    if temperature:
        model = metal(model, 0.0, temperature)
    model = parse(make_spec(model, 1.0)).model
    state, direct = dressed_bands(model, (6, 6)), direct_potential(model)
    factors, missing = maps.stoner_map(state, direct)
    excess = one_by_one(state, direct) - factors.ravel()[1:]
    bound = stability.exchange_bound(state, missing)
    assert bound / 2 < excess.max() <= bound
    tried = []
    monkeypatch.setattr(stability, "softest_mode", lambda *given: tried.append(given))
    softest_wave(state, direct)
    assert not tried


def test_the_map_takes_a_direct_potential_of_its_own():
    state = state_of(hubbard(1.0, 1, temperature=0.1), (7,), -0.4, 0.3)
    potential = np.random.default_rng(0).normal(size=(5, 2, 2))
    direct = np.arange(-2, 3)[:, None], potential + potential[::-1].mT
    factors, _ = maps.stoner_map(state, direct)
    assert factors[1:] == pytest.approx(one_by_one(state, direct), rel=1e-4)


@pytest.mark.medium
@pytest.mark.parametrize(("shape", "reach"), [((150,), 9), ((18, 18), 3)])
@pytest.mark.parametrize("seed", range(2))
def test_the_maximum_is_found_with_too_many_channels_for_the_map(shape, reach, seed):
    random = np.random.default_rng(seed)
    cells = [
        (r * axis).tolist() for r in range(1, reach + 1) for axis in np.eye(len(shape), dtype=int)
    ]
    terms = [term(random.uniform(0.5, 1) / sum(cell), "N N", [0, 0], cell) for cell in cells]
    model = hubbard(0, 1, len(shape), terms=[term(2.5, "Nu Nd", [0, 0]), *terms], temperature=0.03)
    state = state_of(model, shape, random.uniform(-1.2, -0.2))
    assert maps.stoner_map(state).missing.any()
    assert softest_wave(state).gain == pytest.approx(one_by_one(state).max(), rel=1e-4)
