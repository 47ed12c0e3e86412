"""Some levels with their jumps, baths and disorder, before any theory of the baths is chosen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from nrf.core.arrays import Complexes, Floats, Indices, adjoint, peak
from nrf.models.levels.baths import Bath
from nrf.models.levels.transitions import DEGENERATE, slow_transitions

Sparse: TypeAlias = Any

_ROUNDING = 1e-14  # of a matrix's largest element


def cleaned(matrix: Complexes) -> Complexes:
    """Return a matrix without the elements that only round-off has left in it."""
    return np.where(np.abs(matrix) > _ROUNDING * peak(matrix), matrix, 0)


class Contact(NamedTuple):
    """A bath, and the operator by which it acts."""

    operator: Sparse
    bath: Bath


@dataclass(frozen=True, eq=False)
class OpenSystem:
    """H − Σ f_a couplings[a]. Its ρ is a vector of the `elements` that are kept, row by row."""

    hamiltonian: Complexes
    couplings: Sequence[Complexes]
    observables: Sequence[Complexes]
    jumps: Sequence[Sparse] = ()
    contacts: Sequence[Contact] = ()
    temperature: float = 0.0
    rwa_cutoff: float | None = None
    excitations: Indices | None = None
    """How many each state has, if H conserves that. The first state has none, and is the start."""
    interactions: float = inf
    """The most excitations that the bra and the ket of an element have together."""
    disorder: Sequence[Floats] = ()
    """Diagonals, each of which adds to H with an independent factor of unit variance."""

    @property
    def size(self) -> int:
        return len(self.hamiltonian)

    @cached_property
    def manifolds(self) -> Indices:
        """The number of excitations of each state, or 0."""
        return np.zeros(self.size, int) if self.excitations is None else self.excitations

    @cached_property
    def is_kept(self) -> Any:
        return np.add.outer(self.manifolds, self.manifolds) <= self.interactions

    @cached_property
    def elements(self) -> Indices:
        return np.flatnonzero(self.is_kept)

    @property
    def offset(self) -> float:
        return float(np.trace(self.hamiltonian).real / self.size)

    @cached_property
    def _eigen(self) -> tuple[Floats, Complexes]:
        shifted = self.hamiltonian - self.offset * np.eye(self.size)
        energies = np.zeros(self.size)
        states = np.zeros((self.size, self.size), complex)
        for count in np.unique(self.manifolds):
            own = np.flatnonzero(self.manifolds == count)
            energies[own], states[np.ix_(own, own)] = np.linalg.eigh(shifted[np.ix_(own, own)])
        return energies, states

    @property
    def energies(self) -> Floats:
        """From their mean. They rise within each manifold."""
        return self._eigen[0]

    @property
    def states(self) -> Complexes:
        return self._eigen[1]

    @cached_property
    def among_eigenstates(self) -> "OpenSystem":
        """The same system in the basis of its eigenstates, without its disorder."""

        def rotated(matrix: Any) -> Complexes:
            return cleaned(adjoint(self.states) @ (matrix @ self.states))

        return replace(
            self,
            hamiltonian=np.diag(self.energies + 0j),
            couplings=[rotated(each) for each in self.couplings],
            observables=[rotated(each) for each in self.observables],
            jumps=[sparse.csr_array(rotated(each)) for each in self.jumps],
            contacts=[Contact(sparse.csr_array(rotated(q)), bath) for q, bath in self.contacts],
            disorder=(),
        )

    @property
    def lowest_levels(self) -> Any:
        return self.energies - self.energies[0] <= DEGENERATE * np.ptp(self.energies)

    def start(self) -> Complexes:
        """Return the density matrix from which it comes to rest."""
        if self.excitations is not None:
            weights = 1.0 * (self.excitations == 0)
        elif self.temperature:
            weights = np.exp((self.energies[0] - self.energies) / self.temperature)
        else:
            weights = 1.0 * self.lowest_levels
        return np.asarray((self.states * weights / weights.sum()) @ adjoint(self.states))

    def driving(self, component: int, carrier: float) -> Complexes:
        """Return a coupling. A carrier keeps only the transitions that rotate with its sign."""
        coupling = self.couplings[component]
        if not carrier:
            return coupling
        if self.excitations is not None:
            gained = np.subtract.outer(self.excitations, self.excitations)
            return np.asarray(coupling * (np.sign(carrier) * gained > 0))
        frequencies = np.sign(carrier) * np.subtract.outer(self.energies, self.energies)
        cutoff = max(self.rwa_cutoff or 0.0, DEGENERATE * np.ptp(self.energies))
        kept = (adjoint(self.states) @ coupling @ self.states) * (frequencies > cutoff)
        return cleaned(self.states @ kept @ adjoint(self.states))

    def rwa_problems(self) -> list[str]:
        """Return why it is not clear which transitions a kick with a carrier drives."""
        if self.rwa_cutoff is not None or self.excitations is not None:
            return []
        slow = slow_transitions(self.energies, self.among_eigenstates.couplings)
        if not slow.size:
            return []
        return [
            f"model.rwa_cutoff is missing: the couplings drive a transition at {slow[-1]:.4g}, "
            "far below the others, and response.phase_matched cannot tell whether your pulses "
            "reach it. Give a frequency below which they drive nothing, or 0 if they drive all."
        ]
