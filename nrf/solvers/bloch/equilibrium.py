"""The basis of the bands, and the equilibrium of a Hamiltonian that is a power series."""

from math import ceil, log2

import numpy as np

from nrf.core.arrays import Complexes, Floats, adjoint
from nrf.core.series import Array, Series
from nrf.models.tight_binding.hamiltonian import Filling


def in_band_basis(h: Series) -> tuple[Floats, Complexes, Series]:
    """Return the eigenvalues and eigenvectors of the constant term, and the series among those."""
    energies, states = np.linalg.eigh(h.coefficients[0])
    return energies, states, adjoint(states) @ h @ states


def equilibrium(h: Array, filling: Filling) -> Array:
    """Return ρ⁰ for matrices h[…, m, n] in any basis, as numbers or as a series."""
    if isinstance(h, Series):
        energies, states, h = in_band_basis(h)
        return states @ band_equilibrium(h, energies, filling) @ adjoint(states)
    energies, states = np.linalg.eigh(h)
    return states * filling(energies)[..., None, :] @ adjoint(states)


def band_equilibrium(h: Series, energies: Floats, filling: Filling) -> Series:
    """Return ρ⁰, given H in the basis in which its constant term is diag(energies)."""
    if filling.temperature:
        return _fermi_function(h, energies, filling)
    return _projector(h, energies, filling(energies))


def _projector(h: Series, energies: Floats, filled: Floats) -> Series:
    """[H, P] = 0 gives the blocks between filled and empty bands, and P² = P the other two."""
    side = 1 - filled[..., None] - filled[..., None, :]  # +1 among empty bands, −1 among filled
    apart = np.where(side, np.inf, energies[..., None] - energies[..., None, :])
    projector = Series.constant(h.truncation, filled[..., None] * np.eye(h.shape[-1]))
    p, matmul = projector.coefficients, h.truncation.matmul
    for n in range(1, len(p)):
        commutator = matmul(p, h.coefficients, n) - matmul(h.coefficients, p, n)
        p[n] = commutator / apart + side * matmul(p, p, n)
    return projector


def _fermi_function(h: Series, energies: Floats, filling: Filling) -> Series:
    """Return (1 − tanh x)/2 for x = (H − μ)/2T, by tanh 2x = 2 tanh x/(1 + tanh² x).

    It starts where x is so small that x(15 + x²)/(15 + 6x²) is exact. No difference of energies
    is divided by, so degenerate bands need no care.
    """
    one, levels = np.eye(h.shape[-1]), energies - filling.fermi_level
    doublings = ceil(log2(1 + np.abs(levels).max() / (2 * filling.temperature))) + 6
    x = h * (scale := 0.5**doublings / (2 * filling.temperature))
    x.coefficients[0] = scale * levels[..., None] * one
    square = x @ x
    tanh = _quotient(x @ (square + 15 * one), square * 6 + 15 * one)
    for _ in range(doublings):
        tanh = _quotient(tanh * 2, tanh @ tanh + one)
    return (tanh - one) * -0.5


def _quotient(numerator: Series, denominator: Series) -> Series:
    """Divide by a series whose constant term is diagonal."""
    leading = np.diagonal(denominator.coefficients[0], axis1=-2, axis2=-1)[..., None, :]
    q = np.zeros_like(numerator.coefficients)
    for n, term in enumerate(numerator.coefficients):
        q[n] = (term - numerator.truncation.matmul(q, denominator.coefficients, n)) / leading
    return Series(numerator.truncation, q)
