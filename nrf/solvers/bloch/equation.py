"""dρ/dt = −i[H(t), ρ] − Γ(ρ − ρ⁰) as it stands, for fields of any strength.

Every half step sums H(k − A) over the cells and, if there is relaxation, diagonalises it.
"""

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.equation import Equation
from nrf.core.series import Array, dot, linear, stack
from nrf.models.tight_binding.hamiltonian import BandOperator
from nrf.solvers.bloch.equilibrium import equilibrium
from nrf.solvers.bloch.parts import Electrons


def von_neumann(electrons: Electrons, k: Floats) -> Equation:
    """Return the equation for ρ[k, m, n]. With dipoles, the field holds A and then Ȧ."""
    lattice, gamma, axes = electrons.lattice, electrons.gamma, electrons.lattice.axes
    bonds, dipoles = np.moveaxis(lattice.bonds, -1, 0), lattice.dipoles
    # The phases of the centres at A = 0 are left out: they only change the basis.
    waves = np.exp(1j * k @ (lattice.cells @ lattice.vectors).T)

    def over_cells(terms: Complexes) -> Complexes:
        *leading, cells, m, n = terms.shape
        return (waves @ terms.reshape(*leading, cells, m * n)).reshape(*leading, len(k), m, n)

    def phases(f: Array) -> Array:
        """Return the Peierls phase of each hopping, for f[…, component]."""
        return np.exp(dot(f[..., :axes], bonds) * -1j)

    def drive(f: Array) -> Array:
        peierls = phases(f)
        h = linear(over_cells, peierls * lattice.hoppings)
        source = equilibrium(h, lattice.filling) * gamma if gamma else 0.0
        if dipoles is not None:
            h = h + linear(over_cells, peierls * dot(f[..., axes:], dipoles))
        return stack([h * -1j, source], axis=1)

    def slope(rho: Array, driven: Array) -> Array:
        generator, source = driven
        return generator @ rho - rho @ generator + source - rho * gamma

    def mean(terms: Array, rho: Array) -> Array:
        """Return Tr ρ O for the terms[axis, cell, m, n] of an operator."""
        product = linear(over_cells, terms) * linear(lambda x: x.mT, rho)
        return product.sum(axis=(1, 2, 3)) * electrons.weight

    def current(rho: Array, f: Array) -> Array:
        """Return J = −Tr ρ ∂H/∂A, the paper's Eq. (S46), and d⟨ξ⟩/dt with no relaxation."""
        peierls = phases(f)
        if dipoles is None:
            return mean(peierls * (1j * bonds * lattice.hoppings), rho)
        terms = peierls * (dot(f[axes:], dipoles) + lattice.hoppings)
        xi, h = peierls * dipoles, linear(over_cells, terms)
        explicit = (terms * bonds - xi * dot(f[axes:], bonds)) * 1j
        return mean(explicit, rho) + mean(xi, (rho @ h - h @ rho) * 1j)

    def further(own: BandOperator, rho: Array, f: Array) -> Array:
        """Return Tr ρO; or Tr ρ½{O, J}, which is the current of ½{O, ρ}."""
        terms = phases(f) * lattice.by_cell(own)
        if own.current is None:
            return mean(terms[None], rho)[0]
        operator = linear(over_cells, terms)
        return current((operator @ rho + rho @ operator) * 0.5, f)[own.current]

    def observe(rho: Array, f: Array) -> Array:
        return stack([*current(rho, f), *(further(own, rho, f) for own in lattice.observables)])

    rest = equilibrium(over_cells(lattice.hoppings), lattice.filling)
    gain = 2 * lattice.survey.coupling * electrons.weight * len(k)
    return Equation(rest, slope, observe, drive, gain, copies=len(k), steps_at_once=4)
