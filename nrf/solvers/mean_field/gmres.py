"""GMRES, which also tells how near to singular its operator is."""

from collections.abc import Callable
from math import hypot
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes

MOST_STEPS = 2000
SINGULAR = 1e10
"""The condition number from which a direction is left out of the solution."""

_BASIS_BYTES = 2**29
_SHORTEST_CYCLE = 40  # steps between restarts, however long the vectors are


class Solved(NamedTuple):
    x: Complexes
    residual: float
    """Relative to the right side."""
    condition: float
    """Of 1 − K, in the directions that the solve has met."""


def solve(kernel: Callable[[Complexes], Complexes], b: Complexes, tolerance: float) -> Solved:
    """Solve (1 − K) x = b. With n unknowns that is exact after n steps, like a direct solve."""
    size = float(np.linalg.norm(b))
    x = np.zeros_like(b)
    if not 0 < size < np.inf:
        return Solved(b, 0.0, 1.0)
    longest = min(len(b), max(_SHORTEST_CYCLE, _BASIS_BYTES // b.nbytes))
    left = b
    for taken in range(0, MOST_STEPS, longest):
        length = min(longest, MOST_STEPS - taken)
        step, residual, condition = _cycle(kernel, left, tolerance * size, length)
        x += step
        if residual <= tolerance * size or condition > SINGULAR:
            break
        left = b - x + kernel(x)
    return Solved(x, residual / size, condition)


def _cycle(
    kernel: Callable[[Complexes], Complexes], b: Complexes, aim: float, length: int
) -> Solved:
    """Return the best x in the Krylov space of b, with its absolute residual."""
    size = float(np.linalg.norm(b))
    basis = np.empty((length + 1, len(b)), complex)  # only the rows that are used take memory
    basis[0] = b / size
    columns = []
    # The residual is size/|null|, where `null` is orthogonal to the columns of Hessenberg's matrix.
    null = np.ones(length + 1, complex)
    null_size = 1.0
    for count in range(1, length + 1):
        known = basis[:count]
        vector = known[-1] - kernel(known[-1])
        column = np.zeros(count + 1, complex)
        for _ in range(2):  # once leaves too much round-off
            overlaps = (known @ vector.conj()).conj()
            vector -= overlaps @ known
            column[:-1] += overlaps
        column[-1] = remainder = float(np.linalg.norm(vector))
        columns.append(column)
        if not remainder or count == len(b):
            null_size = np.inf
            break
        null[count] = -(null[:count] @ column[:-1]) / remainder
        null_size = hypot(null_size, abs(null[count]))
        if size <= aim * null_size:
            break
        basis[count] = vector / remainder

    hessenberg = np.zeros((count + 1, count), complex)
    for number, column in enumerate(columns):
        hessenberg[: number + 2, number] = column
    left, values, right = np.linalg.svd(hessenberg, full_matrices=False)
    largest = max(values[0], 1.0)
    is_kept = values * SINGULAR >= largest
    shares = (size * left[0, is_kept] / values[is_kept]) @ right[is_kept]
    condition = largest / max(values[-1], 1e-300)
    return Solved(shares.conj() @ basis[:count], size / null_size, condition)
