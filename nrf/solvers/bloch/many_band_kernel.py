"""Exponential Runge–Kutta 4 for the density matrix of any number of bands.

In the basis of the bands at A = 0, with ρ = f + u and H = ε + V(A), the equation of motion is

    du_mn/dt = λ_mn u_mn + N_mn,    λ_mn = −i(ε_m − ε_n) − Γ,    N = −i[V, f + u] + Γ(ρ⁰(A) − f).

The part λu is integrated exactly, by Krogstad's scheme, so the step puts no error into the
frequencies, a static field has its exact fixed point, and field-free time is a single product.

V, Γ(ρ⁰ − f) and the current are sums of tables times powers of A and Ȧ. A table holds the
elements m ≥ n of a Hermitian matrix, in the order of `numpy.tril_indices`. The k points come in
blocks of `WIDTH`, and a block stays in the cache for a whole stretch of time.
"""

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.compiled import compiled
from nrf.core.lanes import (
    WIDTH,
    Lanes,
    called,
    conjugate,
    inlined,
    load,
    plus_multiple,
    plus_product,
    store,
    times_minus_i,
    total,
    zero,
)

# The rows of `constants`. With h the step and φ_j(z) = Σ z^n/(n + j)!, they are f, by band; λ;
# h/2·φ1(λh/2) and h·φ2(λh/2); h·φ1, h·φ2 and h·φ3 of λh; and exp(λ·time between samples).
OCCUPATION, RATE, HALF_1, HALF_2, WHOLE_1, WHOLE_2, WHOLE_3, LEAP = range(8)

# The rows of `work`. V and two copies of ρ are whole matrices, and the others are tables.
_V, _RHO, _, _PULL, _FIRST, _KEPT, _ROWS = range(7)


@inlined
def _put_hermitian(work: Floats, row: int, bands: int, m: int, n: int, value: Lanes) -> None:
    store(work, row, n * bands + m, conjugate(value))
    store(work, row, m * bands + n, value)


@inlined
def _polynomial(tables: Floats, first: int, powers: Floats, j: int, element: int) -> Lanes:
    """Return an element of Σ tables·powers at the half step j, from the row `first` on."""
    value = zero()
    for term in range(powers.shape[1]):
        value = plus_multiple(value, powers[j, term], load(tables, first + term, element))
    return value


@called
def _drive(work: Floats, bands: int, drives: Floats, powers: Floats, j: int) -> None:
    """Set V, and the pull Γ(ρ⁰ − f) if there is one, to their values at the half step j."""
    element, terms = 0, powers.shape[1]
    for m in range(bands):
        for n in range(m + 1):
            _put_hermitian(work, _V, bands, m, n, _polynomial(drives, 0, powers, j, element))
            if len(drives) > terms:
                store(work, _PULL, element, _polynomial(drives, terms, powers, j, element))
            element += 1


@inlined
def _plus_term(value: Lanes, work: Floats, a: int, i: int, b: int, j: int) -> Lanes:
    return plus_product(value, load(work, a, i), conjugate(load(work, b, j)))


@inlined
def _slope(work: Floats, rho: int, bands: int, m: int, n: int, element: int) -> Lanes:
    """Return N_mn = −i[V, ρ]_mn + pull. Both are Hermitian, so rows serve as columns."""
    forward, backward = zero(), zero()
    if m == n:
        for ml in range(m * bands, (m + 1) * bands):
            forward = _plus_term(forward, work, _V, ml, rho, ml)
        return times_minus_i(forward - conjugate(forward)) + load(work, _PULL, element)
    for inner in range(bands):
        ml, nl = m * bands + inner, n * bands + inner
        forward = _plus_term(forward, work, _V, ml, rho, nl)
        backward = _plus_term(backward, work, rho, ml, _V, nl)
    return times_minus_i(forward - backward) + load(work, _PULL, element)


@inlined
def _next(stage: int, slope: Lanes, u: Floats, work: Floats, constants: Floats, e: int) -> Lanes:
    """Return the element e of u at the next stage, given N there at the stage 0, 1, 2 or 3.

    The first stage takes a step with N held constant, and the others correct it.
    """
    start = load(u, 0, e)
    if stage == 0:
        change = plus_product(slope, load(constants, RATE, e), start)
        halfway = plus_product(start, load(constants, HALF_1, e), change)
        store(u, 0, e, plus_product(start, load(constants, WHOLE_1, e), change))
        store(work, _FIRST, e, slope)
        store(work, _KEPT, e, halfway)
        return halfway
    excess, kept = slope - load(work, _FIRST, e), load(work, _KEPT, e)
    if stage == 1:
        store(work, _KEPT, e, excess)
        return plus_product(kept, load(constants, HALF_2, e), excess)
    if stage == 2:
        store(work, _KEPT, e, kept + excess)
        return plus_product(start, load(constants, WHOLE_2, e), excess + excess)
    end = plus_product(start, load(constants, WHOLE_2, e), kept + kept - excess)
    end = plus_product(end, load(constants, WHOLE_3, e), plus_multiple(zero(), 4.0, excess - kept))
    store(u, 0, e, end)
    return end


