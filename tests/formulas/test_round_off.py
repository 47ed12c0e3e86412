"""A formula tells a χ that is only round-off from one that is merely small, in any unit."""

import numpy as np
import pytest

from tests.crystals import by_formula, honeycomb
from tests.many_body import chain, hop, term

UNITS = [1e-6, 1.0, 1e6]


def hubbard_ring(unit, asymmetry):
    """A dimerised ring, whose staggered potential breaks inversion."""
    hoppings = [hop(0, 1, [0], -unit), hop(1, 0, [1], -0.6 * unit)]
    terms = [term(5 * unit, "Nu Nd", [site, site], 0, 0) for site in (0, 1)]
    model = chain("electron", (0.0, 0.5), particles=2, hoppings=hoppings, terms=terms)
    model["onsite"] = [asymmetry * unit, -asymmetry * unit]
    return model, {"solver": {"kind": "exact", "cells": 2}}


def levels_with_parity(unit, asymmetry):
    """A ladder of levels, in a basis that hides their parity."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    dipole = np.eye(4, k=1) + np.eye(4, k=-1) + asymmetry * np.diag([1, 0, 0, 0])
    hamiltonian = unit * np.diag([0, 1.0, 1.9, 2.7]) + 30 * unit * np.eye(4)
    couplings = {"x": turn @ dipole @ turn.T}
    return {
        "kind": "levels",
        "hamiltonian": turn @ hamiltonian @ turn.T,
        "couplings": couplings,
    }, {}


def oscillator(unit, asymmetry):
    return {"kind": "oscillator", "omega0": unit, "a": asymmetry * unit**2, "b": unit**2}, {}


def chain_of_bands(unit, asymmetry):
    hoppings = [hop(0, 1, [0], -unit), hop(1, 0, [1], -0.4 * unit)]
    model = {"kind": "tight-binding", "lattice": [[1.0]], "orbitals": [[0.0], [0.5]]}
    model |= {"onsite": [asymmetry * unit, -asymmetry * unit], "hoppings": hoppings}
    return model | {"filled_bands": 1, "symmetry": False}, {}


SYSTEMS = [hubbard_ring, levels_with_parity, oscillator, chain_of_bands]


def second_harmonic(system, unit, asymmetry):
    model, keys = system(unit, asymmetry)
    omega = unit * np.array([0.5, 1.0, 2.0])
    return by_formula(model, omega, "omega1", converge=None, response__eta=0.3 * unit, **keys)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("system", SYSTEMS)
def test_a_forbidden_chi_is_zero_within_its_noise(system, unit):
    found = second_harmonic(system, unit, 0.0)
    assert found.estimated_error == 1 and len(found.warnings) == 1
    assert "χ_xxx is zero within its noise" in found.warnings[0]


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("system", SYSTEMS)
def test_a_small_chi_is_not_called_zero_and_its_error_covers_the_round_off(system, unit):
    small, larger = (second_harmonic(system, unit, size) for size in (1e-9, 1e-5))
    difference = np.abs(1e4 * small.chi - larger.chi).max() / np.abs(larger.chi).max()
    assert "zero within" not in str(small.warnings)
    assert difference < small.estimated_error + larger.estimated_error + 1e-8 < 0.01


def test_terms_that_cancel_are_zero_within_their_noise():
    """At rest χ̄³ = 12a² − 6b."""
    found = by_formula({"kind": "oscillator", "gamma": 0.1, "a": 0.7, "b": 0.98}, 0.0, 0.0, 0.0)
    assert found.chi.item() != 0 and "zero within its noise" in found.warnings[0]


def test_each_component_has_a_noise_of_its_own():
    x = np.eye(2, k=1) + np.eye(2, k=-1)
    model = {"kind": "levels", "hamiltonian": [0, 1], "couplings": {"x": x, "y": 1e-12 * x}}
    weak = by_formula(model, 0.7, response__eta=0.1, response__components=["xx", "yy"])
    assert not weak.warnings
    sheet = honeycomb() | {"symmetry": False}
    keys = {"solver__nk": 12, "response__eta": 0.5, "response__components": ["xxx", "yyy"]}
    warnings = by_formula(sheet, 1.0, "omega1", converge=None, **keys).warnings
    assert "χ_xxx is zero within its noise" in warnings[0] and "χ_yyy" not in str(warnings)


def test_a_conserved_spin_has_no_response_at_a_temperature():
    ring = {"kind": "spin-chain", "coupling": [1, 1, 1], "field": [0, 0, 0], "temperature": 0.5}
    keys = {"response__eta": 0.1, "response__components": ["xx", "xy"]}
    assert by_formula(ring, 1.0, solver={"kind": "exact", "sites": 6}, **keys).estimated_error == 1
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    x = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    y = np.array([[0, 1j, 0], [-1j, 0, 0], [0, 0, 0]])
    doublet = {"kind": "levels", "hamiltonian": turn @ np.diag([0, 0, 1]) @ turn.T}
    doublet |= {"couplings": {"x": turn @ x @ turn.T, "y": turn @ y @ turn.T}, "temperature": 1e-3}
    assert by_formula(doublet, 1.0, **keys).estimated_error == 1


def test_a_component_that_a_slightly_broken_symmetry_allows_is_not_called_forbidden():
    def hall(flux, *components):
        keys = {"response__components": components, "response__eta": 0.3}
        return by_formula(honeycomb(0.7, -0.45, flux), 1.3, converge=None, **keys)

    slope = hall(1e-3j, "xy").chi.item() / 1e-3
    weak, weakest = hall(1e-5j, "xx", "xy"), hall(1e-9j, "xx", "xy")
    assert not any("forbids" in note for note in weak.notes)
    assert weak.chi[1].item() == pytest.approx(slope * 1e-5, rel=1e-3)
    assert weakest.chi[1].item() == 0
    assert weakest.error_bars[1].item() > abs(slope) * 1e-9 / 2
