"""Runge–Kutta 4 for ẍ = f − c0·ẋ − c1·x − c2·x² − c3·x³."""

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.compiled import compiled
from nrf.core.pairs import SIXTH, Pair, add, minus, times


@compiled()
def _acceleration(f: float, x: float, v: float, c: tuple[float, ...]) -> float:
    return f - c[0] * v - x * (c[1] + x * (c[2] + x * c[3]))


@compiled()
def advance(state: Floats, force: Floats, c: tuple[float, ...], dt: float, substeps: int) -> Floats:
    """Move `state` = (x, ẋ) through `force`, given at every half step, and return x's samples."""
    samples = np.empty((len(force) - 1) // (2 * substeps) + 1)
    x, v = state[0], state[1]
    samples[0] = x
    j = 0
    for sample in range(1, len(samples)):
        for _ in range(substeps):
            a1 = _acceleration(force[j], x, v, c)
            v2 = v + dt / 2 * a1
            a2 = _acceleration(force[j + 1], x + dt / 2 * v, v2, c)
            v3 = v + dt / 2 * a2
            a3 = _acceleration(force[j + 1], x + dt / 2 * v2, v3, c)
            v4 = v + dt * a3
            a4 = _acceleration(force[j + 2], x + dt * v3, v4, c)
            x += dt / 6 * (v + 2 * (v2 + v3) + v4)
            v += dt / 6 * (a1 + 2 * (a2 + a3) + a4)
            j += 2
        samples[sample] = x
    state[0], state[1] = x, v
    return samples


@compiled()
def _plus(u: Pair, factor: float, v: Pair) -> Pair:
    return add(u, times((factor, 0.0), v))


@compiled()
def advance_extended(
    state: Floats, force: Floats, c: tuple[float, ...], dt: float, substeps: int
) -> Floats:
    """As `advance`, in double-double; every array has a last axis for (hi, lo)."""
    samples = np.empty(((len(force) - 1) // (2 * substeps) + 1, 2))
    x, v = (state[0, 0], state[0, 1]), (state[1, 0], state[1, 1])
    samples[0, 0], samples[0, 1] = x
    j = 0
    for sample in range(1, len(samples)):
        for _ in range(substeps):
            stage_x, stage_v, sum_v, sum_a = x, v, (0.0, 0.0), (0.0, 0.0)
            for offset, weight, reach in (
                (0, 1.0, 0.5),
                (1, 2.0, 0.5),
                (1, 2.0, 1.0),
                (2, 1.0, 0.0),
            ):
                spring = add((c[1], 0.0), times(stage_x, _plus((c[2], 0.0), c[3], stage_x)))
                f = (force[j + offset, 0], force[j + offset, 1])
                a = add(_plus(f, -c[0], stage_v), minus(times(stage_x, spring)))
                sum_v, sum_a = _plus(sum_v, weight, stage_v), _plus(sum_a, weight, a)
                stage_x, stage_v = _plus(x, reach * dt, stage_v), _plus(v, reach * dt, a)
            x, v = _plus(x, dt, times(SIXTH, sum_v)), _plus(v, dt, times(SIXTH, sum_a))
            j += 2
        samples[sample, 0], samples[sample, 1] = x
    state[0, 0], state[0, 1] = x
    state[1, 0], state[1, 1] = v
    return samples
