"""dρ/dt = −i[H(k − A), ρ] − Γ(ρ − ρ⁰) as it stands, for fields of any strength.

Every half step sums H(k − A) over the cells and, if there is relaxation, diagonalises it.
"""

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.equation import Equation
from nrf.core.series import Array, linear, stack
from nrf.solvers.bloch.equilibrium import equilibrium
from nrf.solvers.bloch.parts import Electrons


def von_neumann(electrons: Electrons, k: Floats) -> Equation:
    """Return the equation for ρ[k, m, n] of a lattice that couples through its centres."""
    lattice, gamma = electrons.lattice, electrons.gamma
    # The phases of the centres at A = 0 are left out: they only change the basis.
    waves = np.exp(1j * k @ (lattice.cells @ lattice.vectors).T)

    def over_cells(terms: Complexes) -> Complexes:
        *leading, cells, m, n = terms.shape
        return (waves @ terms.reshape(*leading, cells, m * n)).reshape(*leading, len(k), m, n)

    def hoppings(a: Array) -> Array:
        """Return each hopping with its Peierls phase, for A[…, axis]."""
        return (
            np.exp(linear(lambda x: np.tensordot(x, lattice.bonds, (-1, -1)), a) * -1j)
            * lattice.hoppings
        )

    def drive(a: Array) -> Array:
        h = linear(over_cells, hoppings(a))
        return stack([h * -1j, equilibrium(h, lattice.filling) * gamma if gamma else 0.0], axis=1)

    def slope(rho: Array, driven: Array) -> Array:
        generator, source = driven
        return generator @ rho - rho @ generator + source - rho * gamma

    def observe(rho: Array, a: Array) -> Array:
        """Return J = −Tr ρ ∂H/∂A, the paper's Eq. (S46)."""
        currents = linear(over_cells, hoppings(a) * (1j * np.moveaxis(lattice.bonds, -1, 0)))
        return (currents * linear(lambda x: x.mT, rho)).sum(axis=(1, 2, 3)) * electrons.weight

    rest = equilibrium(over_cells(lattice.hoppings), lattice.filling)
    gain = 2 * lattice.survey.coupling * electrons.weight * len(k)
    return Equation(rest, slope, observe, drive, gain, copies=len(k), steps_at_once=4)
