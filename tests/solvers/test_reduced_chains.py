"""Infinite chains that are reduced to a few levels, against free fermions, rings and sum rules."""

from pathlib import Path

import numpy as np
import pytest

import nrf
from nrf.errors import SpecError
from nrf.solvers.mps.reduction import rounds
from tests.accuracy.references import ising_chi
from tests.helpers import CHAIN, compute, error, evolver_of, make_spec
from tests.many_body import chain, exchange, hop, term, zeeman
from tests.solvers.chain_references import HUBBARD, PAPER, SPINS, kinetic_weight, spinless

pytest.importorskip("tenpy")

OMEGA = np.linspace(-2.5, 2.5, 11)
SMALL = {"reduce_basis": 16, "reduce_reach": 6, "bond_dim": 8}


def ising(j, h):
    return {"kind": "spin-chain", "coupling": [j, 0, 0], "field": [0, 0, h]}


def spec_of(model, components, eta, tolerance=1e-3, **solver):
    names = components.split()
    axes = [OMEGA.tolist()] * (len(names[0]) - 1)
    keys = {"response__components": names, "response__eta": eta, "response__tolerance": tolerance}
    return make_spec(model, *axes, solver={"kind": "itebd"} | solver, **keys)


def summed(*arguments, converge=False, out=None, **keys):
    return nrf.formula(spec_of(*arguments, **keys), converge=converge, out=out, workers=1)


def ising_map(j, h, eta):
    return ising_chi(j, h, OMEGA[:, None] + 1j * eta, OMEGA + 1j * eta)


@pytest.mark.parametrize(
    ("j", "h", "eta"),
    [
        pytest.param(-1.0, 0.9, 0.3, id="paramagnet", marks=pytest.mark.medium),
        pytest.param(1.6, 0.3, 0.25, id="Néel", marks=pytest.mark.medium),
        pytest.param(-1.0, 1.2, 0.1, id="narrow lines", marks=pytest.mark.slow),
        pytest.param(-1.0, 0.6, 0.2, id="near the transition", marks=pytest.mark.slow),
    ],
)
def test_an_ising_chain_has_the_map_of_its_free_fermions_within_its_stated_error(j, h, eta):
    found = summed(ising(j, h), "zzz", eta, converge=None)
    assert error(found.chi[0], ising_map(j, h, eta)) < found.estimated_error < 1e-3
    assert not found.warnings


@pytest.mark.medium
def test_the_evolution_of_the_levels_is_the_default_and_agrees_with_free_fermions():
    found = compute(spec_of(ising(-1.0, 0.9), "zzz", 0.4), "run")
    assert found._spec.solver.reduce and found._spec.pulse.is_tangent
    assert error(found.chi[0], ising_map(-1.0, 0.9, 0.4)) < 1e-3


@pytest.mark.medium
def test_free_fermions_have_the_map_of_their_bands():
    found = summed(spinless(0.0), "xxx", 0.4, reduce_basis=48)
    bands = nrf.formula(spec_of(CHAIN, "xxx", 0.4, 1e-5) | {"solver": {}})
    assert error(found.chi, bands.chi) < 1e-3


def test_a_magnon_of_a_polarised_chain_is_exact():
    """Nothing leaves the space here, so every direction in which it might grow is only rounding."""
    model = SPINS | {"coupling": [0.3, 0.3, -0.2], "field": [0, 0, 1.5]}
    found = summed(model, "xxz zxx xyz", 0.4, **SMALL)
    ring = summed(model, "xxz zxx xyz", 0.4, kind="exact", sites=6)
    assert error(found.chi, ring.chi) < 1e-9


def test_a_field_along_a_conserved_spin_does_nothing():
    model = SPINS | {"coupling": [0.3, 0.3, -0.2], "field": [0, 0, 1.5]}
    assert np.abs(summed(model, "zzz", 0.4, **SMALL).chi).max() < 1e-12


