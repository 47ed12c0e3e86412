"""The direction of the moments of a chain whose spins can turn."""

import numpy as np
import pytest

from nrf.models import SpinChain
from nrf.solvers.mps.chain import Chain
from nrf.solvers.mps.ground import Ground
from nrf.solvers.mps.orientation import is_tilted, oriented
from nrf.solvers.mps.state import Mps
from tests.helpers import error
from tests.many_body import chain, exchange
from tests.solvers.chain_references import STRONG, trace_of
from tests.solvers.test_chain_ground_states import lowest

pytest.importorskip("tenpy")

FERROMAGNET = {"kind": "spin-chain", "coupling": [-1, -1, -1]}


def moments(state):
    return np.array([state.sites[name] for name in ("sx", "sy", "sz")]).T


def product_state(polar, azimuths):
    spinors = [[np.cos(polar / 2), np.sin(polar / 2) * np.exp(1j * each)] for each in azimuths]
    tensors = [np.reshape(spinor, (1, 2, 1)) for spinor in spinors]
    return Mps(tensors, [np.ones(1)] * 2, [np.zeros(1, np.intp)] * 2, [np.zeros(2, np.intp)] * 2)


@pytest.mark.parametrize(
    ("coupling", "field", "polar", "azimuths", "moment"),
    [
        ((-1, -1, -1), (0, 0, 0), 0.7, (2, 2), (0, 0, 0.5)),
        ((-3e-7, -3e-7, -3e-7), (0, 0, 0), np.pi, (0, 0), (0, 0, 0.5)),
        ((1, 1, -1), (0, 0, 0), 2.0, (1, 1 + np.pi), (0, 0, 0.5)),
        ((-1, -1, -1), (0, -1e-6, 0), 0.7, (2, 2), (0, -0.5, 0)),
        ((-1, -1, -1.0001), (0, 0, 0), 2.5, (2, 2), (0, 0, 0.5)),
        ((-1, -1, -0.9999), (0, 0, 0), 0.7, (2, 2), (0.5, 0, 0)),
        ((-1, -1, -0.5), (0, 0, 0), np.pi / 2, (2, 2), (0.5, 0, 0)),
        ((-0.5, -1, -1), (0, 0, 0), 2.0, (np.pi / 2, np.pi / 2), (0, 0, 0.5)),
        ((-1, -0.5, -0.2), (0, 0, 0), np.pi / 2, (np.pi, np.pi), (-0.5, 0, 0)),
    ],
)
def test_a_state_is_turned_as_far_as_its_energy_allows(coupling, field, polar, azimuths, moment):
    own = Chain(SpinChain(coupling=coupling, field=field).hamiltonian)
    start = product_state(polar, azimuths)
    turned = oriented(own, start)
    found = moments(Ground(own, turned, ()).description())
    assert found == pytest.approx(np.array([moment] * 2), abs=1e-4)
    assert own.energy(turned.pair_densities()) < own.energy(start.pair_densities()) + 1e-13
    assert not is_tilted(own, turned)


def test_a_stored_state_is_known_to_be_tilted():
    own = Chain(SpinChain(coupling=(-1, -1, -1)).hamiltonian)
    assert is_tilted(own, product_state(0.5, (0, 0)))


@pytest.mark.medium
def test_a_ferromagnet_responds_as_the_ring_that_points_up():
    infinite = trace_of(FERROMAGNET, STRONG, kind="itebd", bond_dim=2, trotter_order=4, dt=0.05)
    ring = trace_of(FERROMAGNET, STRONG, kind="exact", sites=4, state="+z", dt=0.05)
    assert infinite[0] == pytest.approx([0, 0, 0.5], abs=1e-4)
    assert error(infinite, ring) < 1e-3


@pytest.mark.medium
def test_a_ferrimagnet_that_fields_can_turn_points_up():
    terms = exchange(1.0, [0, 1]) + exchange(0.2, [1, 0], 0, 1)
    found = lowest(chain(["spin-1/2", "spin-1"], (0, 0.5), terms=terms), 6)
    assert moments(found).mean(axis=0) == pytest.approx([0, 0, 1 / 4], abs=1e-4)  # Lieb and Mattis


@pytest.mark.medium
def test_an_easy_plane_has_its_moment_along_x_and_says_that_it_is_an_artefact():
    found = lowest(FERROMAGNET | {"coupling": [-1, -1, -0.5]}, 4)
    assert moments(found)[:, 1:] == pytest.approx(0, abs=1e-4)
    assert min(found.sites["sx"]) > 0.2
    assert "in its easy plane" in found.warnings[-1]
