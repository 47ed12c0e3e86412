"""iTEBD for any chain or ladder of terms, against large rings; and its checkpoints."""

from pathlib import Path

import numpy as np
import pytest

import nrf
from nrf.core.fields import Field, Shape, Times
from nrf.solvers.mps.circuit import Circuit
from tests.helpers import error, evolver_of
from tests.many_body import chain, exchange, hop, j1_j2, term, zeeman
from tests.solvers.chain_references import KICK, SPINS, STRONG, TILTED, TIMES, WAVE, trace_of

pytest.importorskip("tenpy")

LEGS = [*exchange((0.1, 0.05, 0.08), [0, 0], 0, 1), *exchange(0.07, [1, 1], 0, 1)]
CHAINS = {
    "second neighbours": (j1_j2(0.12, (0.3, 0, 1.2), (0.3, 0.1, -0.2)), 12, TILTED),
    "ladder": (
        chain(
            "spin-1/2",
            (0, 0),
            terms=[*LEGS, *exchange((1.2, 0.8, 1), [0, 1]), *zeeman((0.2, 0, 0), 2)],
        ),
        6,
        TILTED,
    ),
    "mixed spins out of order": (
        chain(
            ["spin-1", "spin-1/2"],
            (1.3, -0.1),
            terms=[
                *exchange((0.2, 0.1, 0.15), [0, 1], 0, 1),
                term(0.2, "Sx Sy", [0, 1], 0, 2),
                *zeeman((0.4, 0, 1), 2),
            ],
        ),
        5,
        TILTED,
    ),
    "a third filled": (
        chain(
            "fermion",
            (0, 0.3, 0.7),
            particles=1,
            onsite=[-1.5, 0.2, 0.5],
            hoppings=[
                hop(0, 1, 0, -0.4),
                hop(1, 2, 0, 0.2),
                hop(2, 0, 1, -0.3),
                hop(1, 0, 1, [0.1, 0.15]),
            ],
            terms=[term(0.5, "N N", [2, 0], 0, 1)],
        ),
        6,
        STRONG,
    ),
    "four orbitals": (
        chain(
            "fermion",
            (0, 0.25, 0.5, 0.75),
            particles=2,
            onsite=[-1, 0.7, -0.6, 0.9],
            hoppings=[hop(j, (j + 1) % 4, j // 3, -0.2 - 0.05 * j) for j in range(4)],
            terms=[term(0.4, "N N", [1, 2])],
        ),
        4,
        STRONG,
    ),
    "bosons": (
        chain(
            "boson-2", particles=1, hoppings=[hop(0, 0, 1, -0.1)], terms=[term(1.2, "N N", [0, 0])]
        ),
        10,
        STRONG,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHAINS)
def test_a_gapped_chain_agrees_with_a_large_ring(name):
    model, cells, field = CHAINS[name]
    infinite = trace_of(
        model, field, kind="itebd", bond_dim=20 if name == "ladder" else 12, trotter_order=4, dt=0.3
    )
    ring = trace_of(model, field, kind="exact", cells=cells, dt=0.1)
    assert error(infinite - infinite[0], ring - ring[0]) < 3e-3
    assert infinite[0] == pytest.approx(ring[0], abs=1e-5)


def test_the_majumdar_ghosh_chain_is_a_product_of_singlets():
    found = nrf.ground_state({"model": j1_j2(0.5), "solver": {"kind": "itebd", "bond_dim": 8}})
    assert found.energy == pytest.approx(-3 / 8, abs=1e-8)


@pytest.mark.medium
def test_a_period_admits_a_longer_order():
    terms = [term(1, "Sz Sz", [0, 0], 0, n) for n in (1, 2)] + zeeman((0.05, 0, 0.8), 1)
    solver = {"kind": "itebd", "bond_dim": 6, "period": 3}
    found = nrf.ground_state({"model": chain("spin-1/2", terms=terms), "solver": solver})
    assert sorted(found.sites["sz"][:3]) == pytest.approx([-0.5, 0.5, 0.5], abs=0.01)
    assert found.sites["sz"][:3] == pytest.approx(found.sites["sz"][3:6], abs=1e-5)


def test_particles_that_cannot_reach_each_other_are_refused():
    model = chain(
        "fermion", (0, 0.5), particles=1, hoppings=[hop(0, 0, 1, -1.0), hop(1, 1, 1, 0.5)]
    )
    with pytest.raises(nrf.SpecError, match="separate sets"):
        nrf.ground_state({"model": model, "solver": {"kind": "itebd"}})


KICKS = [
    Field.of((Shape(0, width=0, centre=-t), 0.3), (Shape(2, width=0), 0.2)) for t in (1.2, 2.4)
]
LATE = KICK._replace(width=0.1, start=-0.8, stop=0.8)
PULSES = [Field.of((WAVE, 0.3), (LATE, sign)) for sign in (0.5, -0.5)]


@pytest.mark.medium
@pytest.mark.parametrize(("fields", "times"), [(PULSES, TIMES), (KICKS, Times(0, 12, 0.3))])
def test_an_interrupted_batch_goes_on_from_its_checkpoints(monkeypatch, fields, times):
    evolver = evolver_of(SPINS, bond_dim=6, dt=0.3, checkpoint=0)
    gates, calls, limit = Circuit._gates, [], np.inf

    def counted(*arguments):
        if len(calls) >= limit:
            raise KeyboardInterrupt
        calls.append(1)
        return gates(*arguments)

    monkeypatch.setattr(Circuit, "_gates", counted)
    whole, total = evolver.evolve(fields, times), len(calls)
    assert not [*Path("solver").glob("checkpoint*")]
    calls, limit = [], total - 6
    with pytest.raises(KeyboardInterrupt):
        evolver.evolve(fields, times)
    calls, limit = [], np.inf
    resumed = evolver_of(SPINS, bond_dim=6, dt=0.3).evolve(fields, times)
    assert len(calls) == 6 and not [*Path("solver").glob("checkpoint*")]
    for one, other in zip(whole, resumed, strict=True):
        assert np.array_equal(one.values, other.values) and one.notes == other.notes


@pytest.mark.medium
def test_a_short_evolution_writes_none(monkeypatch):
    monkeypatch.setattr("nrf.solvers.mps.checkpoints.Checkpointed.finish", lambda self: None)
    evolver_of(SPINS, bond_dim=6, dt=0.3).evolve(PULSES, TIMES)
    assert len([*Path("solver").iterdir()]) == 1


@pytest.mark.medium
def test_an_isotropic_coupling_conserves_the_spin():
    strong, weak = exchange(1, [0, 1]), exchange(0.3, [1, 0], 0, 1)
    model = chain("spin-1/2", (0, 0.5), terms=strong + weak, couplings={"a": strong})
    infinite = trace_of(model, STRONG, kind="itebd", bond_dim=16, trotter_order=4, dt=0.3)
    ring = trace_of(model, STRONG, kind="exact", cells=6, dt=0.1)
    assert error(infinite - infinite[0], ring - ring[0]) < 3e-3


def test_a_checkpoint_that_cannot_be_written_does_not_stop_the_evolution():
    evolver = evolver_of(SPINS, bond_dim=6, dt=0.3, checkpoint=0)
    expected = evolver.evolve(PULSES, TIMES)
    evolver.folder = Path("not on this node")
    for one, other in zip(expected, evolver.evolve(PULSES, TIMES), strict=True):
        assert np.array_equal(one.values, other.values)
