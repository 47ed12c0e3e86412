"""Mean fields of any term of four fermions, against Wick's theorem on a ring."""

import numpy as np
import pytest

import nrf
from nrf.errors import SpecError
from nrf.solvers.mean_field.rest import resting
from nrf.solvers.mean_field.stability import softest_mode
from nrf.solvers.mean_field.stoner_map import stoner_map
from tests.helpers import compute, error, make_spec
from tests.many_body import chain, exchange, hop, term
from tests.operator_models import (
    holstein,
    kanamori,
    pair_hopping,
    spin_orbit_hubbard,
    t_j,
    with_pair_hopping,
)
from tests.wick import WickRing

ETA = 0.3
OMEGAS = [0.7, -1.1, 1.6]

PAIRS = with_pair_hopping() | {"observables": {"p": [pair_hopping([0.3, 0.4], [1, 0], 0, 1)]}}
EXCHANGE = spin_orbit_hubbard(0.5)
EXCHANGE["terms"] = [
    *EXCHANGE["terms"],
    *exchange([0.4, 0.2, 0.3], [1, 0], 0, 1),
    term(0.3, "Sx Sy", [0, 1]),
    term(0.15, "Cu Nd Cu+", [1, 0, 0], 0, 1, 1, conjugate=True),  # a correlated hop
]
RAMAN = with_pair_hopping() | {
    "couplings": {"r": [*exchange(1.0, [1, 0], 0, 1), term(0.3, "N", [0])]},
    "observables": {"d": [term(1.0, "Nu Nd", [0, 0])]},
}
SUPERCONDUCTOR = chain(
    "electron",
    particles=0.8,
    temperature=0.05,
    hoppings=[hop(0, 0, 1, -0.5)],
    terms=[term(-1.2, "Nu Nd", [0, 0]), pair_hopping(-0.4, [0, 0], 0, 1)],
    observables={"d": [term(1.0, "Nu Nd", [0, 0])]},
)
CASES = {
    "pair hopping": (PAIRS, 3, "xp", "x", {}),
    "exchange": (EXCHANGE, 3, "xsj", "x", {}),
    "a coupling of four": (RAMAN, 3, "rd", "r", {}),
    "superconductor": (SUPERCONDUCTOR, 4, "xd", "x", {"pairing": True}),
}


def spec_of(model, names, axes=None, eta=ETA, **solver):
    axes = axes or [[omega] for omega in OMEGAS[: len(names[0]) - 1]]
    solver = {"kind": "hartree-fock", "uniform": True} | solver
    return make_spec(model, *axes, response__components=names, response__eta=eta, solver=solver)


def summed(*arguments, **keys):
    return nrf.formula(spec_of(*arguments, **keys), converge=False, workers=1).chi


@pytest.mark.parametrize("order", [1, 2, pytest.param(3, marks=pytest.mark.medium)])
@pytest.mark.parametrize("name", CASES)
def test_the_formula_is_that_of_wicks_theorem_on_a_ring(name, order):
    model, cells, letters, field, keys = CASES[name]
    ring = WickRing(model, cells, paired=bool(keys))
    names = [letter + field * order for letter in letters]
    expected = [ring.chi(each, ETA, *OMEGAS) for each in names]
    assert error(summed(model, names, nk=cells, **keys).ravel(), expected) < 1e-6


def test_a_map_by_the_adjoint_is_that_of_single_points():
    omega = np.linspace(-2, 2, 9).tolist()
    for model, names, keys in (
        (PAIRS, ["xxx", "pxx"], {}),
        (SUPERCONDUCTOR, ["gxx", "dxx"], {"pairing": True}),
    ):
        whole = summed(model, names, [omega, omega], nk=4, **keys)
        point = summed(model, names, [omega[1:2], omega[6:7]], nk=4, **keys)
        assert np.abs(whole[:, 1, 6] / point.ravel() - 1).max() < 1e-6


