"""The stages of an explicit Runge–Kutta scheme for dρ/dt = −i[H, ρ] − Γρ + source.

An array on the mesh is [row, element, k]. A row is a power of the series of the tangent equations,
and an element is one of the matrices of all blocks. A link is an element in one cell.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.compiled import compiled
from nrf.core.lanes import NO_ALLOCATION

_kernel = compiled(fastmath=True, **NO_ALLOCATION)

_TILE = 256  # k points, whose rows then stay in the cache for all the products


class Tables(NamedTuple):
    elements: Indices
    places: Indices
    """Of each link: its row of the `waves`; or, if there are none, its cell in the crystal."""
    exchange: Floats
    hartree: Floats
    """Among the first links, which are those of each mode with itself."""
    waves: Complexes
    size: int
    """Of a block."""
    gamma: float
    scheme: Floats
    """The step times the weights of the slopes, for each later stage and for the next step."""
    products: Indices
    """(total, left, right) for each product of two rows."""
    resting: int
    """1 if the first row never changes, else 0."""
    scratch: Complexes
    """Two rows by link."""
    is_channel: NDArray[np.bool_]
    """Whether Σ depends on the ρ of a link."""
    contractions: Indices
    """(coupling, target, source) of a `LinkScattering`."""
    strengths: Complexes
    """Of those."""
    vacuum: Floats
    densities: Complexes
    """ρ[row, link] less its vacuum, as each row was last seen. The scattering reads lower ones."""


@_kernel
def _clear(values: Complexes) -> None:
    for k in range(len(values)):
        values[k] = 0


@_kernel
def _add_scattering(tables: Tables, row: int, coefficients: Complexes, values: Complexes) -> None:
    """Add to one row of Σ, given the series of the couplings as coefficients[row, coupling]."""
    for link in range(len(values)):
        tables.densities[row, link] = tables.scratch[1, link] - tables.vacuum[link] * (row == 0)
    for term in tables.products:
        if term[0] == row:
            for number in range(len(tables.strengths)):
                entry = tables.contractions[number]
                factor = tables.strengths[number] * coefficients[term[1], entry[0]]
                values[entry[1]] += factor * tables.densities[term[2], entry[2]]


@_kernel
def _hamiltonian(
    tables: Tables,
    row: int,
    drive: Complexes,
    coefficients: Complexes,
    rho: Complexes,
    h: Complexes,
) -> None:
    """Set one row of h to drive + Σ[ρ]. With no waves, h holds ρ by cell, and is left by cell."""
    elements, places, waves, points = tables.elements, tables.places, tables.waves, h.shape[1]
    values, densities = tables.scratch[0], tables.scratch[1]
    for link in range(len(drive)):
        values[link] = drive[link]
        if tables.is_channel[link]:
            if len(waves):
                total, own, wave = 0j, rho[elements[link]], waves[places[link]]
                for k in range(points):
                    total += own[k] * wave[k].conjugate()
                densities[link] = total / points
            else:
                densities[link] = h[elements[link], places[link]]
            values[link] += tables.exchange[link] * densities[link]
    for m in range(len(tables.hartree)):
        for n in range(len(tables.hartree)):
            values[m] += tables.hartree[m, n] * densities[n]
    if len(tables.strengths):
        _add_scattering(tables, row, coefficients, values)
    for element in range(len(h)):
        _clear(h[element])
    for link in range(len(drive)):
        if not len(waves):
            h[elements[link], places[link]] += values[link]
        elif values[link]:
            value, own, wave = values[link], h[elements[link]], waves[places[link]]
            for k in range(points):
                own[k] += value * wave[k]


@_kernel
def _add_commutator(
    out: Complexes, h: Complexes, rho: Complexes, size: int, first: int, last: int
) -> None:
    """Add [h, ρ]. Taking the diagonal elements as differences saves two products."""
    for block in range(0, len(out), size * size):
        for m in range(size):
            for n in range(size):
                mn, mm, nn = block + m * size + n, block + m * size + m, block + n * size + n
                target = out[mn, first:last]
                if m != n:
                    a, b, c = h[mm, first:last], h[nn, first:last], h[mn, first:last]
                    x, y, z = rho[mm, first:last], rho[nn, first:last], rho[mn, first:last]
                    for k in range(len(target)):
                        target[k] += (a[k] - b[k]) * z[k] + c[k] * (y[k] - x[k])
                for j in range(size):
                    if j != m and j != n:
                        mj, jn = block + m * size + j, block + j * size + n
                        a, b = h[mj, first:last], h[jn, first:last]
                        x, y = rho[mj, first:last], rho[jn, first:last]
                        for k in range(len(target)):
                            target[k] += a[k] * y[k] - x[k] * b[k]


@_kernel
def _copy(source: Complexes, target: Complexes) -> None:
    for k in range(len(target)):
        target[k] = source[k]


@_kernel
def _combine(out: Floats, start: Floats, weights: Floats, slopes: Floats, offset: int) -> None:
    """Set out to start + Σ_j weights[j]·slopes[j, offset:]."""
    for k in range(len(out)):
        out[k] = 0.0
    for j in range(len(weights)):
        weight, slope = weights[j], slopes[j, offset : offset + len(out)]
        if weight:
            for k in range(len(out)):
                out[k] += weight * slope[k]
    for k in range(len(out)):
        out[k] += start[k]


@_kernel
def advance(
    tables: Tables,
    begin: int,
    end: int,
    stage: int,
    drives: Complexes,
    coefficients: Complexes,
    sources: Complexes,
    taken: Indices,
    snapshots: Complexes,
    state: Complexes,
    trial: Complexes,
    slopes: Complexes,
    h: Complexes,
) -> None:
    """Take the halves `begin` to `end` of some stages, of which the first has the number `stage`.

    The first half makes H, and the second the slope and the next `trial`. With no waves, the caller
    transforms h before each half. A stage that is `taken` leaves ρ in that snapshot, and [H, ρ] too
    if there is room.
    """
    rows, elements, points = state.shape
    flat = slopes.reshape(len(slopes), -1).view(np.float64)
    for half in range(begin, end):
        now, own = half // 2, (stage + half // 2) % len(slopes)
        if half % 2 == 0:
            for row in range(tables.resting, rows):
                _hamiltonian(tables, row, drives[row, now], coefficients[now], trial[row], h[row])
            continue
        slope, weights = slopes[own], tables.scheme[own, : own + 1]
        for first in range(0, points, _TILE):
            last = min(first + _TILE, points)
            for row in range(tables.resting, rows):
                for element in range(elements):
                    _clear(slope[row, element, first:last])
            for term in tables.products:
                _add_commutator(
                    slope[term[0]], h[term[1]], trial[term[2]], tables.size, first, last
                )
            for row in range(0 if taken[now] >= 0 else tables.resting, rows):
                for element in range(elements):
                    rate, rho = slope[row, element, first:last], trial[row, element, first:last]
                    if taken[now] >= 0:
                        _copy(rho, snapshots[0, row, taken[now], element, first:last])
                        if len(snapshots) > 1:
                            _copy(rate, snapshots[1, row, taken[now], element, first:last])
                    if row < tables.resting:
                        continue
                    for k in range(len(rate)):
                        rate[k] = complex(rate[k].imag, -rate[k].real)
                    if tables.gamma:
                        source = sources[row, now, element, first:last]
                        for k in range(len(rate)):
                            rate[k] += source[k] - tables.gamma * rho[k]
                    start = state[row, element, first:last]
                    offset = 2 * ((row * elements + element) * points + first)
                    _combine(rho.view(np.float64), start.view(np.float64), weights, flat, offset)
                    if own == len(slopes) - 1:
                        _copy(rho, start)
                    if not len(tables.waves):
                        _copy(rho, h[row, element, first:last])
