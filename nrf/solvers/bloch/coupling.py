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
    """Series of the shape (k, bands, bands). `xi` is by b, and `curvature` by b and then a."""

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
    if not xi:
        return Coupling(energies, h, velocity, {}, {})
    xi = [linear(lambda x: adjoint(states) @ x @ states, each) for each in xi]
    own = [each.truncated(kept) for each in xi]
    driven = [b for b in axes if any(power[b] for power in kept.powers)]

    def curvature(b: int, a: int) -> Series:
        return xi[a].slope(b, kept) - xi[b].slope(a, kept) + _commutator(own[b], own[a]) * 1j

    return Coupling(
        energies,
        h,
        [velocity[a] + _commutator(h, own[a]) * 1j for a in axes],
        {b: own[b] for b in driven},
        {b: [curvature(b, a) if a != b else h * 0.0 for a in axes] for b in driven},
    )


def _commutator(a: Series, b: Series) -> Series:
    """Return [a, b] for series whose coefficients are Hermitian."""
    product: Series = a @ b
    return Series(product.truncation, product.coefficients - adjoint(product.coefficients))
