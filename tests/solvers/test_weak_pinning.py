"""A weak term that pins a would-be Goldstone mode chooses the mean field's state."""

import numpy as np
import pytest
from scipy.optimize import brentq

import nrf
from nrf.solvers.mean_field import valley
from tests.many_body import hop
from tests.mean_fields import hubbard, term

NK = 8
BAND = np.abs(1 + 0.7 * np.exp(2j * np.pi * np.arange(NK) / NK))


def ground(model, **keys):
    solver = {"kind": "hartree-fock", "nk": NK} | keys
    return nrf.ground_state({"model": model, "solver": solver})


def chain(terms, u=4.0, unit=1.0, **more):
    """Return the dimerised Hubbard chain at half filling."""
    terms = [term(u, "Nu Nd", [j, j]) for j in (0, 1)] + terms
    return hubbard(
        0,
        2,
        orbitals=[[0.0], [0.5]],
        hoppings=[hop(0, 1, [0], -unit), hop(1, 0, [1], -0.7 * unit)],
        terms=[each | {"strength": each["strength"] * unit} for each in terms],
        **more,
    )


def field(h, axis="Sz", stagger=1):
    return [term(-h, axis, [0]), term(-h * stagger, axis, [1])]


def neel_vector(found):
    return np.array([-np.diff(found.sites.get(name, [0, 0]))[0] / 2 for name in ("sx", "sy", "sz")])


def flopped(h):
    """Return the staggered moment across the field, and the uniform one along it.

    With the exchange fields Δ = 4m and b = h/2 + 4s, the levels are ±√((ε ± b)² + Δ²).
    """

    def moments(s):
        levels = np.append(BAND, -BAND) + h / 2 + 4 * s
        m = brentq(lambda m: np.mean(2 / np.hypot(levels, 4 * m)) - 1, 0.1, 0.5, xtol=1e-15)
        return m, np.mean(levels / np.hypot(levels, 4 * m)) / 2

    return moments(brentq(lambda s: moments(s)[1] - s, 0, 0.1, xtol=1e-15))


MOMENT = flopped(0.0)[0]


@pytest.mark.parametrize(
    ("h", "unit"), [(0.03, 1.0), (0.01, 1.0), (1e-3, 1.0), (1e-4, 1e-6), (1e-5, 1e5), (1e-6, 1.0)]
)
def test_any_field_flops_an_antiferromagnet(h, unit):
    found = ground(chain(field(h), unit=unit))
    x, y, z = neel_vector(found)
    across, along = flopped(h)
    round_off = 1e-11 + 3e-15 / h**2  # of the angle, which a torque of order h² sets
    assert z == pytest.approx(0, abs=round_off)
    assert np.hypot(x, y) == pytest.approx(across, abs=1e-10 + round_off**2 / across)
    assert np.mean(found.sites["sz"]) == pytest.approx(along, rel=1e-4)


def test_the_response_in_a_weak_field_is_the_transverse_one_of_no_field():
    def chi(terms, axis):
        model = chain(terms, couplings={"n": field(1.0, axis, -1)})
        solver = {"kind": "hartree-fock", "nk": NK}
        return nrf.response(model, 0.3, eta=0.02, solver=solver, converge=False).chi

    assert chi(field(1e-4), "Sz") == pytest.approx(chi([], "Sx"), rel=1e-5)


def test_a_field_that_round_off_hides_leaves_the_state_of_no_field():
    assert neel_vector(ground(chain(field(1e-9)))) == pytest.approx([0, 0, MOMENT], abs=1e-10)


@pytest.mark.parametrize(
    ("terms", "axis", "moment"),
    [
        ([term(-1e-4, "Sz Sz", [0, 1])], 2, 0),
        ([term(-1e-10, "Sz Sz", [0, 1])], 2, 0),
        ([term(1e-9, "Sz Sz", [0, 1]), *field(1e-4)], 2, 0),
        (field(-1e-10, "Sz", -1), 2, -MOMENT),
        ([term(1e-6, "Sz Sz", [0, 1]), *field(-1e-10, "Sz", -1)], 2, -MOMENT),
        (field(1e-3) + field(1e-11, "Sy", -1), 1, MOMENT),
    ],
    ids=["easy plane", "weaker", "past the flop", "from the top", "over a pass", "two strengths"],
)
def test_an_anisotropy_turns_the_neel_vector(terms, axis, moment):
    assert neel_vector(ground(chain(terms)))[axis] == pytest.approx(moment, abs=1e-4)


@pytest.mark.parametrize(("size", "angle"), [(1e-2, 0.5), (1e-3, 1.2), (1e-5, np.pi / 2)])
def test_a_weak_hopping_locks_the_phases_of_two_superconducting_bands(size, angle):
    """A gauge takes the phase off the hopping, and puts twice that between the pairs."""
    link = hop(0, 1, [0], [size * np.cos(angle), size * np.sin(angle)])
    model = hubbard(
        0,
        1.5,
        orbitals=[[0.0], [0.0]],
        hoppings=[hop(0, 0, [1], -1.0), hop(1, 1, [1], -0.7), link],
        terms=[term(-3.0, "Nu Nd", [0, 0]), term(-2.5, "Nu Nd", [1, 1])],
    )
    details = ground(model, pairing=True, uniform=True).details
    first, second = (
        complex(details.get(name, 0), details.get(f"{name} imaginary", 0))
        for name in ("delta 0↑ 0↓ [0]", "delta 1↑ 1↓ [0]")
    )
    assert np.angle(second / first * np.exp(2j * angle)) == pytest.approx(0, abs=1e-4)


def test_a_weak_term_that_favours_a_longer_order_is_refused():
    """At half filling, pairs tie with a charge wave, which any repulsion of neighbours lowers."""

    def model(v):
        return hubbard(-3.0, 1, terms=[term(-3.0, "Nu Nd", [0, 0]), term(v, "N N", [0, 0], [1])])

    assert ground(model(-1e-8), pairing=True).details["pairing_gap"] > 0.5
    with pytest.raises(nrf.SpecError, match=r"solver.uniform is missing.*\[0.5\].* 1 \+ "):
        ground(model(1e-8), pairing=True)


def test_a_weak_term_that_favours_pairs_is_refused_until_the_spec_says_whether_they_may_form():
    assert ground(chain([], u=-4.0)).sites["n"][0] == pytest.approx(1 + 2 * MOMENT)
    with pytest.raises(nrf.SpecError, match=r"solver.pairing is missing.* 1 \+ "):
        ground(chain([term(-1e-8, "N N", [0, 1])], u=-4.0))


def test_a_valley_whose_floor_is_not_reached_gives_no_number(monkeypatch):
    monkeypatch.setattr(valley, "_STEPS", 2)
    with pytest.raises(nrf.SpecError, match=r"model.terms.*Strengthen that term or remove it"):
        ground(chain(field(2e-4)))
