"""Classical spins under the Landau–Lifshitz–Gilbert equation."""

import numpy as np


def precession(m, b, alpha):
    torque = np.cross(m, b)
    return -(torque + alpha * np.cross(m, torque)) / (1 + alpha**2)


def rhs(m, f, static, alpha):
    """One unit spin in the field B = static·z + (f_x, f_y, 0)."""
    return precession(m, np.array([f[0], f[1], static]), alpha)


def spin(m, f):
    return m
