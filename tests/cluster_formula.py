"""χ̄ of a small cluster at any order, as a sum over all its eigenstates.

For a subset S of the inputs, with z_S their summed frequency and H_T the derivative of H by the
fields in T,

    z_S ρ_S − [H, ρ_S] = Σ_{∅ ≠ T ⊆ S} [H_T, ρ_{S∖T}] ,
    χ̄ = −Σ_T Tr[H_{observable, T} ρ_{all∖T}] / volume.

The cluster is built here anew, from Kronecker products and with no use of translations. It shares
only the model's `Hamiltonian` with nrf, and unlike `many_body.Reference` it knows every broadening.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations
from math import prod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from nrf.core.arrays import Complexes, Floats, adjoint
from nrf.core.formula import Broadening, Subset
from nrf.models.many_body.hamiltonian import Hamiltonian
from nrf.models.many_body.supercell import Supercell


def splits(subset: Subset) -> Iterator[tuple[Subset, Subset]]:
    """Yield (part, rest) for every part of `subset` that is not empty, the whole one last."""
    for size in range(1, len(subset) + 1):
        for part in combinations(subset, size):
            yield part, tuple(i for i in subset if i not in part)


def cluster_chi(
    hamiltonian: Hamiltonian,
    supercell: Supercell,
    twists: Sequence[int],
    components: Sequence[Sequence[int]],
    omegas: Sequence[Floats],
    broadening: Broadening,
) -> Complexes:
    """Return χ̄ per volume."""
    grid = np.broadcast_arrays(*omegas)
    points = np.array([omega.ravel() for omega in grid])
    chi = np.zeros((len(components), points.shape[1]), complex)
    for potential in supercell.potentials(hamiltonian.vectors, twists):
        operators = _operators(hamiltonian.twisted(potential), supercell)
        for spectrum in _spectra(hamiltonian, operators):
            for values, (observable, *inputs) in zip(chi, components, strict=True):
                values += spectrum.chi(observable, inputs, points, broadening)
    chi /= supercell.size * hamiltonian.measure * prod(twists)
    return chi.reshape(-1, *grid[0].shape)


def _operators(hamiltonian: Hamiltonian, supercell: Supercell) -> Complexes:
    """Return what multiplies each coupling in H, among the states with the right particles."""
    species, orbitals = [*hamiltonian.species] * supercell.size, len(hamiltonian.species)
    dimensions = [each.dimension for each in species]
    number, spin = (
        reduce(np.add.outer, [each.charges[:, j] for each in species]).ravel() for j in (0, 1)
    )
    is_kept = number == supercell.particles(hamiltonian)
    if hamiltonian.sz is not None and not hamiltonian.temperature:
        is_kept &= spin == 2 * hamiltonian.sz
    kept = sparse.eye_array(len(number), format="csc")[:, np.flatnonzero(is_kept)]

    def everywhere(matrix: Any, place: int, is_odd: bool) -> Any:
        signs = np.ones(1)
        for earlier in species[:place]:
            signs = np.kron(signs, (-1.0) ** (earlier.is_odd * is_odd))
        before = sparse.kron(sparse.diags_array(signs), sparse.csr_array(matrix))
        return sparse.kron(before, sparse.eye_array(prod(dimensions[place + 1 :])), "csr")

    total = np.zeros((len(hamiltonian.couplings), kept.shape[1], kept.shape[1]), complex)
    for each in hamiltonian.products:
        for shift in supercell.cells:
            term = kept
            for site, matrix in reversed([*zip(each.sites, each.matrices, strict=True)]):
                place = supercell.place(site, shift, orbitals)
                is_odd = each.distance is not None and species[place].is_fermion
                term = everywhere(matrix, place, is_odd) @ term
            own = sparse.coo_array(kept.T @ term)
            total[hamiltonian.couplings.index(each.coupling), own.row, own.col] += (
                each.strength * own.data
            )
    return total


def _joined(operators: Complexes) -> Any:
    """Return a label for each state, which is the same for those that the operators connect."""
    sizes = np.abs(operators)
    large = (sizes > 1e-10 * sizes.max(axis=(1, 2), keepdims=True)).any(axis=0)
    return connected_components(sparse.csr_array(large), directed=False)[1]


def _spectra(hamiltonian: Hamiltonian, operators: Complexes) -> Iterator["Spectrum"]:
    """Yield each set of eigenstates that fields connect, if any of them is populated."""
    labels, blocks = _joined(operators), []
    for label in range(labels.max() + 1):
        own = operators[:, labels == label][:, :, labels == label]
        energies, states = np.linalg.eigh(np.tensordot(hamiltonian.at_rest(), own, 1))
        blocks.append((energies, states, own))
    lowest, top = min(each[0][0] for each in blocks), hamiltonian.scales().top

    def weights(energies: Floats) -> Floats:
        if hamiltonian.temperature:
            return np.asarray(np.exp((lowest - energies) / hamiltonian.temperature))
        return np.asarray(energies <= lowest + 1e-9 * top, float)

    total = sum(weights(each[0]).sum() for each in blocks)
    for energies, states, own in blocks:
        if (populations := weights(energies) / total).max() > 1e-16:
            labels = _joined(rotated := adjoint(states) @ own @ states)
            for label in set(labels[populations > 1e-16]):
                part = labels == label
                inside = rotated[:, part][:, :, part]
                yield Spectrum(hamiltonian, energies[part], inside, populations[part])


@dataclass
class Spectrum:
    hamiltonian: Hamiltonian
    energies: Floats
    operators: Complexes
    populations: Floats

    def derivative(self, along: Sequence[int]) -> Complexes:
        return np.tensordot(self.hamiltonian.at_rest(along), self.operators, 1)

    def chi(
        self, observable: int, inputs: Sequence[int], omegas: Floats, broadening: Broadening
    ) -> Complexes:
        """Return its part in χ̄ of the whole cluster, at the points omegas[input, point]."""
        size, everything = len(self.energies), tuple(range(len(inputs)))
        transitions = self.energies[:, None] - self.energies

        @cache
        def rho(subset: Subset) -> Complexes:
            if not subset:
                return np.diag(self.populations).astype(complex)[None]
            source = np.zeros((omegas.shape[1], size, size), complex)
            for part, rest in splits(subset):
                if (h := self.derivative([inputs[i] for i in part])).any():
                    source += h @ rho(rest) - rho(rest) @ h
            z = omegas[list(subset)].sum(axis=0) + 1j * broadening.width(subset, len(inputs))
            return np.asarray(source / (z[:, None, None] - transitions))

        total = np.zeros(omegas.shape[1], complex)
        for part, rest in [((), everything), *splits(everything)]:
            h = self.derivative([observable, *(inputs[i] for i in part)])
            total -= np.einsum("mn,pnm->p", h, rho(rest))
        rho.cache_clear()  # it refers to itself, so its arrays would wait for the collector
        return total
