"""The tangent equations of free electrons, in the basis of the bands.

Each coefficient of ρ obeys dρ_S/dt = λ ρ_S + s_S(t), with λ_mn = −i(ε_m − ε_n) − Γ and

    s_S = −i Σ_T u_T(t) [H_T, ρ_{S−T}] + Γ u_S(t) ρ⁰_S ,

and likewise the terms in Ȧ·ξ. That holds lower coefficients only. So a step takes them in turn: it
interpolates s_S through five Lobatto nodes, and integrates that against exp(λt) exactly. No line is
shifted, however narrow, and a step can be nearly half a period of the fastest motion.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from math import sqrt
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.fields import Field, Times, Trace
from nrf.core.scales import Needs
from nrf.core.series import Series, Truncation, raised
from nrf.solvers.base import Cost, Evolver
from nrf.solvers.bloch.coupling import coupling
from nrf.solvers.bloch.equilibrium import band_equilibrium
from nrf.solvers.bloch.parts import Electrons
from nrf.solvers.stepping import stretches
from nrf.solvers.tangent import Mask, TangentOrders

NODES = (1 + np.array([-1, -sqrt(3 / 7), 0, sqrt(3 / 7), 1])) / 2

_STEPS_AT_ONCE = 1024
_STEP_FACTOR = 5e7  # the error is below (ω·dt)⁸ over this
_LONGEST = 6.0  # radians of the highest transition in one step


class _Tables(NamedTuple):
    """What the kernel reads of some k points, with a row for each order.

    `couplings` and `currents` have those rows once more for each axis whose Ȧ is felt.
    """

    weights: Floats
    couplings: Floats
    drives: Floats
    currents: Floats
    rest: Floats


def tangent_step(needs: Needs, top: float) -> float:
    return float((_STEP_FACTOR * needs.error) ** (1 / 8) / (needs.fastest + top / 2))


@dataclass
class BandTangents(Evolver):
    electrons: Electrons

    def refusals(self, field: Field, times: Times) -> list[str]:
        top = self.electrons.lattice.survey.top
        dt = self.electrons.dt
        if top * times.step / times.substeps(dt) <= _LONGEST:
            return []
        return [
            f"solver.dt = {dt}: so long a step cannot follow frequencies up to {top:.3g}. "
            f"Set solver.dt below {2 / top:.3g}, or remove it."
        ]

    def cost(self, field: Field, times: Times) -> Cost:
        bands = self.electrons.lattice.bands
        orders = TangentOrders(field)
        halved = orders.size // 2  # before the probe, and after it, half are idle
        products = (orders.products // 3 - halved) * 4 * (2 * bands + 1)
        products *= 1 + len(self._rate_axes(orders))
        step = bands**2 * (products + 24 * halved) * 0.09e-9
        point = times.size * times.substeps(self.electrons.dt) * step + 4e-6 * bands**2
        return Cost(self.electrons.points * point + 5e-3, "kernel")

    def _rate_axes(self, orders: TangentOrders) -> list[int]:
        """Return the axes whose Ȧ is felt."""
        return sorted(set(orders.along[-1])) if self.electrons.lattice.has_dipoles else []

    def evolve(self, fields: Sequence[Field], times: Times, threads: int = 1) -> list[Trace]:
        electrons = self.electrons
        lattice = electrons.lattice
        count = times.substeps(electrons.dt)
        dt = times.step / count
        all_orders = [TangentOrders(field) for field in fields]
        # A few megabytes of each field's monomials are kept for the other parts of the mesh.
        monomials = [
            lru_cache(64 // each.size)(partial(_monomials, each, self._rate_axes(each), count))
            for each in all_orders
        ]
        sharing_tables = defaultdict(list)
        for number, each in enumerate(all_orders):
            sharing_tables[tuple(each.along)].append(number)

        def evolve(part: Floats) -> Floats:
            """Return the derivatives, and in a last row the size of their terms."""
            found = np.zeros((len(fields), times.size + 1, lattice.observed), complex)
            for numbers in sharing_tables.values():
                tables = self._tables(part, all_orders[numbers[0]], dt)
                for n in numbers:
                    found[n] = self._propagate(tables, all_orders[n], monomials[n], times)
            return found.view(float)

        rows = all_orders[0].size * (1 + len(self._rate_axes(all_orders[0])))
        size = 16 * lattice.bands**2 * (60 + 2 * rows * (4 + lattice.observed))
        sums = electrons.sum_over_parts(size, threads, evolve).view(complex) * electrons.weight
        return [
            each.trace(total[:-1], total[-1, 0].real, times, dt, electrons.gamma)
            for each, total in zip(all_orders, sums, strict=True)
        ]

    def _tables(self, k: Floats, orders: TangentOrders, dt: float) -> _Tables:
        from nrf.core.lanes import in_blocks

        lattice = self.electrons.lattice
        gamma = self.electrons.gamma
        axes = range(lattice.axes)
        rate_axes = self._rate_axes(orders)
        powers = [tuple(along.count(axis) for axis in axes) for along in orders.along]
        found = coupling(lattice, k, Truncation(powers[-1]))
        energies, h = found.energies, found.h
        ground = band_equilibrium(h, energies, lattice.filling)
        rest = lattice.filling(energies)[:, :, None] * np.eye(lattice.bands) + 0j

        def laid_out(matrices: Sequence[Complexes]) -> Floats:
            return in_blocks(np.stack(matrices, axis=1).reshape(len(k), len(matrices), -1))

        def rows(steady: Series, by_rate: Mapping[int, Series]) -> list[Complexes]:
            return [steady.derivative(p) for p in powers] + [
                by_rate[b].derivative(raised(p, b, -1)) if p[b] else 0 * rest
                for b in rate_axes
                for p in powers
            ]

        turns = [-1j * each for each in rows(h, found.xi)]
        drives = [
            turn @ rest - rest @ turn + gamma * ground.derivative(p)
            for turn, p in zip(turns, powers, strict=False)
        ]
        currents = [
            each.mT
            for a in range(lattice.observed)
            for each in rows(found.velocity[a], {b: found.curvature[b][a] for b in rate_axes})
        ]
        rate = -1j * (energies[:, :, None] - energies[:, None, :]) - gamma
        weights = _weights(np.asarray(rate * dt, complex), dt)
        return _Tables(*map(laid_out, (weights, turns, drives, currents, [rest])))

    def _propagate(
        self,
        tables: _Tables,
        orders: TangentOrders,
        monomials: Callable[[Times], Complexes],
        times: Times,
    ) -> Complexes:
        """Return the last order of the current, and in a further row the size of its terms."""
        from nrf.core.lanes import WIDTH, aligned_zeros
        from nrf.solvers.bloch.tangent_kernel import advance

        lattice = self.electrons.lattice
        count = times.substeps(self.electrons.dt)
        stride = max(1, _STEPS_AT_ONCE // count)
        state = np.repeat(tables.rest, orders.size, axis=1)
        state[:, 1:] = 0
        work = aligned_zeros(len(NODES) * (orders.size + 1), *state.shape[2:])
        found = np.zeros((times.size + 1, lattice.observed), complex)
        for stage in orders.stages(times, retires=True):
            schedule = _schedule(orders, self._rate_axes(orders), stage.live)
            observed = lattice.observed if stage.arrived.all() else 0
            for stretch in stretches(stage.times, stride):
                u = monomials(stretch)
                sums = aligned_zeros(stretch.size, observed, 2 * WIDTH)
                advance(state, *tables[:4], *schedule, u, count, (0,) * lattice.bands, work, sums)
                if observed:
                    lanes = sums.reshape(*sums.shape[:2], 2, WIDTH).sum(axis=-1) @ [1, 1j]
                    found[stretch.first - times.first : stretch.last + 1 - times.first] = lanes
                    size = np.abs(state[:, -1]).sum() * lattice.survey.coupling
                    size *= orders.damping(stretch.last * times.step)
                    found[-1] = max(found[-1, 0].real, size)
        return found


def _monomials(
    orders: TangentOrders, rate_axes: list[int], count: int, stretch: Times
) -> Complexes:
    """Return the monomials at the nodes of a stretch that has `count` steps to a sample."""
    t = np.add.outer(np.arange(stretch.first * count, stretch.last * count), NODES[:-1])
    t = np.append(t, stretch.last * count) * (stretch.step / count)
    steady = orders.monomials(t)
    return np.hstack([steady, *(orders.rate_monomials(t, steady, b) for b in rate_axes)])


def _schedule(
    orders: TangentOrders, rate_axes: list[int], live: Mask
) -> tuple[Indices, Indices, Indices, Indices]:
    """Return the orders to step, for each the range of its terms, and those terms.

    A term is a row of the couplings, and the order that it acts on.
    """
    totals, lefts, rights = orders.truncation.terms
    acting = (lefts > 0) & live[totals] & live[rights]
    stepped = 1 + np.flatnonzero(live[1:])
    # Those in Ȧ come first, so that the last term of each order acts on the rest state.
    is_term = np.array([[*(b in along for b in rate_axes), True] for along in orders.along])
    terms, kinds = np.nonzero(acting[:, None] & is_term[lefts])
    rows = lefts[terms] + orders.size * ((kinds + 1) % is_term.shape[1])
    return stepped, np.searchsorted(totals[terms], [*stepped, orders.size]), rows, rights[terms]


def _weights(z: Complexes, dt: float) -> list[Complexes]:
    """Return for each later node c: exp(zc), then dt·∫₀ᶜ exp(z(c − s)) ℓ_j(s) ds for each j."""
    points, quadrature = np.polynomial.legendre.leggauss(10)
    lagrange = np.linalg.inv(np.vander(NODES))
    weights = []
    for c in NODES[1:]:
        s = c * (points + 1) / 2
        basis = np.vander(s, len(NODES)) @ lagrange * (dt * c / 2 * quadrature[:, None])
        weights += [np.exp(z * c), *np.moveaxis(np.exp(z[..., None] * (c - s)) @ basis, -1, 0)]
    return weights
