"""A product state, and its energy to second order in small changes of it.

Each site has a frame whose first vector is its state. A change is ψ = |0⟩ + Σ z_k |k⟩, and its real
coordinates are the real and the imaginary part of each z_k. Energies are in units of `top`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from nrf.core.arrays import Complexes, Floats, adjoint, peak
from nrf.solvers.classical.energy import Energy

_BRIGHT = 1e-2  # of the weight that a spin gives the level next to its state


@dataclass(frozen=True, eq=False)
class ProductState:
    energy: Energy
    states: Complexes
    """[site, level], normalised."""

    @classmethod
    def of(cls, energy: Energy, states: Complexes) -> Self:
        return cls(energy, states / np.linalg.norm(states, axis=1, keepdims=True))

    @classmethod
    def random(cls, energy: Energy, random: np.random.Generator) -> Self:
        noise = random.normal(size=(len(energy.species), energy.levels, 2)).view(complex)[..., 0]
        dimensions = np.array([each.dimension for each in energy.species])
        return cls.of(energy, noise * (np.arange(energy.levels) < dimensions[:, None]))

    @property
    def coefficients(self) -> Floats:
        h = self.energy.h
        return h.static_coefficients / h.scales().top

    @cached_property
    def moments(self) -> Floats:
        return self.energy.moments(self.states)

    @cached_property
    def per_site(self) -> float:
        """Its energy."""
        return float(self.coefficients @ self.energy.by_coupling(self.moments)) / len(self.states)

    @cached_property
    def mean_fields(self) -> Complexes:
        """The Hamiltonian that each site feels, as [site, m, n]."""
        fields = self.energy.fields(self.moments, self.coefficients)
        return np.asarray(np.einsum("sa,samn->smn", fields, self.energy.operators))

    @cached_property
    def residuals(self) -> Complexes:
        """(h − ⟨h⟩)ψ of each site."""
        images = np.einsum("smn,sn->sm", self.mean_fields, self.states)
        return np.asarray(images - np.vecdot(self.states, images)[:, None] * self.states)

    @cached_property
    def frames(self) -> list[Complexes]:
        """The columns of each are the state and the site's excited levels, as [level, vector]."""
        frames = []
        for state, h, species in zip(
            self.states, self.mean_fields, self.energy.species, strict=True
        ):
            size = species.dimension
            others = np.zeros((len(state), size - 1), complex)
            others[:size] = np.linalg.qr(state[:size, None], "complete")[0][:, 1:]
            turn = np.linalg.eigh(adjoint(others) @ h @ others)[1]
            frames.append(np.column_stack([state, others @ turn]))
        return frames

    def coordinates(self, changes: Complexes) -> Floats:
        """Return those of changes[site, level] of the states."""
        pairs = zip(self.frames, changes, strict=True)
        return np.concatenate([adjoint(frame[:, 1:]) @ own for frame, own in pairs]).view(float)

    def moved(self, coordinates: Floats) -> Self:
        edges = np.cumsum([frame.shape[1] - 1 for frame in self.frames])
        parts = np.split(np.ascontiguousarray(coordinates).view(complex), edges[:-1])
        changes = [frame[:, 1:] @ z for frame, z in zip(self.frames, parts, strict=True)]
        return self.of(self.energy, self.states + np.array(changes))

    @property
    def gradient(self) -> Floats:
        return 2 * self.coordinates(self.residuals)

    @cached_property
    def slopes(self) -> Floats:
        """The derivative of each moment by each coordinate."""
        from scipy.linalg import block_diag

        pairs = zip(self.frames, self.energy.operators, strict=True)
        elements = (operators @ frame[:, 0] @ frame[:, 1:].conj() for frame, operators in pairs)
        return np.asarray(2 * block_diag(*(each.view(float) for each in elements)))

    @cached_property
    def _excitations(self) -> Floats:
        pairs = zip(self.frames, self.mean_fields, strict=True)
        levels = ((adjoint(frame) @ h @ frame).diagonal().real for frame, h in pairs)
        return np.concatenate([each[1:] - each[0] for each in levels]).repeat(2)

    def hessian(self, q: Floats | None = None) -> Complexes:
        """Return that of a wave, with q in the reciprocal vectors of the model; by default 0."""
        q = np.zeros(len(self.energy.h.vectors)) if q is None else q
        curvature = self.energy.curvature(self.moments, self.coefficients, q)
        return np.asarray(np.diag(2 * self._excitations) + self.slopes.T @ curvature @ self.slopes)

    @cached_property
    def spin_operators(self) -> Complexes:
        """[site, axis, m, n]; zero for a phonon."""
        found = np.zeros((len(self.states), 3, *[self.energy.levels] * 2), complex)
        for own, species in zip(found, self.energy.species, strict=True):
            size = species.dimension
            own[:, :size, :size] = [species.operator(name) for name in ("Sx", "Sy", "Sz")]
        return found

    @property
    def turning(self) -> Complexes:
        """The change −iSψ of each state in a rotation, as [site, axis, level]."""
        return np.asarray(-1j * np.einsum("samn,sn->sam", self.spin_operators, self.states))

    def highest_bright_frequency(self) -> float:
        """Return that of the modes among the levels which a site's spin or a field reaches.

        A large spin also has multipoles, up to 2S times as high, which are all but dark.
        """
        energy, h = self.energy, self.energy.h
        forces = [energy.fields(self.moments, h.at_rest([a])) for a in range(h.components)]
        operators = np.einsum("csa,samn->scmn", forces, energy.operators)
        operators = np.concatenate([self.spin_operators, operators], axis=1)
        is_bright = []
        for frame, own in zip(self.frames, operators, strict=True):
            weights = np.abs(own @ frame[:, 0] @ frame[:, 1:].conj()) ** 2
            least = _BRIGHT * np.linalg.norm(own, 2, axis=(1, 2)) ** 2 / len(frame)
            is_bright += (weights > least[:, None]).any(axis=0).tolist()
        kept = np.repeat(is_bright, 2)
        turning = np.kron(np.eye(sum(is_bright)), [[0, 1], [-1, 0]])
        rates = np.linalg.eigvals(turning @ self.hessian().real[np.ix_(kept, kept)] / 2)
        return peak(rates) * h.scales().top

    @property
    def spins(self) -> Floats:
        return np.asarray(-np.vecdot(self.states[:, None], self.turning).imag)

    def turned(self, rotation: Floats) -> Self:
        """Return it with each site turned by its rotation vector."""
        from scipy.linalg import expm

        turns = expm(-1j * np.einsum("sa,samn->smn", rotation, self.spin_operators))
        return self.of(self.energy, np.einsum("smn,sn->sm", turns, self.states))
