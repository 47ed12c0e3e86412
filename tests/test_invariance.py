"""χ at one frequency comes from the model alone.

Beyond the stated errors, it does not change with the rest of the grid, the unit of energy, the
choice of cell, the number of workers or the level of the logger. Each system is drawn from a seed.
`NRF_SEEDS=5 pytest tests/test_invariance.py` draws more of them.
"""

import logging
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import mkdtemp
from typing import NamedTuple

import numpy as np
import pytest

import nrf
from tests.crystals import hop, tight_binding, wannier, write_wannier
from tests.helpers import make_spec
from tests.levels import ket_bra, random_levels
from tests.many_body import chain, exchange, term, zeeman

SEEDS = range(int(os.environ.get("NRF_SEEDS", "1")))
TOLERANCE = 1e-2


class Draw(NamedTuple):
    """What makes one system: its energies are in `unit`, and its cell is `cells` primitive ones."""

    seed: int
    unit: float = 1.0
    cells: int = 1

    def numbers(self, *typical):
        """Return numbers within 20% of some typical ones."""
        return (np.random.default_rng(self.seed).uniform(0.8, 1.2, len(typical)) * typical).tolist()

    def energies(self, *typical):
        return [self.unit * each for each in self.numbers(*typical)]


def repeated(bonds, orbitals, cells):
    """Return the bonds of a chain, each with `from`, `to` and `cell`, for a larger cell."""
    found = []
    for bond in bonds:
        for copy in range(cells):
            cell, target = divmod(copy + bond["cell"][0], cells)
            ends = {"from": bond["from"] + orbitals * copy, "to": bond["to"] + orbitals * target}
            found.append(bond | ends | {"cell": [cell]})
    return found


def oscillator(draw):
    omega0, a, b = draw.numbers(1.0, 0.4, 0.2)
    stiffness = {"a": a * draw.unit**2, "b": b * draw.unit**2}
    return {"model": {"kind": "oscillator", "omega0": omega0 * draw.unit} | stiffness}


def morse(y, f, omega0, gamma):
    decay = np.exp(-y[0])
    return [y[1], f - 2 * gamma * y[1] - omega0**2 * decay * (1 - decay)]


def equation(draw):
    omega0, gamma = draw.energies(1.0, 0.2)
    parameters = {"omega0": omega0, "gamma": gamma}
    return {"model": nrf.models.Ode(rhs=morse, state=[0.1, 0.0], parameters=parameters).table()}


def rice_mele(draw):
    hx, hy, hz = draw.energies(1.0, 0.5, 0.3)
    return {"model": {"kind": "rice-mele", "hx": hx, "hy": hy, "hz": hz}}


def bands(draw, length=1.0):
    strong, weak, mass = draw.energies(0.7, 0.3, 0.4)
    hoppings = [hop(0, 1, [0], -strong), hop(1, 0, [1], -weak * np.exp(0.3j))]
    places = [[(copy + x) / draw.cells] for copy in range(draw.cells) for x in (0.0, 0.4)]
    hoppings = repeated(hoppings, 2, draw.cells)
    onsite = [mass, -mass] * draw.cells
    lattice = [[length * draw.cells]]
    return {"model": tight_binding(lattice, places, onsite, hoppings, filled_bands=draw.cells)}


def sheet_of_chains(draw):
    """Return a model of those chains side by side, with no hopping between them."""
    model = bands(draw, length=3.0)["model"]
    model["lattice"] = [[model["lattice"][0][0], 0.0], [0.0, 4.0]]
    model["orbitals"] = [[x, 0.0] for (x,) in model["orbitals"]]
    model["hoppings"] = [each | {"cell": [*each["cell"], 0]} for each in model["hoppings"]]
    return model


def wannier_files(draw):
    file = write_wannier(mkdtemp(dir="."), sheet_of_chains(draw))[0]
    return {"model": wannier(file.resolve(), draw.cells, spin_factor=1)}


def excitons(draw):
    (strength,) = draw.energies(0.2)
    pairs = [{"from": 0, "to": 1, "cell": [cell], "strength": strength} for cell in (0, -1)]
    model = bands(draw)["model"] | {"interactions": repeated(pairs, 2, draw.cells)}
    return {"model": model, "solver": {"kind": "hartree-fock"}}


def screened_sheet(draw):
    """Coulomb's law is in eV and Å, so the screening stands for the unit of energy."""
    model = sheet_of_chains(draw)
    model["spin_factor"] = 2  # so that two electrons can share a site
    model["coulomb"] = {"epsilon": 40 / draw.unit, "cutoff": 9.0}
    return {"model": model, "solver": {"kind": "hartree-fock"}}


def levels(draw):
    return {"model": random_levels(draw.seed, letters="x", width=0.5, unit=draw.unit)}


def matched_levels(draw):
    """Two lines far apart, and absorption by an excited state at a third frequency."""
    raising = ket_bra(4, 1, 0) + ket_bra(4, 2, 0) + 0.7 * ket_bra(4, 3, 1)
    jumps = [np.sqrt(0.3 * draw.unit) * ket_bra(4, 0, level) for level in (1, 2, 3)]
    model = {"kind": "levels", "hamiltonian": [0.0, *draw.energies(0.6, 2.0, 3.0)], "jumps": jumps}
    response = {"order": 3, "protocol": "three-pulse", "waiting": 1 / draw.unit}
    return {
        "model": model | {"couplings": {"x": raising + raising.T}},
        "response": response | {"phase_matched": True},
    }


