"""The references against closed forms, each other, and nrf at settings far finer than usual."""

from functools import partial
from itertools import product

import numpy as np
import pytest

import nrf
from tests import crystals
from tests.accuracy import references
from tests.accuracy.unusual_solvers import duffing
from tests.helpers import compute, error, make_spec
from tests.solvers.chain_references import HUBBARD, SPINS, ising_chi2

LAST = np.array([-1.1, 0.4, 1.5])
FREE_SPINS = {"kind": "spin-chain", "coupling": [0.0, 0.0, 0.0], "field": [0.0, 0.0, 1.0]}
METAL = crystals.metal(crystals.random_model(1, 1, 2), -1.2, 0.1)


def test_harmonic_balance_gives_the_closed_form():
    g = [1 / (1 - z**2 - 0.4j * z) for z in (0.7, LAST, 0.7 + LAST)]
    found = references.harmonic_balance(partial(duffing, g=0.2), 2, "xxx", 0.7, LAST)
    assert error(found, -0.6 * g[0] * g[1] * g[2]) < 1e-13


@pytest.mark.parametrize(
    ("model", "solver", "component", "reference"),
    [
        (METAL, {"gamma": 0.3}, "xxxx", partial(references.bands_chi, METAL, 0.3, "xxxx")),
        (
            crystals.OBLIQUE,
            {"gamma": 0.8},
            "xyx",
            partial(references.bands_chi, crystals.OBLIQUE, 0.8, "xyx"),
        ),
        (HUBBARD, {"kind": "hartree-fock"}, "xxxx", partial(references.hartree_fock_chi, HUBBARD)),
        (
            HUBBARD,
            {"kind": "exact", "sites": 4},
            "xxx",
            partial(references.ring_chi, HUBBARD, 4, "xxx"),
        ),
        (
            SPINS,
            {"kind": "exact", "sites": 4},
            "xyzx",
            partial(references.ring_chi, SPINS, 4, "xyzx"),
        ),
    ],
    ids=["metal", "sheet", "mean field", "Hubbard ring", "spin ring"],
)
@pytest.mark.slow
def test_a_sum_over_states_agrees_with_a_fine_evolution(model, solver, component, reference):
    omegas = [0.9, -0.5][: len(component) - 2]
    spec = make_spec(model, *omegas, LAST.tolist(), solver=solver, pulse__difference="tangent")
    spec["response"] |= {"components": [component], "eta": 0.8, "tolerance": 1e-6}
    right = reference(*(omega + 0.8j for omega in (*omegas, LAST)))
    assert error(compute(spec, "run").chi.ravel(), right) < 1e-6


def test_a_metal_of_one_band_has_a_closed_form():
    """Its current is the mean kinetic energy, times the sine of A's change since relaxing."""
    hopping, gamma, omegas = 0.4 + 0.3j, 0.3, (0.2, 0.9, LAST)
    band = crystals.tight_binding([[1.0]], [[0.0]], [0.0], [crystals.hop(0, 0, [1], hopping)])
    model = crystals.metal(band, 0.25, 0.1)
    energies = 2 * abs(hopping) * np.cos(np.linspace(0, 2 * np.pi, 400, endpoint=False))
    kinetic = np.mean(energies / (1 + np.exp((energies - 0.25) / 0.1)))
    right = -kinetic * sum(
        (-1) ** sum(taken) * gamma / (gamma - 1j * sum(map(np.multiply, taken, omegas)))
        for taken in product((0, 1), repeat=3)
    )
    assert error(references.bands_chi(model, gamma, "xxxx", *omegas), right) < 1e-7
    spec = make_spec(model, 0.2, 0.9, LAST.tolist(), solver={"gamma": gamma})
    assert error(compute(spec, "run").chi.ravel(), right) < 1e-3


def test_what_gauge_invariance_forbids_is_zero_and_what_is_merely_small_is_not():
    chi = partial(references.bands_chi, references.rice_mele(1.0, 0.5, 0.1), 0.1, "xxxx", 0.5, 0.5)
    assert chi(0.0) == 0
    assert chi(1e-5) == pytest.approx(chi(1e-4) / 10, rel=1e-2) != 0


def test_the_ising_chain_agrees_with_its_bloch_vectors_and_with_a_ring():
    assert (
        error(references.ising_chi(-1, 0.9, 1 + 0.3j, 0.3j), ising_chi2(-1, 0.9, 1 + 0.3j, 0.3j))
        < 1e-8
    )
    z = (0.8 + 0.9j, -0.8 + 0.9j, LAST + 0.9j)
    ring = FREE_SPINS | {"coupling": [-0.4, 0.0, 0.0]}
    assert (
        error(references.ising_chi(-0.4, 1.0, *z), references.ring_chi(ring, 6, "zzzz", *z)) < 1e-2
    )
    z = (2 + 0.3j, -2 + 0.3j, np.linspace(-4, 4, 81) + 0.3j)
    assert np.abs(references.ising_chi(-2.8, 0.6, *z)).max() == pytest.approx(2.87, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "solver", "component", "reference"),
    [
        (
            SPINS,
            {"kind": "exact", "sites": 2},
            "xyzx",
            partial(references.ring_kick_spectra, SPINS, 2, "xyzx"),
        ),
        (
            {"kind": "oscillator", "gamma": 0.3, "a": 0.7, "b": -0.4},
            {},
            "xxxx",
            partial(references.oscillator_kick_spectra, 1.0, 0.3, 0.7, -0.4),
        ),
    ],
    ids=["spins", "oscillator"],
)
def test_ever_shorter_pulses_tend_to_the_spectra_of_kicks(model, solver, component, reference):
    def spectrum(tau_f):
        spec = make_spec(model, LAST.tolist(), LAST.tolist(), solver=solver, pulse__tau_f=tau_f)
        spec["response"] |= {"order": 3, "protocol": "two-pulse", "components": [component]}
        spec["response"]["eta"], spec["time"] = 1.5, {"start": -8.0, "stop": 9.0}
        return nrf.spectra(
            nrf.run(spec, out=str(tau_f), workers=1, converge=False), format=None
        ).spectrum[0]

    # This removes the errors of first and second order in the width.
    limit = (8 * spectrum(0.03) - 6 * spectrum(0.06) + spectrum(0.12)) / 3
    right = reference(LAST + 1.5j, LAST + 1.5j)
    assert max(map(error, limit, right)) < 1e-2
