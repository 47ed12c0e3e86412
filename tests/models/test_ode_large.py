"""Equations of hundreds of elements, whose rest and rates come by sparse and LU routes."""

import numpy as np
import pytest

from nrf.models import Ode

SITES = 120
WAVES = 2 - 2 * np.cos(2 * np.pi * np.arange(SITES) / SITES)  # the eigenvalues of −∇²


def laplacian(x):
    return np.roll(x, 1, 0) + np.roll(x, -1, 0) - 2 * x


def magnitudes(model):
    return np.sort([abs(mode.rate) for mode in model.scales().modes])


@pytest.mark.parametrize("leak", [0.0, 1e-13, 1e-9, 0.1])
def test_a_ring_conserves_its_total_unless_it_leaks_by_more_than_round_off(leak):
    ring = Ode(rhs=lambda y, f: laplacian(y) - leak * y + f, state=np.zeros(SITES))
    assert magnitudes(ring) == pytest.approx(np.sort(WAVES) + leak, rel=1e-2, abs=0)


def test_a_free_chain_has_two_rates_of_zero():
    def rhs(y, f):
        return np.array([y[1], laplacian(y[0] + 0.1 * y[1]) + f])

    expected = np.sort(np.repeat(np.sqrt(WAVES), 2))
    found = magnitudes(Ode(rhs=rhs, state=np.zeros((2, SITES))))
    assert found == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.medium
def test_tilted_spins_settle_along_their_field_and_keep_their_lengths():
    axis = np.array([0.6, 0.0, 0.8])

    def rhs(m, f):
        torque = np.cross(m, laplacian(m) + 0.3 * axis + np.array([0, f, 0]))
        return -torque - 0.03 * np.cross(m, torque)

    start = axis + 0.05 * np.random.default_rng(0).normal(size=(SITES, 3))
    model = Ode(rhs=rhs, state=start)
    lengths = np.linalg.norm(start, axis=1, keepdims=True)
    assert model.equation().rest == pytest.approx(lengths * axis, abs=1e-8)
    assert np.count_nonzero(magnitudes(model) == 0) == SITES


@pytest.mark.medium
def test_a_stiff_diffusion_settles_at_its_mean():
    start = 1 + np.random.default_rng(0).uniform(size=2 * SITES)
    model = Ode(rhs=lambda y, f: 1e3 * laplacian(y + y**3) + f, state=start)
    assert model.equation().rest == pytest.approx(np.full(2 * SITES, start.mean()), abs=1e-8)
