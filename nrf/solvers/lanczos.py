"""Lanczos's recurrence, for any Hermitian operator and with any projection in each step.

A large problem holds only three vectors: `tridiagonals` finds T in a first pass, and `combinations`
repeats that pass to sum the vectors that are wanted. A small one may keep them all, as
`lowest_eigenpair` does.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from math import inf
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Floats

Vectors: TypeAlias = NDArray[Any]
"""Real or complex. Seeds must be complex if the operator is."""

Projection: TypeAlias = Callable[[Vectors], None]
"""Removes in place, from each column, the part that the recurrence must stay out of."""

_HELD = 2**25  # elements of the Lanczos vectors that are summed at once
_SUMMED_AT_ONCE = 2**16  # numbers of each vector
_CLOSED = 1e-14  # a β so far below the largest element of T is rounding


class Operator(Protocol):
    """A Hermitian H. It takes a whole step, so that a large one can do so in few passes."""

    def lanczos_step(self, v: Vectors, w: Vectors, beta: Floats) -> tuple[Floats, Floats]:
        """Set each column of w to Hv − βw − αv, orthogonal to v. Return α and the norms of w."""


class Function(NamedTuple):
    """The `Operator` of a function that returns H times one vector."""

    times: Callable[[Vectors], Vectors]

    def lanczos_step(self, v: Vectors, w: Vectors, beta: Floats) -> tuple[Floats, Floats]:
        w *= -beta
        for column in range(v.shape[1]):
            w[:, column] += self.times(v[:, column])
        alpha = np.vecdot(v.T, w.T).real
        w -= alpha * v
        return alpha, _norms(w)


class Tridiagonal(NamedTuple):
    """T, which is H among the Lanczos vectors. The last β leads out of their space."""

    alpha: Floats
    beta: Floats

    @property
    def steps(self) -> int:
        return len(self.alpha)

    def eigenpairs(self, **selection: Any) -> tuple[Floats, Floats]:
        """Return the Ritz values, and in columns the weights of their vectors."""
        from scipy.linalg import eigh_tridiagonal

        values, vectors = eigh_tridiagonal(self.alpha, self.beta[:-1], **selection)
        return np.asarray(values, float), np.asarray(vectors, float)

    def lowest(self) -> "Ritz":
        values, vectors = self.eigenpairs(select="i", select_range=(0, 0))
        return Ritz(float(values[0]), float(abs(self.beta[-1] * vectors[-1, 0])), vectors[:, 0])


class Ritz(NamedTuple):
    """An approximate eigenpair."""

    value: float
    residual: float
    weights: Floats
    """Of the Lanczos vectors."""


def _norms(columns: Vectors) -> Floats:
    return np.asarray(np.sqrt(np.vecdot(columns.T, columns.T).real))


def recurrence(
    h: Operator, seeds: Vectors, project: Projection | None = None
) -> Iterator[tuple[Vectors, Floats, Floats]]:
    """Yield v[element, seed], α and β of each step, from the rows `seeds`. It overwrites each v."""
    v = np.array(seeds.T, order="C")
    if project:
        project(v)
    v /= np.linalg.norm(v, axis=0)
    w = np.zeros_like(v)
    beta = np.zeros(len(seeds))
    largest = 0.0
    while True:
        alpha, beta = h.lanczos_step(v, w, beta)
        if project:  # last, or the recurrence would magnify what rounding leaves
            project(w)
            beta = _norms(w)
        largest = max(largest, np.abs(alpha).max(), beta.max())
        beta[beta <= _CLOSED * largest] = 0.0
        yield v, alpha, beta
        w *= 1 / np.where(beta, beta, inf)
        v, w = w, v


def tridiagonals(
    h: Operator,
    seeds: Vectors,
    is_enough: Callable[[int, Tridiagonal], bool],
    project: Projection | None = None,
) -> list[Tridiagonal]:
    """Return T for each seed, once its space is closed or is_enough(seed, T).

    That question is dear, so it is asked only every few steps.
    """
    found: dict[int, Tridiagonal] = {}
    pending = list(range(len(seeds)))
    steps = []
    due = 4
    for _, alpha, beta in recurrence(h, seeds, project):
        steps.append((alpha, beta))
        if len(steps) < due and beta[pending].all():
            continue
        due = len(steps) + 2 + len(steps) // 30
        by_seed = np.transpose(steps)
        for seed in pending:
            matrix = Tridiagonal(*by_seed[seed])
            if not beta[seed] or is_enough(seed, matrix):
                found[seed] = matrix
        pending = [seed for seed in pending if seed not in found]
        if not pending:
            break
    return [found[seed] for seed in range(len(seeds))]


def combinations(
    h: Operator, seeds: Vectors, weights: Sequence[Floats], project: Projection | None = None
) -> Vectors:
    """Return the rows Σ_m weights[seed][row, m]·v_m, for one seed after the other."""
    steps = max(each.shape[1] for each in weights)
    counts = [len(each) for each in weights]
    found = np.zeros((sum(counts), seeds.shape[1]), seeds.dtype)
    totals = np.split(found.view(float), np.cumsum(counts)[:-1])
    at_once = min(steps, max(4, min(_HELD // seeds.size, 4 * max(counts))))
    held = np.empty((len(seeds), at_once, seeds.shape[1]), seeds.dtype)
    vectors = recurrence(h, seeds, project)
    for first in range(0, steps, at_once):
        for m, (v, _, _) in enumerate(islice(vectors, min(at_once, steps - first))):
            held[:, m] = v.T
        for total, own, rows in zip(totals, weights, held.view(float), strict=True):
            _add_product(total, own[:, first : first + at_once], rows)
    return found


def _add_product(total: Floats, weights: Floats, rows: Floats) -> None:
    """Add weights times the first rows, in parts, so that no second `total` is held."""
    if weights.size:
        for begin in range(0, total.shape[1], _SUMMED_AT_ONCE):
            part = slice(begin, begin + _SUMMED_AT_ONCE)
            total[:, part] += weights @ rows[: weights.shape[1], part]


def orthogonalise(columns: Vectors, rows: Vectors) -> None:
    """Remove from each column, in place, its parts along some orthonormal rows."""
    overlaps = (rows @ columns.conj()).conj()
    columns -= np.dot(rows.T, overlaps)


def lowest_eigenpair(
    times: Callable[[Complexes], Complexes],
    seed: Complexes,
    is_enough: Callable[[Tridiagonal], bool],
    most_steps: int,
    without: Sequence[Complexes] = (),
) -> tuple[float, Complexes]:
    """Return the lowest eigenvalue and its vector, apart from the orthonormal vectors `without`.

    The vectors may have any shape. All are kept, and each is made orthogonal to the earlier ones.
    """
    known = np.empty((len(without) + most_steps, seed.size), complex)
    count = len(without)
    known[:count] = np.reshape(without, (count, seed.size))

    def keep_and_multiply(v: Complexes) -> Complexes:
        nonlocal count
        known[count] = v
        count += 1
        return times(v.reshape(seed.shape)).ravel()

    def project(w: Complexes) -> None:
        for _ in range(2):  # once would leave what rounding then magnifies
            orthogonalise(w, known[:count])

    h = Function(keep_and_multiply)
    steps = []
    for _, (alpha,), (beta,) in recurrence(h, seed.ravel()[None], project):
        steps.append((alpha, beta))
        matrix = Tridiagonal(*np.transpose(steps))
        if not beta or matrix.steps == most_steps or is_enough(matrix):
            break
    ritz = matrix.lowest()
    vector = np.asarray(ritz.weights @ known[len(without) : count], complex)
    return ritz.value, vector.reshape(seed.shape)
