"""Radau's collocation with four stages, for a chain of linear equations with one sparse matrix:

    dy_c/dt = (L + shift_c) y_c + Σ_a f_a(t) K_a y_c + Σ_links factor·u(t)·K y_source .

It has order 7, and damps what it cannot resolve. So a step need only follow the drive, however fast
the system's own frequencies are. The upper triangle of L is solved for, and the rest is iterated.
"""

import numpy as np

from nrf.core.arrays import Complexes, Indices
from nrf.core.compiled import compiled

STAGES = 4
NODES = (np.sort(np.polynomial.legendre.legroots([0, 0, 0, -1, 1])) + 1) / 2
NODES[-1] = 1.0

_POWERS = np.arange(STAGES)
_BUTCHER = (NODES[:, None] ** (_POWERS + 1) / (_POWERS + 1)) @ np.linalg.inv(
    NODES[:, None] ** _POWERS
)
# In its eigenvectors the stages decouple, and each takes one triangular solve.
VALUES, VECTORS = np.linalg.eig(_BUTCHER)
INVERSE = np.linalg.inv(VECTORS)
_ITERATIONS = 60

Rows = tuple[Indices, Indices, Complexes]
"""The pointers, columns and values of a sparse matrix."""


@compiled(fastmath=True)
def _add_product(
    total: Complexes, matrix: Rows, first_row: int, y: Complexes, weights: Complexes
) -> None:
    pointers, columns, values = matrix
    for i in range(len(total)):
        a = b = c = d = 0j
        for k in range(pointers[first_row + i], pointers[first_row + i + 1]):
            value, m = values[k], columns[k]
            a += value * y[m, 0]
            b += value * y[m, 1]
            c += value * y[m, 2]
            d += value * y[m, 3]
        total[i, 0] += weights[0] * a
        total[i, 1] += weights[1] * b
        total[i, 2] += weights[2] * c
        total[i, 3] += weights[3] * d


@compiled(fastmath=True)
def _solve(
    stages: Complexes, y: Complexes, source: Complexes, upper: Rows, poles: Complexes, z: Complexes
) -> float:
    """Set `stages` to y at the nodes, and return by how much they moved.

    `source` includes the slope of y itself, so that a slow change loses no digits.
    """
    (pointers, columns, values), moved = upper, 0.0
    for i in range(len(y) - 1, -1, -1):
        for k in range(STAGES):
            total = 0j
            for j in range(STAGES):
                total += INVERSE[k, j] * source[i, j]
            z[i, k] = total
        for p in range(pointers[i], pointers[i + 1]):
            for k in range(STAGES):
                z[i, k] += values[p] * z[columns[p], k]
        for k in range(STAGES):
            z[i, k] *= poles[i, k]
        for j in range(STAGES):
            total = y[i]
            for k in range(STAGES):
                total += VECTORS[j, k] * z[i, k]
            step = total - stages[i, j]
            moved = max(moved, abs(step.real) + abs(step.imag))
            stages[i, j] = total
    return moved


@compiled()
def _iterate(
    stages: Complexes,
    y: Complexes,
    source: Complexes,
    upper: Rows,
    lower: Rows,
    poles: Complexes,
    kicks: Rows,
    field: Complexes,
    work: Complexes,
) -> None:
    """Solve with a field or a lower triangle. The stages are NaN if those are too strong."""
    driven, largest, before = work[1], 0.0, 0.0
    for _ in range(_ITERATIONS):
        for i in range(len(y)):
            for j in range(STAGES):
                driven[i, j] = source[i, j]
        if len(lower[2]):
            _add_product(driven, lower, 0, stages, np.ones(STAGES, np.complex128))
        for a in range(len(field)):
            if field[a].any():
                _add_product(driven, kicks, a * len(y), stages, field[a])
        moved = _solve(stages, y, driven, upper, poles, work[0])
        for i in range(len(y) * (not before)):
            largest = max(largest, abs(stages[i, -1].real) + abs(stages[i, -1].imag))
        # What is left is about the last move times the ratio of the last two.
        if moved * (min(1.0, moved / before) if before else 1.0) <= 2e-16 * largest:
            return
        if before <= moved <= 1e-13 * largest and before:
            return
        before = moved
    stages[:] = np.nan


