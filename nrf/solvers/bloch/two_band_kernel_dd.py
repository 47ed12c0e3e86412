"""The step of `two_band_kernel`, in double-double arithmetic.

A vector over one block of k points is a flat array of six rows: hi and lo of x, then of y, then
of z.
"""

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.compiled import compiled
from nrf.core.pairs import SIXTH, Pair, add, minus, normalised, times
from nrf.solvers.bloch.two_band_kernel import LANES

_inlined = compiled(forceinline=True)


@_inlined
def _get(vector: Floats, axis: int, k: int) -> Pair:
    return vector[2 * axis * LANES + k], vector[(2 * axis + 1) * LANES + k]


@_inlined
def _put(vector: Floats, axis: int, k: int, value: Pair) -> None:
    vector[2 * axis * LANES + k], vector[(2 * axis + 1) * LANES + k] = value


@compiled()
def _combine(out: Floats, u: Floats, factor: Pair, v: Floats) -> None:
    """out = u + factor·v"""
    for axis in range(3):
        for k in range(LANES):
            _put(out, axis, k, add(_get(u, axis, k), times(factor, _get(v, axis, k))))


@compiled()
def _accumulate(out: Floats, factor: Pair, v: Floats) -> None:
    """out += factor·v; `_combine` would not vectorise with its arguments overlapping."""
    for axis in range(3):
        for k in range(LANES):
            _put(out, axis, k, add(_get(out, axis, k), times(factor, _get(v, axis, k))))


@compiled()
def ground_state(out: Floats, w: Floats) -> None:
    """out = −w/|w|, by one Newton step from the float64 value of 1/|w|."""
    for k in range(LANES):
        x, y, z = _get(w, 0, k), _get(w, 1, k), _get(w, 2, k)
        square = add(add(times(x, x), times(y, y)), times(z, z))
        guess = 1 / np.sqrt(square[0])
        excess = add(times(square, times((guess, 0.0), (guess, 0.0))), (-1.0, 0.0))[0]
        scale = normalised(-guess, 0.5 * guess * excess)
        for axis, value in enumerate((x, y, z)):
            product = times(scale, value)
            _put(out, axis, k, normalised(product[0], product[1]))


@compiled()
def _slope(out: Floats, w: Floats, ground: Floats, gamma: float, r: Floats) -> None:
    for axis in range(3):
        a, b = (axis + 1) % 3, (axis + 2) % 3
        for k in range(LANES):
            forward = times(_get(w, a, k), _get(r, b, k))
            backward = times(_get(w, b, k), _get(r, a, k))
            distance = add(_get(ground, axis, k), minus(_get(r, axis, k)))
            turn = add(forward, minus(backward))
            _put(out, axis, k, add(turn, times((gamma, 0.0), distance)))


@compiled()
def _drive(w: Floats, ground: Floats, table: Floats, phases: Floats) -> None:
    _combine(w, table[0], (phases[0, 0], phases[0, 1]), table[1])
    for term in range(1, len(phases)):
        _accumulate(w, (phases[term, 0], phases[term, 1]), table[1 + term])
    ground_state(ground, w)


@compiled()
def _add_overlap(out: Floats, r: Floats, row: Floats) -> None:
    total = (out[0], out[1])
    for axis in range(3):
        for k in range(LANES):
            total = add(total, times(_get(r, axis, k), _get(row, axis, k)))
    out[0], out[1] = total


@compiled()
def advance(
    state: Floats, tables: Floats, phases: Floats, gamma: float, substeps: int, overlaps: Floats
) -> None:
    """As `two_band_kernel.advance`; `phases` and `overlaps` have a last axis for (hi, lo)."""
    work = np.zeros((5, 6 * LANES))
    w, ground, stage, slope, total = work[0], work[1], work[2], work[3], work[4]
    for block in range(len(state)):
        r, table = state[block], tables[block]
        _drive(w, ground, table, phases[0])
        j = 0
        for sample in range(len(overlaps)):
            for _ in range(substeps if sample else 0):
                _slope(total, w, ground, gamma, r)
                _combine(stage, r, (0.5, 0.0), total)
                _drive(w, ground, table, phases[j + 1])
                for reach in (0.5, 1.0):
                    _slope(slope, w, ground, gamma, stage)
                    _accumulate(total, (2.0, 0.0), slope)
                    _combine(stage, r, (reach, 0.0), slope)
                j += 2
                _drive(w, ground, table, phases[j])
                _slope(slope, w, ground, gamma, stage)
                _accumulate(total, (1.0, 0.0), slope)
                _accumulate(r, SIXTH, total)
            for term in range(overlaps.shape[1]):
                _add_overlap(overlaps[sample, term], r, table[1 + term])
