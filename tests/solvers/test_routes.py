"""The three ways to step a lattice, against each other and against a general-purpose integrator."""

import tracemalloc

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import nrf
from nrf.core.fields import Failure, Field, Shape, Times
from nrf.solvers.bloch import routes as bloch_routes
from tests.crystals import OBLIQUE, bloch_matrix, honeycomb, metal, random_model
from tests.helpers import compute, error, evolver_of, make_spec

TIMES = Times(-10, 30, 0.3)
KICK = Shape(component=1, width=0.4, start=-2.9, stop=2.9)
PUMP = Shape(omega=1.3, sine=True, width=0.45, start=-2.9, stop=2.9)
TWO_BANDS = random_model(5, 2, 2)


def solver_of(model, **keys):
    section = {"nk": [3, 2], "gamma": 0.2, "dt": 0.03, "precision": "float64"} | keys
    return evolver_of(model, **section)


def current(model, field, **keys):
    return solver_of(model, **keys).evolve([field], TIMES)[0].values


def both(size):
    return Field.of((KICK, size), (PUMP, -size))


@pytest.mark.medium
@pytest.mark.parametrize("model", [TWO_BANDS, metal(OBLIQUE, 0.7, 0.1)])
def test_a_strong_field_follows_the_equation_of_motion(model):
    field, k, bands = both(1.5), np.zeros(2), len(model["onsite"])

    def shifted(t):
        return k - [
            sum(a * s(np.array(t)) for s, a in field.terms if s.component == j) for j in (0, 1)
        ]

    def equilibrium(h):
        energies, u = np.linalg.eigh(h)
        filled = [1, 0] if bands == 2 else 1 / (1 + np.exp((energies - 0.7) / 0.1))
        return u * filled @ u.conj().T

    def slope(t, flat):
        h, rho = bloch_matrix(model, shifted(t)), flat.reshape(bands, bands)
        return (-1j * (h @ rho - rho @ h) - 0.2 * (rho - equilibrium(h))).ravel()

    t, start = TIMES.values, equilibrium(bloch_matrix(model, k)).ravel()
    states = solve_ivp(
        slope, t[[0, -1]], start, "DOP853", t, rtol=1e-8, atol=1e-9, max_step=0.3
    ).y.T
    exact = [
        [-np.vdot(bloch_matrix(model, shifted(now), [axis]), rho).real for axis in (0, 1)]
        for now, rho in zip(t, states, strict=True)
    ] / abs(np.linalg.det(model["lattice"]))
    assert error(current(model, field, nk=1, expansion="none"), exact) < 1e-5


@pytest.mark.parametrize("model", [TWO_BANDS, OBLIQUE, metal(OBLIQUE, 0.7, 0.3)])
def test_the_series_converges_to_the_unexpanded_equation(model):
    exact = current(model, both(0.1), expansion="none", dt=0.015)
    low, high = (error(current(model, both(0.1), expansion=n), exact) for n in (3, 7))
    assert high < 2e-7 and 10 * high < low < 1e-3


def test_degenerate_bands_need_no_care():
    once = metal(honeycomb(0.0, -0.5, constant=1.0), 0.1, 0.3)  # the mesh holds its Dirac points
    copies = [each | {"from": each["from"] + 2, "to": each["to"] + 2} for each in once["hoppings"]]
    twice = once | {key: once[key] * 2 for key in ("orbitals", "onsite")}
    twice["hoppings"] = once["hoppings"] + copies
    doubled = current(once | {"spin_factor": 2}, both(0.02), nk=3, expansion="none")
    assert error(current(twice, both(0.02), nk=3, expansion=5), doubled) < 1e-6


def test_a_field_too_strong_for_the_series_fails_and_spares_the_others():
    weak, strong = solver_of(OBLIQUE, expansion=2).evolve([both(0.01), both(0.5)], TIMES)
    assert isinstance(strong, Failure) and "raise the degree" in strong.reason
    assert error(weak.values, current(OBLIQUE, both(0.01), expansion="none")) < 1e-3


@pytest.mark.parametrize(("f0", "expansion"), [(1e-3, 2), (0.5, 3), (2.0, 6)])
def test_strong_amplitudes_in_a_spec_raise_the_expansion(f0, expansion):
    spec = make_spec(OBLIQUE, 1.0, solver__gamma=0.2, pulse__f0=[-f0, f0])
    assert nrf.plan(spec).defaults["solver.expansion"] == expansion


@pytest.mark.parametrize(("model", "keys"), [(TWO_BANDS, {}), (OBLIQUE, {"expansion": 3})])
def test_leaping_over_field_free_time_is_the_same_as_stepping(model, keys):
    endless = Field.of((KICK, 0.05), (Shape(), 1e-30))
    leapt = current(model, Field.of((KICK, 0.05)), **keys)
    assert error(leapt, current(model, endless, **keys)) < 1e-12


@pytest.mark.medium
@pytest.mark.parametrize("precision", ["float64", "double-double"])
def test_two_bands_in_parts_give_the_same_current(precision, monkeypatch):
    keys = {"nk": [9, 7], "precision": precision}
    whole = current(TWO_BANDS, both(0.3), **keys)
    monkeypatch.setattr(bloch_routes, "_BONDS_AT_ONCE", 200)
    assert error(current(TWO_BANDS, both(0.3), **keys), whole) < 1e-13
    assert error(whole, current(TWO_BANDS, both(0.3), nk=[9, 7])) < 1e-12


@pytest.mark.medium
def test_memory_does_not_grow_with_the_mesh():
    def most_bytes(nk):
        solver = solver_of(random_model(0, 2, 8, 4), nk=nk, expansion=2, gamma=0.0, dt=0.3)
        tracemalloc.start()
        solver.evolve([Field.of((KICK, 1e-3))], Times(0, 1, 0.3))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    most_bytes(2)
    assert most_bytes(100) < 1.2 * most_bytes(64) < 4e7


def test_the_declared_noise_bounds_the_rounding_and_is_near_it():
    solver, nudge = solver_of(OBLIQUE, nk=6, expansion=3, dt=0.1), 1 + 2.0**-30
    plain, nudged = solver.evolve([both(1e-3), both(1e-3 * nudge)], TIMES)
    further = solver.evolve([both(1e-3 * (2 * nudge - 1))], TIMES)[0]
    rounding = np.std(plain.values - 2 * nudged.values + further.values) / 6**0.5
    declared = plain.noise.absolute + plain.noise.relative * np.std(plain.values)
    assert rounding < declared < 100 * rounding


def test_an_inversion_centre_gives_zero_within_the_noise():
    lieb = OBLIQUE | {"orbitals": [[0, 0], [0.5, 0], [0, 0.5]], "onsite": [-1, 1, 1.3]}
    bonds = ((0, 1, [0, 0]), (1, 0, [1, 0]), (0, 2, [0, 0]), (2, 0, [0, 1]))
    lieb["hoppings"] = [{"from": m, "to": n, "cell": c, "amplitude": 0.5} for m, n, c in bonds]
    result = compute(make_spec(lieb, 1.2, [0.5, 1.5], solver__gamma=0.3, solver__nk=6), "run")
    assert "zero within its noise" in result.warnings[0]
