"""The exponential step of `tangent.bloch`, for blocks of k points and any number of bands.

A matrix is a row of bands² items. The work arrays have a row for each coefficient at each node.
"""

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.compiled import compiled
from nrf.solvers.bloch.lanes import WIDTH, Lanes, load, plus_product, store, times_minus_i, zero

_NODES = 5
_inlined = compiled(forceinline=True)


@_inlined
def _scaled(total: Lanes, u: complex, value: Lanes) -> Lanes:
    return plus_product(plus_product(total, u.real, value), -u.imag, times_minus_i(value))


@compiled()
def advance(
    state: Floats,
    weights: Floats,
    couplings: Floats,
    drives: Floats,
    currents: Floats,
    stepped: Indices,
    bounds: Indices,
    lefts: Indices,
    monomials: Complexes,
    substeps: int,
    band_tuple: tuple[int, ...],
    sums: Floats,
) -> None:
    """Move `state` on, and add to `sums` the last coefficient of J after each `substeps` steps.

    `band_tuple` only has the length `bands`, which makes that known when compiling.
    """
    bands, size = len(band_tuple), state.shape[1]
    items = bands * bands
    rho = np.zeros((size * _NODES, items, 2 * WIDTH))
    source = np.zeros((size * _NODES, items, 2 * WIDTH))
    for block in range(len(state)):
        held, weight, turn = state[block], weights[block], couplings[block]
        drive, current = drives[block], currents[block]
        for power in range(size):
            for item in range(items):
                store(rho, power * _NODES + _NODES - 1, item, load(held, power, item))
        # Step −1 only finds the sources at the end of the step before.
        for step in range(-1, len(sums) * substeps):
            for number in range(len(stepped)):
                power, first, last = stepped[number], bounds[number], bounds[number + 1]
                base = power * _NODES
                for item in range(items):
                    store(rho, base, item, load(rho, base + _NODES - 1, item))
                    store(source, base, item, load(source, base + _NODES - 1, item))
                for node in range(1 if step >= 0 else _NODES - 1, _NODES if last > first else 0):
                    now = (_NODES - 1) * step + node
                    for term in range(first, last):
                        left = lefts[term]
                        u, row = monomials[now, left], (power - left) * _NODES + node
                        for m in range(bands):
                            for n in range(bands):
                                item = m * bands + n
                                if left == power:
                                    value = load(drive, power, item)
                                else:
                                    value, back = zero(), zero()
                                    for j in range(bands):
                                        a, b = m * bands + j, j * bands + n
                                        value = plus_product(
                                            value, load(turn, left, a), load(rho, row, b)
                                        )
                                        back = plus_product(
                                            back, load(rho, row, a), load(turn, left, b)
                                        )
                                    value = value - back
                                total = load(source, base + node, item) if term > first else zero()
                                store(source, base + node, item, _scaled(total, u, value))
                if step < 0:
                    continue
                # Nothing is driven by the highest coefficient, so it needs no inner nodes.
                for node in range(1 if number < len(stepped) - 1 else _NODES - 1, _NODES):
                    row = (node - 1) * (_NODES + 1)
                    for item in range(items):
                        value = load(weight, row, item) * load(rho, base, item)
                        if last > first:
                            for j in range(_NODES):
                                value = plus_product(
                                    value,
                                    load(weight, row + 1 + j, item),
                                    load(source, base + j, item),
                                )
                        store(rho, base + node, item, value)
            if step >= 0 and (step + 1) % substeps == 0:
                sample = step // substeps
                for axis in range(sums.shape[1]):
                    total = load(sums, sample, axis)
                    for left in range(size):
                        u, row = (
                            monomials[(_NODES - 1) * (step + 1), left],
                            (size - left) * _NODES - 1,
                        )
                        if u != 0:
                            value = zero()
                            for item in range(items):
                                value = plus_product(
                                    value,
                                    load(current, axis * size + left, item),
                                    load(rho, row, item),
                                )
                            total = _scaled(total, u, value)
                    store(sums, sample, axis, total)
        for power in range(size):
            for item in range(items):
                store(held, power, item, load(rho, power * _NODES + _NODES - 1, item))
