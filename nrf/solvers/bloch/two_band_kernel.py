"""Runge–Kutta 4 for the Bloch vectors of two bands, in float64.

With H = h·τ and ρ = (1 + r·τ)/2, the von Neumann equation with relaxation reads

    dr/dt = 2h × r − Γ (r + h/|h|),    h = h0 + Σ_b [C_b cos(d_b·A) + S_b sin(d_b·A)].

The kernels see w = 2h·dt and γ = Γ·dt. They take the k points in blocks of `LANES`, and a block
stays in the first-level cache for a whole stretch of time. All its rows lie in one flat array at
constant offsets, which lets the compiler prove that the loop over k can be vectorised.
"""

from typing import TypeAlias

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.compiled import compiled

LANES = 32

# The first of three rows (x, y, z) for each vector of the work array.
_R, _STAGE, _SUM, _W, _PULL, _W_MID, _PULL_MID, _REST, _COS, _SIN, _ROWS = range(0, 33, 3)

Vector: TypeAlias = tuple[float, float, float]

_FAST = {"contract", "nsz"}
_inlined = compiled(fastmath=_FAST, forceinline=True)


@_inlined
def _get(work: Floats, row: int, k: int) -> Vector:
    return work[row * LANES + k], work[(row + 1) * LANES + k], work[(row + 2) * LANES + k]


@_inlined
def _put(work: Floats, row: int, k: int, v: Vector) -> None:
    work[row * LANES + k], work[(row + 1) * LANES + k], work[(row + 2) * LANES + k] = v


@_inlined
def _plus(u: Vector, factor: float, v: Vector) -> Vector:
    return u[0] + factor * v[0], u[1] + factor * v[1], u[2] + factor * v[2]


@_inlined
def _drive(work: Floats, row: int, k: int, cos: float, sin: float, gamma: float) -> None:
    """Write w into `row`, and after it the pull −γ w/|w| of the instantaneous ground state."""
    w = _plus(_plus(_get(work, _REST, k), cos, _get(work, _COS, k)), sin, _get(work, _SIN, k))
    scale = -gamma / np.sqrt(w[0] * w[0] + w[1] * w[1] + w[2] * w[2])
    _put(work, row, k, w)
    _put(work, row + 3, k, (scale * w[0], scale * w[1], scale * w[2]))


@_inlined
def _slope(work: Floats, row: int, k: int, gamma: float, r: Vector) -> Vector:
    w, pull = _get(work, row, k), _get(work, row + 3, k)
    return (
        pull[0] - gamma * r[0] + w[1] * r[2] - w[2] * r[1],
        pull[1] - gamma * r[1] + w[2] * r[0] - w[0] * r[2],
        pull[2] - gamma * r[2] + w[0] * r[1] - w[1] * r[0],
    )


@_inlined
def _other_bonds(work: Floats, table: Floats, phases: Floats, j: int) -> None:
    """Sum all of w at the half step j but the first bond, which `_drive` adds."""
    for i in range(3 * LANES):
        work[_REST * LANES + i] = table[0, i]
    for term in range(2, phases.shape[1], 2):
        cos, sin = phases[j, term], phases[j, term + 1]
        for i in range(3 * LANES):
            rest = work[_REST * LANES + i] + cos * table[1 + term, i]
            work[_REST * LANES + i] = rest + sin * table[2 + term, i]


@compiled(fastmath=_FAST | {"reassoc"})
def _overlap(work: Floats, table: Floats, row: int) -> float:
    total = 0.0
    for i in range(3 * LANES):
        total += work[i] * table[row, i]
    return total


@compiled(fastmath=_FAST)
def advance(
    state: Floats, tables: Floats, phases: Floats, gamma: float, substeps: int, overlaps: Floats
) -> None:
    """Move `state` across a stretch of time, and add Σ_k r·C_b and Σ_k r·S_b to `overlaps`.

    state     (blocks, 3·LANES)             r
    tables    (blocks, 1 + terms, 3·LANES)  2·dt times h0, C_0, S_0, C_1, …
    phases    (half steps, terms)           cos(d_0·A), sin(d_0·A), cos(d_1·A), …
    overlaps  (samples, terms)
    """
    work = np.zeros(_ROWS * LANES)
    terms, last = phases.shape[1], len(phases) - 1
    for block in range(len(state)):
        table = tables[block]
        for i in range(3 * LANES):
            work[i] = state[block, i]
            work[_COS * LANES + i] = table[1, i]
            work[_SIN * LANES + i] = table[2, i]
        for j in range(2):
            _other_bonds(work, table, phases, j)
            for k in range(LANES):
                _drive(work, _W_MID if j else _W, k, phases[j, 0], phases[j, 1], gamma)
        j = 1
        for sample in range(len(overlaps)):
            # Each half of a step also prepares the drive that the next half needs. The square
            # root and the division then run beside the chain of stages instead of holding it up.
            for _ in range(substeps if sample else 0):
                j += 1
                if terms > 2:
                    _other_bonds(work, table, phases, j)
                cos, sin = phases[j, 0], phases[j, 1]
                for k in range(LANES):
                    r = _get(work, _R, k)
                    k1 = _slope(work, _W, k, gamma, r)
                    _drive(work, _W, k, cos, sin, gamma)
                    k2 = _slope(work, _W_MID, k, gamma, _plus(r, 0.5, k1))
                    _put(work, _STAGE, k, _plus(r, 0.5, k2))
                    _put(work, _SUM, k, _plus(k1, 2.0, k2))
                j = min(j + 1, last)
                if terms > 2:
                    _other_bonds(work, table, phases, j)
                cos, sin = phases[j, 0], phases[j, 1]
                for k in range(LANES):
                    r = _get(work, _R, k)
                    k3 = _slope(work, _W_MID, k, gamma, _get(work, _STAGE, k))
                    _drive(work, _W_MID, k, cos, sin, gamma)
                    k4 = _slope(work, _W, k, gamma, _plus(r, 1.0, k3))
                    change = _plus(_plus(_get(work, _SUM, k), 2.0, k3), 1.0, k4)
                    _put(work, _R, k, _plus(r, 1 / 6, change))
            for term in range(terms):
                overlaps[sample, term] += _overlap(work, table, 1 + term)
        for i in range(3 * LANES):
            state[block, i] = work[i]


@compiled(fastmath=_FAST)
def coast(state: Floats, tables: Floats, maps: Floats, overlaps: Floats) -> None:
    """Do what `advance` does where A = 0, at one product for each sample: r → r⁰ + M(r − r⁰).

    maps  (blocks, 12·LANES)  r⁰, then the three columns of M

    Only the overlaps with S_b are added, as the others carry no current at A = 0.
    """
    work = np.zeros(15 * LANES)
    for block in range(len(state)):
        table = tables[block]
        for i in range(3 * LANES):
            work[i] = state[block, i]
        for i in range(12 * LANES):
            work[3 * LANES + i] = maps[block, i]
        for sample in range(len(overlaps)):
            if sample:
                for k in range(LANES):
                    ground = _get(work, 3, k)
                    x, y, z = _plus(_get(work, _R, k), -1.0, ground)
                    r = _plus(_plus(ground, x, _get(work, 6, k)), y, _get(work, 9, k))
                    _put(work, _R, k, _plus(r, z, _get(work, 12, k)))
            for term in range(1, overlaps.shape[1], 2):
                overlaps[sample, term] += _overlap(work, table, 1 + term)
        for i in range(3 * LANES):
            state[block, i] = work[i]
