"""The tables that the many-band kernel reads, and the current from what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement
from math import factorial

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Field, Times
from nrf.core.series import Truncation, raised
from nrf.solvers.bloch import many_band_kernel
from nrf.solvers.bloch.equilibrium import band_equilibrium, in_band_basis
from nrf.solvers.bloch.expansion import capped_potential
from nrf.solvers.bloch.lanes import in_blocks
from nrf.solvers.bloch.parts import Electrons
from nrf.solvers.stepping import evolve_sharing


@dataclass(frozen=True)
class Tables:
    """What `many_band_kernel.advance` needs to know of some k points."""

    constants: Floats
    drives: Floats
    observables: Floats
    static: Floats
    """Σ_k Tr[J f] for each power of A, as (powers, axes)."""


def currents(
    electrons: Electrons, degree: int, fields: Sequence[Field], times: Times, threads: int
) -> list[Floats]:
    """Return each field's current, with shape (times, components)."""
    lattice, dt, count = electrons.lattice, electrons.dt, times.substeps(electrons.dt)
    axes = {shape.component for field in fields for shape, _ in field.terms} or {0}
    factors = combinations_with_replacement(axes, degree)
    kept = Truncation(*(tuple(map(each.count, range(lattice.dimension))) for each in factors))

    @lru_cache(maxsize=8)
    def tabulate(field: Field, stretch: Times) -> tuple[Floats, Floats]:
        a = capped_potential(lattice, degree, field.at(stretch.half_steps(dt), lattice.dimension))
        acting = np.asarray(a.any(axis=1))
        driven = acting[:: 2 * count].astype(float)
        driven[1:] += acting[:-1].reshape(-1, 2 * count).any(axis=1)
        rising = [np.vander(component, degree + 1, True) for component in a.T]
        columns = [[each[:, n] for each, n in zip(rising, p, strict=True)] for p in kept.powers[1:]]
        return np.stack([np.prod(factors, axis=0) for factors in columns], axis=1), driven

    def evolve(k: Floats) -> Floats:
        tables = _tables(electrons, k, kept, times.step / count, count)

        def advance(state: Floats, field: Field, stretch: Times) -> Floats:
            values, driven = tabulate(field, stretch)
            currents = np.zeros((stretch.size, lattice.dimension))
            fixed = tables.constants, tables.drives, tables.observables
            many_band_kernel.advance(state, lattice.bands, *fixed, values, driven, currents)
            return currents + values[:: 2 * count] @ tables.static[1:]

        at_rest = np.zeros_like(tables.constants[:, :1])
        changes = np.array(evolve_sharing(fields, times, dt, at_rest, advance))
        # Carried apart, since in a part of the mesh it is far larger than the response.
        resting = np.broadcast_to(tables.static[0], (1, *changes.shape[1:]))
        return np.concatenate([resting, changes])

    matrices = kept.size * (2 * lattice.dimension + 4) + 12
    size = 16 * (matrices * lattice.bands**2 + 2 * len(lattice.cells))
    resting, *changes = electrons.sum_over_parts(size, threads, evolve)
    return [(resting + change) * electrons.weight for change in changes]


def _tables(electrons: Electrons, k: Floats, kept: Truncation, dt: float, count: int) -> Tables:
    """Return the tables for the powers of A that are `kept`, and `count` steps to a sample."""
    lattice, gamma, axes = electrons.lattice, electrons.gamma, range(electrons.lattice.dimension)
    needed = Truncation(*(raised(power, axis) for power in kept.powers for axis in axes))
    energies, _, whole_h = in_band_basis(lattice.expanded(k, needed))
    h, occupations = whole_h.truncated(kept), lattice.filling(energies)

    drives = list(h.coefficients[1:])
    if gamma:
        drives += list(gamma * band_equilibrium(h, energies, lattice.filling).coefficients[1:])
    current = [-(p[a] + 1) * whole_h.coefficient(raised(p, a)) for a in axes for p in kept.powers]
    static = [np.einsum("knn,kn->", term, occupations).real for term in current]

    m, n = np.tril_indices(lattice.bands)
    rate: Complexes = np.asarray(-1j * (energies[:, m] - energies[:, n]) - gamma, complex)
    half, whole = _phi(rate * dt / 2), _phi(rate * dt)
    filled = np.pad(occupations, [(0, 0), (0, len(m) - lattice.bands)])
    constants = [filled, rate, dt / 2 * half[0], dt * half[1]]
    constants += [*(dt * phi for phi in whole), np.exp(rate * dt * count)]

    def lower(matrices: list[Complexes]) -> Complexes:
        triangles = np.stack([each[:, m, n] for each in matrices], axis=1)
        triangles.imag[:, :, m == n] = 0
        return triangles

    return Tables(
        constants=in_blocks(np.stack(constants, axis=1)),
        drives=in_blocks(lower(drives)),
        observables=in_blocks(lower(current).conj() * np.where(m == n, 1, 2)),
        static=np.reshape(static, (len(axes), -1)).T,
    )


def _phi(z: Complexes) -> list[Complexes]:
    """Return φ1, φ2 and φ3, where φ_j(z) = Σ z^n/(n + j)! = (φ_(j−1) − 1/(j − 1)!)/z."""
    third = np.zeros_like(z)
    for n in range(16, 2, -1):
        third = third * z + 1 / factorial(n)
    if (large := np.abs(z) > 0.7).any():
        far = z[large]
        third[large] = (np.exp(far) - 1 - far - far**2 / 2) / far**3
    second = 0.5 + z * third
    return [1 + z * second, second, third]
