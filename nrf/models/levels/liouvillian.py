"""The equation of motion of a few levels, as triangular blocks.

    dρ/dt = Lρ + Σ_a f_a K_a ρ,    Lρ = −i[H, ρ] + Σ_J (JρJ† − {J†J, ρ}/2),    K_a ρ = i[V_a, ρ].

Among the eigenstates of H, L falls into blocks that it does not connect. A unitary brings each to
Schur's triangular form. Eigenvectors would not do: two steps of a cascade at equal rates have too
few, and those of a damped ladder are nearly parallel.
"""

from collections.abc import Iterable, Sequence
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from nrf.core.arrays import Complexes, adjoint, peak
from nrf.core.formula import (
    ROUND_OFF,
    eigenvector_roundings,
    with_relative_round_off,
    with_round_off,
)
from nrf.core.scales import Scales
from nrf.errors import SpecError
from nrf.models.levels.transitions import DEGENERATE, slow_transitions

Sparse: TypeAlias = Any

LARGEST_BLOCK = 2500

_ROUNDING = 1e-14  # of a matrix's largest element
_SLOWEST = 1e-9  # of the highest frequency, below which a rate or a splitting is not resolved


def _cleaned(matrix: Complexes) -> Complexes:
    return np.where(np.abs(matrix) > _ROUNDING * peak(matrix), matrix, 0)


