"""The Bloch Hamiltonian of free electrons, coupled to a vector potential as H(k − A)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import factorial, prod
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.mesh import reduced_mesh
from nrf.core.series import Power


@dataclass(frozen=True)
class Filling:
    """The lowest `bands` are full; or, at a temperature above zero, the Fermi function holds."""

    bands: int = 0
    fermi_level: float = 0.0
    temperature: float = 0.0

    def __call__(self, energies: Floats) -> Floats:
        """Return the occupation of each band, given rising energies along the last axis."""
        if self.temperature:
            excess = np.tanh((energies - self.fermi_level) / (2 * self.temperature))
            return np.asarray((1 - excess) / 2)
        return np.asarray(np.indices(energies.shape)[-1] < self.bands, float)


class Atoms(NamedTuple):
    """The crystal that a model stands for, in its cell of three dimensions."""

    vectors: Floats
    positions: Floats  # (atoms, 3), Cartesian
    species: tuple[str, ...]


class BandOperator(NamedTuple):
    """A matrix O over the orbitals of a cell. The observable is O, or ½{O, J} along an axis.

    Between orbitals that lie apart, O takes the Peierls phase as a hopping does.
    """

    matrix: Complexes
    current: int | None


@dataclass(frozen=True, eq=False)
class BlochHamiltonian:
    """H_mn(k) = Σ_R ⟨m,0|H|n,R⟩ exp(i k·d), with the bond d = R + τ_n − τ_m.

    The position is r = i∂_k + ξ(k), where ξ is the same sum over `dipoles`. A field couples as

        H(t) = H(k − A) − E·ξ(k − A),    E = −dA/dt,    J = −⟨∂H(t)/∂A⟩ + d⟨ξ⟩/dt,

    and the observable is J times `density`. With no dipoles, these are the paper's Eqs. (S45) and
    (S46). A `scissor` Δ adds Δ(1 − P) to H, where P(k) projects on the filled bands.
    """

    vectors: Floats  # (dimension, axes), a lattice vector in each row
    centres: Floats  # (bands, axes), the Cartesian τ
    cells: Indices  # (cells, dimension), R in lattice vectors; −R is there too
    hoppings: Complexes  # (cells, bands, bands), on-site terms included
    filling: Filling
    spin_factor: float = 1.0
    dipoles: Complexes | None = None  # (axes, cells, bands, bands), ⟨m,0|r|n,R⟩ less τ
    scissor: float = 0.0
    thickness: float = 1.0
    atoms: Atoms | None = None
    observables: tuple[BandOperator, ...] = ()
    """Those after the current along each axis."""

    @property
    def dimension(self) -> int:
        """The number of lattice vectors."""
        return len(self.vectors)

    @property
    def axes(self) -> int:
        """The number of Cartesian components. A sheet may have three."""
        return int(self.vectors.shape[1])

    @property
    def observed(self) -> int:
        """The number of observables."""
        return self.axes + len(self.observables)

    def by_cell(self, operator: BandOperator) -> Complexes:
        """Return its matrix in the shape of the `hoppings`."""
        return np.multiply.outer(~self.cells.any(axis=1), operator.matrix)

    @property
    def bands(self) -> int:
        return len(self.centres)

    @property
    def has_dipoles(self) -> bool:
        """Whether H(t) holds dA/dt."""
        return self.dipoles is not None

    @property
    def density(self) -> float:
        """What turns a mean over k into a value per volume."""
        volume = float(np.linalg.svd(self.vectors, compute_uv=False).prod())
        return self.spin_factor / (volume * self.thickness)

    @cached_property
    def to_cells(self) -> Floats:
        """What turns a Cartesian row into lattice vectors, as (axes, dimension)."""
        square = self.dimension == self.axes
        return np.asarray((np.linalg.inv if square else np.linalg.pinv)(self.vectors), float)

    @cached_property
    def bonds(self) -> Floats:
        """d for each hopping, as (cells, bands, bands, dimension)."""
        between = self.centres[None, :] - self.centres[:, None]
        return np.asarray((self.cells @ self.vectors)[:, None, None] + between)

    def bond_length(self, degree: int) -> float:
        """Return the L for which the term of H beyond `degree` is (A·L)^degree of the linear one.

        That is, apart from its factorial. Each bond counts with the size of its hopping.
        """
        lengths = np.abs(self.bonds).max(axis=-1)
        linear = np.abs(self.hoppings) * lengths
        if not linear.any():
            return self._dipole_length
        longest = lengths[linear > 0].max()
        moment = np.average(np.minimum(lengths / longest, 1) ** degree, weights=linear)
        return float(longest * moment ** (1 / degree)) + self._dipole_length

    @cached_property
    def _dipole_length(self) -> float:
        if self.dipoles is None:
            return 0.0
        return 2 * float(np.linalg.norm(self.dipoles, axis=1).sum(axis=-1).max())

    @cached_property
    def by_bond(self) -> tuple[Complexes, Floats, Complexes]:
        """Return (H_0, d, T) such that H(k) = H_0 + Σ_b [T_b exp(i k·d_b) + h.c.]."""
        cell, m, n = np.nonzero(self.hoppings)
        vectors = self.bonds[cell, m, n]
        rounded = np.round(vectors / self.bond_length(2), 12) + 0.0
        both = np.concatenate([rounded, -rounded + 0.0, np.zeros_like(rounded[:1])])
        distinct, first, place = np.unique(both, axis=0, return_index=True, return_inverse=True)
        matrices = np.zeros((len(distinct), self.bands, self.bands), complex)
        np.add.at(matrices, (place.ravel()[: len(cell)], m, n), self.hoppings[cell, m, n])
        middle = len(distinct) // 2  # sorted, so zero lies between each d and its opposite
        return matrices[middle], vectors[first[middle + 1 :]], matrices[middle + 1 :]

    @property
    def extent(self) -> Indices:
        """How many cells the hoppings reach along each lattice vector."""
        return np.asarray(np.abs(self.cells).max(axis=0))

    def mesh_shape(self, nk: int | Sequence[int]) -> tuple[int, ...]:
        """Return the points along each vector. Where nothing hops, one is as good as many."""
        return tuple(np.where(self.extent > 0, nk, 1).tolist())

    def mesh(self, nk: int | Sequence[int]) -> Floats:
        """Return the Γ-centred mesh, as (points, dimension)."""
        reduced = reduced_mesh(self.mesh_shape(nk), centred=True)
        return np.asarray(2 * np.pi * reduced @ self.to_cells.T)

    def hamiltonian(self, k: Floats, along: Sequence[int] = ()) -> Complexes:
        """Return H(k − A) with no scissor, differentiated by the components `along` of A at 0."""
        return self.derivative(k, self.hoppings, along)

    def velocity(self, k: Floats, axis: int) -> Complexes:
        """Return i[H, r] with no scissor."""
        velocity = -self.hamiltonian(k, [axis])
        if self.dipoles is not None:
            h, xi = self.hamiltonian(k), self.derivative(k, self.dipoles[axis])
            velocity += 1j * (h @ xi - xi @ h)
        return velocity

    def with_scissor(self, energies: Floats) -> Floats:
        return energies + self.scissor * (1 - self.filling(energies)) if self.scissor else energies

    def derivative(self, k: Floats, matrices: Complexes, along: Sequence[int] = ()) -> Complexes:
        power = tuple(map(list(along).count, range(self.axes)))
        return np.asarray(self.taylor(k, matrices, [power])[0] * float(prod(map(factorial, power))))

    def taylor(self, k: Floats, matrices: Complexes, powers: Sequence[Power]) -> Complexes:
        """Return the coefficients of Σ_R matrices·exp(i(k − A)·d), as (powers, k, bands, bands)."""
        waves = np.exp(1j * k @ (self.cells @ self.vectors).T)
        sites = np.exp(1j * k @ self.centres.T)
        found = np.empty((len(powers), len(k), self.bands, self.bands), complex)
        for target, power in zip(found, powers, strict=True):
            weighted = self.weighted(matrices, power) / float(prod(map(factorial, power)))
            target[:] = (waves @ weighted.reshape(len(self.cells), -1)).reshape(target.shape)
        found *= sites.conj()[:, :, None] * sites[:, None, :]
        return found

    def weighted(self, matrices: Complexes, power: Power) -> Complexes:
        """Return each term of a sum over cells, differentiated by this power of A."""
        lengths = (self.bonds[..., axis] ** n for axis, n in enumerate(power) if n)
        return np.asarray(matrices * prod(lengths) * (-1j) ** (sum(power) % 4))
