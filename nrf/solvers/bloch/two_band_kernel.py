"""Runge–Kutta 4 for the Bloch vectors of two bands, in float64.

With H = h·τ and ρ = (1 + r·τ)/2, the von Neumann equation with relaxation reads

    dr/dt = 2h × r − Γ (r + h/|h|),    h = h0 + Σ_b [C_b cos(d_b·A) + S_b sin(d_b·A)].

The kernels are given w = 2h·dt and γ = Γ·dt. The k points come in blocks of `LANES`, in which a
vector is three rows: x, y and z. A few at a time stay in registers for a whole stretch of time.
"""

from typing import TypeAlias

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.compiled import compiled
from nrf.core.lanes import REGISTER, Reals, fma, inlined, read_register, total, write

LANES = 32

Vector: TypeAlias = tuple[Reals, Reals, Reals]


@inlined
def _get(array: Floats, row: int, k: int) -> Vector:
    x, y, z = 3 * row * LANES + k, (3 * row + 1) * LANES + k, (3 * row + 2) * LANES + k
    return read_register(array, x), read_register(array, y), read_register(array, z)


@inlined
def _put(array: Floats, row: int, k: int, v: Vector) -> None:
    for axis in range(3):
        write(array, (3 * row + axis) * LANES + k, v[axis])


@inlined
def _sum(u: Vector, v: Vector) -> Vector:
    return u[0] + v[0], u[1] + v[1], u[2] + v[2]


@inlined
def _plus(u: Vector, factor: Reals | float, v: Vector) -> Vector:
    return fma(factor, v[0], u[0]), fma(factor, v[1], u[1]), fma(factor, v[2], u[2])


@inlined
def _dot(u: Vector, v: Vector) -> Reals:
    return fma(u[2], v[2], fma(u[1], v[1], u[0] * v[0]))


@inlined
def _plus_bond(w: Vector, table: Floats, k: int, phases: Floats, j: int, term: int) -> Vector:
    w = _plus(w, phases[j, term], _get(table, 1 + term, k))
    return _plus(w, phases[j, term + 1], _get(table, 2 + term, k))


@inlined
def _field(table: Floats, k: int, phases: Floats, j: int, gamma: float) -> tuple[Vector, Reals]:
    """Return w and −γ/|w| at the half step j, or at the last."""
    j = min(j, len(phases) - 1)
    w = _plus_bond(_get(table, 0, k), table, k, phases, j, 0)
    for term in range(2, phases.shape[1], 2):
        w = _plus_bond(w, table, k, phases, j, term)
    return w, -gamma / np.sqrt(_dot(w, w))


@inlined
def _drive(field: tuple[Vector, Reals]) -> tuple[Vector, Vector]:
    """Return w, and the pull −γ w/|w| of the instantaneous ground state."""
    w, scale = field
    return w, (scale * w[0], scale * w[1], scale * w[2])


@inlined
def _slope(drive: tuple[Vector, Vector], gamma: float, r: Vector) -> Vector:
    """Return w × r − γ r + pull."""
    w, pull = drive
    x, y, z = _plus(pull, -gamma, r)
    return (
        fma(w[1], r[2], fma(-w[2], r[1], x)),
        fma(w[2], r[0], fma(-w[0], r[2], y)),
        fma(w[0], r[1], fma(-w[1], r[0], z)),
    )


@compiled()
def advance(
    states: tuple[Floats, ...],
    tables: Floats,
    phases: Floats,
    gamma: float,
    substeps: int,
    overlaps: Floats,
) -> None:
    """Move one or two states across a stretch of time, and add Σ_k r·C_b and Σ_k r·S_b.

    states    each (blocks, 3·LANES)        r
    tables    (blocks, 1 + terms, 3·LANES)  2·dt times h0, C_0, S_0, C_1, …
    phases    (half steps, terms)           cos(d_0·A), sin(d_0·A), cos(d_1·A), …
    overlaps  (states, samples, terms)

    Two states r and s share the work on w, and each fills the time in which the other waits. Their
    number is known when compiling, so with one state all work on s is dropped.
    """
    gamma /= 2  # with w halved too, a slope is that of half a step, and the stages are plain sums
    for block in range(len(tables)):
        table = tables[block] / 2
        for k in range(0, LANES, REGISTER):
            r, s, j = _get(states[0], block, k), _get(states[-1], block, k), 0
            now = _drive(_field(table, k, phases, 0, gamma))
            middle, end = _field(table, k, phases, 1, gamma), _field(table, k, phases, 2, gamma)
            for sample in range(overlaps.shape[1]):
                for _ in range(substeps if sample else 0):
                    # Each field is begun a step ahead, as its root and division take long.
                    j += 2
                    r1, s1 = _slope(now, gamma, r), _slope(now, gamma, s)
                    now, middle = _drive(middle), _field(table, k, phases, j + 1, gamma)
                    r2, s2 = _slope(now, gamma, _sum(r, r1)), _slope(now, gamma, _sum(s, s1))
                    r12, s12 = _sum(r1, _sum(r2, r2)), _sum(s1, _sum(s2, s2))
                    r3, s3 = _slope(now, gamma, _sum(r, r2)), _slope(now, gamma, _sum(s, s2))
                    r3, s3 = _sum(r3, r3), _sum(s3, s3)
                    now, end = _drive(end), _field(table, k, phases, j + 2, gamma)
                    r4, s4 = _slope(now, gamma, _sum(r, r3)), _slope(now, gamma, _sum(s, s3))
                    r = _plus(r, 1 / 3, _sum(_sum(r12, r3), r4))
                    s = _plus(s, 1 / 3, _sum(_sum(s12, s3), s4))
                for term in range(phases.shape[1]):
                    row = _get(table, 1 + term, k)
                    overlaps[0, sample, term] += 2 * total(_dot(r, row))
                    if len(states) > 1:
                        overlaps[1, sample, term] += 2 * total(_dot(s, row))
            _put(states[0], block, k, r)
            if len(states) > 1:
                _put(states[-1], block, k, s)


@compiled()
def coast(state: Floats, tables: Floats, maps: Floats, overlaps: Floats) -> None:
    """Do what `advance` does where A = 0, at one product for each sample: r → r⁰ + M(r − r⁰).

    maps  (blocks, 12·LANES)  r⁰, then the three columns of M

    Only the overlaps with S_b are added, as the others carry no current at A = 0.
    """
    for block in range(len(state)):
        table, leap = tables[block], maps[block]
        for k in range(0, LANES, REGISTER):
            r, ground = _get(state, block, k), _get(leap, 0, k)
            for sample in range(len(overlaps)):
                if sample:
                    x, y, z = _plus(r, -1.0, ground)
                    r = _plus(_plus(ground, x, _get(leap, 1, k)), y, _get(leap, 2, k))
                    r = _plus(r, z, _get(leap, 3, k))
                for term in range(1, overlaps.shape[1], 2):
                    overlaps[sample, term] += total(_dot(r, _get(table, 1 + term, k)))
            _put(state, block, k, r)
