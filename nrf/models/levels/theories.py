"""The generators L of dρ/dt = Lρ that need ρ alone: Lindblad's and Redfield's."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from nrf.core.arrays import Floats
from nrf.models.levels.superoperators import commutator, dissipator, links_of_dissipator
from nrf.models.levels.system import OpenSystem, Sparse
from nrf.models.levels.transitions import DEGENERATE


@dataclass(frozen=True)
class Theory:
    """Lindblad's equation, with no bath. A subclass adds the baths."""

    largest_triangle: ClassVar[int] = 2500
    """The most elements of a block of L that is brought to triangular form."""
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

    def members(self, given: OpenSystem, shifts: Floats) -> Iterator[tuple[OpenSystem, Sparse]]:
        """Yield the operators and the generator for each row of shifts of the diagonal of H."""
        system = self.in_its_basis(given)
        generator = self.generator(system)
        for row in shifts:
            frequencies = np.subtract.outer(row, row).ravel()[system.elements]
            turning = np.tile(-1j * frequencies, self.layers(system))
            yield system, (generator + sparse.diags_array(turning) if row.any() else generator)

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

    secular: bool

    def in_its_basis(self, system: OpenSystem) -> OpenSystem:
        return system.among_eigenstates

    def members(self, given: OpenSystem, shifts: Floats) -> Iterator[tuple[OpenSystem, Sparse]]:
        """Each member has eigenstates of its own, and so rates of its own."""
        for row in shifts:
            shifted = replace(given, hamiltonian=given.hamiltonian + np.diag(row))
            yield shifted.among_eigenstates, self.generator(shifted.among_eigenstates)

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
