"""The equation of motion of some levels, as blocks.

    dρ/dt = Lρ + Σ_a f_a K_a ρ,    K_a ρ = i[V_a, ρ].

Here ρ holds every member of a disordered ensemble, and each auxiliary matrix of a hierarchy.
L falls into blocks that it does not connect. A unitary brings each small one to Schur's triangular
form. Eigenvectors would not do: two steps of a cascade at equal rates have too few, and those of a
damped ladder are nearly parallel. The large blocks stay sparse.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from nrf.core.arrays import Complexes, Indices, adjoint, peak
from nrf.core.formula import ROUND_OFF, with_relative_round_off, with_round_off
from nrf.models.levels.rest import blocks_of, state_of_rest, with_trace_damped
from nrf.models.levels.superoperators import commutator
from nrf.models.levels.system import Sparse
from nrf.models.levels.theories import Group

_MOST_IN_TRIANGLES = 3e7  # elements of L


class Liouvillian:
    """ρ is a vector that differs from `rest` by a traceless part.

    Its single elements come first, then the triangular blocks, and then the sparse ones.
    """

    def __init__(self, groups: Sequence[Group], largest_triangle: int) -> None:
        self.systems = [group.system for group in groups]
        self._members = [len(group.weights) for group in groups]
        first = groups[0]
        elements = first.system.elements
        self._layers = first.generator.shape[0] // len(elements)
        self.top = float(np.ptp(first.system.energies)) + peak(first.generator.diagonal().real)
        rests = [state_of_rest(each.system, each.generator, self.top) for each in groups]
        lowest = first.system.states[:, 0]
        projector = np.outer(lowest.conj(), lowest).ravel()[elements]
        self.lowest_population = float((projector @ rests[0][: len(elements)]).real)

        generators = [
            each.shifted(with_trace_damped(each.system, each.generator)) for each in groups
        ]
        self._factorise(block_diagonal(generators), largest_triangle)
        weighted = [np.kron(each.weights, rest) for each, rest in zip(groups, rests, strict=True)]
        self.rest: Complexes = self._basis.conj().T @ np.concatenate(weighted)
        self.observables = self._read_out([each.observables for each in self.systems])
        self._kicks: dict[tuple[int, float], Sparse] = {}

    def _factorise(self, generator: Sparse, largest_triangle: int) -> None:
        """Find the basis, and in it L = `diagonal` + `upper` + `lower`."""
        labels = blocks_of(generator)
        sizes = np.bincount(labels)
        rising = np.sort(sizes)
        too_dear = rising[np.cumsum(rising**2.0) > _MOST_IN_TRIANGLES]
        is_small = sizes <= min(largest_triangle, too_dear.min(initial=sizes.max() + 1) - 1)
        self._order = np.lexsort((labels, sizes[labels] > 1, ~is_small[labels]))
        self.labels: Indices = labels[self._order]
        """The number of the block of each element."""
        singles = int(is_small[sizes == 1].sum())
        edges = singles + np.cumsum([0, *sizes[is_small & (sizes > 1)]])
        self.triangles = [slice(*pair) for pair in pairwise(edges.tolist())]
        self.first_sparse = int(edges[-1])

        ordered = generator[self._order][:, self._order]
        forms = [_schur(ordered[block, block].toarray()) for block in self.triangles]
        self._unitaries = [unitary for _, unitary in forms]
        large = ordered[self.first_sparse :, self.first_sparse :]
        whole = block_diagonal([ordered[:singles, :singles], *(form for form, _ in forms), large])
        self.diagonal: Complexes = whole.diagonal()
        self.upper: Sparse = sparse.triu(whole, 1, format="csr")
        self.lower: Sparse = sparse.tril(whole, -1, format="csr")
        ones = [sparse.eye_array(singles), *self._unitaries, sparse.eye_array(large.shape[0])]
        self._basis = block_diagonal(ones)[np.argsort(self._order)]

    def _read_out(self, observables: Sequence[Sequence[Complexes]]) -> Complexes:
        """Return the rows that give Tr Qρ, from the Q of each group."""
        elements = self.systems[0].elements
        rows = np.zeros(
            (len(observables[0]), len(observables), self._layers, len(elements)), complex
        )
        for group, own in enumerate(observables):
            rows[:, group, 0] = [each.T.ravel()[elements] for each in own]
        return np.asarray(rows.repeat(self._members, axis=1).reshape(len(rows), -1) @ self._basis)

    def disturbed(self, roundings: float) -> "Liouvillian":
        """Return a copy with the errors of diagonalising H: in L, the operators and at rest."""
        other = copy(self)
        other.rest = with_relative_round_off(self.rest, roundings)
        signs = np.random.default_rng(0).choice([-1j, 1j], len(self.diagonal))
        other.diagonal = self.diagonal + ROUND_OFF * self.top * signs
        other.systems = [
            replace(each, couplings=list(with_round_off(np.array(each.couplings), roundings)))
            for each in self.systems
        ]
        other.observables = self._read_out(
            [list(with_round_off(np.array(each.observables), roundings)) for each in self.systems]
        )
        other._kicks = {}
        return other

    def kick(self, component: int, carrier: float = 0.0) -> Sparse:
        """Return K. A carrier keeps only the transitions that rotate with its sign."""
        key = component, float(np.sign(carrier))
        if key not in self._kicks:
            blocks = []
            for system, members in zip(self.systems, self._members, strict=True):
                of_rho = commutator(system, 1j * system.driving(*key))
                blocks.append(sparse.kron(sparse.eye_array(members * self._layers), of_rho, "coo"))
            whole = block_diagonal(blocks)
            self._kicks[key] = self._rotated((whole @ self._basis)[self._order])
        return self._kicks[key]

    def _rotated(self, matrix: Sparse) -> Sparse:
        """Return a matrix with the rows of each triangular block in the basis of Schur."""
        if not self.triangles:
            return matrix
        rows = [matrix[: self.triangles[0].start]]
        for block, unitary in zip(self.triangles, self._unitaries, strict=True):
            own = matrix[block]
            columns = np.unique(own.indices)
            dense = sparse.csr_array(adjoint(unitary) @ own[:, columns].toarray())
            rows.append(
                sparse.csr_array((dense.data, columns[dense.indices], dense.indptr), own.shape)
            )
        return sparse.vstack([*rows, matrix[self.first_sparse :]], format="csr")

    def whole_blocks(self, places: Indices) -> Indices:
        """Return all the places of the blocks that hold some places."""
        return np.flatnonzero(np.isin(self.labels, self.labels[places], kind="table"))

    def within(self, places: Indices) -> Sparse:
        """Return L on some whole blocks."""
        beside = self.upper[places] + self.lower[places]
        return sparse.csr_array(beside[:, places] + sparse.diags_array(self.diagonal[places]))


def _schur(block: Complexes) -> tuple[Complexes, Complexes]:
    carrier = 1j * np.trace(block).imag / len(block) * np.eye(len(block))
    triangle, unitary = linalg.schur(block - carrier, output="complex")
    return triangle + carrier, unitary


def block_diagonal(blocks: Sequence[Sparse]) -> Sparse:
    """Return dense, sparse or empty blocks along the diagonal of one sparse matrix."""
    parts = [sparse.coo_array(each) for each in blocks]
    return sparse.csr_array(sparse.block_diag(parts, dtype=complex))
