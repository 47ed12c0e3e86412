"""Runs a list of matrix instructions for `WIDTH` k points at a time.

An instruction is an operation, a target, two operands A and B, and two numbers c and z. Matrices
are the rows of `work`, with the element m, n at m·stride + n. One that `crosses` has only the
blocks between filled and empty bands, and its other elements are never read.
"""

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.compiled import compiled
from nrf.core.lanes import (
    WIDTH,
    Lanes,
    called,
    inlined,
    load,
    plus_multiple,
    plus_product,
    quotient,
    store,
    total,
    zero,
)

ADD, WEIGH, RESOLVE, TRACE, PRODUCT, COMMUTATOR = range(6)
"""To the target, add c·A; c·A∘B; c·A, and divide by z − B; Tr AB; c·AB; or c·[A, B]."""

OPERATION, FRESH, A_CROSSES, B_CROSSES, TARGET_CROSSES = 7, 8, 16, 32, 64
"""Flags. A fresh target begins at 0."""


@inlined
def _put(work: Floats, target: int, item: int, fresh: bool, c: complex, value: Lanes) -> None:
    store(work, target, item, plus_product(zero() if fresh else load(work, target, item), c, value))


@called
def _block_product(work: Floats, stride: int, line: Indices, c: complex, spans: Indices) -> None:
    """Do a product or a commutator on a range of rows and one of columns, two by two."""
    fresh, target, a, b = line[0] & FRESH > 0, line[1], line[2], line[3]
    for m in range(spans[0], spans[1], 2):
        upper, lower = m * stride, min(m + 1, spans[1] - 1) * stride
        for n in range(spans[2], spans[3], 2):
            right = min(n + 1, spans[3] - 1)
            p00 = p01 = p10 = p11 = zero()
            for j in range(spans[4], spans[5]):
                a0, a1 = load(work, a, upper + j), load(work, a, lower + j)
                b0, b1 = load(work, b, j * stride + n), load(work, b, j * stride + right)
                p00, p01 = plus_product(p00, a0, b0), plus_product(p01, a0, b1)
                p10, p11 = plus_product(p10, a1, b0), plus_product(p11, a1, b1)
            for j in range(spans[6], spans[7] * (line[0] & OPERATION == COMMUTATOR)):
                b0, b1 = zero() - load(work, b, upper + j), zero() - load(work, b, lower + j)
                a0, a1 = load(work, a, j * stride + n), load(work, a, j * stride + right)
                p00, p01 = plus_product(p00, b0, a0), plus_product(p01, b0, a1)
                p10, p11 = plus_product(p10, b1, a0), plus_product(p11, b1, a1)
            _put(work, target, upper + n, fresh, c, p00)
            if right > n:
                _put(work, target, upper + right, fresh, c, p01)
            if lower > upper:
                _put(work, target, lower + n, fresh, c, p10)
                if right > n:
                    _put(work, target, lower + right, fresh, c, p11)


@called
def _block_sum(
    work: Floats, stride: int, line: Indices, c: complex, z: complex, spans: Indices, is_zero: bool
) -> None:
    """Do an operation that goes element by element, on a range of rows and one of columns."""
    operation, fresh, target, a, b = line[0] & OPERATION, line[0] & FRESH, line[1], line[2], line[3]
    for m in range(spans[0], spans[1]):
        for item in range(m * stride + spans[2], m * stride + spans[3]):
            value = zero() if is_zero else load(work, a, item)
            if operation == WEIGH:
                value = plus_multiple(zero(), load(work, b, item).real, value)
            value = plus_product(zero() if fresh else load(work, target, item), c, value)
            if operation == RESOLVE:
                value = quotient(value, z.real - load(work, b, item).real, z.imag)
            store(work, target, item, value)


@inlined
def _block_trace(work: Floats, stride: int, a: int, b: int, spans: Indices) -> Lanes:
    even = odd = zero()  # two sums, so that neither waits
    for m in range(spans[0], spans[1]):
        for n in range(spans[2], spans[3]):
            term = load(work, a, m * stride + n)
            even, odd = odd, plus_product(even, term, load(work, b, n * stride + m))
    return even + odd