def hubbard_ring(draw):
    (repulsion,) = draw.energies(1.0)
    free = bands(draw)["model"]
    terms = [term(repulsion, "Nu Nd", [site, site]) for site in range(2 * draw.cells)]
    keys = {key: free[key] for key in ("lattice", "orbitals", "onsite", "hoppings")}
    model = chain("electron", particles=2 * draw.cells, terms=terms) | keys
    return {"model": model, "solver": {"kind": "exact", "cells": 2 // draw.cells}}


def ising_chain(draw):
    coupling, transverse, along = draw.energies(0.4, 1.0, 0.5)
    terms = zeeman([along, 0, transverse], draw.cells)
    for site in range(draw.cells):
        cell, neighbour = divmod(site + 1, draw.cells)
        terms += exchange([-coupling, 0, 0], [site, neighbour], 0, cell)
    model = chain("spin-1/2", np.arange(draw.cells) / draw.cells, float(draw.cells), terms=terms)
    return {"model": model, "solver": {"kind": "itebd", "bond_dim": 8}}


class System(NamedTuple):
    tables: Callable[[Draw], dict]
    power: int
    """That of the unit of energy in the response."""
    has_cell: bool = False
    has_formula: bool = True
    order: int = 2
    is_medium: bool = False


SYSTEMS = [
    System(oscillator, -4),
    System(equation, -4, has_formula=False),
    System(rice_mele, 1),
    System(bands, 1, has_cell=True),
    System(levels, -2),
    System(matched_levels, -2, has_formula=False),
    System(hubbard_ring, 1, has_cell=True),
    System(excitons, 1, has_cell=True, has_formula=False),
    System(screened_sheet, 1, has_cell=True, has_formula=False, order=1, is_medium=True),
    System(wannier_files, 1, has_cell=True, is_medium=True),
    System(ising_chain, -1, has_cell=True, has_formula=False, order=1, is_medium=True),
]


class Value(NamedTuple):
    chi: complex
    error: float
    warnings: tuple[str, ...]


def value_of(system, route, draw, others=(), workers=1):
    """Return the response at one frequency, on a grid that has some `others` after it."""
    omega = draw.energies(0.6)[0]
    axis = [omega, *(draw.unit * each for each in others)]
    tables = system.tables(draw)
    spec = make_spec(tables["model"], *[axis] * system.order, solver=tables.get("solver"))
    spec["response"] |= {"eta": 0.4 * draw.unit, "tolerance": TOLERANCE}
    spec["response"] |= tables.get("response", {})
    folder = Path(mkdtemp(dir="."))
    if route == "formula":
        found = nrf.formula(spec, out=folder, workers=workers)
    else:
        nrf.run(spec, out=folder, workers=workers, converge=True)
        found = nrf.spectra(folder, format=None) if "response" in tables else nrf.load(folder)
    values = found.spectrum if "response" in tables else found.chi
    values = values / draw.unit**system.power
    return Value(values.flat[0], found.estimated_error * np.abs(values).max(), found.warnings)


@cache
def plain_value(system, route, seed):
    found = value_of(system, route, Draw(seed))
    assert found.error < 2 * TOLERANCE * abs(found.chi)
    return found


def cases(is_medium=False, needs_cell=False):
    """Return the parameters of a test for each system, route and seed."""
    parameters = [
        pytest.param(
            system,
            route,
            seed,
            id=f"{system.tables.__name__}-{route}-{seed}",
            marks=pytest.mark.medium if is_medium or system.is_medium else (),
        )
        for system in SYSTEMS
        for route in (["evolution", "formula"] if system.has_formula else ["evolution"])
        for seed in SEEDS
        if system.has_cell or not needs_cell
    ]
    return pytest.mark.parametrize(("system", "route", "seed"), parameters)


def assert_alike(found, plain):
    """An error is an estimate, and may fall short of the true one by half."""
    assert abs(found.chi - plain.chi) <= 2 * (found.error + plain.error) + 1e-12 * abs(plain.chi)
    assert len(found.warnings) == len(plain.warnings)


@cases()
def test_the_rest_of_the_grid_changes_nothing(system, route, seed):
    others = Draw(seed).numbers(0.1, 3.0)
    assert_alike(value_of(system, route, Draw(seed), others), plain_value(system, route, seed))


@cases()
def test_the_unit_of_energy_changes_nothing(system, route, seed):
    unit = 10 ** ((-1) ** seed * np.random.default_rng(seed).uniform(2, 6))
    assert_alike(value_of(system, route, Draw(seed, unit)), plain_value(system, route, seed))


@cases(needs_cell=True)
def test_a_doubled_cell_changes_nothing(system, route, seed):
    assert_alike(value_of(system, route, Draw(seed, cells=2)), plain_value(system, route, seed))


@cases(is_medium=True)
def test_the_number_of_workers_changes_nothing(system, route, seed):
    found, plain = value_of(system, route, Draw(seed), workers=2), plain_value(system, route, seed)
    assert found.chi == pytest.approx(plain.chi, rel=1e-9) and found.warnings == plain.warnings


@cases()
def test_a_quiet_logger_changes_nothing(system, route, seed, caplog):
    plain = plain_value(system, route, seed)
    with caplog.at_level(logging.CRITICAL, "nrf"):
        assert value_of(system, route, Draw(seed)) == plain


@pytest.mark.parametrize("route", [nrf.formula, lambda spec: nrf.load(nrf.run(spec, out="run"))])
def test_a_quiet_logger_keeps_the_warnings(route, caplog):
    spec = make_spec({"kind": "oscillator", "gamma": 0.3, "b": 1.0}, 0.5, 0.5)
    with caplog.at_level(logging.CRITICAL, "nrf"):
        assert "zero within its noise" in route(spec).warnings[0]
    assert not caplog.records
