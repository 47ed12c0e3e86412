"""Harmonic baths: their spectral densities, and their correlation functions as exponentials.

    C(t) = ⟨X(t) X(0)⟩ = (1/π) ∫ dω J(ω) (1 + n(ω)) exp(−iωt) ,

over all real ω, with an odd J and Bose's function n. Each pole below the real axis gives one
exponential. Those of n are taken from its Padé approximant (Hu, Xu and Yan, doi:10.1063/1.3484491).
"""

from functools import cache
from math import sqrt
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.section import Section
from nrf.core.values import Name, Positive
from nrf.models.matrices import Matrix

_KEYS = {"drude": ("cutoff",), "underdamped": ("frequency", "damping")}
_NEARLY_CRITICAL = 1.9  # damping over frequency; at 2 the two poles meet and their terms diverge
_TERMS_OF_A_SHIFT = 200  # which are good to 10⁴ times the temperature


class Exponent(NamedTuple):
    """C(t) holds weight·exp(−rate·t), and its conjugate holds mirrored·exp(−rate·t)."""

    rate: complex
    weight: complex
    mirrored: complex
    is_thermal: bool


@cache
def _pade_poles(terms: int) -> tuple[Floats, Floats]:
    """Return ξ and η of n(x) + 1/2 ≈ 1/x + Σ 2ηx/(x² + ξ²), from the continued fraction of coth."""
    if not terms:
        return np.zeros(0), np.zeros(0)
    odd = 2.0 * np.arange(1, 2 * terms + 1) + 1
    values, vectors = np.linalg.eigh(np.diag(1 / np.sqrt(odd[:-1] * odd[1:]), -1))
    poles = -2 / values[:terms]
    return poles, (vectors[0, :terms] * poles) ** 2 / 12


def pade_bose(x: Any, terms: int) -> Any:
    """Return the approximant of Bose's function at x = ω/T."""
    poles, residues = _pade_poles(terms)
    return 1 / x - 0.5 + np.sum(2 * residues * x / (x**2 + poles**2))


def bose(x: Any) -> Any:
    return 0.5 / np.tanh(x / 2) - 0.5


class Bath(Section):
    """A spectral density J(ω), with the reorganisation energy λ = (1/π) ∫₀^∞ dω J(ω)/ω.

    Args:
        kind: `drude`, for 2λγω/(ω² + γ²); or `underdamped`, for 2λω₀²γω/((ω₀² − ω²)² + γ²ω²).
        reorganisation: λ.
        cutoff: γ of `drude`, the inverse of its correlation time.
        frequency: ω₀ of `underdamped`.
        damping: γ of `underdamped`.
    """

    heading = "model.bath"

    kind: Annotated[Literal["drude", "underdamped"], Name]
    reorganisation: Positive
    cutoff: Positive | None = None
    frequency: Positive | None = None
    damping: Positive | None = None

    def problems(self) -> list[str]:
        return self.problems_as(self.heading)

    def problems_as(self, key: str) -> list[str]:
        """Return what is wrong with it, where a model holds it under `key`."""
        own = _KEYS[self.kind]
        takes = f"a bath of the kind {self.kind} takes {' and '.join(own)}"
        found = []
        for name in ("cutoff", "frequency", "damping"):
            value = getattr(self, name)
            if name in own and value is None:
                found.append(f"{key}.{name} is missing: {takes}. Give it.")
            elif name not in own and value is not None:
                found.append(f"{key}.{name} = {value}: {takes}. Remove it.")
        if self.damping and self.frequency and self.damping > _NEARLY_CRITICAL * self.frequency:
            found.append(
                f"{key}.damping = {self.damping}: this is no underdamped mode. Keep it below "
                f'{_NEARLY_CRITICAL} times its frequency, or use kind = "drude", with a cutoff of '
                "frequency²/damping."
            )
        return found

    def density_over_frequency(self, omega: Any) -> Any:
        """Return J(ω)/ω."""
        if self.cutoff:
            return 2 * self.reorganisation * self.cutoff / (omega**2 + self.cutoff**2)
        assert self.frequency and self.damping
        denominator = (self.frequency**2 - omega**2) ** 2 + (self.damping * omega) ** 2
        return 2 * self.reorganisation * self.frequency**2 * self.damping / denominator

    def poles(self) -> list[tuple[complex, complex]]:
        """Return each pole of J below the real axis, with its residue."""
        if self.cutoff:
            return [(-1j * self.cutoff, self.reorganisation * self.cutoff)]
        assert self.frequency and self.damping
        shifted = sqrt(self.frequency**2 - self.damping**2 / 4)
        residue = 0.5j * self.reorganisation * self.frequency**2 / shifted
        return [(sign * shifted - 0.5j * self.damping, sign * residue) for sign in (1, -1)]

    def exponents(self, temperature: float, terms: int) -> list[Exponent]:
        """Return those of J, and then `terms` thermal ones."""
        found = []
        for pole, residue in self.poles():
            # With the approximant at Drude's pole too, the rate of pure dephasing is exact with any
            # number of terms. A vibration may lie far beyond the approximant's range.
            x = pole / temperature
            n = pade_bose(x, terms) if self.cutoff else bose(x)
            found.append(Exponent(1j * pole, -2j * residue * (1 + n), -2j * residue * n, False))
        for pole, residue in zip(*_pade_poles(terms), strict=True):
            rate = pole * temperature
            weight = -2 * residue * temperature * rate * self.density_over_frequency(-1j * rate)
            found.append(Exponent(rate, weight, weight, True))
        return found

    def rates(self, omega: Floats, temperature: float) -> Floats:
        """Return J(ω)(1 + n(ω)): half the rate at which it takes up the energy ω."""
        from scipy.special import exprel

        thermal = temperature / exprel(-omega / temperature)
        return np.asarray(self.density_over_frequency(omega) * thermal)

    def rates_and_shifts(self, omega: Floats, temperature: float) -> Complexes:
        """Return ∫₀^∞ dt C(t) exp(iωt)."""
        rates, weights, *_ = np.array(self.exponents(temperature, _TERMS_OF_A_SHIFT)).T
        shifts = [(weights / (rates - 1j * row[:, None])).sum(axis=1).imag for row in omega]
        return np.asarray(self.rates(omega, temperature) + 1j * np.array(shifts))


class CoupledBath(Bath):
    """A bath of `levels`, which adds Q·X to H, with no counter-term.

    Args:
        operator: the Hermitian matrix Q.
    """

    heading = "model.baths"

    operator: Matrix