@called
def _execute(
    work: Floats,
    bands: int,
    code: Indices,
    numbers: Complexes,
    spans: Indices,
    weights: Floats,
    traces: Complexes,
) -> None:
    stride, weight = bands | 1, load(weights, 0, 0).real
    for number in range(len(code)):
        line, c, z = code[number], numbers[number, 0], numbers[number, 1]
        flags, target, a, b = line[0], line[1], line[2], line[3]
        operation, value = flags & OPERATION, zero()
        blocks = spans[flags // A_CROSSES % 4 or flags // TARGET_CROSSES]
        for block in range(4 if flags >= A_CROSSES else 1):
            is_diagonal = flags >= A_CROSSES and block % 3 == 0
            if operation == TRACE:
                if not is_diagonal:
                    value = value + _block_trace(work, stride, a, b, blocks[block])
            elif is_diagonal and flags & TARGET_CROSSES:
                continue
            elif operation >= PRODUCT:
                _block_product(work, stride, line, c, blocks[block])
            else:
                _block_sum(work, stride, line, c, z, blocks[block], is_diagonal)
        if operation == TRACE:
            value = plus_multiple(zero(), weight, value)
            traces[target] += complex(total(value.real), total(value.imag))


@compiled()
def run(
    inputs: Complexes,
    parities: Floats,
    weights: Floats,
    code: Indices,
    numbers: Complexes,
    spans: Indices,
    work: Floats,
    traces: Complexes,
) -> None:
    """Add up the traces over some k points.

    inputs    (inputs, k, bands, bands)  the first rows of `work`
    parities  (inputs,)                  times their conjugates, these give those at −k
    weights   (2, k)                     of each k, and of −k
    """
    bands, lanes = inputs.shape[2], np.zeros((1, 1, 2 * WIDTH))
    for side in range(2):
        lane = 0
        for k in range(len(weights[side]) + 1):
            is_end = k == len(weights[side])
            if lane == WIDTH or (is_end and lane):
                for idle in range(lane, WIDTH):
                    lanes[0, 0, idle] = 0
                _execute(work, bands, code, numbers, spans, lanes, traces)
                lane = 0
            if is_end or not weights[side, k]:
                continue
            for row in range(len(inputs)):
                real, imaginary = (parities[row], -parities[row]) if side else (1.0, 1.0)
                for m in range(bands):
                    for n in range(bands):
                        value, item = inputs[row, k, m, n], m * (bands | 1) + n
                        work[row, item, lane] = real * value.real
                        work[row, item, WIDTH + lane] = imaginary * value.imag
            lanes[0, 0, lane] = weights[side, k]
            lane += 1


def block_spans(bands: int, filled: int) -> Indices:
    """Return, by which operands cross the gap, four ranges for each block of the target.

    They are those of its rows, of its columns, and of the inner index of AB and of BA.
    """
    sides, spans = [(0, filled), (filled, bands)], np.zeros((4, 4, 8), np.intp)
    spans[0, 0, 1::2] = bands
    for row, column in np.ndindex(2, 2):
        left, right = sides[1 - row], sides[1 - column]
        both = left if row == column else (0, 0)
        inner = (*left, *right), (*right, *left), (*both, *both)
        spans[1:, 2 * row + column] = [(*sides[row], *sides[column], *each) for each in inner]
    return spans


@compiled()
def assign_rows(code: Indices, inputs: int, matrices: int) -> int:
    """Put rows of `work` in place of the matrices' numbers, and return how many rows there are.

    A row is used again as soon as its matrix is no longer needed, so the work stays in the cache.
    """
    last = np.zeros(matrices, np.intp)
    for line in range(len(code)):
        last[code[line, 2]] = last[code[line, 3]] = line
    rows, free, spare, count = np.arange(matrices), np.empty(matrices, np.intp), 0, inputs
    for line in range(len(code)):
        flags, target, a, b = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
        if flags & FRESH:
            rows[target] = free[spare - 1] if spare else count
            spare, count = max(spare - 1, 0), count + (not spare)
        if flags & OPERATION != TRACE:
            code[line, 1] = rows[target]
        code[line, 2], code[line, 3] = rows[a], rows[b]
        for matrix in (a, b if b != a else 0):
            if last[matrix] == line and matrix >= inputs:
                free[spare], spare = rows[matrix], spare + 1
    return count
