"""The Bloch vectors r = ⟨τ⟩ of both spins: dr/dt = 2 r × h, for H = −h·τ.

h = (hx cos (k − A)/2, hy sin (k − A)/2, h̃z), and the current is r·∂h/∂A per site.
"""

from math import hypot

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.equation import Equation
from nrf.core.series import Array, stack
from nrf.solvers.mean_field.ground import MeanField


def precession(ground: MeanField, self_consistent: bool) -> Equation:
    """Return the equation for r[spin, axis, k]. If not `self_consistent`, h̃z is frozen."""
    model, mesh = ground.model, np.array([np.cos(ground.k / 2), np.sin(ground.k / 2)])
    hz = np.array((model.hz, model.hz) if self_consistent else ground.potentials)
    hx, hy, u = model.hx, model.hy, model.u * self_consistent

    def drive(f: Array) -> Array:
        return stack([np.cos(f[..., 0] / 2), np.sin(f[..., 0] / 2)], axis=-1)

    def slope(r: Array, phase: Array) -> Array:
        (cos, sin), x, y, z = phase, r[:, 0], r[:, 1], r[:, 2]
        h_x = cos * (hx * mesh[0]) + sin * (hx * mesh[1])
        h_y = cos * (hy * mesh[1]) - sin * (hy * mesh[0])
        h_z = (z[::-1].mean(axis=-1) * (-u / 2) + hz)[:, None]  # the paper's Eq. (S64)
        return stack([y * h_z - z * h_y, z * h_x - x * h_z, x * h_y - y * h_x], axis=1) * 2.0

    def observe(r: Array, f: Array) -> Array:
        (cos, sin), (x, y, _) = drive(f), r.mean(axis=0) @ (mesh.T / (2 * ground.nk))
        return (hx * (cos * x[1] - sin * x[0]) - hy * (cos * y[0] + sin * y[1]),)

    def advance(r: Floats, a: Floats, dt: float, substeps: int) -> Floats:
        from nrf.solvers.mean_field import kernel  # loads numba

        return kernel.advance(r, mesh, a, (hx, hy), hz, u, dt, substeps)

    rest = np.array([ground.bloch_vectors(value) for value in ground.potentials])
    return Equation(
        rest, slope, observe, drive, hypot(hx, hy), ground.nk, kernels={"float64": advance}
    )
