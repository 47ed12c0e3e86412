"""A sector, projected on the few states that weak fields reach from its start.

The first-order states exp(−iHt − width·|t|) V|0⟩, at all times t, lie in the Krylov space of V|0⟩.
Their Gram matrix there is known from the tridiagonal T, and its leading eigenvectors are kept: the
proper orthogonal decomposition. V acts on those to seed the states of second order, and so on.
Order n needs them only up to (n + 1)/2, since they enter from both sides. H and every coupling are
projected on all that is kept, which leaves a Hermitian system, whatever Lanczos's rounding.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement, pairwise
from math import log

import numpy as np

from nrf.core.arrays import Floats, adjoint
from nrf.core.closed import Closed
from nrf.core.process import memory_bytes
from nrf.core.progress import Progress
from nrf.errors import RunError
from nrf.models.many_body.hamiltonian import Hamiltonian
from nrf.models.many_body.species import Matrix
from nrf.solvers import lanczos
from nrf.solvers.exact.cluster import DENSE, Reduction
from nrf.solvers.exact.sparse import Hermitian
from nrf.solvers.exact.starts import Start

MOST_LEVELS = 6000

_STEPS_PER_E_FOLD = 200  # at most; a limit that grows with the accuracy is seen by the study
_AT_ONCE = 2**22  # elements of the vectors that go through Lanczos together


def _leading(gram: Matrix, loss: float) -> tuple[Floats, Matrix]:
    """Return the largest singular values and their rows; the squares of the rest sum to `loss`."""
    squares, columns = np.linalg.eigh(gram)
    kept = np.flatnonzero(np.cumsum(np.maximum(squares, 0.0)) > loss)[::-1]
    return np.sqrt(squares[kept]), adjoint(columns[:, kept])


def _parts(rows: Matrix) -> list[slice]:
    """Return pieces of the columns, so that no product needs a whole copy."""
    width = max(2**10, _AT_ONCE // max(1, len(rows)))
    return [slice(first, first + width) for first in range(0, rows.shape[1], width)]


def _overlaps(rows: Matrix, others: Matrix) -> Matrix:
    return np.asarray(sum(rows[:, part] @ others[:, part].conj().T for part in _parts(others)))


def _mixed(mixture: Matrix, rows: Matrix) -> Matrix:
    """Return mixture @ rows, written over the first of them."""
    for part in _parts(rows):
        rows[: len(mixture), part] = mixture @ rows[:, part]
    kept = rows[: len(mixture)]
    return kept.copy() if 2 * len(kept) < len(rows) else kept


def _compressed(rows: Matrix, loss: float) -> Matrix:
    return _mixed(_leading(_overlaps(rows, rows), loss)[1], rows)


class _Space:
    """Orthonormal rows, in blocks."""

    def __init__(self, first: Matrix) -> None:
        self.blocks = [first]

    def __len__(self) -> int:
        return sum(map(len, self.blocks))

    def take_out(self, rows: Matrix) -> Matrix:
        """Remove in place what lies in it, and return the coordinates of that."""
        found = []
        for block in self.blocks:
            found.append(_overlaps(rows, block))
            for part in _parts(rows):
                rows[:, part] -= found[-1] @ block[:, part]
        return np.concatenate(found, axis=1)

    def add(self, rows: Matrix, loss: float) -> Matrix:
        """Grow to hold `rows` but for `loss`, and return their coordinates. They are spent."""
        known = self.take_out(rows)
        sizes, turn = _leading(_overlaps(rows, rows), loss)
        if not len(sizes):
            return known
        new = _mixed(turn / sizes[:, None], rows)
        self.take_out(new)  # dividing has magnified the rounding
        norms, again = _leading(_overlaps(new, new), 0.1)
        self.blocks.append(_mixed(again / norms[:, None], new))
        if len(self) > min(MOST_LEVELS, 0.6 * memory_bytes() / rows[0].nbytes):
            raise RunError(
                f"solver.reduce: this cluster needs more than {len(self)} levels, which is past "
                "the limit or the memory. Raise response.eta or response.tolerance, or set "
                "solver.reduce = false."
            )
        return np.hstack([known, adjoint(turn) * sizes @ adjoint(again) * norms])

    def states(self, coordinates: Matrix) -> Matrix:
        edges = pairwise(np.cumsum([0, *map(len, self.blocks)]))
        total = np.zeros((len(coordinates), self.blocks[0].shape[1]), self.blocks[0].dtype)
        for (first, last), block in zip(edges, self.blocks, strict=True):
            total += coordinates[:, first:last] @ block
        return total

    def projected(self, operator: Hermitian) -> Matrix:
        found = np.zeros((len(self), len(self)), np.result_type(operator.values, self.blocks[0]))
        edges, width = np.cumsum([0, *map(len, self.blocks)]), max(8, 8 * _AT_ONCE // operator.size)
        for number, block in enumerate(self.blocks):
            for first in range(0, len(block), width):
                images = operator.times(block[first : first + width]).conj().T
                columns = slice(edges[number] + first, edges[number] + first + images.shape[1])
                for row, other in zip(edges, self.blocks[: number + 1], strict=False):
                    found[row : row + len(other), columns] = (other @ images).conj()
        upper = np.triu(found * operator.phase)
        return np.asarray(upper + adjoint(upper) - np.diag(upper.diagonal().real))


def _gram_in_time(matrix: lanczos.Tridiagonal, width: float) -> tuple[Floats, Floats]:
    """Return ∫dt width·exp(−2·width·|t|) ψ(t)ψ(t)† among the Ritz states, and those."""
    levels, vectors = matrix.eigenpairs()
    kernel = 1 / (1 + (np.subtract.outer(levels, levels) / (2 * width)) ** 2)
    return kernel * np.outer(vectors[0], vectors[0]), vectors


def _evolved(h: Hermitian, seeds: Matrix, width: float, loss: float) -> Matrix:
    """Return weighted rows that span each seed at all times, but for `loss` of its square."""
    seeds = np.asarray(seeds, np.result_type(seeds, h.values))
    norms = np.linalg.norm(seeds, axis=1)
    losses = np.minimum(loss / norms**2, 0.3)

    def is_enough(seed: int, matrix: lanczos.Tridiagonal) -> bool:
        gram, vectors = _gram_in_time(matrix, width)
        escaping = matrix.beta[-1] / width * (vectors[-1] @ gram @ vectors[-1])
        most = _STEPS_PER_E_FOLD * log(1 / losses[seed]) / 2
        return bool(escaping <= losses[seed] or matrix.steps > most)

    weights = []
    matrices = lanczos.tridiagonals(h, seeds, is_enough)
    for matrix, norm, own in zip(matrices, norms, losses, strict=True):
        gram, vectors = _gram_in_time(matrix, width)
        sizes, rows = _leading(gram, own)
        seed = np.eye(1, matrix.steps)  # which holds the sum rules
        weights.append(norm * np.vstack([seed, sizes[:, None] * rows @ vectors.T]))
    return lanczos.combinations(h, seeds, weights)


def _seeds(
    hamiltonian: Hamiltonian,
    operators: Sequence[Hermitian],
    orders: list[Matrix],
    components: Sequence[int],
) -> Iterator[Matrix]:
    """Yield what each derivative of H makes of the states of a lower order, at a norm of 1."""
    starts = _Space(orders[0] / np.linalg.norm(orders[0], axis=1, keepdims=True))
    for count, states in enumerate(reversed(orders), 1):
        for along in combinations_with_replacement(components, count):
            parts = zip(hamiltonian.at_rest(along)[1:], operators, strict=True)
            if not (images := [c * v.phase * v.times(states) for c, v in parts if c]):
                continue
            rows = np.ascontiguousarray(sum(images[1:], images[0]))
            if np.iscomplexobj(rows) and not np.iscomplexobj(states):
                rows = np.vstack([each[each.any(axis=1)] for each in (rows.real, rows.imag)])
            whole = np.linalg.norm(rows)
            starts.take_out(rows)
            if (norm := np.linalg.norm(rows)) > 1e-10 * whole:
                yield rows / norm


def _reached(
    h: Hermitian,
    hamiltonian: Hamiltonian,
    operators: Sequence[Hermitian],
    space: _Space,
    reduction: Reduction,
    advance: Progress,
) -> None:
    """Add the states of each order to a space that holds the starts."""
    orders, accuracies = [space.blocks[0]], reduction.accuracies()
    for depth, accuracy in enumerate(accuracies, 1):
        if not (families := [*_seeds(hamiltonian, operators, orders, reduction.components)]):
            return
        seeds, coordinates = _compressed(np.vstack(families), accuracy**2), []
        families.clear()
        count, loss = min(8, max(1, _AT_ONCE // h.size)), accuracy**2 / len(seeds)
        for first in range(0, len(seeds), count):
            some = seeds[first : first + count]
            coordinates.append(
                space.add(_evolved(h, some, reduction.width, loss), loss * len(some))
            )
            advance(
                0.8 * len(some) / len(seeds) * 2 * depth / len(accuracies) / (len(accuracies) + 1)
            )
        if depth < len(accuracies):
            padded = [
                np.pad(each, [(0, 0), (0, len(space) - each.shape[1])]) for each in coordinates
            ]
            orders.append(space.states(_compressed(np.vstack(padded), accuracies[depth] ** 2 / 4)))


def reduced(
    h: Hermitian,
    operators: Sequence[Hermitian],
    hamiltonian: Hamiltonian,
    start: Start,
    reduction: Reduction | None,
    advance: Progress,
) -> Closed:
    """Return the levels of a sector, the starts first; with no `reduction`, all of them.

    `operators` are the field's couplings.
    """
    space = _Space(start.vectors.astype(np.result_type(start.vectors, h.values)))
    count = len(start.weights)
    if reduction is None or h.size <= DENSE:
        space.blocks.append(np.linalg.qr(space.blocks[0].T, "complete")[0].T[count:])
        advance(0.8)
    else:
        _reached(h, hamiltonian, operators, space, reduction, advance)
    energies, turn = np.linalg.eigh(space.projected(h)[count:, count:])
    matrices = np.array([space.projected(each) for each in operators], complex)
    matrices[:, :, count:] = matrices[:, :, count:] @ turn
    matrices[:, count:] = adjoint(turn) @ matrices[:, count:]
    advance(0.2)
    return Closed(np.r_[start.energies, energies], matrices, start.weights)
