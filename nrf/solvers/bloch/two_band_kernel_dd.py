"""The step of `two_band_kernel`, in double-double arithmetic.

A vector over one block of k points is a flat array of six rows: hi and lo of x, then of y, then
of z.
"""

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.compiled import compiled
from nrf.core.pairs import SIXTH_LOW, Pair, normalised
from nrf.solvers.bloch.two_band_kernel import LANES

_inlined = compiled(forceinline=True)


@_inlined
def _get(vector: Floats, axis: int, k: int) -> Pair:
    return Pair(vector[2 * axis * LANES + k], vector[(2 * axis + 1) * LANES + k])


@_inlined
def _put(vector: Floats, axis: int, k: int, value: Pair) -> None:
    vector[2 * axis * LANES + k], vector[(2 * axis + 1) * LANES + k] = value


@compiled()
def _combine(out: Floats, u: Floats, factor: Pair, v: Floats) -> None:
    """out = u + factor·v"""
    for axis in range(3):
        for k in range(LANES):
            _put(out, axis, k, _get(u, axis, k) + factor * _get(v, axis, k))


@compiled()
def _accumulate(out: Floats, factor: Pair, v: Floats) -> None:
    """out += factor·v; `_combine` would not vectorise with its arguments overlapping."""
    for axis in range(3):
        for k in range(LANES):
            _put(out, axis, k, _get(out, axis, k) + factor * _get(v, axis, k))


@compiled()
def ground_state(out: Floats, w: Floats) -> None:
    """out = −w/|w|, by one Newton step from the float64 value of 1/|w|."""
    for k in range(LANES):
        x, y, z = _get(w, 0, k), _get(w, 1, k), _get(w, 2, k)
        square = x * x + y * y + z * z
        guess = 1 / np.sqrt(square.hi)
        excess = (square * (Pair(guess, 0.0) * guess) - 1.0).hi
        scale = normalised(-guess, 0.5 * guess * excess)
        for axis, value in enumerate((x, y, z)):
            product = scale * value
            _put(out, axis, k, normalised(product.hi, product.lo))


@compiled()
def _slope(out: Floats, w: Floats, ground: Floats, gamma: float, r: Floats) -> None:
    for axis in range(3):
        a, b = (axis + 1) % 3, (axis + 2) % 3
        for k in range(LANES):
            turn = _get(w, a, k) * _get(r, b, k) - _get(w, b, k) * _get(r, a, k)
            _put(out, axis, k, turn + gamma * (_get(ground, axis, k) - _get(r, axis, k)))


@compiled()
def _drive(w: Floats, ground: Floats, table: Floats, phases: Floats) -> None:
    _combine(w, table[0], Pair(phases[0, 0], phases[0, 1]), table[1])
    for term in range(1, len(phases)):
        _accumulate(w, Pair(phases[term, 0], phases[term, 1]), table[1 + term])
    ground_state(ground, w)


@compiled()
def _add_overlap(out: Floats, r: Floats, row: Floats) -> None:
    total = Pair(out[0], out[1])
    for axis in range(3):
        for k in range(LANES):
            total = total + _get(r, axis, k) * _get(row, axis, k)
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
                _combine(stage, r, Pair(0.5, 0.0), total)
                _drive(w, ground, table, phases[j + 1])
                for reach in (0.5, 1.0):
                    _slope(slope, w, ground, gamma, stage)
                    _accumulate(total, Pair(2.0, 0.0), slope)
                    _combine(stage, r, Pair(reach, 0.0), slope)
                j += 2
                _drive(w, ground, table, phases[j])
                _slope(slope, w, ground, gamma, stage)
                _accumulate(total, Pair(1.0, 0.0), slope)
                _accumulate(r, Pair(1 / 6, SIXTH_LOW), total)
            for term in range(overlaps.shape[1]):
                _add_overlap(overlaps[sample, term], r, table[1 + term])
