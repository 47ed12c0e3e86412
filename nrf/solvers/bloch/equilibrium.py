"""The equilibrium at a field A as a power series."""

from math import ceil, log2

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.models.lattice import Filling
from nrf.models.series import Series, coefficient, multiplied


def equilibrium(hamiltonian: Series, energies: Floats, filling: Filling) -> Series:
    """Return ρ⁰(A), given H(A) in the basis in which H(0) = diag(energies)."""
    if filling.temperature:
        return _fermi_function(hamiltonian, energies, filling)
    return _projector(hamiltonian, energies, filling(energies))


def _diagonal(values: Floats) -> Complexes:
    return np.asarray(values[:, :, None] * np.eye(values.shape[1]), complex)


def _projector(hamiltonian: Series, energies: Floats, filled: Floats) -> Series:
    """[H, P] = 0 gives the blocks between filled and empty bands, and P² = P the other two."""
    constant, *powers = hamiltonian
    side = 1 - filled[:, :, None] - filled[:, None, :]  # +1 among empty bands, −1 among filled
    apart = np.where(side, np.inf, energies[:, :, None] - energies[:, None, :])
    series = {constant: _diagonal(filled)}
    for power in powers:
        product = coefficient(series, hamiltonian, power)
        commutator = product - product.conj().swapaxes(1, 2)
        series[power] = commutator / apart + side * coefficient(series, series, power)
    return series


def _fermi_function(hamiltonian: Series, energies: Floats, filling: Filling) -> Series:
    """Return (1 − tanh x)/2 for x = (H − μ)/2T, by tanh 2x = 2 tanh x/(1 + tanh² x).

    It starts where x is so small that x(15 + x²)/(15 + 6x²) is exact. No difference of energies
    is divided by, so degenerate bands need no care.
    """
    constant, levels = next(iter(hamiltonian)), energies - filling.fermi_level
    doublings = ceil(log2(1 + np.abs(levels).max() / (2 * filling.temperature))) + 6
    scale = 0.5**doublings / (2 * filling.temperature)
    x = {
        power: scale * term for power, term in (hamiltonian | {constant: _diagonal(levels)}).items()
    }

    def linear(offset: float, factor: float, series: Series) -> Series:
        terms = {power: factor * term for power, term in series.items()}
        return terms | {constant: terms[constant] + offset * np.eye(energies.shape[1])}

    square = multiplied(x, x)
    tanh = _quotient(multiplied(x, linear(15, 1, square)), linear(15, 6, square))
    for _ in range(doublings):
        tanh = _quotient(tanh, linear(0.5, 0.5, multiplied(tanh, tanh)))
    return linear(0.5, -0.5, tanh)


def _quotient(numerator: Series, denominator: Series) -> Series:
    """Divide by a series whose constant term is diagonal."""
    leading = np.diagonal(next(iter(denominator.values())), axis1=1, axis2=2)[:, None, :]
    series: Series = {}
    for power, term in numerator.items():
        series[power] = (
            term - coefficient(series, denominator, power) if series else term
        ) / leading
    return series
