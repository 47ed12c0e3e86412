"""Fermions with density interactions, and their Hartree–Fock self-energy.

    H = Σ h_mn(R) c†_m0 c_nR + ½ Σ V_mn(R) :n_m0 n_nR: ,
    Σ_mn(R) = δ_mn δ_R0 s Σ_l,R' V_ml(R') ρ_ll(0) − V_mn(R) ρ_mn(R) ,    ρ_mn(R) = ⟨c†_nR c_m0⟩ .

A mode is an orbital with a direction of spin. With pairing, each mode also has a hole of the
opposite charge, and the same equations hold for that doubled, Nambu, set.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Floats, Indices, adjoint, peak


@dataclass(frozen=True, eq=False)
class Fermions:
    vectors: Floats  # (dimension, axes)
    centres: Floats  # (modes, axes), Cartesian
    cells: Indices  # (cells, dimension), sorted, so that reversing them turns R into −R
    hoppings: Complexes  # (cells, modes, modes)
    potential: Floats  # V, likewise, times both charges
    hartree: Floats  # (modes, modes), s Σ_R V
    orbitals: Indices  # of each mode
    spins: Floats  # Sᶻ of each mode
    density: float
    """What turns a value for one cell into the observable."""
    temperature: float
    particles: float = 0.0
    """In a cell, where the Fermi level is to be found."""
    dipoles: Complexes | None = None
    """ξ[axis, cell, m, n], as in a `Lattice`."""
    couplings: Complexes | None = None
    """∂H/∂f[component, cell, m, n], where the field is not the vector potential."""
    has_holes: bool = False

    @property
    def modes(self) -> int:
        return len(self.centres)

    @property
    def home(self) -> int:
        """The number of the cell R = 0."""
        return len(self.cells) // 2

    @property
    def weight(self) -> float:
        """Of a mode in a trace, since holes repeat the particles."""
        return 0.5 if self.has_holes else 1.0

    @cached_property
    def charges(self) -> Floats:
        return np.where(np.arange(self.modes) < self.modes * self.weight, 1.0, -1.0)

    @cached_property
    def energy_scale(self) -> float:
        off_site = np.abs(np.delete(self.hoppings, self.home, axis=0)).sum(axis=(0, 2))
        return peak(off_site) + peak(self.hoppings[self.home]) + peak(self.potential)

    @cached_property
    def support(self) -> NDArray[np.bool_]:
        """The elements that a self-energy can have: on the sites, and where there is a V."""
        return np.asarray((self.potential != 0) | (self.on_site(self.charges) != 0))

    def on_site(self, diagonal: NDArray[Any]) -> Complexes:
        matrices = np.zeros(self.hoppings.shape, complex)
        matrices[self.home] = np.diag(diagonal)
        return matrices

    def random_matrices(self, random: np.random.Generator) -> Complexes:
        """Return a Hermitian operator, by cell."""
        noise = random.normal(size=(*self.hoppings.shape, 2)).view(complex)[..., 0]
        return self.physical(noise + adjoint(noise[::-1]))

    def with_holes(self) -> Fermions:
        def doubled(matrices: Complexes) -> Complexes:
            return np.block([[matrices, 0 * matrices], [0 * matrices, -matrices.conj()]])

        signs = np.array([[1.0, -1.0], [-1.0, 1.0]])
        return replace(
            self,
            centres=np.tile(self.centres, (2, 1)),
            hoppings=doubled(self.hoppings),
            potential=np.asarray(np.kron(signs, self.potential), float),
            hartree=np.asarray(np.kron(signs / 2, self.hartree), float),
            orbitals=np.tile(self.orbitals, 2),
            spins=np.append(self.spins, -self.spins),
            couplings=None if self.couplings is None else doubled(self.couplings),
            has_holes=True,
        )

    def physical(self, matrices: Complexes, waves: Complexes | float = 1.0) -> Complexes:
        """Return the part in which the holes mirror the particles, for a wave exp(iq·R) by cell."""
        if not self.has_holes:
            return matrices
        return np.asarray((matrices - np.reshape(waves, (-1, 1, 1)) * self.mirrored(matrices)) / 2)

    def mirrored(self, matrices: NDArray[Any]) -> NDArray[Any]:
        """Return the transpose of matrices[cell, m, n], with particles and holes exchanged."""
        return np.roll(matrices[::-1].mT, (self.modes // 2,) * 2, axis=(1, 2))

    def self_energy(
        self, rho: Complexes, q: Floats | None = None, hartree: NDArray[Any] | None = None
    ) -> Complexes:
        """Return Σ for ρ less its vacuum, or for a change of ρ with a wave vector q in cycles.

        `hartree` is s Σ_R V exp(iq·R), where the direct term has another V than the exchange.
        """
        waves: Complexes | float = 1.0
        if q is not None and q.any():
            waves = np.exp(2j * np.pi * self.cells @ q)
            if hartree is None:
                hartree = np.tensordot(waves, self.potential, 1) * self.weight
        if hartree is None:
            hartree = self.hartree
        rho = self.physical(rho, waves)
        return self.on_site(hartree @ rho[self.home].diagonal()) - self.potential * rho

    def trace(self, operator: Complexes, rho: Complexes) -> float:
        """Return Tr ρO for one cell."""
        return self.weight * float(np.vdot(operator, rho).real)
