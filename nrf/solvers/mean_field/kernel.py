"""Runge–Kutta 4 for `equation.precession`, compiled."""

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.compiled import compiled


@compiled(fastmath=True)
def _slope(
    r: Floats, mesh: Floats, a: float, h: tuple[float, float], hz: Floats, u: float, out: Floats
) -> None:
    nk, cos, sin = r.shape[2], np.cos(a / 2), np.sin(a / 2)
    for spin in range(2):
        other = 0.0
        for k in range(nk):
            other += r[1 - spin, 2, k]
        z = 2 * (hz[spin] - u / 2 * other / nk)
        for k in range(nk):
            x = 2 * h[0] * (mesh[0, k] * cos + mesh[1, k] * sin)
            y = 2 * h[1] * (mesh[1, k] * cos - mesh[0, k] * sin)
            out[spin, 0, k] = r[spin, 1, k] * z - r[spin, 2, k] * y
            out[spin, 1, k] = r[spin, 2, k] * x - r[spin, 0, k] * z
            out[spin, 2, k] = r[spin, 0, k] * y - r[spin, 1, k] * x


@compiled(fastmath=True)
def _current(r: Floats, mesh: Floats, a: float, h: tuple[float, float]) -> float:
    """Return −⟨∂H/∂A⟩ = r·∂h/∂A per site."""
    total, cos, sin = 0.0, np.cos(a / 2), np.sin(a / 2)
    for k in range(r.shape[2]):
        total += h[0] * (mesh[1, k] * cos - mesh[0, k] * sin) * (r[0, 0, k] + r[1, 0, k])
        total -= h[1] * (mesh[0, k] * cos + mesh[1, k] * sin) * (r[0, 1, k] + r[1, 1, k])
    return float(total / (4 * r.shape[2]))


@compiled(fastmath=True)
def advance(
    r: Floats,
    mesh: Floats,
    a: Floats,
    h: tuple[float, float],
    hz: Floats,
    u: float,
    dt: float,
    count: int,
) -> Floats:
    """Move r[spin, axis, k] on, and return the current at the start and after each `count` steps.

    `a` is A at every half step, `mesh` is (cos k/2, sin k/2), and `h` is (hx, hy). Spin s feels
    hz[s] − (u/2)⟨τz⟩ of the other.
    """
    currents = np.empty((len(a) - 1) // (2 * count) + 1)
    trial, slope = np.empty_like(r), np.empty_like(r)
    now, then, rate, change = r.ravel(), trial.ravel(), slope.ravel(), np.zeros(r.size)
    currents[0] = _current(r, mesh, a[0], h)
    for step in range((len(a) - 1) // 2):
        for stage in range(4):
            _slope(trial if stage else r, mesh, a[2 * step + (stage + 1) // 2], h, hz, u, slope)
            ahead, weight = dt if stage == 2 else dt / 2, dt / 3 if 0 < stage < 3 else dt / 6
            for i in range(r.size):
                then[i] = now[i] + ahead * rate[i]
                change[i] += weight * rate[i]
        for i in range(r.size):
            now[i] += change[i]
            change[i] = 0.0
        if (step + 1) % count == 0:
            currents[(step + 1) // count] = _current(r, mesh, a[2 * step + 2], h)
    return currents
