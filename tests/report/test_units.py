"""Conductivities and susceptibilities, against a dimer whose polarisation is known in SI units."""

from pathlib import Path

import numpy as np
import pytest
from scipy.constants import e, epsilon_0, hbar

import nrf
from nrf.report.units import Quantity
from nrf.spec.parse import parse
from tests.crystals import hop, random_model, read_table, table_values, tight_binding
from tests.helpers import CHAIN, OSCILLATOR, cli, compute, error, make_spec, span
from tests.many_body import chain

LENGTH, MASS, HOPPING, SIDES = 1.2, 0.8, 1.1, (3.0, 4.0, 5.0)  # Å and eV
RING = {"kind": "exact", "cells": 3}


def dimers(dimension):
    """Isolated molecules along x, one in each cell."""
    orbitals = np.zeros((2, dimension))
    orbitals[1, 0] = LENGTH / SIDES[0]
    hoppings = [hop(0, 1, [0] * dimension, HOPPING)]
    vectors = np.diag(SIDES[:dimension]).tolist()
    return tight_binding(vectors, orbitals.tolist(), [MASS, -MASS], hoppings)


def static_susceptibility(order, dimension, charge):
    """Return the coefficient of E^order in P/ε0, from the ground state in a field."""
    field, q, length = np.linspace(-2e8, 2e8, 9), charge * e, LENGTH * 1e-10  # V/m, C, m
    detuning = MASS * e + q * field * length / 2  # H = −qEx lowers the second orbital
    dipole = q * length * (1 + detuning / np.hypot(detuning, HOPPING * e)) / 2
    volume = np.prod(np.array(SIDES[:dimension]) * 1e-10)
    return np.polyfit(field / 1e8, dipole, 7)[::-1][order] / 1e8**order / volume / epsilon_0


@pytest.mark.parametrize(
    ("order", "dimension", "charge", "unit", "size"),
    [
        (1, 3, 1, "are pure numbers", 1),
        (1, 2, -1, "in m;", 1),
        (2, 3, -1, "in pm/V;", 1e-12),
        (2, 1, 1, "in m^3/V;", 1),
        (2, 2, -1, "in m^2/V;", 1),
        (3, 3, -1, "in m^2/V^2;", 1),
    ],
)
def test_slow_fields_give_the_static_susceptibility(order, dimension, charge, unit, size):
    spec = make_spec(dimers(dimension), *[0.0] * order, response__eta=0.06)
    compute(spec, "run")
    table = nrf.export("run", csv="p.csv", quantity="susceptibility", units="si", charge=charge)
    # At z = iη, the dispersion is of the order of (nη/gap)², with a gap of 2.7 eV.
    expected = static_susceptibility(order, dimension, charge)
    assert table_values(table)[0] * size / expected == pytest.approx(1, abs=0.01 * order)
    heading = read_table(table)[0]
    assert unit in heading and ("q = -e (electrons);" in heading) == (charge < 0)


def test_si_values_are_those_of_electrons_unless_a_charge_is_given():
    result = compute(make_spec(dimers(3), [0.0, 0.01], 0.0, response__eta=0.06), "run")
    electrons = result.convert("susceptibility", "si").chi
    assert electrons.flat[0] * 1e-12 == pytest.approx(static_susceptibility(2, 3, -1), rel=0.02)
    assert np.array_equal(result.convert("susceptibility", "si", 1).chi, -electrons)
    assert np.array_equal(result.convert("chi").chi, result.chi)
    cli("export", "run", "--csv", "t.csv", "--quantity", "susceptibility", "--units", "si")
    assert error(table_values("t.csv"), electrons.ravel()) < 1e-12
    assert "q = -e (electrons);" in read_table("t.csv")[0]
    drawn = nrf.plot("run", kinds="cuts", quantity="susceptibility", units="si")
    assert drawn[0].name.startswith("susceptibility-si-electrons-")


def test_bosons_need_their_charge_where_it_matters():
    bosons = chain("boson-2", particles=1, hoppings=[hop(0, 0, [1], -1.0)])
    linear, second = (parse(make_spec(bosons, *axes, solver=RING)) for axes in ([1.0], [1.0, 1.0]))
    assert Quantity(linear, "conductivity", "si").charge == 1
    assert Quantity(second, "conductivity", "si", -1).charge == -1
    with pytest.raises(nrf.SpecError, match="Give --charge 1 or -1"):
        Quantity(second, "conductivity", "si")


def test_the_quantities_are_related_by_time_derivatives():
    compute(make_spec(dimers(3), 0.7, [0.4, -1.9], response__eta=0.2), "run")
    chi, sigma, polar = (
        table_values(nrf.export("run", csv="t.csv", quantity=name, units="si"))
        for name in ("chi", "conductivity", "susceptibility")
    )
    one, two = (0.7 + 0.2j) * e / hbar, (np.array([0.4, -1.9]) + 0.2j) * e / hbar
    assert error(sigma, -1j * (one + two) * epsilon_0 * polar * 1e-12) < 1e-12
    assert error(sigma, -chi / (2 * one * two)) < 1e-12


@pytest.mark.parametrize(
    ("name", "order", "dimension", "unit"),
    [
        ("conductivity", 1, 3, "S/m"),
        ("conductivity", 1, 2, "S"),
        ("conductivity", 1, 1, "S m"),
        ("conductivity", 2, 3, "A/V^2"),
        ("conductivity", 2, 2, "A m/V^2"),
        ("conductivity", 3, 3, "A m/V^3"),
        ("chi", 1, 3, "A/(m V s)"),
    ],
)
def test_each_order_and_dimension_has_its_unit(name, order, dimension, unit):
    spec = parse(make_spec(random_model(0, dimension, 2), *[1.0] * order))
    assert Quantity(spec, name, "SI", 1).unit == unit


@pytest.mark.medium
def test_a_zero_frequency_or_sum_is_left_empty_and_flagged():
    compute(make_spec(CHAIN, [0.3, 0.6, 0.9], span(-0.9, 0.9, 7), solver__gamma=0.3), "run")
    for quantity, count in (("conductivity", 3), ("susceptibility", 6)):
        done = cli("export", "run", "--csv", "t.csv", "--quantity", quantity)
        heading, rows = read_table("t.csv")
        empty = [row for row in rows if row["re"] == row["im"] == ""]
        assert len(empty) == count and f"{count} of 21 values are left empty" in heading
        assert "left empty" in done.err and done.code == 0
        assert all(abs(float(row["re"])) < 100 for row in rows if row not in empty)
    drawn = nrf.plot("run", quantity="susceptibility", units="si", charge=-1)
    assert Path("run/figures/susceptibility-si-electrons-map-xxx.png") in drawn
    assert not any("rectification" in path.name for path in drawn)


def test_what_cannot_be_converted_is_refused():
    compute(make_spec(OSCILLATOR, 1.0), "oscillator")
    compute(make_spec(CHAIN, 0.0, solver__gamma=0.3), "static")
    for arguments, words in (
        (("export", "oscillator", "--csv", "t.csv", "--units", "si"), "oscillator model"),
        (("export", "static", "--csv", "t.csv", "--quantity", "conductance"), "mean conductivity"),
        (("export", "static", "--csv", "t.csv", "--charge", "2"), "this is a sign"),
        (("plot", "static", "--quantity", "conductivity"), "nothing to draw"),
    ):
        done = cli(*arguments)
        assert done.code == 2 and words in done.err
    assert not Path("t.csv").exists()
