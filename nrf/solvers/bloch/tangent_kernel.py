"""The exponential step of `tangent`, for blocks of k points and any number of bands.

A matrix is a row of bands² items. A step has five nodes, of which the first ends the step before.
"""

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.lanes import Lanes, called, inlined, load, plus_product, store, zero

LATER = 4  # the nodes after the first


@inlined
def _commutator(h: Floats, left: int, rho: Floats, row: int, bands: int, m: int, n: int) -> Lanes:
    """Return [h, ρ]_mn. Taking the diagonal elements as differences saves two products."""
    value, mn, mm, nn = zero(), m * bands + n, m * bands + m, n * bands + n
    if m != n:
        value = plus_product(value, load(h, left, mm) - load(h, left, nn), load(rho, row, mn))
        value = plus_product(value, load(h, left, mn), load(rho, row, nn) - load(rho, row, mm))
    for j in range(bands):
        if j != m and j != n:
            mj, jn = m * bands + j, j * bands + n
            value = plus_product(value, load(h, left, mj), load(rho, row, jn))
            value = plus_product(value, zero() - load(rho, row, mj), load(h, left, jn))
    return value


@called
def advance(
    state: Floats,
    weights: Floats,
    couplings: Floats,
    drives: Floats,
    currents: Floats,
    stepped: Indices,
    bounds: Indices,
    lefts: Indices,
    rights: Indices,
    monomials: Complexes,
    substeps: int,
    band_tuple: tuple[int, ...],
    work: Floats,
    sums: Floats,
) -> None:
    """Move `state` on. Add the last coefficient of J to `sums`: now, and after each `substeps`.

    `band_tuple` only has the length `bands`, which makes that known when compiling. `work` has
    rows for each ρ_S at the later nodes, for one s_S at those nodes, and for each s_S at the first.
    """
    bands, items, size = len(band_tuple), len(band_tuple) ** 2, state.shape[1]
    # Told this, the compiler finds most addresses by itself.
    assert items == work.shape[1] == weights.shape[2] == couplings.shape[2] == drives.shape[2]
    rho, source, columns = work[: LATER * size], work[LATER * size :], monomials.shape[1]
    for block in range(len(state)):
        held, weight, turn = state[block], weights[block], couplings[block]
        drive, current = drives[block], currents[block]
        for row in range(LATER * size):
            for item in range(items):
                store(rho, row, item, load(held, row // LATER, item))
        # Step −1 only finds the sources at the end of the step before.
        for step in range(-1, (len(sums) - 1) * substeps):
            t4 = LATER * (step + 1)
            t1, t2, t3 = max(0, t4 - 3), max(0, t4 - 2), max(0, t4 - 1)
            for number, power in enumerate(stepped):
                first, last = bounds[number], bounds[number + 1]
                driven = last > first and lefts[last - 1] == power  # T = S acts on the rest state
                for term in range(first, last - driven):
                    left = lefts[term]
                    for node in range(LATER):
                        u = monomials[max(0, t4 + 1 - LATER + node), left]
                        row = rights[term] * LATER + node
                        for m in range(bands):
                            for n in range(bands):
                                value = _commutator(turn, left, rho, row, bands, m, n)
                                s = load(source, node, m * bands + n) if term > first else zero()
                                store(source, node, m * bands + n, plus_product(s, u, value))
                # Nothing is driven by the highest coefficient, so it needs no inner nodes.
                nodes = range(0 if number < len(stepped) - 1 else LATER - 1, LATER * (step >= 0))
                for item in range(items):
                    start = load(rho, power * LATER + LATER - 1, item)
                    s0 = s1 = s2 = s3 = s4 = zero()
                    if last - driven > first:
                        s1, s2 = load(source, 0, item), load(source, 1, item)
                        s3, s4 = load(source, 2, item), load(source, 3, item)
                    if driven:
                        value = load(drive, power, item)
                        s1 = plus_product(s1, monomials[t1, power], value)
                        s2 = plus_product(s2, monomials[t2, power], value)
                        s3 = plus_product(s3, monomials[t3, power], value)
                        s4 = plus_product(s4, monomials[t4, power], value)
                    if last > first:
                        s0 = load(source, LATER + power, item)
                        store(source, LATER + power, item, s4)
                    for node in nodes:
                        row = node * (LATER + 2)
                        value = plus_product(zero(), load(weight, row, item), start)
                        if last > first:
                            for j, s in enumerate((s0, s1, s2, s3, s4)):
                                value = plus_product(value, load(weight, row + 1 + j, item), s)
                        store(rho, power * LATER + node, item, value)
            sample, rest = divmod(step + 1, substeps)
            for axis in range(0 if rest else sums.shape[1]):
                total = load(sums, sample, axis)
                for kind in range(0, columns, size):
                    for left in range(kind, kind + size):
                        if monomials[t4, left] != 0:
                            value, row = zero(), (kind + size - left) * LATER - 1
                            for item in range(items):
                                element = load(current, axis * columns + left, item)
                                value = plus_product(value, element, load(rho, row, item))
                            total = plus_product(total, monomials[t4, left], value)
                store(sums, sample, axis, total)
        for power in range(size):
            for item in range(items):
                store(held, power, item, load(rho, power * LATER + LATER - 1, item))
