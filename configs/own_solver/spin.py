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


def lattice(m, f, exchange, anisotropy, static, alpha):
    """Spins m[x, y, axis] on a periodic square lattice, with an easy axis along z."""
    neighbours = sum(np.roll(m, step, axis) for step in (1, -1) for axis in (0, 1))
    b = -exchange * neighbours + anisotropy * m * [0, 0, 1] + np.array([f[0], f[1], static])
    return precession(m, b, alpha)


def magnetisation(m, f):
    return m.mean(axis=(0, 1))