TWISTED = chain(
    "spin-1/2",
    terms=[
        *exchange([0, 0, -1.0], [0, 0], 0, 1),
        term(0.3, "Sx Sy", [0, 0], 0, 1),
        term(-0.3, "Sy Sx", [0, 0], 0, 1),
        *zeeman((0.8, 0, 0.2), 1),
    ],
)
LADDER = chain(
    "spin-1/2",
    (0.0, 0.0),
    terms=[
        *exchange(1.0, [0, 1]),
        *exchange(0.3, [0, 0], 0, 1),
        *exchange(0.3, [1, 1], 0, 1),
        term(-0.2, "Sz", [0]),
        term(-0.15, "Sx", [1]),
    ],
)
EVERY_THIRD = chain(
    "spin-1/2",
    terms=[
        term(4.0, "Sz Sz", [0, 0], 0, 1),
        term(3.0, "Sz Sz", [0, 0], 0, 2),
        *zeeman((0.3, 0, 4.0), 1),
    ],
)
FLUX = {
    "kind": "many-body",
    "lattice": [[1.0, 0.0], [0.0, 5.0]],
    "orbitals": [[0.0, 0.0], [0.3, 0.2]],
    "species": "fermion",
    "particles": 1,
    "onsite": [-0.6, 0.6],
    "hoppings": [
        hop(0, 1, (0, 0), -0.4),
        hop(1, 0, (1, 0), -0.2),
        hop(0, 0, (1, 0), [-0.2, 0.1]),
        hop(1, 1, (1, 0), [0.2, 0.15]),
    ],
    "terms": [term(0.4, "N N", [0, 1])],
}
SPIN_ONE = SPINS | {"spin": 1, "coupling": [0.3, 0.2, 0.3], "field": [1.4, 0, 1.1]}


@pytest.mark.parametrize(
    ("model", "components", "ring"),
    [
        pytest.param(TWISTED, "xxx zyx yyz", {"sites": 14}, id="complex", marks=pytest.mark.medium),
        pytest.param(
            spinless(0.4),
            "xxx",
            {"cells": 8, "twists": 2},
            id="repulsion",
            marks=pytest.mark.medium,
        ),
        pytest.param(
            HUBBARD | {"hy": 0.7},
            "xxx",
            {"sites": 10, "twists": 2},
            id="electrons",
            marks=pytest.mark.slow,
        ),
        pytest.param(LADDER, "xxz zzz", {"cells": 9}, id="ladder", marks=pytest.mark.slow),
        pytest.param(SPIN_ONE, "xxz", {"sites": 10}, id="spin 1", marks=pytest.mark.slow),
        pytest.param(EVERY_THIRD, "zzz xxz", {"cells": 18}, id="period 3", marks=pytest.mark.slow),
        pytest.param(
            FLUX, "xxx yxx xyy", {"cells": [10, 1], "twists": 2}, id="flux", marks=pytest.mark.slow
        ),
    ],
)
def test_an_interacting_chain_is_a_large_ring_at_a_broad_line(model, components, ring):
    found = summed(model, components, 0.7, 5e-3, converge=None)
    exact = summed(model, components, 0.7, 1e-4, kind="exact", **ring)
    ring_error = 2e-4  # for its size
    assert error(found.chi, exact.chi) < found.estimated_error + ring_error
    assert found.estimated_error < 5e-3


@pytest.mark.medium
def test_kicks_take_the_same_levels():
    keys = {"response__protocol": "two-pulse", "response__eta": 0.8, "response__components": "xxx"}
    spec = make_spec(TWISTED, OMEGA.tolist(), OMEGA.tolist(), **keys)
    found = compute(spec | {"solver": {"kind": "itebd"}}, "chain")
    ring = compute(spec | {"solver": {"kind": "exact", "sites": 10}}, "ring")
    assert found._spec.solver.reduce and error(found.chi, ring.chi) < 2e-3


@pytest.mark.medium
def test_the_conductivity_has_the_weight_of_the_kinetic_energy():
    model = HUBBARD | {"hy": 0.75}
    spec = spec_of(model, "xx", 0.5, reduce_basis=32, reduce_reach=4, bond_dim=32)
    spec["response"]["omega1"] = [1e4]
    found = nrf.formula(spec, converge=False)
    assert error(found.chi, kinetic_weight(model, 32)) < 1e-4


@pytest.mark.slow
def test_the_error_of_a_gapless_chain_shows():
    sizes = {"reduce_basis": 32, "reduce_reach": 12, "bond_dim": 8}
    found = summed(ising(-1.0, 0.5), "zzz", 0.1, converge=None, **sizes)
    true = error(found.chi[0], ising_map(-1.0, 0.5, 0.1))
    assert 1e-2 < true < 1.5 * found.estimated_error
    assert any("above response.tolerance" in warning for warning in found.warnings)


@pytest.mark.slow
def test_inversion_forbids_the_second_order_and_the_warning_says_so():
    sizes = {"reduce_basis": 64, "reduce_reach": 6, "bond_dim": 32}
    found = summed(PAPER | {"hy": 0.75, "hz": 0, "u": 0.5}, "xxx", 0.5, converge=None, **sizes)
    assert np.abs(found.chi).max() < 1e-4
    assert "If a symmetry forbids χ" in found.warnings[-1]


