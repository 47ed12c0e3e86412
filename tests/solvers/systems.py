"""Users' systems with known responses, as functions for the `python` solver."""

import warnings

import numpy as np
from scipy.integrate import ODEintWarning, odeint

GAMMA, WX, WY, COUPLING = 0.25, 1.0, 1.6, 0.7


def _solve(slope, size, field, times, rtol=1e-11):
    accuracy = {"hmax": field.max_step, "rtol": rtol, "atol": 1e-3 * rtol}
    with warnings.catch_warnings(action="error", category=ODEintWarning):
        return odeint(slope, np.zeros(size), times, **accuracy)


def coupled(field, times, sign=1.0, unit=1.0, rtol=1e-11):
    """Two oscillators with the potential COUPLING·x²y."""

    def slope(state, t):
        (x, y, u, v), (fx, fy) = state, sign * field(t) / unit
        ax = fx - 2 * GAMMA * u - WX**2 * x - 2 * COUPLING * x * y
        return u, v, ax, fy - 2 * GAMMA * v - WY**2 * y - COUPLING * x**2

    return sign * _solve(slope, 4, field, times, rtol)[:, :2]


def isotropic(field, times):
    """A plane oscillator with the potential r⁴/4."""

    def slope(state, t):
        (x, y, u, v), (fx, fy) = state, field(t)
        spring = 1 + x * x + y * y
        return u, v, fx - 2 * GAMMA * u - spring * x, fy - 2 * GAMMA * v - spring * y

    return _solve(slope, 4, field, times)[:, 0]


def square(field, times):
    return field(times) ** 2


def verlet(field, times):
    """ẍ + x + x² = f by leapfrog, in steps of `field.max_step`."""
    count = round((times[1] - times[0]) / field.max_step)
    h, x, v, trace = (times[1] - times[0]) / count, 0.0, 0.0, [0.0]
    for t in times[:-1]:
        for j in range(count):
            v += h / 2 * (field(t + j * h) - x - x * x)
            x += h * v
            v += h / 2 * (field(t + j * h + h) - x - x * x)
        trace.append(x)
    return trace


def green(omega, natural):
    return 1 / (natural**2 - omega**2 - 2j * GAMMA * omega)
