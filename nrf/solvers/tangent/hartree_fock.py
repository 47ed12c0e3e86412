"""The tangent equations of the Hartree–Fock chain: dr/dt = 2 r × h, for each spin and k."""

from __future__ import annotations

from math import hypot
from typing import TYPE_CHECKING

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Times
from nrf.solvers.hartree_fock import HartreeFockSolver
from nrf.solvers.tangent.base import Equation, Stepped
from nrf.spec.schema import settled

if TYPE_CHECKING:
    from nrf.solvers.tangent.series import Truncation


class Tangents(Stepped[HartreeFockSolver]):
    def equations(self, series: Truncation) -> list[Equation]:
        model, (mean_field, felt) = self.base.model, self.base.ground
        hz, u = (
            ((model.hz, model.hz), model.u) if self.base.section.self_consistent else (felt, 0.0)
        )

        def hopping(derivatives: int) -> Floats:
            """Return a derivative by A of (hx cos, hy sin, 0) of (k − A)/2, as (3, 1, k)."""
            wave = np.exp(0.5j * mean_field.k) * (-0.5j) ** derivatives
            return np.array([model.hx * wave.real, model.hy * wave.imag, 0 * wave.real])[:, None]

        both = np.ones((2, 1))  # the spins
        field = series.derivatives(lambda along: hopping(len(along)) * both)
        current = series.derivatives(lambda along: hopping(len(along) + 1) * both)

        def slope(r: Complexes, monomials: Complexes) -> Complexes:
            h = monomials[:, None, None, None] * field
            h[:, 2] = -u / 2 * r[:, 2, ::-1].mean(axis=-1, keepdims=True)
            h[0, 2] += np.array(hz)[:, None]
            turned = series.product(r, h[:, [1, 2, 0]]) - series.product(r[:, [1, 2, 0]], h)
            return 2 * turned[:, [1, 2, 0]]

        def observe(r: Complexes, monomials: Complexes) -> Complexes:
            total = np.einsum("p,pask,pask->", monomials, current, r[::-1])
            return np.array([total / (2 * mean_field.nk)])

        rest = np.stack([mean_field.bloch_vectors(value) for value in felt], axis=1)
        return [Equation(rest.astype(complex), slope, observe, gain=hypot(model.hx, model.hy))]

    def seconds(self, times: Times) -> float:
        elements = 12 * settled(self.base.section.nk) * (self.products + 4 * self.coefficients)
        return self.stepping_seconds(times, calls=40, elements=elements)
