"""The equilibrium of a mean-field Hamiltonian on a mesh."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import inf, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Floats, Indices, adjoint, peak
from nrf.core.scales import FieldCoupling, Scales
from nrf.models.tight_binding.hamiltonian import Filling
from nrf.models.tight_binding.lattice import Lattice, RoughLattice
from nrf.solvers.mean_field.fermions import Fermions
from nrf.solvers.mean_field.mesh import Mesh

_COLDEST = 1e-9  # of the energy scale, so that levels that tie at the Fermi level share a particle
_TOUCHING = 1e-6  # likewise


def connected(matrices: NDArray[Any]) -> list[Indices]:
    """Return the sets of modes that some matrices[…, m, n] join."""
    joined = np.any(matrices, axis=tuple(range(matrices.ndim - 2)))
    return _components(np.asarray(joined).tobytes(), matrices.shape[-1])


@lru_cache(maxsize=16)  # a search asks at each of its steps, and the pattern seldom changes
def _components(pattern: bytes, size: int) -> list[Indices]:
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(np.frombuffer(pattern, bool).reshape(size, size))
    return [np.flatnonzero(labels == label) for label in range(count)]


def diagonalised(h: Complexes) -> tuple[Floats, Complexes | Floats]:
    """Return the energies and states of h[k]; real ones if it is real, which is much quicker."""
    return np.linalg.eigh(h if h.imag.any() else h.real)


def eigensystem(h: Complexes, groups: list[Indices]) -> tuple[Floats, Complexes]:
    """Return the energies and states of h[k], rising within each of its groups of modes."""
    energies, states = np.zeros(h.shape[:2]), np.zeros_like(h)
    for group in groups:
        block = slice(None), group[:, None], group
        energies[:, group], states[block] = diagonalised(h[block])
    return energies, states


def susceptibilities(
    energies: Floats, filled: Floats, temperature: float, moved: Indices | slice = slice(None)
) -> Floats:
    """Return (f_n − f_m)/(ε_m − ε_n) as [k, m, n], with m at the k points that are `moved`."""
    apart = energies[moved, :, None] - energies[:, None]
    is_level = np.abs(apart) < 1e-5 * temperature
    steps = (filled[:, None] - filled[moved, :, None]) / np.where(is_level, 1.0, apart)
    return np.abs(np.where(is_level, (filled * (1 - filled))[:, None] / temperature, steps))


def diagonalising_seconds(modes: int, shape: tuple[int, ...]) -> float:
    """Return about how long the bands and ρ take on a mesh. It is fitted from 4 to 1,024 modes."""
    return 2.5e-4 + prod(shape) * (3e-7 * modes**2 + 4e-10 * modes**3)


def filling_of(fermions: Fermions) -> Filling:
    return Filling(0, 0.0, max(fermions.temperature, _COLDEST * fermions.energy_scale))


@dataclass(frozen=True, eq=False)
class MeanField:
    fermions: Fermions
    mesh: Mesh
    hamiltonian: Complexes
    """By cell, with the self-energy, and counted from the Fermi level."""
    fermi_level: float = 0.0

    @cached_property
    def groups(self) -> list[Indices]:
        """The sets of modes that no field mixes, such as those of each spin."""
        others = (self.fermions.dipoles, self.fermions.couplings)
        joined = [self.hamiltonian, *(m for each in others if each is not None for m in each)]
        is_joined = np.any(joined, axis=(0, 1))
        contractions = self.fermions.contractions
        acting = contractions.where(self.fermions.scattering.acts[contractions.coupling] > 0)
        while True:  # a field changes ρ within the sets, and scattering may carry that across them
            groups = connected(is_joined)
            labels = np.zeros(self.fermions.modes, int)
            for label, group in enumerate(groups):
                labels[group] = label
            is_reached = labels[acting.source.m] == labels[acting.source.n]
            _, m, n = acting.where(is_reached).target
            if (labels[m] == labels[n]).all():
                return groups
            is_joined[m, n] = True

    @cached_property
    def bands(self) -> tuple[Floats, Complexes]:
        """The energies[k, band] and the states[k, mode, band]."""
        return eigensystem(self.mesh.to_k(self.hamiltonian), self.groups)

    @cached_property
    def occupations(self) -> Floats:
        return filling_of(self.fermions)(self.bands[0])

    def susceptibilities(self, moved: Indices | slice = slice(None)) -> Floats:
        temperature = filling_of(self.fermions).temperature
        return susceptibilities(self.bands[0], self.occupations, temperature, moved)

    def density_matrix(self) -> Complexes:
        """Return ρ[k, m, n]."""
        return np.asarray(self.bands[1] * self.occupations[:, None] @ adjoint(self.bands[1]))

    @cached_property
    def rho(self) -> Complexes:
        """By cell, less that of the vacuum, in which all holes are there."""
        vacuum = np.diag(self.fermions.charges < 0)
        return self.mesh.to_cells(self.density_matrix() - vacuum)

    def energy(self) -> float:
        """Return ⟨H⟩ of a cell."""
        fermions = self.fermions
        operator = fermions.hoppings + fermions.self_energy(self.rho) / 2
        return fermions.constant + fermions.trace(operator, self.rho)

    def pairing_gap(self) -> float:
        """Return the root mean square of Δ(k), over the zone and the modes."""
        half = self.fermions.modes // 2
        pairing = self.hamiltonian[:, :half, half:] * self.fermions.has_holes
        return float(np.linalg.norm(pairing) / np.sqrt(half or 1))

    @property
    def is_defined(self) -> bool:
        """Whether there is a temperature, or else a gap at the Fermi level in every band."""
        energies = self.bands[0]
        is_apart = np.abs(energies).min() > _TOUCHING * self.fermions.energy_scale
        return bool(
            self.fermions.temperature or (is_apart and not np.diff(energies < 0, axis=0).any())
        )

    def transitions(self) -> tuple[float, float]:
        """Return the lowest and the highest frequency at which a uniform field lifts a particle."""
        lowest, highest = inf, 0.0
        for energies in (self.bands[0][:, group] for group in self.groups):
            highest = max(highest, float(np.ptp(energies, axis=1).max()))
            above, below = (np.where(s * energies > 0, s * energies, inf) for s in (1, -1))
            lowest = min(lowest, float((above.min(axis=1) + below.min(axis=1)).min()))
        highest = highest or float(np.ptp(self.bands[0]))
        return min(max(lowest, np.pi * self.fermions.temperature), highest), highest

    @cached_property
    def lattice(self) -> Lattice:
        """Its bands as those of free electrons, for the rules that choose a mesh."""
        fermions, filled = self.fermions, int(np.sum(self.bands[0][0] < 0))
        filling = Filling(0, 0.0, fermions.temperature) if fermions.temperature else Filling(filled)
        kept = self.hamiltonian.any(axis=(1, 2))
        dipoles = None if fermions.dipoles is None else fermions.dipoles[:, kept]
        geometry = fermions.vectors, fermions.centres, fermions.cells[kept]
        return RoughLattice(*geometry, self.hamiltonian[kept], filling, dipoles=dipoles)

    def scales(self) -> Scales:
        """Return those of its bands, with no collective mode."""
        fermions, (gap, top) = self.fermions, self.transitions()
        if fermions.couplings is not None:
            scattering = fermions.scattering
            is_force = np.array([each.form == "linear" for each in scattering.couplings])
            forces = scattering.strength[is_force[scattering.coupling]]
            return Scales(gap, top, 0.0, gap / (2 * max(peak(fermions.couplings), peak(forces))))
        lattice = self.lattice
        slopes = np.abs(lattice.hoppings)[..., None] * np.abs(lattice.bonds)
        coupling = 2 * peak(slopes.sum(axis=(0, 2)))
        field = min(gap / coupling, 1 / lattice.bond_length(2))
        is_paired = bool(self.pairing_gap())
        kind = FieldCoupling.SUPERCONDUCTING if is_paired else FieldCoupling.VECTOR_POTENTIAL
        return Scales(gap, top, 0.0, field, coupling=kind)
