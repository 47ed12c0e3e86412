"""The two halves of a Lanczos step, on several vectors at once and for some of the rows."""

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Floats, Indices
from nrf.core.compiled import compiled
from nrf.models.many_body.species import Matrix

_ROWS_FETCHED = 64


@compiled(fastmath=True)
def product(
    first: int,
    last: int,
    pointers: Indices,
    columns: NDArray[np.int32],
    values: Matrix,
    v: Matrix,
    w: Matrix,
    beta: Floats,
) -> Floats:
    """Set w = Hv − βw, and return Re⟨v|w⟩ for each column."""
    width = v.shape[1]
    means, total, flat = np.zeros(width), np.zeros(width, v.dtype), v.ravel()
    fetched, begin = np.empty((width, 0), v.dtype), np.uint64(0)
    for row in range(first, last):
        if width < 4:
            if (row - first) % _ROWS_FETCHED == 0:  # a bare loop keeps many misses of cache going
                begin = np.uint64(pointers[row])
                count = pointers[min(row + _ROWS_FETCHED, last)] - pointers[row]
                if count > fetched.shape[1]:
                    fetched = np.empty((width, 2 * count), v.dtype)
                for j in range(width):
                    for k in range(np.uint64(count)):
                        fetched[j, k] = flat[np.uint64(columns[begin + k] * width + j)]
            for j in range(width):
                alone = values[0] * 0
                for k in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
                    alone += values[k] * fetched[j, k - begin]
                total[j] = alone
        else:
            for j in range(width):
                total[j] = 0
            for k in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
                value, other = values[k], np.uint64(columns[k])
                for j in range(width):
                    total[j] += value * v[other, j]
        for j in range(width):
            w[row, j] = total[j] - beta[j] * w[row, j]
            means[j] += (np.conj(v[row, j]) * w[row, j]).real
    return means


@compiled(fastmath=True)
def subtract(first: int, last: int, v: Matrix, w: Matrix, alpha: Floats) -> Floats:
    """Set w = w − αv, and return the square of the norm of each column."""
    squares = np.zeros(v.shape[1])
    for row in range(first, last):
        for j in range(v.shape[1]):
            w[row, j] -= alpha[j] * v[row, j]
            squares[j] += (np.conj(w[row, j]) * w[row, j]).real
    return squares
