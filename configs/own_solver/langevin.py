"""An anharmonic oscillator in a heat bath."""

import numpy as np


def evolve(field, times, seed, gamma, b, temperature):
    """Return x(t) for ẍ + 2γẋ + x + bx³ = f + noise, from a thermal start."""
    random, dt = np.random.default_rng(seed), times[1] - times[0]
    count = int(np.ceil(dt / field.max_step))
    dt /= count
    warming = int(4 / gamma / dt)
    force = field(times[0] + dt * np.arange(-warming, count * (len(times) - 1) + 1)).tolist()
    kept = float(np.exp(-2 * gamma * dt))
    kicks = (np.sqrt(temperature * (1 - kept**2)) * random.normal(size=len(force))).tolist()
    x, v, found = 0.0, 0.0, []
    for f, kick in zip(force, kicks, strict=True):  # the splitting BAOAB
        found.append(x)
        v += dt * (f - x - b * x**3)
        x += dt / 2 * v
        v = kept * v + kick
        x += dt / 2 * v
    return np.array(found[warming::count])
