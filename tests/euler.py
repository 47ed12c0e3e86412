"""A user's solver whose own step limits its accuracy."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter


def euler(field, times, h):
    """Return x of dx/dt = f − x, by Euler's steps on a grid of its own."""
    t = np.arange(times[0], times[-1] + 2 * h, h)
    return CubicSpline(t, lfilter([0, h], [1, h - 1], field(t)))(times)
