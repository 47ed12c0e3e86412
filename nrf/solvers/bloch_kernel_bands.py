"""Exponential Runge–Kutta 4 for the density matrix of any number of bands.

In the basis of the bands at A = 0, with ρ = f + u and H = ε + V(A), the equation of motion is

    du_mn/dt = λ_mn u_mn + N_mn,    λ_mn = −i(ε_m − ε_n) − Γ,    N = −i[V, f + u] + Γ(ρ⁰(A) − f).

The part λu is integrated exactly, by Krogstad's scheme, so the step puts no error into the
frequencies, a static field has its exact fixed point, and field-free time is a single product.

V, Γ(ρ⁰ − f) and the current are sums of tables times powers of A. A table holds the elements
m ≥ n of a Hermitian matrix, in the order of `numpy.tril_indices`. The k points come in blocks of
`WIDTH`, and a block stays in the cache for a whole stretch of time.
"""

import numpy as np

from nrf.arrays import Floats
from nrf.solvers.compiled import compiled
from nrf.solvers.lanes import (
    WIDTH,
    Lanes,
    conjugate,
    load,
    plus_product,
    real_sum,
    store,
    times_minus_i,
    zero,
)

# The rows of `constants`. With h the step and φ_j(z) = Σ z^n/(n + j)!, they are f_m δ_mn; λ;
# h/2·φ1(λh/2) and h·φ2(λh/2); h·φ1, h·φ2 and h·φ3 of λh; and exp(λ·time between samples).
OCCUPATION, RATE, HALF_1, HALF_2, WHOLE_1, WHOLE_2, WHOLE_3, LEAP = range(8)

# The rows of `work`. V and ρ are whole matrices, and the others are tables.
_V, _RHO, _PULL, _N1, _N2, _N3, _N4, _ROWS = range(8)

_inlined = compiled(forceinline=True, _nrt=False)
_called = compiled(_nrt=False)  # they allocate nothing, and so need not count references


@_inlined
def _put_hermitian(work: Floats, row: int, bands: int, m: int, n: int, value: Lanes) -> None:
    store(work, row, n * bands + m, conjugate(value))
    store(work, row, m * bands + n, value)


@_inlined
def _polynomial(tables: Floats, first: int, powers: Floats, j: int, element: int) -> Lanes:
    """Return an element of Σ tables·powers at the half step j, from the row `first` on."""
    total = zero()
    for term in range(powers.shape[1]):
        total = plus_product(total, powers[j, term], load(tables, first + term, element))
    return total


@_called
def _drive(work: Floats, bands: int, drives: Floats, powers: Floats, j: int) -> None:
    """Set V, and the pull Γ(ρ⁰ − f) if there is one, to their values at the half step j."""
    element, terms = 0, powers.shape[1]
    for m in range(bands):
        for n in range(m + 1):
            _put_hermitian(work, _V, bands, m, n, _polynomial(drives, 0, powers, j, element))
            if len(drives) > terms:
                store(work, _PULL, element, _polynomial(drives, terms, powers, j, element))
            element += 1


@_called
def _slope(work: Floats, bands: int, row: int) -> None:
    """Write N = −i[V, ρ] + pull into `row`. Both are Hermitian, so rows serve as columns."""
    element = 0
    for m in range(bands):
        for n in range(m + 1):
            forward, backward = zero(), zero()
            for inner in range(bands):
                ml, nl = m * bands + inner, n * bands + inner
                forward = plus_product(forward, load(work, _V, ml), conjugate(load(work, _RHO, nl)))
                backward = plus_product(
                    backward, load(work, _RHO, ml), conjugate(load(work, _V, nl))
                )
            turn = times_minus_i(forward - backward)
            store(work, row, element, turn + load(work, _PULL, element))
            element += 1


@_inlined
def _stage(stage: int, u: Lanes, work: Floats, constants: Floats, element: int) -> Lanes:
    """Return an element of u after 1, 2, 3 or 4 slopes. The last is the end of the step."""
    n1 = load(work, _N1, element)
    change = plus_product(n1, load(constants, RATE, element), u)
    u = plus_product(u, load(constants, HALF_1 if stage < 3 else WHOLE_1, element), change)
    if stage == 1:
        return u
    if stage == 2:
        return plus_product(u, load(constants, HALF_2, element), load(work, _N2, element) - n1)
    third = load(work, _N3, element) - n1
    if stage == 3:
        return plus_product(u, load(constants, WHOLE_2, element), third + third)
    middle, last = third + (load(work, _N2, element) - n1), load(work, _N4, element) - n1
    u = plus_product(u, load(constants, WHOLE_2, element), middle + middle - last)
    return plus_product(u, load(constants, WHOLE_3, element), 4.0 * (last - middle))


@_called
def _move(stage: int, u: Floats, work: Floats, bands: int, constants: Floats) -> None:
    """Set ρ to f + u at a stage of the step: 0 is its start, and 4 also updates u."""
    element = 0
    for m in range(bands):
        for n in range(m + 1):
            value = load(u, 0, element)
            if stage:
                value = _stage(stage, value, work, constants, element)
            if stage == 4:
                store(u, 0, element, value)
            _put_hermitian(work, _RHO, bands, m, n, value + load(constants, OCCUPATION, element))
            element += 1


@_called
def _leap(u: Floats, constants: Floats) -> None:
    for element in range(u.shape[1]):
        store(u, 0, element, load(constants, LEAP, element) * load(u, 0, element))


@_inlined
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
    powers       (half steps, terms)             of A, without the zeroth
    driven       (samples,)                      nonzero if A acts on the way to that sample
    currents     (samples, axes)
    """
    work = np.zeros((_ROWS, bands * bands, 2 * WIDTH))
    terms, substeps = powers.shape[1], (len(powers) - 1) // (2 * (len(currents) - 1))
    for block in range(len(state)):
        u, fixed, drive, tables = state[block], constants[block], drives[block], observables[block]
        for sample in range(len(currents)):
            end = 2 * substeps * sample
            if sample and driven[sample]:
                if sample == 1 or not driven[sample - 1]:
                    _move(0, u, work, bands, fixed)
                    _drive(work, bands, drive, powers, end - 2 * substeps)
                for j in range(end - 2 * substeps, end, 2):
                    for stage in range(1, 5):
                        if stage % 2 == 0:
                            _drive(work, bands, drive, powers, j + stage // 2)
                        _slope(work, bands, _N1 + stage - 1)
                        _move(stage, u, work, bands, fixed)
            elif sample:
                _leap(u, fixed)
            for axis in range(currents.shape[1]):
                first = axis * (1 + terms)
                total = _overlap(u, tables, first)
                for term in range(terms if driven[sample] else 0):
                    part = _overlap(u, tables, first + 1 + term)
                    total = plus_product(total, powers[end, term], part)
                currents[sample, axis] += real_sum(total)