class Liouvillian:
    """ρ is a vector in the basis of Schur, and differs from `rest` by a traceless part."""

    def __init__(
        self,
        hamiltonian: Complexes,
        couplings: Sequence[Complexes],
        observables: Sequence[Complexes],
        jumps: Sequence[Complexes],
        temperature: float,
        rwa_cutoff: float | None = None,
    ) -> None:
        self.temperature = temperature
        self.rwa_cutoff = rwa_cutoff
        size = len(hamiltonian)
        self._offset = np.trace(hamiltonian).real / size
        self.energies, states = np.linalg.eigh(hamiltonian - self._offset * np.eye(size))

        def among_eigenstates(matrix: Complexes) -> Complexes:
            return _cleaned(adjoint(states) @ matrix @ states)

        self.couplings = [among_eigenstates(each) for each in couplings]
        jumps = [each for each in jumps if each.any()]
        generator = self._generator(map(among_eigenstates, jumps))
        self.top = float(np.ptp(self.energies)) + peak(generator.diagonal().real)
        self._steady: int | None = None
        self._factorise(generator, bool(jumps))
        rest = self._steady_state(generator) if jumps else self._thermal_state(temperature)
        self.lowest_population = float(rest[0].real)
        self.rest: Complexes = self._basis.conj().T @ rest
        self._observed = np.array([among_eigenstates(each) for each in observables])
        self.observables = self._read_out(self._observed)
        self._kicks: dict[tuple[int, float], Sparse] = {}

    def _read_out(self, operators: Complexes) -> Complexes:
        """Return the rows that give Tr Qρ."""
        return np.asarray(operators.mT.reshape(len(operators), -1) @ self._basis)

    def disturbed(self, linewidth: float) -> "Liouvillian":
        """Return a copy with the errors of diagonalising H: in L, the operators and at rest."""
        resolution = min(linewidth, self.temperature or linewidth)
        roundings = eigenvector_roundings(self.energies + self._offset, resolution)
        other = copy(self)
        other.rest = with_relative_round_off(self.rest, roundings)
        signs = np.random.default_rng(0).choice([-1j, 1j], len(self.diagonal))
        other.diagonal = self.diagonal + ROUND_OFF * self.top * signs
        other.couplings = list(with_round_off(np.array(self.couplings), roundings))
        other.observables = self._read_out(with_round_off(self._observed, roundings))
        other._kicks = {}
        return other

    def _generator(self, jumps: Iterable[Complexes]) -> Sparse:
        size, one = len(self.energies), sparse.eye_array(len(self.energies))
        total = sparse.diags_array(-1j * np.subtract.outer(self.energies, self.energies).ravel())
        rows = [sparse.csr_array(each.reshape(1, -1)) for each in jumps]
        if not rows:
            return total.tocsr()
        flat = sparse.vstack(rows, format="csr")
        stacked = flat.reshape((-1, size)).tocsr()
        loss = sparse.csr_array(_cleaned((stacked.conj().T @ stacked).toarray() / 2))
        pairs = (flat.T @ flat.conj()).tocoo()
        (m, k), (n, p) = np.divmod(pairs.row, size), np.divmod(pairs.col, size)
        gain = sparse.coo_array((pairs.data, (m * size + n, k * size + p)), shape=total.shape)
        return (total + gain - sparse.kron(loss, one) - sparse.kron(one, loss.conj())).tocsr()

    def _factorise(self, generator: Sparse, is_open: bool) -> None:
        """Find `diagonal` and `upper`. The blocks of one element come first."""
        labels = connected_components(generator != 0, directed=False)[1]
        sizes = np.bincount(labels)
        if sizes.max() > LARGEST_BLOCK:
            raise SpecError(
                f"model.jumps: they mix {sizes.max()} elements of the density matrix, and the "
                f"limit is {LARGEST_BLOCK}. Use fewer levels, or jumps between eigenstates."
            )
        self._order = np.lexsort((labels, sizes[labels] > 1))
        ordered, single = generator[self._order][:, self._order], int((sizes == 1).sum())
        edges = single + np.cumsum([0, *sizes[sizes > 1]])
        self.blocks = [slice(*pair) for pair in pairwise(edges.tolist())]
        """Those of more than one element."""
        forms = [self._schur(ordered[block, block].toarray()) for block in self.blocks]
        self._unitaries = [unitary for _, unitary in forms]
        triangle = self.block_diagonal(ordered.diagonal()[:single], [t for t, _ in forms])
        self.diagonal: Complexes = triangle.diagonal()
        self.upper: Sparse = sparse.triu(triangle, 1, format="csr")
        self._basis = self.block_diagonal(np.ones(single), self._unitaries)[np.argsort(self._order)]
        if not is_open:
            return
        if len(lasting := np.flatnonzero(self.diagonal.real >= -_SLOWEST * self.top)) > 1:
            raise SpecError(
                "model.jumps: the steady state is not unique, or is reached too slowly to "
                f"resolve: {len(lasting)} modes decay at less than {_SLOWEST:g} of the highest "
                "frequency. Add or strengthen jumps that lead out of every other level; dephasing "
                "alone moves no population."
            )
        # It is the last of its block, so its element is the trace, which nothing changes.
        self._steady = int(lasting[0])
        self.diagonal[self._steady] = -self.top

    def _schur(self, block: Complexes) -> tuple[Complexes, Complexes]:
        carrier = 1j * np.trace(block).imag / len(block) * np.eye(len(block))
        triangle, unitary, _ = linalg.schur(  # type: ignore[call-overload]
            block - carrier, output="complex", sort=lambda z: z.real < -_SLOWEST * self.top
        )
        return triangle + carrier, unitary

    @staticmethod
    def block_diagonal(singles: Any, blocks: Sequence[Complexes]) -> Sparse:
        parts = [sparse.diags_array(singles, dtype=complex)] if len(singles) else []
        return sparse.csr_array(sparse.block_diag([*parts, *map(sparse.coo_array, blocks)]))

    def _steady_state(self, generator: Sparse) -> Complexes:
        assert self._steady is not None
        alone = slice(self._steady, self._steady + 1)
        own = self._order[next((b for b in self.blocks if b.stop == alone.stop), alone)]
        trace = np.eye(len(self.energies)).ravel()[own]
        matrix = generator[own][:, own].toarray()
        rate = peak(matrix.diagonal().real) or 1.0
        rest = np.zeros(generator.shape[0], complex)
        rest[own] = np.linalg.solve(matrix + rate * np.outer(trace, trace), rate * trace)
        return rest

    def _thermal_state(self, temperature: float) -> Complexes:
        excess = self.energies - self.energies[0]
        if not temperature and (count := int((excess <= _SLOWEST * self.top).sum())) > 1:
            raise SpecError(
                f"model.hamiltonian: its lowest level is {count}-fold degenerate, so the state to "
                "start from is not unique. Give a small model.temperature to mix them, or jumps."
            )
        weights = np.exp(-excess / temperature) if temperature else 1.0 * (excess == 0)
        return np.diag(weights / weights.sum()).ravel().astype(complex)

    def kick(self, component: int, carrier: float = 0.0) -> Sparse:
        """Return K. A carrier keeps only the transitions of its sign, above `rwa_cutoff`."""
        if (component, carrier) not in self._kicks:
            coupling, one = self.couplings[component], sparse.eye_array(len(self.energies))
            if carrier:
                frequencies = np.sign(carrier) * np.subtract.outer(self.energies, self.energies)
                cutoff = max(self.rwa_cutoff or 0.0, DEGENERATE * np.ptp(self.energies))
                coupling = coupling * (frequencies > cutoff)
            v = sparse.csr_array(1j * coupling)
            commutator = (sparse.kron(v, one) - sparse.kron(one, v.T)).tocsr()
            half = (commutator @ self._basis)[self._order]
            rows = [half[: self.blocks[0].start if self.blocks else None]]
            for block, unitary in zip(self.blocks, self._unitaries, strict=True):
                rows.append(sparse.csr_array(adjoint(unitary) @ half[block].toarray()))
            traceless = sparse.diags_array(1.0 * (np.arange(half.shape[0]) != self._steady))
            self._kicks[component, carrier] = sparse.csr_array(traceless @ sparse.vstack(rows))
        return self._kicks[component, carrier]

    def rwa_problems(self) -> list[str]:
        """Return why it is not clear which transitions a kick with a carrier drives."""
        slow = slow_transitions(self.energies, self.couplings)
        if self.rwa_cutoff is not None or not slow.size:
            return []
        return [
            f"model.rwa_cutoff is missing: the couplings drive a transition at {slow[-1]:.4g}, "
            "far below the others, and response.phase_matched cannot tell whether your pulses "
            "reach it. Give a frequency below which they drive nothing, or 0 if they drive all."
        ]

    @cached_property
    def scales(self) -> Scales:
        sources = [self.kick(a) @ self.rest for a in range(len(self.couplings))]
        shown = np.any([_cleaned(each) != 0 for each in (*sources, *self.observables)], axis=0)
        for block in self.blocks:
            shown[block] = shown[block].any()
        shown &= np.abs(self.diagonal) > _SLOWEST * self.top
        modes = self.diagonal[shown] if shown.any() else np.array([1j * self.top])
        gap, decay = float(np.abs(modes).min()), float(-self.diagonal.real.max()) + 0.0
        strength = max(float(np.linalg.norm(each, 2)) for each in self.couplings)
        dephasing = max(decay, float(-modes.real.max()))
        return Scales(gap, self.top, decay, gap / strength, dephasing=dephasing)
