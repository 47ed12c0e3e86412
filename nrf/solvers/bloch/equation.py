"""The equation of motion as it stands, for fields of any strength, in NumPy.

Every half step sums H(k − A) over the cells and, if there is relaxation, diagonalises it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Field, Times
from nrf.models.lattice import Lattice
from nrf.models.series import adjoint
from nrf.solvers.base import substeps
from nrf.solvers.bloch.parts import potential, summed_over_parts
from nrf.solvers.stepping import evolve_sharing


@dataclass(frozen=True)
class DirectBands:
    """A lattice on the points `k`, coupled through its centres and stepped by Runge–Kutta 4."""

    lattice: Lattice
    k: Floats
    gamma: float

    def currents(
        self, fields: Sequence[Field], times: Times, dt: float, threads: int
    ) -> list[Floats]:
        """Return each field's current, with shape (times, components)."""
        lattice, count = self.lattice, substeps(times, dt)

        def evolve(k: Floats) -> Floats:
            # The phases of the centres at A = 0 are left out: they only change the basis.
            waves = np.exp(1j * k @ (lattice.cells @ lattice.vectors).T)

            def advance(rho: Complexes, field: Field, stretch: Times) -> Floats:
                a = potential(field, stretch, dt, lattice.dimension)
                currents, drive = [self.current(waves, a[0], rho)], self.drive(waves, a[0])
                for j in range(2, len(a), 2):
                    drives = drive, self.drive(waves, a[j - 1]), (drive := self.drive(waves, a[j]))
                    rho += self.change(rho, drives, times.step / count)
                    if j % (2 * count) == 0:
                        currents.append(self.current(waves, a[j], rho))
                return np.array(currents)

            ground = self.equilibrium(self.hamiltonian(waves, np.zeros(lattice.dimension)))
            return np.array(evolve_sharing(fields, times, dt, ground, advance))

        size = 16 * (20 * lattice.bands**2 + len(lattice.cells))
        total = summed_over_parts(self.k, size, threads, evolve)
        return list(total * (lattice.density / len(self.k)))

    def hamiltonian(self, waves: Complexes, a: Floats, axis: int | None = None) -> Complexes:
        """Return H(k − A), or the current −∂H/∂A along an axis."""
        bonds = self.lattice.bonds
        terms = self.lattice.hoppings * np.exp(-1j * (bonds @ a))
        return np.tensordot(waves, terms if axis is None else 1j * bonds[..., axis] * terms, 1)

    def equilibrium(self, hamiltonian: Complexes) -> Complexes:
        energies, states = np.linalg.eigh(hamiltonian)
        return np.asarray(states * self.lattice.filling(energies)[:, None, :] @ adjoint(states))

    def drive(self, waves: Complexes, a: Floats) -> tuple[Complexes, Complexes]:
        """Return H and Γρ⁰."""
        h = self.hamiltonian(waves, a)
        return h, self.gamma * self.equilibrium(h) if self.gamma else np.zeros((), complex)

    def change(
        self, rho: Complexes, drives: Sequence[tuple[Complexes, Complexes]], dt: float
    ) -> Complexes:
        """Return what a step adds to ρ, given the drives at its start, middle and end."""

        def slope(when: int, rho: Complexes) -> Complexes:
            h, pull = drives[when]
            product = h @ rho
            return np.asarray(-1j * (product - adjoint(product)) + pull - self.gamma * rho)

        k1 = slope(0, rho)
        k2 = slope(1, rho + dt / 2 * k1)
        k3 = slope(1, rho + dt / 2 * k2)
        change = dt / 12 * (k1 + 2 * (k2 + k3) + slope(2, rho + dt * k3))
        return change + adjoint(change)  # `slope` would amplify any part that is not Hermitian

    def current(self, waves: Complexes, a: Floats, rho: Complexes) -> list[float]:
        return [float(np.vdot(self.hamiltonian(waves, a, j), rho).real) for j in range(len(a))]
