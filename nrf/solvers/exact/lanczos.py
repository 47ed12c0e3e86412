"""Lanczos's recurrence, with three vectors in memory.

A first pass finds the tridiagonal T. A second repeats it, and sums the vectors that are wanted.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from math import inf

import numpy as np
from scipy.linalg import eigh_tridiagonal

from nrf.core.arrays import Floats
from nrf.errors import RunError
from nrf.models.many_body.species import Matrix
from nrf.solvers.exact import sparse_kernel
from nrf.solvers.exact.sparse import Hermitian, in_parts

Tridiagonal = tuple[Floats, Floats]
"""α and β. The last β leads out of the space."""

_HELD = 2**25  # elements of the Lanczos vectors that are summed at once
_MOST_STEPS, _RESTARTS = 1500, 12


def recurrence(
    h: Hermitian, seeds: Matrix, without: Sequence[Matrix] = ()
) -> Iterator[tuple[Matrix, Floats, Floats]]:
    """Yield v[state, seed], α and β of each step, apart from the eigenvectors `without`."""

    def purified(columns: Matrix) -> Matrix:
        for each in without:
            columns -= np.multiply.outer(each, each.conj() @ columns)
        return columns

    v = purified(np.array(seeds.T, np.result_type(seeds, h.values), order="C"))
    v /= np.linalg.norm(v, axis=0)
    w, beta, scale = np.zeros_like(v), np.zeros(len(seeds)), 0.0
    while True:
        alpha = h.step(v, w, beta)
        squares = in_parts(sparse_kernel.subtract, h.size, h.threads, v, w, alpha)
        purified(w)  # last, or the recurrence would magnify what rounding leaves of them
        beta = np.sqrt(np.sum(squares, axis=0))
        scale = max(scale, np.abs(alpha).max(), beta.max())
        beta[beta <= 1e-14 * scale] = 0.0  # the space is closed
        yield v, alpha, beta
        w *= 1 / np.where(beta, beta, inf)
        v, w = w, v


def tridiagonals(
    h: Hermitian,
    seeds: Matrix,
    is_enough: Callable[[int, Floats, Floats], bool],
    without: Sequence[Matrix] = (),
) -> list[Tridiagonal]:
    """Return T for each seed, as soon as is_enough(seed, α, β)."""
    found: dict[int, Tridiagonal] = {}
    steps, due = [], 4
    for _, *step in recurrence(h, seeds, without):
        steps.append(step)
        if len(steps) >= due or any(not step[1][j] and j not in found for j in range(len(seeds))):
            due, every = len(steps) + 2 + len(steps) // 30, np.transpose(steps)
            for j, (alpha, beta) in enumerate(every):
                if j not in found and (not beta[-1] or is_enough(j, alpha, beta)):
                    found[j] = alpha, beta
            if len(found) == len(seeds):
                break
    return [found[j] for j in range(len(seeds))]


def combinations(
    h: Hermitian, seeds: Matrix, weights: Sequence[Floats], without: Sequence[Matrix] = ()
) -> Matrix:
    """Return the rows Σ_m weights[seed][row, m]·v_m, for one seed after the other."""
    kind, steps = np.result_type(seeds, h.values), max(each.shape[1] for each in weights)
    edges = np.cumsum([0, *map(len, weights)])
    found, vectors = np.zeros((edges[-1], h.size), kind), recurrence(h, seeds, without)
    count = min(steps, max(4, min(_HELD // seeds.size, 4 * max(map(len, weights)))))
    held = np.empty((len(seeds), count, h.size), kind)
    for first in range(0, steps, count):
        for m, (v, *_) in enumerate(islice(vectors, min(count, steps - first))):
            held[:, m] = v.T
        for j, each in enumerate(weights):
            own, total = each[:, first : first + count], found[edges[j] : edges[j + 1]].view(float)
            for begin in range(0, total.shape[1] * bool(own.size), 2**16):
                part = slice(begin, begin + 2**16)
                total[:, part] += own @ held[j, : own.shape[1]].view(float)[:, part]
    return found


def _lowest_of(alpha: Floats, beta: Floats) -> tuple[float, float, Floats]:
    """Return the lowest Ritz value, its residual, and its vector."""
    values, vectors = eigh_tridiagonal(alpha, beta[:-1], select="i", select_range=(0, 0))
    return float(values[0]), float(abs(beta[-1] * vectors[-1, 0])), np.asarray(vectors[:, 0], float)


def random_state(h: Hermitian, seed: Sequence[int]) -> Matrix:
    count = h.size * (1 + np.iscomplexobj(h.values))
    return np.random.default_rng(seed).normal(size=(1, count)).view(h.values.dtype)


def lowest_level(
    h: Hermitian, rival: float, precision: float, without: Sequence[Matrix] = ()
) -> tuple[float, float]:
    """Return it and a bound on its error, which may be larger the farther it is above `rival`."""

    def is_enough(_: int, alpha: Floats, beta: Floats) -> bool:
        level, residual, _vector = _lowest_of(alpha, beta)
        return residual <= max(precision, 1e-4 * (level - rival)) or len(alpha) > 2 * _MOST_STEPS

    (found,) = tridiagonals(h, random_state(h, [len(without)]), is_enough, without)
    return _lowest_of(*found)[:2]


def lowest_state(h: Hermitian, precision: float, without: Sequence[Matrix]) -> tuple[float, Matrix]:
    def is_enough(_: int, alpha: Floats, beta: Floats) -> bool:
        return _lowest_of(alpha, beta)[1] <= precision / 2 or len(alpha) > _MOST_STEPS

    state = random_state(h, [len(without)])
    for _ in range(_RESTARTS):
        (found,) = tridiagonals(h, state, is_enough, without)
        state = combinations(h, state, [_lowest_of(*found)[2][None]], without)
        v, (energy,), (residual,) = next(recurrence(h, state, without))
        if residual <= precision:
            return float(energy), v[:, 0]
    raise RunError(
        "the search for the cluster's ground state did not converge, as its lowest levels lie "
        "too close together. Choose another size, or add a term that parts them."
    )


def cooled(h: Hermitian, state: Matrix, beta: float) -> tuple[float, Matrix]:
    """Return ln⟨exp(−βH)⟩ in a state, and exp(−βH/2) times that state, normalised."""

    def weights(alpha: Floats, steps: Floats) -> tuple[float, Floats]:
        levels, vectors = eigh_tridiagonal(alpha, steps[:-1])
        column = vectors @ (np.exp(-beta / 2 * (levels - levels[0])) * vectors[0])
        norm = float(np.linalg.norm(column))
        return 2 * np.log(norm) - beta * levels[0], column / norm

    (found,) = tridiagonals(
        h, state, lambda _, *t: abs(weights(*t)[1][-1]) < 1e-10 or len(t[0]) > _MOST_STEPS
    )
    logarithm, column = weights(*found)
    (vector,) = combinations(h, state, [column[None]])
    return logarithm, vector / np.linalg.norm(vector)
