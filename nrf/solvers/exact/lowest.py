"""The lowest states of a sector, and its thermal pure states, by Lanczos's method."""

from collections.abc import Sequence

import numpy as np

from nrf.core.arrays import Floats
from nrf.errors import RunError
from nrf.models.many_body.species import Matrix
from nrf.solvers import lanczos
from nrf.solvers.exact.sparse import Hermitian
from nrf.solvers.lanczos import Projection, Tridiagonal

_MOST_STEPS = 1500
_RESTARTS = 12


def _random_state(h: Hermitian, seed: int) -> Matrix:
    count = 2 * h.size if np.iscomplexobj(h.values) else h.size
    return np.random.default_rng([seed]).normal(size=(1, count)).view(h.values.dtype)


def _apart_from(states: Sequence[Matrix]) -> Projection | None:
    def project(columns: Matrix) -> None:
        for state in states:
            lanczos.orthogonalise(columns, state[None])

    return project if states else None


def lowest_level(
    h: Hermitian, rival: float, precision: float, without: Sequence[Matrix] = ()
) -> tuple[float, float]:
    """Return the lowest level apart from the eigenstates `without`, and a bound on its error.

    That may be the larger, the farther the level is above `rival`.
    """

    def is_enough(_: int, matrix: Tridiagonal) -> bool:
        ritz = matrix.lowest()
        allowed = max(precision, 1e-4 * (ritz.value - rival))
        return ritz.residual <= allowed or matrix.steps > 2 * _MOST_STEPS

    seed = _random_state(h, len(without))
    (matrix,) = lanczos.tridiagonals(h, seed, is_enough, _apart_from(without))
    ritz = matrix.lowest()
    return ritz.value, ritz.residual


def lowest_state(h: Hermitian, precision: float, without: Sequence[Matrix]) -> tuple[float, Matrix]:
    """Return the lowest level apart from the eigenstates `without`, and its state."""

    def is_enough(_: int, matrix: Tridiagonal) -> bool:
        return matrix.lowest().residual <= precision / 2 or matrix.steps > _MOST_STEPS

    project = _apart_from(without)
    state = _random_state(h, len(without))
    for _ in range(_RESTARTS):
        (matrix,) = lanczos.tridiagonals(h, state, is_enough, project)
        state = lanczos.combinations(h, state, [matrix.lowest().weights[None]], project)
        v, (energy,), (residual,) = next(lanczos.recurrence(h, state, project))
        if residual <= precision:
            return float(energy), v[:, 0]
    raise RunError(
        "the search for the cluster's ground state did not converge, as its lowest levels lie "
        "too close together. Choose another size, or add a term that parts them."
    )


def cooled(h: Hermitian, state: Matrix, beta: float) -> tuple[float, Matrix]:
    """Return ln⟨exp(−βH)⟩ in a complex state, and exp(−βH/2) times that state, normalised."""

    def among_vectors(matrix: Tridiagonal) -> tuple[float, Floats]:
        levels, vectors = matrix.eigenpairs()
        weights = vectors @ (np.exp(-beta / 2 * (levels - levels[0])) * vectors[0])
        norm = float(np.linalg.norm(weights))
        return 2 * np.log(norm) - beta * levels[0], weights / norm

    def is_enough(_: int, matrix: Tridiagonal) -> bool:
        weights = among_vectors(matrix)[1]
        return abs(weights[-1]) < 1e-10 or matrix.steps > _MOST_STEPS

    (matrix,) = lanczos.tridiagonals(h, state, is_enough)
    logarithm, weights = among_vectors(matrix)
    (vector,) = lanczos.combinations(h, state, [weights[None]])
    return logarithm, vector / np.linalg.norm(vector)