@compiled()
def advance(
    y: Complexes,
    rest: Complexes,
    diagonal: Complexes,
    upper: Rows,
    lower: Rows,
    kicks: Rows,
    shifts: Complexes,
    links: Indices,
    pulses: Complexes,
    field: Complexes,
    h: float,
    substeps: int,
) -> Complexes:
    """Move y[coefficient] on, and return the last one at the start and after each `substeps`.

    y[0] is what differs from `rest`. `kicks` has the rows of each K in turn. A link is (target,
    source, pulse, component, factor), sorted. `pulses` and `field` are (steps, which, nodes).
    """
    count, size = y.shape
    samples = np.empty((len(pulses) // substeps + 1, size), np.complex128)
    samples[0] = y[-1]
    stages = np.zeros((count, size, STAGES), np.complex128)
    poles = np.empty((count, size, STAGES), np.complex128)
    source = np.empty((size, STAGES), np.complex128)
    work = np.empty((2, size, STAGES), np.complex128)
    is_live = np.empty(count, np.bool_)
    for c in range(count):
        is_live[c] = y[c].any()
        for i in range(size):
            for k in range(STAGES):
                poles[c, i, k] = h * VALUES[k] / (1 - h * VALUES[k] * (diagonal[i] + shifts[c]))
    for i in range(size):
        stages[0, i] = rest[i]
    kicked, (pointers, columns, values) = (
        np.zeros((field.shape[1], size, STAGES), np.complex128),
        upper,
    )
    for a in range(len(kicked)):
        _add_product(kicked[a], kicks, a * size, stages[0], np.ones(STAGES, np.complex128))
    for step in range(len(pulses)):
        link, has_field = 0, field[step].any()
        for c in range(count):
            source[:] = 0
            while link < len(links) and links[link, 0] == c:
                _, other, pulse, component, factor = links[link]
                if (other == 0 or is_live[other]) and pulses[step, pulse].any():
                    weights = factor * pulses[step, pulse]
                    _add_product(source, kicks, component * size, stages[other], weights)
                    is_live[c] = True
                link += 1
            is_live[c] |= has_field and c == 0
            if not is_live[c]:
                continue
            for i in range(size):
                slope = (diagonal[i] + shifts[c]) * y[c, i]
                for p in range(pointers[i], pointers[i + 1]):
                    slope += values[p] * y[c, columns[p]]
                for j in range(STAGES):
                    source[i, j] += slope
                    stages[c, i, j] = y[c, i]
                    for a in range(field.shape[1] * (has_field and c == 0)):
                        source[i, j] += field[step, a, j] * kicked[a, i, j]
            if has_field or len(lower[2]):
                _iterate(stages[c], y[c], source, upper, lower, poles[c], kicks, field[step], work)
            else:
                _solve(stages[c], y[c], source, upper, poles[c], work[0])
            for i in range(size):
                y[c, i] = stages[c, i, -1]
                for j in range(STAGES * (c == 0)):
                    stages[0, i, j] += rest[i]
        if (step + 1) % substeps == 0:
            samples[(step + 1) // substeps] = y[-1]
    return samples


@compiled(fastmath=True)
def exponential(matrix: Rows, y: Complexes, time: float, terms: int) -> Complexes:
    """Return exp(matrix·time)·y for the columns y, by Horner's form of Taylor's series."""
    pointers, columns, values = matrix
    inner = y.copy()
    outer = np.empty_like(y)
    width = y.shape[1]
    for term in range(terms, 0, -1):
        factor = time / term
        for i in range(len(y)):
            if width == 1:
                total = 0j
                for p in range(pointers[i], pointers[i + 1]):
                    total += values[p] * inner[columns[p], 0]
                outer[i, 0] = y[i, 0] + factor * total
                continue
            row = outer[i]
            for j in range(width):
                row[j] = y[i, j]
            for p in range(pointers[i], pointers[i + 1]):
                value = factor * values[p]
                other = inner[columns[p]]
                for j in range(width):
                    row[j] += value * other[j]
        inner, outer = outer, inner
    return inner
