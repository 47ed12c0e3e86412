"""The tables that the many-band kernel reads, and the current from what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import factorial

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Field, Times
from nrf.models.lattice import Lattice
from nrf.models.series import Power, adjoint, divisors, powers_up_to, raised
from nrf.solvers.base import substeps
from nrf.solvers.bloch import many_band_kernel
from nrf.solvers.bloch.equilibrium import equilibrium
from nrf.solvers.bloch.expansion import held
from nrf.solvers.bloch.lanes import in_blocks
from nrf.solvers.bloch.parts import axes_of, potential, summed_over_parts
from nrf.solvers.stepping import evolve_sharing


@dataclass(frozen=True)
class Tables:
    """What `many_band_kernel.advance` needs to know of some k points."""

    constants: Floats
    drives: Floats
    observables: Floats
    static: Floats
    """Σ_k Tr[J f] for each power of A, as (powers, axes)."""


@dataclass(frozen=True)
class ManyBands:
    """A lattice on the points `k`, with H, J and ρ⁰ as polynomials of a `degree` in A."""

    lattice: Lattice
    k: Floats
    gamma: float
    degree: int

    def currents(
        self, fields: Sequence[Field], times: Times, dt: float, threads: int
    ) -> list[Floats]:
        """Return each field's current, with shape (times, components)."""
        lattice, count = self.lattice, substeps(times, dt)
        powers = powers_up_to(self.degree, axes_of(fields) or {0}, lattice.dimension)

        @lru_cache(maxsize=8)
        def tabulate(field: Field, stretch: Times) -> tuple[Floats, Floats]:
            a = held(lattice, self.degree, potential(field, stretch, dt, lattice.dimension))
            acting = np.asarray(a.any(axis=1))
            driven = acting[:: 2 * count].astype(float)
            driven[1:] += acting[:-1].reshape(-1, 2 * count).any(axis=1)
            rising = [np.vander(component, self.degree + 1, True) for component in a.T]
            columns = [[each[:, n] for each, n in zip(rising, p, strict=True)] for p in powers[1:]]
            return np.stack([np.prod(factors, axis=0) for factors in columns], axis=1), driven

        def evolve(k: Floats) -> Floats:
            tables = self.tables(k, powers, times.step / count, count)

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

        matrices = len(powers) * (2 * lattice.dimension + 4) + 12
        size = 16 * (matrices * lattice.bands**2 + 2 * len(lattice.cells))
        resting, *changes = summed_over_parts(self.k, size, threads, evolve)
        return [(resting + change) * (lattice.density / len(self.k)) for change in changes]

    def tables(self, k: Floats, powers: list[Power], dt: float, count: int) -> Tables:
        """Return the tables for the `powers` of A, and for `count` steps `dt` between samples."""
        lattice, axes = self.lattice, range(self.lattice.dimension)
        needed = divisors(*(raised(power, axis) for power in powers for axis in axes))
        orbital = lattice.expanded(k, needed)
        energies, states = np.linalg.eigh(orbital[powers[0]])
        h = {power: adjoint(states) @ term @ states for power, term in orbital.items()}
        occupations = lattice.filling(energies)

        drives = [h[power] for power in powers[1:]]
        if self.gamma:
            ground = equilibrium({power: h[power] for power in powers}, energies, lattice.filling)
            drives += [self.gamma * ground[power] for power in powers[1:]]
        current = [-(power[a] + 1) * h[raised(power, a)] for a in axes for power in powers]
        static = [np.einsum("knn,kn->", term, occupations).real for term in current]

        m, n = np.tril_indices(lattice.bands)
        rate = -1j * (energies[:, m] - energies[:, n]) - self.gamma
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
