"""Free electrons on a lattice, coupled to a vector potential as H(k − A)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nrf.arrays import Complexes, Floats
from nrf.scales import Scales

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


@dataclass(frozen=True)
class Lattice:
    """H(k) = onsite + Σ_b [hoppings_b exp(i k·bonds_b) + h.c.], with the lowest bands filled.

    The observable is the current J = −∂H/∂A per cell volume.
    """

    vectors: Floats  # (dimension, dimension), a lattice vector in each row
    onsite: Complexes  # (bands, bands)
    bonds: Floats  # (bonds, dimension), from orbital to orbital
    hoppings: Complexes  # (bonds, bands, bands)
    filled_bands: int

    @property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.vectors)))

    def mesh(self, nk: int) -> Floats:
        """Return the Γ-centred mesh of `nk` points along each axis, as (points, dimension)."""
        dimension = len(self.vectors)
        reduced = (np.indices((nk,) * dimension).reshape(dimension, -1).T - nk // 2) / nk
        return np.asarray(2 * np.pi * reduced @ np.linalg.inv(self.vectors).T)

    def hamiltonian(self, k: Floats, along: Sequence[int] = ()) -> Complexes:
        """Return H(k − A) at A = 0, differentiated by the components `along` of A."""
        factors = np.prod(-1j * self.bonds[:, list(along)], axis=1)
        forward = np.einsum("kb,bmn->kmn", np.exp(1j * k @ self.bonds.T) * factors, self.hoppings)
        hopping: Complexes = forward + forward.conj().swapaxes(1, 2)
        return hopping if along else hopping + self.onsite

    @cached_property
    def survey(self) -> "Survey":
        k = self.mesh(512)
        energies, states = np.linalg.eigh(self.hamiltonian(k))
        slope = states.conj().swapaxes(1, 2) @ self.hamiltonian(k, [0]) @ states
        velocities = np.diagonal(slope, axis1=1, axis2=2).real
        gaps = energies[:, self.filled_bands] - energies[:, self.filled_bands - 1]
        return Survey(
            gap=float(gaps.min()),
            top=float(np.ptp(energies, axis=1).max()),
            velocity=float(np.ptp(velocities, axis=1).max()),
            coupling=2 * float(np.linalg.norm(slope, 2, axis=(1, 2)).max()),
        )

    def scales(self, decay: float) -> Scales:
        bands = self.survey
        field = min(bands.gap / bands.coupling, 1 / float(np.abs(self.bonds).max()))
        return Scales(bands.gap, bands.top, decay, field, gauge_field=True)


@dataclass(frozen=True)
class Survey:
    """The extremes of a band structure."""

    gap: float  # the lowest direct transition
    top: float  # the highest
    velocity: float  # the steepest slope of a transition energy in k
    coupling: float  # the largest change of a transition's matrix per unit A
