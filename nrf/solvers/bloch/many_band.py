"""The tables that the many-band kernel reads, and the current from what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement
from math import factorial

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Field, Times
from nrf.core.lanes import in_blocks
from nrf.core.series import Power, Truncation
from nrf.solvers.bloch import many_band_kernel
from nrf.solvers.bloch.coupling import coupling
from nrf.solvers.bloch.equilibrium import band_equilibrium
from nrf.solvers.bloch.expansion import capped_potential
from nrf.solvers.bloch.parts import Electrons
from nrf.solvers.stepping import evolve_sharing


@dataclass(frozen=True)
class Tables:
    """What `many_band_kernel.advance` needs to know of some k points."""

    constants: Floats
    drives: Floats
    observables: Floats
    static: Floats
    """Σ_k Tr[J f] for each power of A and each term in Ȧ, as (terms, observables)."""


def currents(
    electrons: Electrons, degree: int, fields: Sequence[Field], times: Times, threads: int
) -> list[Floats]:
    """Return each field's current, with shape (times, components)."""
    lattice, dt, count = electrons.lattice, electrons.dt, times.substeps(electrons.dt)
    axes = {shape.component for field in fields for shape, _ in field.terms} or {0}
    factors = combinations_with_replacement(axes, degree)
    kept = Truncation(*(tuple(map(each.count, range(lattice.axes))) for each in factors))
    lower = [power for power in kept.powers if sum(power) < degree]
    with_rates = lattice.has_dipoles
    rate_terms = [(b, power) for b in sorted(axes) for power in lower] * with_rates

    @lru_cache(maxsize=8)
    def tabulate(field: Field, stretch: Times) -> tuple[Floats, Floats]:
        f = field.at(stretch.half_steps(dt), lattice.axes, with_rates)
        f = capped_potential(lattice, degree, f)
        acting = np.asarray(f.any(axis=1))
        driven = acting[:: 2 * count].astype(float)
        driven[1:] += acting[:-1].reshape(-1, 2 * count).any(axis=1)
        rising = [np.vander(component, degree + 1, True) for component in f.T[: lattice.axes]]
        powers = {
            power: np.prod([each[:, n] for each, n in zip(rising, power, strict=True)], axis=0)
            for power in kept.powers
        }
        rates = [f[:, lattice.axes + b] * powers[power] for b, power in rate_terms]
        return np.stack([*powers.values(), *rates][1:], axis=1), driven

    def evolve(k: Floats) -> Floats:
        tables = _tables(electrons, k, kept, rate_terms, times.step / count, count)

        def advance(state: Floats, field: Field, stretch: Times) -> Floats:
            values, driven = tabulate(field, stretch)
            currents = np.zeros((stretch.size, lattice.observed))
            fixed = tables.constants, tables.drives, tables.observables
            many_band_kernel.advance(state, lattice.bands, *fixed, values, driven, currents)
            return currents + values[:: 2 * count] @ tables.static[1:]

        at_rest = np.zeros_like(tables.constants[:, :1])
        changes = np.array(evolve_sharing(fields, times, dt, at_rest, advance))
        # Carried apart, since in a part of the mesh it is far larger than the response.
        resting = np.broadcast_to(tables.static[0], (1, *changes.shape[1:]))
        return np.concatenate([resting, changes])

    matrices = (kept.size + len(rate_terms)) * (2 * lattice.observed + 4) + 12
    size = 16 * (matrices * lattice.bands**2 + 2 * len(lattice.cells))
    resting, *changes = electrons.sum_over_parts(size, threads, evolve)
    return [(resting + change) * electrons.weight for change in changes]


def _tables(
    electrons: Electrons,
    k: Floats,
    kept: Truncation,
    rate_terms: list[tuple[int, Power]],
    dt: float,
    count: int,
) -> Tables:
    """Return the tables for `count` steps to a sample.

    They are for the powers of A that are `kept`, and for each Ȧ_b·Aᵖ among the `rate_terms`.
    """
    lattice, gamma = electrons.lattice, electrons.gamma
    found = coupling(lattice, k, kept)
    energies, occupations = found.energies, lattice.filling(found.energies)

    drives = [*found.h.coefficients[1:], *(found.xi[b].coefficient(p) for b, p in rate_terms)]
    if gamma:
        pull = gamma * band_equilibrium(found.h, energies, lattice.filling).coefficients[1:]
        drives += [*pull, *[0 * pull[0]] * len(rate_terms)]
    current: list[Complexes] = []
    for a in range(lattice.observed):
        current += list(found.velocity[a].coefficients)
        current += [found.curvature[b][a].coefficient(p) for b, p in rate_terms]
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
        static=np.reshape(static, (lattice.observed, -1)).T,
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
