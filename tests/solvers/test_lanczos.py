"""The shared Lanczos recurrence, against dense diagonalisation."""

from functools import partial

import numpy as np
from numpy.testing import assert_allclose

from nrf.solvers import lanczos

RANDOM = np.random.default_rng(1)
SIZE = 60
NOISE = RANDOM.normal(size=(SIZE, 2 * SIZE)).view(complex)
H = NOISE + NOISE.conj().T
LEVELS, STATES = np.linalg.eigh(H)
SEEDS = RANDOM.normal(size=(2, 2 * SIZE)).view(complex)


def is_converged(matrix):
    return matrix.lowest().residual < 1e-9


def test_two_passes_find_the_lowest_state_within_any_projection():
    """The space that is left out is not one of eigenvectors, so H leads into it at every step."""
    basis = np.linalg.qr(NOISE)[0]
    left_out, kept = basis[:, :20], basis[:, 20:]
    levels, states = np.linalg.eigh(kept.conj().T @ H @ kept)
    h = lanczos.Function(H.dot)
    project = partial(lanczos.orthogonalise, rows=left_out.T)

    matrices = lanczos.tridiagonals(h, SEEDS, lambda _, matrix: is_converged(matrix), project)
    found = [matrix.lowest() for matrix in matrices]
    vectors = lanczos.combinations(h, SEEDS, [ritz.weights[None] for ritz in found], project)
    assert_allclose([ritz.value for ritz in found], levels[0], rtol=1e-12)
    assert_allclose(abs(vectors.conj() @ kept @ states[:, 0]), 1, rtol=1e-8)


def test_the_lowest_eigenpair_apart_from_the_ground_state_is_the_next():
    value, vector = lanczos.lowest_eigenpair(
        lambda x: (H @ x.ravel()).reshape(x.shape),
        SEEDS[0].reshape(6, 10),
        is_converged,
        most_steps=SIZE,
        without=[STATES[:, 0].reshape(6, 10)],
    )
    assert vector.shape == (6, 10)
    assert_allclose(value, LEVELS[1], rtol=1e-12)
    assert_allclose(abs(np.vdot(vector, STATES[:, 1])), 1, rtol=1e-12)


def test_the_recurrence_ends_where_its_space_is_closed():
    h = lanczos.Function(lambda x: np.arange(5.0) * x)
    seeds = np.array([[0, 1, 0, 1, 0], [0, 0, 1, 0, 0]], float)
    pair, single = lanczos.tridiagonals(h, seeds, lambda *_: False)
    assert_allclose(pair.eigenpairs()[0], [1, 3])
    assert_allclose(single.eigenpairs()[0], [2])
