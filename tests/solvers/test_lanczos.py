"""The shared Lanczos recurrence, against dense diagonalisation."""

from functools import partial

import numpy as np
from numpy.testing import assert_allclose

from nrf.solvers import lanczos

RANDOM = np.random.default_rng(1)
SIZE = 60
NOISE = RANDOM.normal(size=(SIZE, 2 * SIZE)).view(complex)
H = NOISE + NOISE.conj().T
SEEDS = RANDOM.normal(size=(2, 2 * SIZE)).view(complex)

# The space that is left out holds no eigenvector, so H leads into it at every step.
LEFT_OUT, KEPT = np.split(np.linalg.qr(NOISE)[0], [20], axis=1)
LEVELS, STATES = np.linalg.eigh(KEPT.conj().T @ H @ KEPT)
LOWEST = KEPT @ STATES[:, 0]


def is_converged(matrix):
    return matrix.lowest().residual < 1e-9


def test_two_passes_find_the_lowest_state_within_any_projection():
    h = lanczos.Function(H.dot)
    project = partial(lanczos.orthogonalise, rows=LEFT_OUT.T)

    matrices = lanczos.tridiagonals(h, SEEDS, lambda _, matrix: is_converged(matrix), project)
    found = [matrix.lowest() for matrix in matrices]
    vectors = lanczos.combinations(h, SEEDS, [ritz.weights[None] for ritz in found], project)
    assert_allclose([ritz.value for ritz in found], LEVELS[0], rtol=1e-12)
    assert_allclose(abs(vectors.conj() @ LOWEST), 1, rtol=1e-8)


def test_one_pass_with_all_vectors_finds_it_too():
    value, vector = lanczos.lowest_eigenpair(
        lambda x: (H @ x.ravel()).reshape(x.shape),
        SEEDS[0].reshape(6, 10),
        is_converged,
        most_steps=SIZE,
        without=list(LEFT_OUT.T.reshape(-1, 6, 10)),
    )
    assert vector.shape == (6, 10)
    assert_allclose(value, LEVELS[0], rtol=1e-12)
    assert_allclose(abs(np.vdot(vector, LOWEST)), 1, rtol=1e-12)


def test_the_recurrence_ends_where_its_space_is_closed():
    h = lanczos.Function(lambda x: np.arange(5.0) * x)
    seeds = np.array([[0, 1, 0, 1, 0], [0, 0, 1, 0, 0]], float)
    pair, single = lanczos.tridiagonals(h, seeds, lambda *_: False)
    assert_allclose(pair.eigenpairs()[0], [1, 3])
    assert_allclose(single.eigenpairs()[0], [2])
