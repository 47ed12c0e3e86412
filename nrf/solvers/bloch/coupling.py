"""How a field couples to a lattice, as series in A and in the basis of the bands.

    H(t) = h(A) + Σ_b Ȧ_b ξ_b(A),        J_a = v_a(A) + Σ_b Ȧ_b Ω_ba(A),
    v_a = −∂_a h + i[h, ξ_a],            Ω_ba = ∂_b ξ_a − ∂_a ξ_b + i[ξ_b, ξ_a].

That J is the commutator of H(t) with the whole position, so mixing the orbitals changes nothing,
with relaxation too. Ω gives the anomalous velocity.
"""

from dataclasses import dataclass

import numpy as np

from nrf.core.arrays import Complexes, Floats, adjoint
from nrf.core.series import Series, Truncation, linear, raised
from nrf.models.tight_binding.lattice import Lattice
from nrf.solvers.bloch.equilibrium import band_equilibrium, in_band_basis


@dataclass(frozen=True)
class Coupling:
    """Series of the shape (k, bands, bands). `xi` is by b, and `curvature` by b and then a.

    After the axes, a numbers the further observables.
    """

    energies: Floats
    h: Series
    velocity: list[Series]
    xi: dict[int, Series]
    curvature: dict[int, list[Series]]


def coupling(lattice: Lattice, k: Floats, kept: Truncation) -> Coupling:
    """Return the powers that are `kept`, and the terms in Ȧ_b for each axis b that those hold."""
    axes = range(lattice.axes)
    needed = Truncation(*(raised(power, axis) for power in kept.powers for axis in axes))

    def expanded(matrices: Complexes) -> Series:
        return Series(needed, lattice.taylor(k, matrices, needed.powers))

    whole = expanded(lattice.hoppings)
    xi = [] if lattice.dipoles is None else list(map(expanded, lattice.dipoles))
    energies, states, whole = in_band_basis(whole)
    if lattice.scissor:
        filled = band_equilibrium(whole, energies, lattice.filling)
        whole = whole + (filled - np.eye(lattice.bands)) * -lattice.scissor
    energies, h = lattice.with_scissor(energies), whole.truncated(kept)
    velocity = [whole.slope(a, kept) * -1.0 for a in axes]
    operators = [
        Series(
            kept, adjoint(states) @ lattice.taylor(k, lattice.by_cell(each), kept.powers) @ states
        )
        for each in lattice.observables
    ]
    if not xi:
        return Coupling(energies, h, _with_observables(velocity, operators, lattice), {}, {})
    xi = [linear(lambda x: adjoint(states) @ x @ states, each) for each in xi]
    own = [each.truncated(kept) for each in xi]
    driven = [b for b in axes if any(power[b] for power in kept.powers)]

    def curvature(b: int, a: int) -> Series:
        if a == b:
            return h * 0.0
        return xi[a].slope(b, kept) - xi[b].slope(a, kept) + _commutator(own[b], own[a]) * 1j

    velocity = [velocity[a] + _commutator(h, own[a]) * 1j for a in axes]
    curvatures = {b: [curvature(b, a) for a in axes] for b in driven}
    return Coupling(
        energies,
        h,
        _with_observables(velocity, operators, lattice),
        {b: own[b] for b in driven},
        {b: _with_observables(curvatures[b], operators, lattice, of_rate=True) for b in driven},
    )


def _with_observables(
    currents: list[Series], operators: list[Series], lattice: Lattice, of_rate: bool = False
) -> list[Series]:
    """Return v, and after it O or ½{O, v}; or the same of an Ω, in which a density has no part."""
    found = list(currents)
    for own, operator in zip(lattice.observables, operators, strict=True):
        if own.current is None:
            found.append(operator * 0.0 if of_rate else operator)
        else:
            current = currents[own.current]
            found.append((operator @ current + current @ operator) * 0.5)
    return found


def _commutator(a: Series, b: Series) -> Series:
    """Return [a, b] for series whose coefficients are Hermitian."""
    product: Series = a @ b
    return Series(product.truncation, product.coefficients - adjoint(product.coefficients))
