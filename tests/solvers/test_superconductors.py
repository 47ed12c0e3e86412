"""What is known of dirty superconductors, and of those with two bands."""

import numpy as np
import pytest
from scipy.optimize import brentq, fsolve

import nrf
from nrf.spec.reader import read_tables
from tests.helpers import ROOT
from tests.mean_fields import disordered


def solver(nk, **keys):
    return nrf.solvers.HartreeFock(pairing=True, nk=nk, **keys)


def harmonic(model, omega, order, solver, eta, **keys):
    others = ["omega1"] * (order - 1)
    keys |= {"solver": solver, "eta": eta, "converge": False, "workers": 1}
    return nrf.response(model, omega, *others, **keys).chi[0]


def bcs(levels, u):
    """Return the density, the gap and the quasiparticle energies of a band at ε − μ = `levels`."""

    def energies(density, gap):
        return np.hypot(levels + u * density / 2, gap)

    def errors(unknowns):
        density, gap = unknowns
        held = 1 - np.mean((levels + u * density / 2) / energies(density, gap))
        return held - density, 1 + u * np.mean(0.5 / energies(density, gap))

    density, gap = fsolve(errors, [1.0, 1.0], xtol=1e-12)
    return density, abs(gap), energies(density, gap)


def leggett_frequency(model, nk, hopping):
    """Return ω_L from ω_L² = 4 E_J (1/κ₀ + 1/κ₁), with the bands of no hopping between them."""
    band = -2 * np.cos(2 * np.pi * np.indices([nk, nk]) / nk).sum(axis=0)

    def bands(mu):
        return [bcs(band + level - mu, -4.0) for level in model["onsite"]]

    mu = brentq(lambda mu: sum(each[0] for each in bands(mu)) - model["particles"], -3.3, -2.9)
    (_, gap0, e0), (_, gap1, e1) = bands(mu)
    josephson = hopping**2 * np.mean(gap0 * gap1 / (e0 * e1 * (e0 + e1)))
    above, below = (np.array([each[0] for each in bands(mu + step)]) for step in (1e-4, -1e-4))
    return np.sqrt(4 * josephson * np.sum(2e-4 / (above - below)))


@pytest.mark.parametrize("hopping", [0.02, 0.05])
def test_two_weakly_joined_bands_resonate_at_leggetts_frequency(hopping):
    model = read_tables(ROOT / "nrf" / "examples" / "leggett.toml")["model"]
    model["hoppings"][-1]["amplitude"] = -hopping
    expected = leggett_frequency(model, 12, hopping)
    omega = expected / 2 * np.linspace(0.95, 1.05, 101)
    eta = 2e-3 * expected
    chi = harmonic(model, omega, 3, solver(12), eta)
    assert 2 * omega[np.abs(chi.imag).argmax()] == pytest.approx(expected, rel=3e-3)
    frozen = harmonic(model, omega[::10], 3, solver(12, self_consistent=False), eta)
    assert np.abs(frozen.imag).max() < 1e-3 * np.abs(chi.imag).max()


def dirty(disorder):
    model = disordered(4, -3.0, 0.6)
    levels = np.array(model["onsite"])
    return model | {"onsite": (disorder * (levels - levels.mean())).tolist()}


def gap_of(model):
    return nrf.ground_state({"model": model, "solver": solver(4)}).details["gap"] / 2


@pytest.mark.medium
def test_the_paramagnetic_channel_grows_as_the_square_of_the_disorder():
    """In a clean band the current commutes with H, so nothing is absorbed above 2Δ = 1.3."""
    absorption, third = [], []
    for disorder in (0.0, 0.02, 0.04):
        absorption.append(harmonic(dirty(disorder), [1.7], 1, solver(4), 0.1).imag)
        third.append(harmonic(dirty(disorder), [0.65], 3, solver(4), 0.1))
    assert abs(absorption[0]) < 1e-6 * abs(absorption[1])
    assert absorption[2] / absorption[1] == pytest.approx(4, rel=0.03)
    assert (third[2] - third[0]) / (third[1] - third[0]) == pytest.approx(4, rel=0.03)


@pytest.mark.medium
def test_pairs_and_the_higgs_mode_resonate_at_twice_the_gap_and_disorder_strengthens_both():
    ratios = np.arange(0.6, 1.45, 0.1)

    def spectra(model):
        omega = gap_of(model) * ratios
        pairs = harmonic(model, omega, 3, solver(4, self_consistent=False), 0.05)
        higgs = harmonic(model, omega, 2, solver(4), 0.05, components=["gxx"])
        return np.abs([pairs, higgs])

    clean = spectra(dirty(0.0))
    assert ratios[clean.argmax(axis=1)] == pytest.approx([1, 1])
    assert (spectra(dirty(0.4)).max(axis=1) > 2 * clean.max(axis=1)).all()