@inlined
def _put_rho(
    work: Floats, rho: int, bands: int, m: int, n: int, u: Lanes, constants: Floats
) -> None:
    _put_hermitian(work, rho, bands, m, n, u + load(constants, OCCUPATION, m) if m == n else u)


@called
def _stage(stage: int, u: Floats, work: Floats, bands: int, constants: Floats) -> None:
    """Take one slope, and write the next ρ over the previous one.

    Doing both in one pass lets the products hide the time that the tables take to arrive.
    """
    element, now, then = 0, _RHO + stage % 2, _RHO + 1 - stage % 2
    for m in range(bands):
        for n in range(m + 1):
            slope = _slope(work, now, bands, m, n, element)
            moved = _next(stage, slope, u, work, constants, element)
            _put_rho(work, then, bands, m, n, moved, constants)
            element += 1


@called
def _begin(u: Floats, work: Floats, bands: int, constants: Floats) -> None:
    for m in range(bands):
        for n in range(m + 1):
            _put_rho(work, _RHO, bands, m, n, load(u, 0, m * (m + 1) // 2 + n), constants)


@called
def _copy(target: Floats, u: Floats) -> None:
    for element in range(u.shape[1]):
        store(target, 0, element, load(u, 0, element))


@called
def _leap(u: Floats, constants: Floats) -> None:
    for e in range(u.shape[1]):
        store(u, 0, e, plus_product(zero(), load(constants, LEAP, e), load(u, 0, e)))


@inlined
def _overlap(u: Floats, tables: Floats, row: int) -> Lanes:
    even, odd, elements = zero(), zero(), u.shape[1]  # two sums, so that neither waits
    for element in range(0, elements - 1, 2):
        even = plus_product(even, load(tables, row, element), load(u, 0, element))
        odd = plus_product(odd, load(tables, row, element + 1), load(u, 0, element + 1))
    if elements % 2:
        even = plus_product(even, load(tables, row, elements - 1), load(u, 0, elements - 1))
    return even + odd


@compiled()
def advance(
    state: Floats,
    bands: int,
    constants: Floats,
    drives: Floats,
    observables: Floats,
    powers: Floats,
    driven: Floats,
    currents: Floats,
) -> None:
    """Move `state` across a stretch of time, and add Σ_k Tr[J u] to `currents`.

    state        (blocks, 1, elements, 2·WIDTH)  u
    constants    (blocks, 8, …)                  see above
    drives       (blocks, terms or 2·terms, …)   the tables of V, then those of the pull
    observables  (blocks, axes·(1 + terms), …)   J, such that Tr[J u] = Re Σ table·u
    powers       (half steps, terms)             of A and Ȧ, without the zeroth
    driven       (samples,)                      nonzero if A acts on the way to that sample
    currents     (samples, axes)
    """
    work = np.zeros((_ROWS, bands * bands + 1, 2 * WIDTH))  # + 1 keeps rows off the same cache sets
    u = np.zeros((1, state.shape[2], 2 * WIDTH))
    terms, substeps = powers.shape[1], (len(powers) - 1) // (2 * (len(currents) - 1))
    for block in range(len(state)):
        fixed, drive, tables = constants[block], drives[block], observables[block]
        _copy(u, state[block])
        for sample in range(len(currents)):
            end = 2 * substeps * sample
            if sample and driven[sample]:
                if sample == 1 or not driven[sample - 1]:
                    _begin(u, work, bands, fixed)
                    _drive(work, bands, drive, powers, end - 2 * substeps)
                for j in range(end - 2 * substeps, end, 2):
                    for stage in range(4):
                        if stage % 2:
                            _drive(work, bands, drive, powers, j + 1 + stage // 2)
                        _stage(stage, u, work, bands, fixed)
            elif sample:
                _leap(u, fixed)
            for axis in range(currents.shape[1]):
                first = axis * (1 + terms)
                current = _overlap(u, tables, first)
                for term in range(terms if driven[sample] else 0):
                    part = _overlap(u, tables, first + 1 + term)
                    current = plus_multiple(current, powers[end, term], part)
                currents[sample, axis] += total(current.real)
        _copy(state[block], u)
