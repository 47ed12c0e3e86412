"""Interacting fermions, and their Hartree–Fock self-energy. For products of densities, it is

    H = Σ h_mn(R) c†_m0 c_nR + ½ Σ V_mn(R) :n_m0 n_nR: ,
    Σ_mn(R) = δ_mn δ_R0 s Σ_l,R' V_ml(R') ρ_ll(0) − V_mn(R) ρ_mn(R) ,    ρ_mn(R) = ⟨c†_nR c_m0⟩ .

Any other term of four fermions is their `scattering`.

A mode is an orbital with a direction of spin. With pairing, each mode also has a hole of the
opposite charge, and the same equations hold for that doubled, Nambu, set.

A channel is an element [cell, m, n] that Σ has, and so one of ρ that it depends on. A short range
has only a few for each mode.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Floats, Indices, peak
from nrf.solvers.mean_field.scattering import NO_SCATTERING, Contractions, Scattering


class Observable(NamedTuple):
    """A further observable: O[cell, m, n]; or with a `current`, ½{O, J} along that axis."""

    matrices: Complexes
    current: int | None = None


class Kernel(NamedTuple):
    """What of ∂Σ/∂ρ depends on the wave vector."""

    hartree: NDArray[Any]
    """Among the densities."""
    scattering: Any
    """A sparse matrix among the channels; None if there is none."""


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
    observables: Sequence[Observable] = ()
    scattering: Scattering = NO_SCATTERING
    constant: float = 0.0
    """The energy of an empty cell."""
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
        return peak(off_site) + peak(self.hoppings[self.home]) + self.strength

    @cached_property
    def strength(self) -> float:
        """Of the strongest interaction."""
        return max(peak(self.potential), peak(self.static_contractions.strength))

    @cached_property
    def contractions(self) -> Contractions:
        return self.scattering.contractions(self.cells, self.modes, self.has_holes)

    @cached_property
    def static_contractions(self) -> Contractions:
        """Those of H in no field."""
        is_static = self.scattering.at_rest() != 0
        return self.contractions.where(is_static[self.contractions.coupling])

    @cached_property
    def is_scattered(self) -> NDArray[np.bool_]:
        """Whether the scattering gives Σ an element [cell, m, n], in no field."""
        found = np.zeros(self.potential.shape, bool)
        found[self.static_contractions.target] = True
        return found

    @property
    def may_attract(self) -> bool:
        return bool(self.potential.min() < 0 or self.is_scattered.any())

    @cached_property
    def orbital_count(self) -> int:
        return int(self.orbitals.max()) + 1

    @cached_property
    def has_hopping(self) -> NDArray[np.bool_]:
        """Whether one leads from the mode m to n, in any cell."""
        return np.asarray(self.hoppings.any(axis=0))

    @cached_property
    def channels(self) -> tuple[Indices, ...]:
        """The cell, m and n of each: the densities, and wherever there is an interaction."""
        is_channel = (self.potential != 0) | self.is_scattered
        np.fill_diagonal(is_channel[self.home], True)
        return np.nonzero(is_channel)

    @cached_property
    def densities(self) -> Indices:
        """The channel of each mode's density."""
        cell, m, n = self.channels
        return np.flatnonzero((cell == self.home) & (m == n))

    @cached_property
    def _exchange(self) -> Floats:
        return self.potential[self.channels]

    def _numbers(self) -> Indices:
        """Return that of each channel, as [cell, m, n]."""
        numbers = np.zeros(self.potential.shape, np.intp)
        numbers[self.channels] = np.arange(len(self._exchange))
        return numbers

    @cached_property
    def _partners(self) -> Indices:
        """The channel that mirrors each."""
        return self.mirrored(self._numbers())[self.channels]

    def bonds(self, cell: Indices, m: Indices, n: Indices) -> Floats:
        """Return the Cartesian vectors from the modes m to the modes n in some cells."""
        return self.cells[cell] @ self.vectors + self.centres[n] - self.centres[m]

    def by_cell(self, values: Complexes) -> Complexes:
        """Return M[cell, m, n] for M[channel]."""
        matrices = np.zeros(self.hoppings.shape, complex)
        matrices[self.channels] = values
        return matrices

    def on_site(self, diagonal: NDArray[Any]) -> Complexes:
        matrices = np.zeros(self.hoppings.shape, complex)
        matrices[self.home] = np.diag(diagonal)
        return matrices

    def on_densities(self, diagonal: Floats) -> Complexes:
        """Return an operator on the sites, by channel."""
        values = np.zeros(len(self._exchange), complex)
        values[self.densities] = diagonal
        return values

    def random_channels(self, random: np.random.Generator) -> Complexes:
        """Return a Hermitian operator, by channel."""
        cell, m, n = self.channels
        noise = random.normal(size=(*self.hoppings.shape, 2)).view(complex)[..., 0]
        return self.physical(noise[cell, m, n] + noise[::-1][cell, n, m].conj())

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
            observables=[Observable(doubled(each.matrices)) for each in self.observables],
            has_holes=True,
        )

    def physical(self, values: Complexes, q: Floats | None = None) -> Complexes:
        """Return the part of values[channel] in which the holes mirror the particles.

        They may be those of a wave, with the wave vector q in cycles.
        """
        if not self.has_holes:
            return values
        waves = 1.0 if q is None else np.exp(2j * np.pi * self.cells @ q)[self.channels[0]]
        return np.asarray((values - waves * values[self._partners]) / 2)

    def mirrored(self, matrices: NDArray[Any]) -> NDArray[Any]:
        """Return the transpose of matrices[cell, m, n], with particles and holes exchanged."""
        return np.roll(matrices[::-1].mT, (self.modes // 2,) * 2, axis=(1, 2))

    def kernel_at(self, q: Floats) -> Kernel:
        """Return that of a wave vector in cycles. Its Hartree term is s Σ_R V exp(iq·R)."""
        from scipy.sparse import csr_array

        hartree: NDArray[Any] = self.hartree
        if q.any():
            waves = np.exp(2j * np.pi * self.cells @ q)
            hartree = np.tensordot(waves, self.potential, 1) * self.weight
        static = self.static_contractions
        if not len(static.strength):
            return Kernel(hartree, None)
        numbers = self._numbers()
        strengths = static.strength * np.exp(2j * np.pi * static.offset @ q)
        places = numbers[static.target], numbers[static.source]
        return Kernel(hartree, csr_array((strengths, places), shape=(len(self._exchange),) * 2))

    @cached_property
    def _uniform_kernel(self) -> Kernel:
        return self.kernel_at(np.zeros(self.cells.shape[1]))

    def channel_self_energy(self, rho: Complexes, kernel: Kernel | None = None) -> Complexes:
        """Return Σ[channel] for a `physical` ρ[channel]. That of a wave needs its own `kernel`."""
        hartree, scattering = kernel or self._uniform_kernel
        sigma = -self._exchange * rho
        sigma[self.densities] += hartree @ rho[self.densities]
        return sigma if scattering is None else sigma + scattering @ rho

    def self_energy(self, rho: Complexes) -> Complexes:
        """Return Σ by cell, for ρ less its vacuum or for a change of ρ."""
        return self.by_cell(self.channel_self_energy(self.physical(rho[self.channels])))

    def trace(self, operator: Complexes, rho: Complexes) -> float:
        """Return Tr ρO for one cell."""
        return self.weight * float(np.vdot(operator, rho).real)
