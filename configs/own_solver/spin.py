"""A classical spin under the Landau–Lifshitz–Gilbert equation."""

import numpy as np
from scipy.integrate import solve_ivp


def evolve(field, times, static, alpha):
    """Return the unit spin m(t) in the field B = static·z + (field_x, field_y, 0)."""

    def slope(t, m):
        (bx, by), (x, y, z) = field(t), m
        tx, ty, tz = y * static - z * by, z * bx - x * static, x * by - y * bx  # m × B
        drag = np.array([y * tz - z * ty, z * tx - x * tz, x * ty - y * tx])  # m × (m × B)
        return -(np.array([tx, ty, tz]) + alpha * drag) / (1 + alpha**2)

    span, start = (times[0], times[-1]), [0.0, 0.0, 1.0]
    accuracy = {"rtol": 1e-10, "atol": 1e-13, "max_step": field.max_step}
    return solve_ivp(slope, span, start, "DOP853", t_eval=times, **accuracy).y.T
