"""Ordinary solvers that defeat a simple pilot or check.

The oscillator is x'' + 0.2 x' + x + 0.3 x² = f.
"""

import numpy as np
from scipy.integrate import odeint, solve_ivp


def _oscillator(y, force):
    return np.array([y[1], force - 0.2 * y[1] - y[0] - 0.3 * y[0] ** 2])


def _odeint(slope, start, field, times):
    return odeint(slope, start, times, hmax=field.max_step, rtol=1e-11, atol=1e-16)


def own_step(field, times):
    """Steps of its own, below `field.max_step`, with the field held at each step's end."""
    count = int(np.ceil((times[1] - times[0]) / 0.05))
    dt, y, trace = (times[1] - times[0]) / count, np.zeros(2), [0.0]
    for forces in field(times[:-1, None] + dt * np.arange(1, count + 1)):
        for force in forces:
            a = _oscillator(y, force)
            b = _oscillator(y + dt / 2 * a, force)
            c = _oscillator(y + dt / 2 * b, force)
            y = y + dt / 6 * (a + 2 * b + 2 * c + _oscillator(y + dt * c, force))
        trace.append(y[0])
    return np.array(trace)


def adaptive(field, times):
    options = {"t_eval": times, "rtol": 1e-10, "atol": 1e-10, "max_step": field.max_step}
    return solve_ivp(
        lambda t, y: _oscillator(y, field(t)), times[[0, -1]], [0.0, 0.0], **options
    ).y[0]


def six_digits(field, times):
    trace = 2 + _odeint(lambda y, t: _oscillator(y, field(t)), [0, 0], field, times)[:, 0]
    return np.array([float(f"{value:.5e}") for value in trace])


def pseudospins(field, times, size=40, gap=0.5):
    """A BCS superconductor, which couples to the square of the field; returns the current."""
    band = (np.arange(size) + 0.5) / size * 6 - 3
    curvature, energy = 1 + 0.5 * band, np.hypot(band, gap)
    attraction, rest = (
        1 / np.sum(0.5 / energy),
        np.array([gap / energy, 0 * band, -band / energy]) / 2,
    )

    def slope(t, y):
        s = y.reshape(3, size)
        bx, by = (-attraction * s[:2].sum(1)).tolist()
        bz = band + 0.5 * field(t) ** 2 * curvature
        turning = np.dot([[0, 0, by], [0, 0, -bx], [-by, bx, 0]], s)  # np.cross is far slower
        turning[0] -= bz * s[1]
        turning[1] += bz * s[0]
        return (2 * turning - 0.1 * (s - rest)).ravel()

    options = {
        "t_eval": times,
        "method": "DOP853",
        "rtol": 1e-10,
        "atol": 1e-12,
        "max_step": field.max_step,
    }
    spins = solve_ivp(slope, times[[0, -1]], rest.ravel(), **options).y.reshape(3, size, -1)
    return field(times) * (curvature @ spins[2]) / size


def zincblende(field, times):
    """The potential r²/2 + 0.3 xyz."""

    def slope(y, t):
        r, v = y[:3], y[3:]
        return [*v, *(field(t) - 0.4 * v - r - 0.3 * np.roll(r, 1) * np.roll(r, 2))]

    return _odeint(slope, np.zeros(6), field, times)[:, 0]


def two_level(field, times):
    def slope(s, t):
        f = field(t)
        return (
            s[1] - 0.2 * s[0],
            -s[0] + 2 * f * (1 + s[2]) - 0.2 * s[1],
            -2 * f * s[1] - 1e-4 * s[2],
        )

    return _odeint(slope, [0, 0, 0], field, times)[:, 0]


def drift(field, times):
    """The position of a damped carrier in a band that is no parabola."""
    return _odeint(
        lambda y, t: (field(t) - 0.2 * y[0], y[0] + 0.3 * y[0] ** 2), [0, 0], field, times
    )[:, 1]