@pytest.mark.medium
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"solver__gamma": 0.2},
        {"solver__self_consistent": False},
        {"pulse__difference": "central"},
    ],
    ids=["tangents", "relaxing", "frozen", "differences"],
)
@pytest.mark.parametrize("name", CASES)
def test_the_evolution_is_the_formula(name, changes):
    model, cells, letters, field, keys = CASES[name]
    names = [letter + field * 2 for letter in letters + "g" * bool(keys)]
    spec = spec_of(model, names, [[0.7], [-1.1, 0.5, 1.6]], nk=cells, **keys)
    for key, value in changes.items():
        section, _, own = key.partition("__")
        spec.setdefault(section, {})[own] = value
    assert error(compute(spec, "run").chi, nrf.formula(spec, converge=False).chi) < 2e-3


def test_the_gap_holds_the_field_of_the_hopping_pairs():
    """Δ = (U + 2J cos 2A)·⟨cc⟩, so a field too quick for the pairs moves it by its second term."""
    solver = {"kind": "hartree-fock", "uniform": True, "pairing": True, "nk": 4}
    gap = nrf.ground_state({"model": SUPERCONDUCTOR, "solver": solver}).details["pairing_gap"]
    found = summed(SUPERCONDUCTOR, ["gxx"], [[1e4], [2e4]], **solver)
    assert found.item().real == pytest.approx(gap * -8 * 0.4 / (1.2 + 2 * 0.4), rel=1e-5)


def test_a_weak_kanamori_interaction_has_its_exact_first_order():
    def chi(u, **solver):
        spec = spec_of(kanamori(u, u / 5), ["xxx"]) | {"solver": solver}
        return nrf.formula(spec, converge=False).chi

    free, exact = (chi(u, kind="exact", cells=1) for u in (0.0, 1e-3))
    assert error(chi(1e-3, kind="hartree-fock") - free, exact - free) < 5e-3


def test_terms_that_are_not_in_normal_order_keep_their_energy():
    terms = [term(0.4, "Cu Cu+ Cd Cd+", [0] * 4), *PAIRS["terms"]]
    same = [term(-0.4, "N", [0]), term(0.4, "Nu Nd", [0, 0]), *PAIRS["terms"]]
    solver = {"kind": "hartree-fock", "nk": 8}
    one, other = (
        nrf.ground_state({"model": PAIRS | {"terms": t}, "solver": solver}) for t in (terms, same)
    )
    assert one.energy == pytest.approx(other.energy + 0.4 / 2)


@pytest.mark.parametrize(("model", "pairing"), [(EXCHANGE, False), (SUPERCONDUCTOR, True)])
def test_the_stoner_factor_of_a_wave_is_that_of_the_ring(model, pairing):
    def state_of(model, nk):
        return resting(
            nrf.models.ManyBody.from_table({k: v for k, v in model.items() if k != "kind"}),
            pairing,
            True,
        ).state((nk,))

    state = state_of(model, 3)
    factors = stoner_map(state).factors
    assert softest_mode(state, np.array([1])).gain == pytest.approx(factors[1], rel=1e-3)
    # The waves q and −q have the same gain, which tells theirs from a uniform mode's.
    gains = WickRing(model, 3, paired=pairing).stoner_factors()
    assert np.count_nonzero(np.abs(gains / factors[1] - 1) < 1e-4) >= 2


def test_an_exchange_that_orders_in_a_longer_cell_is_refused():
    model = SUPERCONDUCTOR | {"particles": 1, "terms": exchange(3.0, [0, 0], 0, 1)}
    with pytest.raises(SpecError, match=r"solver.uniform is missing.*\[0.5\]"):
        summed(model, ["xx"], nk=16, uniform=False, pairing=False)


def test_pair_hopping_alone_makes_a_superconductor():
    model = SUPERCONDUCTOR | {"terms": [pair_hopping(-0.8, [0, 0], 0, 1)]}
    with pytest.raises(SpecError, match=r"solver\.pairing is missing"):
        summed(model, ["xx"], nk=16)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (PAIRS | {"terms": [term(1.0, "N N N", [0, 1, 1], 0, 0, 1)]}, r"terms\[0\].*up to four"),
        (t_j(), '"t-j".*no constraint'),
        (holstein(), '"phonon-2".*one of fermions'),
        (PAIRS | {"hoppings": []}, "needs bands"),
    ],
)
def test_what_no_mean_field_holds_is_refused(model, words):
    with pytest.raises(SpecError, match=words):
        nrf.plan(spec_of(model, ["xx"]))
