"""The tangent equations of free electrons, in the basis of the bands.

Each coefficient of ρ obeys dρ_S/dt = λ ρ_S + s_S(t), with λ_mn = −i(ε_m − ε_n) − Γ and

    s_S = −i Σ_T u_T(t) [H_T, ρ_{S−T}] + Γ u_S(t) ρ⁰_S ,

which holds lower coefficients only. So a step takes them in turn: it interpolates s_S through five
Lobatto nodes, and integrates that against exp(λt) exactly. No line is shifted, however narrow, and
a step can be nearly half a period of the fastest motion.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from math import exp, factorial, prod, sqrt
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.scales import Needs
from nrf.models.series import adjoint, divisors, raised
from nrf.solvers.base import substeps
from nrf.solvers.bloch.equilibrium import equilibrium
from nrf.solvers.bloch.parts import summed_over_parts
from nrf.solvers.bloch.solver import BlochSolver
from nrf.solvers.tangent.base import TangentSolver

if TYPE_CHECKING:
    from nrf.solvers.tangent.series import Truncation

NODES = (1 + np.array([-1, -sqrt(3 / 7), 0, sqrt(3 / 7), 1])) / 2

_STEPS_AT_ONCE = 1024
_BYTES_KEPT = 2**22  # of the monomials of one evolution
_MONOMIALS: WeakKeyDictionary[Truncation, dict[tuple[Times, int], Complexes]] = WeakKeyDictionary()
_STEP_FACTOR = 5e7  # the error is below (ω·dt)⁸ over this
_LONGEST = 6.0  # radians of the highest transition in one step


class _Tables(NamedTuple):
    """What the kernel reads of some k points, with a row for each power of the series."""

    weights: Floats
    couplings: Floats
    drives: Floats
    currents: Floats
    rest: Floats


class Tangents(TangentSolver[BlochSolver]):
    releases_gil = True

    def longest_step(self, needs: Needs) -> float:
        top = self.scales().top
        return float((_STEP_FACTOR * needs.error) ** (1 / 8) / (needs.fastest + top / 2))

    def problems(self, times: Times) -> list[str]:
        if (top := self.scales().top) * times.step / substeps(times, self.dt) <= _LONGEST:
            return []
        return [
            f"solver.dt = {self.dt}: so long a step cannot follow frequencies up to {top:.3g}. "
            f"Set solver.dt below {2 / top:.3g}, or remove it."
        ]

    def seconds(self, times: Times) -> float:
        bands, count = self.base.lattice.bands, substeps(times, self.dt)
        halved = self.coefficients // 2  # before the probe, and after it, half are idle
        products = (self.products // 3 - halved) * 4 * (2 * bands + 1)
        step = bands**2 * (products + 24 * halved) * 0.15e-9
        return self.base.route.points * (times.size * count * step + 4e-6 * bands**2) + 5e-3

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        from nrf.solvers.tangent.series import Truncation  # loads numba

        lattice, k, series = self.base.lattice, self.base.route.mesh, list(map(Truncation, fields))
        alike = defaultdict(list)
        for number, each in enumerate(series):
            alike[tuple(each.along)].append(number)

        def evolve(part: Floats) -> Floats:
            """Return the derivatives, and in a last row the size of their terms."""
            found = np.zeros((len(fields), times.size + 1, lattice.dimension), complex)
            for numbers in alike.values():
                tables = self._tables(
                    part, series[numbers[0]], times.step / substeps(times, self.dt)
                )
                for number in numbers:
                    found[number] = self._propagate(tables, series[number], times)
            return found.view(float)

        size = 16 * lattice.bands**2 * (60 + 2 * self.coefficients * (4 + lattice.dimension))
        sums = summed_over_parts(k, size, threads, evolve).view(complex) * (
            lattice.density / len(k)
        )
        return [
            self.trace(
                each.to_derivative * total[:-1], each.to_derivative * total[-1, 0].real, times
            )
            for each, total in zip(series, sums, strict=True)
        ]

    def _tables(self, k: Floats, series: Truncation, dt: float) -> _Tables:
        from nrf.solvers.bloch.lanes import in_blocks

        lattice, gamma = self.base.lattice, self.base.section.gamma
        axes = range(lattice.dimension)
        powers = [tuple(along.count(axis) for axis in axes) for along in series.along]
        orbital = lattice.expanded(k, divisors(*(raised(powers[-1], axis) for axis in axes)))
        energies, states = np.linalg.eigh(orbital[powers[0]])
        h = {power: adjoint(states) @ term @ states for power, term in orbital.items()}
        ground = equilibrium({p: h[p] for p in divisors(powers[-1])}, energies, lattice.filling)
        rest = lattice.filling(energies)[:, :, None] * np.eye(lattice.bands) + 0j

        def laid_out(matrices: Sequence[Complexes]) -> Floats:
            return in_blocks(np.stack(matrices, axis=1).reshape(len(k), len(matrices), -1))

        scale = {power: prod(map(factorial, power)) for power in h}  # coefficients to derivatives
        turn = {p: -1j * scale[p] * h[p] for p in powers}
        drives = [turn[p] @ rest - rest @ turn[p] + gamma * scale[p] * ground[p] for p in powers]
        currents = [
            -scale[raised(p, a)] * h[raised(p, a)].swapaxes(1, 2) for a in axes for p in powers
        ]
        rate = -1j * (energies[:, :, None] - energies[:, None, :]) - gamma
        return _Tables(
            *map(
                laid_out,
                (_weights(rate * dt, dt), [turn[p] for p in powers], drives, currents, [rest]),
            )
        )

    def _propagate(self, tables: _Tables, series: Truncation, times: Times) -> Complexes:
        from nrf.solvers.bloch.lanes import WIDTH, aligned_zeros
        from nrf.solvers.bloch.tangent_kernel import advance

        count, lattice = substeps(times, self.dt), self.base.lattice
        state = np.repeat(tables.rest, series.size, axis=1)
        state[:, 1:] = 0
        work = aligned_zeros(len(NODES) * (series.size + 1), *state.shape[2:])
        found = np.zeros((times.size + 1, lattice.dimension), complex)
        spans = np.array([(shape.start, shape.stop) for shape in series.shapes]) / times.step
        spans = np.clip(spans, times.first, times.last)
        arrive, leave = np.floor(spans[:, 0]).astype(int), np.ceil(spans[:, 1]).astype(int)
        stride = max(1, _STEPS_AT_ONCE // count)
        for begin, end in pairwise(sorted({*arrive.tolist(), *leave.tolist(), times.last})):
            schedule = _schedule(series, arrive <= begin, leave <= begin)
            axes = lattice.dimension if arrive.max() <= begin else 0  # before, there is no current
            for first in range(begin, end, stride):
                last = min(first + stride, end)
                u = _monomials(series, Times(first, last, times.step), count)
                sums = aligned_zeros(last + 1 - first, axes, 2 * WIDTH)
                advance(state, *tables[:4], *schedule, u, count, (0,) * lattice.bands, work, sums)
                if axes:
                    lanes = sums.reshape(*sums.shape[:2], 2, WIDTH).sum(axis=-1)
                    found[first - times.first : last + 1 - times.first] = lanes.view(complex)[
                        ..., 0
                    ]
                    size = np.abs(state[:, -1]).sum() * lattice.survey.coupling
                    size *= exp(-series.growth * max(0, last) * times.step)
                    found[-1] = max(found[-1, 0].real, size)
        return found


def _monomials(series: Truncation, stretch: Times, count: int) -> Complexes:
    """Return the monomials at the nodes of a stretch. Some are kept for other parts of the mesh."""
    known = _MONOMIALS.setdefault(series, {})
    if (u := known.get((stretch, count))) is None:
        t = np.add.outer(np.arange(stretch.first * count, stretch.last * count), NODES[:-1])
        u = series.monomials(np.append(t, stretch.last * count) * (stretch.step / count))
        if (len(known) + 1) * u.nbytes <= _BYTES_KEPT:
            known[stretch, count] = u
    return u


def _schedule(
    series: Truncation, arrived: NDArray[np.bool_], gone: NDArray[np.bool_]
) -> tuple[Indices, Indices, Indices]:
    """Return the coefficients to step, and for each the range of its T in a list of them all.

    A coefficient is zero until all its pulses have `arrived`. Once a pulse is `gone` it acts no
    more, so only the coefficients that hold its highest power can still reach the last one.
    """
    powers, (totals, lefts) = series.powers, series.terms
    live = ~powers[:, ~arrived].any(axis=1) & (powers == powers[-1])[:, gone].all(axis=1)
    acting = (lefts > 0) & live[totals] & live[totals - lefts]
    stepped = 1 + np.flatnonzero(live[1:])
    return stepped, np.searchsorted(totals[acting], [*stepped, series.size]), lefts[acting]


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
