"""Small systems, and the ordinary Python solvers that a user might write for them.

Each system is at rest at y = 0, has frequencies near 1, and decays at the rate `g` or faster.
Its observables are the first elements of y.
"""

import numpy as np
from scipy.integrate import odeint, solve_ivp


def duffing(y, f, g):
    x, v = y[0], y[1]
    return v, f[0] - 2 * g * v - x * (1 + x * (0.3 + 0.2 * x))


def pendulum(y, f, g):
    return y[1], f[0] - 2 * g * y[1] - np.sin(y[0])


def morse(y, f, g):
    return y[1], f[0] - 2 * g * y[1] - np.exp(-y[0]) + np.exp(-2 * y[0])


def debye(y, f, g):
    return (f[0] - g * y[0] - 0.5 * y[0] * y[0],)


def two_level(y, f, g):
    """A polar molecule, whose population decays more slowly than its coherence."""
    u, v, w = y[0], y[1], y[2]
    splitting = 1 + 0.4 * f[0]
    return (
        splitting * v - 1.5 * g * u,
        2 * f[0] * (1 + w) - splitting * u - 1.5 * g * v,
        -2 * f[0] * v - g * w,
    )


def zincblende(y, f, g):
    """The potential r²/2 + 0.3 xyz, in which one field component alone is exactly linear."""
    forces = [
        f[a] - 2 * g * y[3 + a] - y[a] - 0.3 * y[(a + 1) % 3] * y[(a + 2) % 3] for a in range(3)
    ]
    return y[3], y[4], y[5], *forces


def two_modes(y, f, g):
    """The potential x²/2 + 0.8 y² + 0.3 x²y + x⁴/20."""
    return (
        y[2],
        y[3],
        f[0] - 2 * g * y[2] - y[0] * (1 + 0.6 * y[1] + 0.2 * y[0] * y[0]),
        f[1] - 3 * g * y[3] - 1.6 * y[1] - 0.3 * y[0] * y[0],
    )


def drift(y, f, g):
    """The position of a damped carrier in a band that is no parabola. It settles somewhere new."""
    return y[1] * (1 + y[1] * (0.3 - 0.2 * y[1])), f[0] - g * y[1]


SYSTEMS = {
    # the slope, the size of y, and the number of field components and of observables
    slope.__name__: (slope, size, components)
    for slope, size, components in [
        (duffing, 2, 1),
        (pendulum, 2, 1),
        (morse, 2, 1),
        (debye, 1, 1),
        (two_level, 3, 1),
        (zincblende, 6, 3),
        (two_modes, 4, 2),
        (drift, 2, 1),
    ]
}


def _runge_kutta(slope, size, force, times, longest):
    count = int(np.ceil((times[1] - times[0]) / longest))
    dt = float(times[1] - times[0]) / count
    nodes = times[0] + dt / 2 * np.arange(2 * count * (len(times) - 1) + 1)
    f, path = np.atleast_2d(force(nodes)).T.tolist(), [[0.0] * size]

    def moved(y, rates, step):
        return [value + step * rate for value, rate in zip(y, rates, strict=True)]

    for n in range(0, len(f) - 1, 2):
        a = slope(y := path[-1], f[n])
        b = slope(moved(y, a, dt / 2), f[n + 1])
        c = slope(moved(y, b, dt / 2), f[n + 1])
        d = slope(moved(y, c, dt), f[n + 2])
        mean = [p + 2 * (q + r) + s for p, q, r, s in zip(a, b, c, d, strict=True)]
        path.append(moved(y, mean, dt / 6))
    return np.array(path[::count])


def evolve(field, times, system, g, method, unit, strength, offset=0.0, digits=0):
    """Evolve a system whose frequencies are in units of `unit`, and its field of `strength`."""
    function, size, components = SYSTEMS[system]
    times, longest = times * unit, field.max_step * unit

    def force(t):
        return field(t / unit) / strength

    def slope(t, y):
        return function(y.tolist(), force(t).tolist() if components > 1 else [force(t)], g)

    if method == "fixed-step":
        y = _runge_kutta(lambda y, f: function(y, f, g), size, force, times, longest)
    elif method == "odeint":
        y = odeint(slope, [0.0] * size, times, hmax=longest, rtol=1e-11, atol=1e-14, tfirst=True)
    else:
        options = {"t_eval": times, "rtol": 1e-10, "atol": 1e-12, "max_step": longest}
        y = solve_ivp(slope, times[[0, -1]], [0.0] * size, **options).y.T
    trace = offset + y[:, :components]
    return np.char.mod(f"%.{digits - 1}e", trace).astype(float) if digits else trace
