"""The tangent equations of a ring: i dψ/dt = (H(f) − E0) ψ.

With complex test functions the bra is not the conjugate of the ket. It is the conjugate of a
second state, which the conjugate test functions drive.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import vstack

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Times
from nrf.core.scales import Needs
from nrf.solvers.exact import ExactSolver
from nrf.solvers.exact_ring import Operators
from nrf.solvers.stepping import rk4_step
from nrf.solvers.tangent.base import Equation, Stepped

if TYPE_CHECKING:
    from nrf.solvers.tangent.series import Truncation


class Tangents(Stepped[ExactSolver]):
    def equations(self, series: Truncation) -> list[Equation]:
        section = self.base.section
        offsets = self.base.chain.twist_fields(section.sites, section.twists)
        return [
            self._equation(series, offset, *start)
            for offset, start in zip(offsets, self.base.starts, strict=True)
        ]

    def _equation(
        self, series: Truncation, offset: Floats, operators: Operators, ground: Complexes
    ) -> Equation:
        chain, sites = self.base.chain, self.base.section.sites
        couplings = series.derivatives(lambda along: chain.coefficients(offset, along))
        observed = series.derivatives(
            lambda along: (
                -np.array(
                    [chain.coefficients(offset, (*along, a)) for a in range(chain.components)]
                )
            )
        )
        terms = vstack([operators.matrix(row) for row in np.eye(len(chain.couplings))], "csr")
        static = operators.matrix(couplings[0])
        energy = float((ground.conj() * (static @ ground)).sum().real)

        def applied(psi: Complexes) -> Complexes:
            """Return each term of H on each coefficient of ψ, as (terms, powers, states)."""
            return np.asarray(terms @ psi.T).reshape(-1, len(ground), len(psi)).swapaxes(1, 2)

        def slope(y: Complexes, monomials: Complexes) -> Complexes:
            change = -energy * y
            for side, u in enumerate((monomials, monomials.conj())):
                for coupling, moved in zip(couplings.T, applied(y[:, side]), strict=True):
                    change[:, side] += series.product(coupling * u, moved)
            return np.asarray(-1j * change)

        def observe(y: Complexes, monomials: Complexes) -> Complexes:
            bra = y[:, 1].conj()
            means = np.array([series.product(bra, moved).sum(axis=1) for moved in applied(y[:, 0])])
            return np.asarray(np.einsum("p,pac,cp->a", monomials, observed, means[:, ::-1]) / sites)

        stiffness = float(abs(static).sum(axis=1).max() + abs(energy))
        gain = chain.largest_observable * len(ground) ** 0.5
        return Equation(np.stack([ground, ground]), slope, observe, gain, stiffness)

    def longest_step(self, needs: Needs) -> float:
        # ψ passes through states of several excitations, whose phases must be right as well.
        return rk4_step(needs, self.scales().top * (1 + needs.order // 2), sensitivity=1.0)

    def seconds(self, times: Times) -> float:
        states, elements = self.base.sector(self.base.section.sites)
        terms = len(self.base.chain.couplings)
        work = 2 * terms * (2 * elements * self.coefficients + 2 * states * self.products)
        return self.base.section.twists * self.stepping_seconds(times, 20 + 12 * terms, work)
