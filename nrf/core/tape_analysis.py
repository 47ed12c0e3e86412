"""A `Tape` at one real point: its values and its Jacobian with their round-off, and its orders.

The size of a value is what the rounding of its inputs and constants makes of it, in units of one
rounding. It is far above the value where terms cancel.
"""

from heapq import heappop, heappush

import numpy as np

from nrf.core import tape as ops
from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.compiled import compiled
from nrf.core.tape import Tape
from nrf.core.tape_kernel import elementary


@compiled()
def values_at(codes: Indices, numbers: Floats, inputs: Floats) -> Floats:
    """Return the value of each row of a tape."""
    values = np.zeros(len(codes))
    for j in range(len(codes)):
        code, a, b = codes[j, 0], codes[j, 1], codes[j, 2]
        if code == ops.INPUT:
            values[j] = inputs[j]
        elif code == ops.AFFINE:
            values[j] = numbers[j, 0] * values[a] + numbers[j, 1]
        elif code == ops.SUM:
            values[j] = values[a] + values[b]
        elif code == ops.PRODUCT:
            values[j] = values[a] * values[b]
        else:
            values[j] = elementary(code, values[a], numbers[j, 0])
    return values


@compiled()
def sizes_at(tape: Tape, values: Floats) -> Floats:
    """Return the size of each row, given their values."""
    sizes = np.abs(values)
    for j in range(len(values)):
        code, a, b = tape.codes[j, 0], tape.codes[j, 1], tape.codes[j, 2]
        if code == ops.AFFINE:
            sizes[j] = abs(tape.numbers[j, 0]) * sizes[a] + abs(tape.numbers[j, 1])
        elif code == ops.SUM:
            sizes[j] = sizes[a] + sizes[b]
        elif code == ops.PRODUCT:
            sizes[j] = sizes[a] * abs(values[b]) + abs(values[a]) * sizes[b]
        elif code != ops.INPUT and sizes[a]:
            sizes[j] += abs(values[b]) * sizes[a]
    return sizes


@compiled()
def jacobian_at(
    tape: Tape, values: Floats, sizes: Floats, elements: int
) -> tuple[Indices, Indices, Floats, Floats]:
    """Return the derivatives that the outputs have by the elements of y, with their sizes.

    Each is given by its output, its element, its value and its size.
    """
    outputs = []
    inputs = []
    derivatives = []
    derivative_sizes = []
    slope = np.zeros(len(values))  # of one output by each row
    terms = np.zeros(len(values))  # the same with no cancellation
    size = np.zeros(len(values))
    for i, output in enumerate(tape.outputs):
        slope[output] = terms[output] = size[output] = 1.0
        reached = [-output]  # a heap, which gives the last row first
        while reached:
            j = -heappop(reached)
            code, a, b = tape.codes[j, 0], tape.codes[j, 1], tape.codes[j, 2]
            if j < elements:
                outputs.append(i)
                inputs.append(j)
                derivatives.append(slope[j])
                derivative_sizes.append(size[j])
            for operand, other in ((a, b), (b, a)):
                if code == ops.INPUT:
                    break
                if code == ops.SUM:
                    partial, partial_size = 1.0, 0.0
                elif code == ops.AFFINE:
                    partial, partial_size = tape.numbers[j, 0], 0.0
                else:
                    partial, partial_size = values[other], sizes[other]
                is_new = size[operand] == 0
                slope[operand] += slope[j] * partial
                size[operand] += size[j] * abs(partial) + terms[j] * partial_size
                terms[operand] += terms[j] * abs(partial)
                if is_new and size[operand] != 0:
                    heappush(reached, -operand)
                if code != ops.SUM and code != ops.PRODUCT:  # which alone have two operands
                    break
            slope[j] = terms[j] = size[j] = 0.0
    return np.array(outputs), np.array(inputs), np.array(derivatives), np.array(derivative_sizes)


@compiled()
def propagate(tape: Tape, values: Floats, changes: Complexes) -> None:
    """Add to changes[row, point] what those of the row's operands make of it, to first order."""
    for j in range(len(values)):
        code, a, b = tape.codes[j, 0], tape.codes[j, 1], tape.codes[j, 2]
        if code == ops.INPUT:
            continue
        by_a, by_b = values[b], 0.0
        if code == ops.AFFINE:
            by_a = tape.numbers[j, 0]
        elif code == ops.SUM:
            by_a, by_b = 1.0, 1.0
        elif code == ops.PRODUCT:
            by_b = values[a]
        for operand, slope in ((a, by_a), (b, by_b)):
            if slope:
                for point in range(changes.shape[1]):
                    changes[j, point] += slope * changes[operand, point]


@compiled()
def _order_of_slope(code: int, values: Floats, orders: Floats, other: int) -> float:
    """Return the order in the field of a row's derivative by an operand, given the `other` one."""
    return orders[other] if code >= ops.PRODUCT and values[other] == 0 else 0.0


@compiled()
def orders_of_rows(tape: Tape, values: Floats, driven: Floats) -> Floats:
    """Return the lowest order in the field at which each row changes, given those of y."""
    orders = np.full(len(values), np.inf)
    for j in range(len(values)):
        code, a, b = tape.codes[j, 0], tape.codes[j, 1], tape.codes[j, 2]
        if code == ops.INPUT:
            orders[j] = driven[j] if j < len(driven) else 1.0
        elif code == ops.AFFINE:
            orders[j] = orders[a] if tape.numbers[j, 0] else np.inf
        elif code in (ops.SUM, ops.PRODUCT):
            by_a = orders[a] + _order_of_slope(code, values, orders, b)
            by_b = orders[b] + _order_of_slope(code, values, orders, a)
            orders[j] = min(by_a, by_b)
        else:
            orders[j] = orders[a] if values[b] else 2 * orders[a]
    return orders


@compiled()
def orders_to_outputs(tape: Tape, values: Floats, orders: Floats, seen: Floats) -> Floats:
    """Return how many more fields must act before each row shows, given that of each output."""
    further = np.full(len(values), np.inf)
    for i, output in enumerate(tape.outputs):
        further[output] = min(further[output], seen[i])
    for j in range(len(values) - 1, -1, -1):
        code, a, b = tape.codes[j, 0], tape.codes[j, 1], tape.codes[j, 2]
        if code in (ops.SUM, ops.PRODUCT):
            further[a] = min(further[a], further[j] + _order_of_slope(code, values, orders, b))
            further[b] = min(further[b], further[j] + _order_of_slope(code, values, orders, a))
        elif code > ops.PRODUCT:
            further[a] = min(further[a], further[j] + (0.0 if values[b] else orders[a]))
        elif code == ops.AFFINE and tape.numbers[j, 0]:
            further[a] = min(further[a], further[j])
    return further
