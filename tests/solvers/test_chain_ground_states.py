"""The search for the ground state of a chain, where a single start would end in another state."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import nrf
from nrf.models import ManyBody, SpinChain
from nrf.solvers.mps import ground
from nrf.solvers.mps.candidates import cooled_starts
from nrf.solvers.mps.chain import Chain
from nrf.solvers.mps.clusters import lowest_cluster, tiled_energy
from tests.helpers import ROOT, error
from tests.many_body import chain, exchange, hop, term, zeeman
from tests.solvers.chain_references import STRONG, trace_of

pytest.importorskip("tenpy")

HALDANE = -1.401484039  # a site of the spin-1 chain; White and Huse, doi:10.1103/PhysRevB.48.3844


def lowest(model, bond_dim, **keys):
    solver = {"kind": "itebd", "bond_dim": bond_dim, **keys}
    return nrf.ground_state({"model": model, "solver": solver})


def chain_of(model):
    return Chain(ManyBody(**{k: v for k, v in model.items() if k != "kind"}).hamiltonian)


def ladder(rung, field=0.0):
    """Return the ladder whose diagonals equal its legs. The spin of each rung is conserved."""
    legs = [each for m in (0, 1) for n in (0, 1) for each in exchange(1.0, [m, n], 0, 1)]
    terms = [*legs, *exchange(rung, [0, 1]), *zeeman((0, 0, field), 2)]
    return chain("spin-1/2", (0, 0), terms=terms)


def charge_wave(unit=1.0, staggering=0.0):
    terms = [term(9.0 * unit, "Nu Nd", [j, j]) for j in (0, 1)]
    terms += [term(6.0 * unit, "N N", [0, 1]), term(6.0 * unit, "N N", [1, 0], 0, 1)]
    hoppings = [hop(0, 1, 0, -unit), hop(1, 0, 1, -unit)]
    keys = {"particles": 2, "onsite": [-staggering, staggering], "hoppings": hoppings}
    return chain("electron", (0, 0.5), terms=terms, **keys)


def repelling(reach):
    """Return spins of which one in `reach` + 1 points down."""
    terms = [term(1.0, "Sz Sz", [0, 0], 0, n + 1) for n in range(reach)]
    return chain("spin-1/2", terms=terms + zeeman((0.05, 0, reach - 0.5), 1))


def test_an_open_cluster_has_the_energy_of_its_closed_form():
    four = Chain(SpinChain(coupling=(1, 1, 1)).hamiltonian).repeated(2)
    energy = four.in_model_units(tiled_energy(lowest_cluster(four, is_ring=False)))
    assert energy == pytest.approx(-(3 + 2 * 3**0.5) / 16, abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_no_cooled_start_lies_below_the_true_energy(seed):
    jx, jy, h = np.random.default_rng(seed).uniform(-1, 1, 3)
    k = np.linspace(0, np.pi, 2001)[1::2]
    true = -np.hypot((jx + jy) / 2 * np.cos(k) + h, (jx - jy) / 2 * np.sin(k)).mean() / 2
    own = Chain(SpinChain(coupling=(jx, jy, 0), field=(0, 0, h)).hamiltonian)
    energies = [own.in_model_units(each.energy) for each in cooled_starts(own, 8)]
    assert true - 1e-7 < min(energies) < true + 1e-3


@pytest.mark.medium
@pytest.mark.parametrize("rung", [1.2, 1.399, 1.404])
def test_a_ladder_is_in_the_lower_phase_on_each_side_of_its_transition(rung):
    right = min(HALDANE + rung / 4, -0.75 * rung) / 2
    assert lowest(ladder(rung), 16).energy == pytest.approx(right, abs=5e-5)


@pytest.mark.medium
def test_in_a_field_its_rungs_take_turns():
    found = lowest(ladder(1.8, 2.3), 8)
    assert found.energy == pytest.approx((-0.75 * 1.8 + 0.25 * 1.8 - 2.3) / 4, abs=1e-8)
    assert sorted(found.sites["sz"]) == pytest.approx([0, 0, 0.5, 0.5], abs=1e-6)


@pytest.mark.medium
def test_the_same_charge_wave_is_taken_in_any_unit():
    usual, scaled = lowest(charge_wave(), 12), lowest(charge_wave(3e-7), 12)
    assert abs(usual.sites["n"][0] - 1) > 0.9 and not usual.warnings
    assert scaled.sites["n"] == pytest.approx(usual.sites["n"], abs=1e-5)


@pytest.mark.medium
@pytest.mark.parametrize("sign", [1, -1])
def test_a_small_term_picks_the_charge_wave(sign):
    assert sign * (lowest(charge_wave(1.0, sign * 1e-3), 12).sites["n"][0] - 1) > 0.9


@pytest.mark.medium
@pytest.mark.parametrize("sign", [1, -1])
def test_a_small_term_picks_the_dimers(sign):
    terms = [*exchange(1 + sign * 1e-3, [0, 1]), *exchange(1 - sign * 1e-3, [1, 0], 0, 1)]
    terms += [*exchange(0.5, [0, 0], 0, 1), *exchange(0.5, [1, 1], 0, 1)]
    found = lowest(chain("spin-1/2", (0, 0.5), terms=terms), 8)
    assert found.energy == pytest.approx(-3 / 8 * 1.001, abs=1e-6)


@pytest.mark.medium
def test_an_order_of_three_sites_is_found_and_evolved_with_no_period_given():
    model = repelling(2)
    assert sorted(lowest(model, 6).sites["sz"][:3]) == pytest.approx([-0.5, 0.5, 0.5], abs=0.01)
    infinite = trace_of(model, STRONG, kind="itebd", bond_dim=6, trotter_order=4, dt=0.2)
    ring = trace_of(model, STRONG, kind="exact", cells=9, dt=0.1)
    assert error(infinite - infinite[0], ring - ring[0]) < 1e-2  # what six states leave


@pytest.mark.medium
def test_a_state_above_one_that_is_known_is_refused(monkeypatch):
    first = next(cooled_starts(chain_of(ladder(1.2)), 8))
    relax = ground._relax
    monkeypatch.setattr(ground, "_relax", lambda start, *keys: relax(first, *keys))
    with pytest.raises(nrf.SpecError, match=r"-0.45 a site, but another state has -0.5.*bond_dim"):
        lowest(ladder(1.2), 8)


@pytest.mark.medium
def test_a_ferrimagnet_whose_spin_is_conserved_has_its_moment():
    strong, weak = exchange(1.0, [0, 1]), exchange(0.2, [1, 0], 0, 1)
    model = chain(["spin-1", "spin-1/2"], (0, 0.5), terms=strong + weak, couplings={"a": strong})
    found = lowest(model, 8)
    ring = nrf.ground_state({"model": model, "solver": {"kind": "exact", "cells": 6}})
    assert np.mean(found.sites["sz"]) == pytest.approx(1 / 4)  # by Lieb and Mattis's theorem
    assert found.energy == pytest.approx(ring.energy, abs=1e-5)


def test_particles_that_clump_are_refused():
    keys = {"hoppings": [hop(0, 0, 1, -1.0)], "terms": [term(-4.0, "N N", [0, 0], 0, 1)]}
    with pytest.raises(nrf.SpecError, match=r"model.particles = 0.5.* have -2\. .*clump"):
        lowest(chain("fermion", particles=0.5, **keys), 8)


@pytest.mark.medium
def test_an_earlier_run_from_the_wrong_state_says_so_and_cannot_go_on():
    shutil.copytree(Path(__file__).parent / "spoilt" / "rung-singlets", "run")
    assert (
        "missed the ground state: it started from an energy of -0.4875"
        in (nrf.load("run").warnings[0])
    )
    with pytest.raises(nrf.SpecError, match="cannot be extended"):
        nrf.run("run/spec.toml", out="run")


def test_an_earlier_run_whose_state_is_lost_cannot_go_on():
    shutil.copytree(ROOT / "tests/runs/fixtures/format-1-itebd-spins", "run")
    shutil.rmtree("run/solver")
    with pytest.raises(nrf.SpecError, match=r"is lost from solver/.*cannot be extended"):
        nrf.run("run/spec.toml", out="run")