@pytest.mark.medium
def test_an_interrupted_reduction_goes_on_from_its_checkpoint(monkeypatch):
    sizes = SMALL | {"checkpoint": 0}
    whole = summed(ising(-1.0, 0.9), "zzz", 0.4, **sizes)
    numbers, next_round = [], rounds.next_round

    def interrupted_once(number, *others):
        numbers.append(number)
        if numbers == [0, 1, 2, 3]:
            raise KeyboardInterrupt
        return next_round(number, *others)

    monkeypatch.setattr(rounds, "next_round", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        summed(ising(-1.0, 0.9), "zzz", 0.4, out="run", **sizes)
    resumed = summed(ising(-1.0, 0.9), "zzz", 0.4, out="run", **sizes)
    assert numbers == [0, 1, 2, 3, 3, 4, 5]
    assert error(resumed.chi, whole.chi) < 1e-8


@pytest.mark.medium
def test_the_levels_are_found_once_and_again_if_their_files_are_damaged(monkeypatch):
    def evolver():
        return evolver_of(ising(-1.0, 0.9), dt=0.1, reduce=True, reduce_width=0.5, **SMALL)

    evolver()
    with monkeypatch.context() as patch:
        patch.setattr(rounds, "Rounds", None)
        evolver()
    (levels,) = Path("solver").glob("reduced-*")
    energies = np.load(levels)["energies"]
    for path in (levels, *Path("solver").glob("checkpoint-*")):
        path.write_bytes(path.read_bytes()[:-40])
    evolver()
    assert np.load(levels)["energies"] == pytest.approx(energies)


@pytest.mark.parametrize(
    "changes",
    [
        {"solver__reduce": False},
        {"solver__trotter_order": 2},
        {"pulse__f0": [-0.1, 0.1]},
        {"response__order": 3, "response__omega3": [1.0], "response__components": "zzzz"},
    ],
    ids=["asked", "a key of gates", "amplitudes", "third order"],
)
def test_the_gates_stay_where_the_levels_cannot_serve(changes):
    keys = {"response__eta": 0.5, "response__components": "zzz"}
    solver = nrf.plan(make_spec(SPINS, 1.0, 1.0, **keys | changes)).spec["solver"]
    assert solver["trotter_order"] and not solver.get("reduce")


@pytest.mark.parametrize(
    ("model", "changes", "is_reduced"),
    [(HUBBARD, {}, False), (HUBBARD, {"solver__reduce": True}, True), (SPINS, {}, True)],
    ids=["a current", "a current, when asked", "a spin"],
)
def test_a_linear_response_is_reduced_where_that_is_quicker(model, changes, is_reduced):
    solver = nrf.plan(make_spec(model, 1.0, response__eta=0.5, **changes)).spec["solver"]
    assert solver["reduce"] == is_reduced


PUMP = {"amplitude": 0.1, "frequency": 1.0, "width": 2.0, "delays": [0.0]}


@pytest.mark.parametrize(
    ("order", "changes", "words"),
    [
        (3, {"solver__reduce": True}, "solver.reduce = true: .* only through order 2"),
        (1, {"solver__reduce": True, "pump": PUMP}, "a pump takes the system far"),
        (1, {"solver__reduce": True, "pulse__f0": [0.1]}, "asks for finite fields"),
        (1, {"solver__reduce": True, "solver__trotter_order": 2}, "has no gates"),
        (1, {"solver__reduce": False, "solver__reduce_basis": 8}, "reduce_basis = 8: .* ignore"),
        (1, {"solver__reduce_basis": 2}, "solver.reduce_basis = 2"),
        (1, {"solver__reduce_basis": 20_000}, "solver.reduce_basis = 20000: .* GB"),
        (1, {"solver__reduce_letters": "q"}, "reduce_letters"),
        (1, {"solver__reduce_width": 5.0}, "as narrow as 0.5"),
        (1, {"response__eta": 1e-5}, "solver.reduce_reach: .* Raise response.eta"),
    ],
)
def test_a_reduction_that_cannot_serve_is_refused_when_planned(order, changes, words):
    with pytest.raises(SpecError, match=words):
        nrf.plan(make_spec(SPINS, *[1.0] * order, **{"response__eta": 0.5} | changes))


def test_the_formula_refuses_gates_and_the_third_order():
    with pytest.raises(SpecError, match=r"solver\.reduce = false"):
        summed(SPINS, "zz", 0.5, reduce=False)
    with pytest.raises(SpecError, match="order"):
        summed(SPINS, "zzzz", 0.5)
