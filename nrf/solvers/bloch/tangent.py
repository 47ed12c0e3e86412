"""The tangent equations of free electrons, in the basis of the bands.

Each coefficient of ρ obeys dρ_S/dt = λ ρ_S + s_S(t), with λ_mn = −i(ε_m − ε_n) − Γ and

    s_S = −i Σ_T u_T(t) [H_T, ρ_{S−T}] + Γ u_S(t) ρ⁰_S ,

which holds lower coefficients only. So a step takes them in turn: it interpolates s_S through five
Lobatto nodes, and integrates that against exp(λt) exactly. No line is shifted, however narrow, and
a step can be nearly half a period of the fastest motion.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import ceil, exp, floor, sqrt
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.fields import Field, Times, Trace
from nrf.core.scales import Needs
from nrf.core.series import Truncation, raised
from nrf.solvers.base import Cost, Evolver
from nrf.solvers.bloch.equilibrium import band_equilibrium, in_band_basis
from nrf.solvers.bloch.parts import Electrons
from nrf.solvers.tangent import TangentField

NODES = (1 + np.array([-1, -sqrt(3 / 7), 0, sqrt(3 / 7), 1])) / 2

_STEPS_AT_ONCE = 1024
_STEP_FACTOR = 5e7  # the error is below (ω·dt)⁸ over this
_LONGEST = 6.0  # radians of the highest transition in one step


class _Tables(NamedTuple):
    """What the kernel reads of some k points, with a row for each power of the series."""

    weights: Floats
    couplings: Floats
    drives: Floats
    currents: Floats
    rest: Floats


def tangent_step(needs: Needs, top: float) -> float:
    return float((_STEP_FACTOR * needs.error) ** (1 / 8) / (needs.fastest + top / 2))


@dataclass
class Tangents(Evolver):
    electrons: Electrons

    def refusals(self, field: Field, times: Times) -> list[str]:
        top, dt = self.electrons.lattice.survey.top, self.electrons.dt
        if top * times.step / times.substeps(dt) <= _LONGEST:
            return []
        return [
            f"solver.dt = {dt}: so long a step cannot follow frequencies up to {top:.3g}. "
            f"Set solver.dt below {2 / top:.3g}, or remove it."
        ]

    def cost(self, field: Field, times: Times) -> Cost:
        bands, series = self.electrons.lattice.bands, TangentField(field)
        halved = series.size // 2  # before the probe, and after it, half are idle
        products = (series.products // 3 - halved) * 4 * (2 * bands + 1)
        step = bands**2 * (products + 24 * halved) * 0.15e-9
        point = times.size * times.substeps(self.electrons.dt) * step + 4e-6 * bands**2
        return Cost(self.electrons.points * point + 5e-3, "kernel")

    def evolve(self, fields: Sequence[Field], times: Times, threads: int = 1) -> list[Trace]:
        electrons, series = self.electrons, list(map(TangentField, fields))
        lattice, dt = electrons.lattice, times.step / times.substeps(electrons.dt)
        alike = defaultdict(list)
        for number, each in enumerate(series):
            alike[tuple(each.along)].append(number)

        def evolve(part: Floats) -> Floats:
            """Return the derivatives, and in a last row the size of their terms."""
            found = np.zeros((len(fields), times.size + 1, lattice.dimension), complex)
            for numbers in alike.values():
                tables = self._tables(part, series[numbers[0]], dt)
                for number in numbers:
                    found[number] = self._propagate(tables, series[number], times)
            return found.view(float)

        size = 16 * lattice.bands**2 * (60 + 2 * series[0].size * (4 + lattice.dimension))
        sums = electrons.sum_over_parts(size, threads, evolve).view(complex) * electrons.weight
        return [
            each.trace(total[:-1], total[-1, 0].real, times, dt, electrons.gamma)
            for each, total in zip(series, sums, strict=True)
        ]

    def _tables(self, k: Floats, series: TangentField, dt: float) -> _Tables:
        from nrf.solvers.bloch.lanes import in_blocks

        lattice, gamma = self.electrons.lattice, self.electrons.gamma
        axes = range(lattice.dimension)
        powers = [tuple(along.count(axis) for axis in axes) for along in series.along]
        needed = Truncation(*(raised(powers[-1], axis) for axis in axes))
        energies, _, h = in_band_basis(lattice.expanded(k, needed))
        ground = band_equilibrium(h.truncated(Truncation(powers[-1])), energies, lattice.filling)
        rest = lattice.filling(energies)[:, :, None] * np.eye(lattice.bands) + 0j

        def laid_out(matrices: Sequence[Complexes]) -> Floats:
            return in_blocks(np.stack(matrices, axis=1).reshape(len(k), len(matrices), -1))

        turn = {p: -1j * h.derivative(p) for p in powers}
        drives = [turn[p] @ rest - rest @ turn[p] + gamma * ground.derivative(p) for p in powers]
        currents = [-h.derivative(raised(p, a)).mT for a in axes for p in powers]
        rate = -1j * (energies[:, :, None] - energies[:, None, :]) - gamma
        return _Tables(
            *map(
                laid_out,
                (
                    _weights(np.asarray(rate * dt, complex), dt),
                    [turn[p] for p in powers],
                    drives,
                    currents,
                    [rest],
                ),
            )
        )

    def _propagate(self, tables: _Tables, series: TangentField, times: Times) -> Complexes:
        from nrf.solvers.bloch import tangent_kernel
        from nrf.solvers.bloch.lanes import WIDTH

        count, probe, lattice = (
            times.substeps(self.electrons.dt),
            series.shapes[-1],
            self.electrons.lattice,
        )
        state = np.repeat(tables.rest, series.size, axis=1)
        state[:, 1:] = 0
        found = np.zeros((times.size + 1, lattice.dimension), complex)
        arrives = max(times.first, floor(probe.start / times.step))
        leaves = min(times.last, ceil(probe.stop / times.step))
        edges = (times.first, arrives, leaves, times.last)
        for phase, (begin, end) in enumerate(pairwise(edges)):
            schedule, stride = _schedule(series, phase), max(1, _STEPS_AT_ONCE // count)
            for first in range(begin, end, stride):
                last = min(first + stride, end)
                steps = np.arange(first * count, last * count)
                t = np.append(np.add.outer(steps, NODES[:-1]), last * count) * (times.step / count)
                sums = np.zeros((last - first, lattice.dimension if phase else 0, 2 * WIDTH))
                tangent_kernel.advance(
                    state,
                    *tables[:4],
                    *schedule,
                    series.monomials(t),
                    count,
                    (0,) * lattice.bands,
                    sums,
                )
                if phase:
                    lanes = sums.reshape(*sums.shape[:2], 2, WIDTH).sum(axis=-1)
                    found[first + 1 - times.first : last + 1 - times.first] = lanes @ [1, 1j]
                    size = np.abs(state[:, -1]).sum() * lattice.survey.coupling
                    size *= exp(-series.growth * max(0, last) * times.step)
                    found[-1] = max(found[-1, 0].real, size)
        return found


def _schedule(series: TangentField, phase: int) -> tuple[Indices, Indices, Indices]:
    """Return the coefficients to step, and for each the range of its T in a list of them all.

    The probe is the last variable, so odd numbers hold it. Before it arrives (phase 0) those are
    zero. Once it has left (phase 2) only those matter, and only the test functions act.
    """
    totals, lefts, _ = series.truncation.terms
    acting = (lefts > 0) & [totals % 2 == 0, True, (totals % 2 == 1) & (lefts % 2 == 0)][phase]
    stepped = np.arange(series.size)[[slice(2, None, 2), slice(1, None), slice(1, None, 2)][phase]]
    bounds = np.searchsorted(totals[acting], np.append(stepped, series.size))
    return stepped.copy(), bounds, lefts[acting]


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
