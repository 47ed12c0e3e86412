"""The generators L of dρ/dt = Lρ that need ρ alone: Lindblad's and Redfield's."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from nrf.core.arrays import Floats
from nrf.models.levels.superoperators import commutator, dissipator, links_of_dissipator
from nrf.models.levels.system import OpenSystem, Sparse
from nrf.models.levels.transitions import DEGENERATE


class Group(NamedTuple):
    """Members of an ensemble that share their operators and their state of rest."""

    system: OpenSystem
    generator: Sparse
    shifts: Floats
    """Of the diagonal of H, as (members, levels)."""
    weights: Floats

    def shifted(self, generator: Sparse) -> Sparse:
        """Return the generator of all its members, from that of one with no shift."""
        kets, bras = np.divmod(self.system.elements, self.system.size)
        layers = generator.shape[0] // len(kets)
        turning = np.tile(-1j * (self.shifts[:, kets] - self.shifts[:, bras]), layers).ravel()
        copies = sparse.kron(sparse.eye_array(len(self.weights)), generator, format="csr")
        return copies + sparse.diags_array(turning)


@dataclass(frozen=True)
class Theory:
    """Lindblad's equation, with no bath. A subclass adds the baths."""

    largest_triangle: ClassVar[int] = 2500
    """The most elements of a block of L that is brought to triangular form."""
    shares_rates: ClassVar[bool] = True
    """Whether the members of an ensemble differ only in the diagonal of their generator."""
    cheaper: ClassVar[str] = "Keep fewer levels"

    def in_its_basis(self, system: OpenSystem) -> OpenSystem:
        """Eigenstates split L into the smallest blocks, but they may make sparse jumps dense.

        An aggregate has its blocks already, and on its sites the disorder is diagonal.
        """
        if system.excitations is not None:
            return system
        eigen = system.among_eigenstates
        if self.links(eigen) <= max(self.largest_triangle**2, self.links(system)):
            return eigen
        return system

    def generator(self, system: OpenSystem) -> Sparse:
        total = -1j * commutator(system, system.hamiltonian)
        if system.jumps:
            total += dissipator(system, system.jumps, [each / 2 for each in system.jumps])
        return total

    def groups(self, given: OpenSystem, shifts: Floats, weights: Floats) -> Iterator[Group]:
        """Yield the members of an ensemble, each with a row of shifts of the diagonal of H."""
        system = self.in_its_basis(given)
        yield Group(system, self.generator(system), shifts, weights)

    def layers(self, system: OpenSystem) -> int:
        """Return how many matrices like ρ a state has. The first is ρ."""
        return 1

    def links(self, system: OpenSystem) -> float:
        """Return about how many elements the generator has, without making it."""
        per_row = np.count_nonzero(system.hamiltonian, axis=1)
        of_hamiltonian = 2.0 * (per_row @ system.is_kept).sum()
        return float(of_hamiltonian + links_of_dissipator(system, system.jumps))

    def spread(self, system: OpenSystem) -> float:
        """Return about how far the eigenvalues of one block lie from their centre."""
        manifolds = np.unique(system.manifolds)
        return max(float(np.ptp(system.energies[system.manifolds == n])) for n in manifolds)


@dataclass(frozen=True)
class RedfieldTheory(Theory):
    """The baths to second order and without memory, with the shifts of the levels."""

    shares_rates = False

    secular: bool

    def in_its_basis(self, system: OpenSystem) -> OpenSystem:
        return system.among_eigenstates

    def groups(self, given: OpenSystem, shifts: Floats, weights: Floats) -> Iterator[Group]:
        """Each member has eigenstates of its own, and so rates of its own."""
        for row, weight in zip(shifts, weights, strict=True):
            shifted = replace(given, hamiltonian=given.hamiltonian + np.diag(row))
            system = shifted.among_eigenstates
            yield Group(system, self.generator(system), 0 * row[None], np.array([weight]))

    def generator(self, system: OpenSystem) -> Sparse:
        energies = system.hamiltonian.diagonal().real
        frequencies = np.subtract.outer(energies, energies)
        baths = {bath for _, bath in system.contacts}
        responses = {
            each: each.rates_and_shifts(-frequencies, system.temperature) for each in baths
        }
        operators = [operator for operator, _ in system.contacts]
        weighted = [sparse.csr_array(q * responses[bath]) for q, bath in system.contacts]
        tensor = dissipator(system, weighted, operators).tocoo()
        if self.secular:
            turning = frequencies.ravel()[system.elements]
            detuning = np.abs(turning[tensor.row] - turning[tensor.col])
            tensor.data[detuning > DEGENERATE * np.ptp(energies)] = 0
        return super().generator(system) + tensor.tocsr()

    def links(self, system: OpenSystem) -> float:
        operators = [operator for operator, _ in system.contacts]
        return super().links(system) + links_of_dissipator(system, operators)
