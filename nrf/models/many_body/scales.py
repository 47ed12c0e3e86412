"""Bounds on the frequencies of an interacting lattice, from the terms at one site."""

from collections.abc import Sequence
from math import prod

import numpy as np

from nrf.core.arrays import Floats, peak
from nrf.core.scales import FieldCoupling, Scales
from nrf.models.many_body.products import Product, sums_of
from nrf.models.many_body.species import Species


def scales_of(products: Sequence[Product], species: Sequence[Species], strongest: float) -> Scales:
    """Return the scales, given the norm in one cell of the `strongest` coupling to the field.

    A field makes one particle–hole pair, or up to two magnons. The gap is a guess, as only a solver
    finds it.
    """
    static = [each for each in products if each.coupling.is_static]
    hops = [each for each in static if each.distance is not None]
    hopping = _hopping(hops, species)
    flips, levels = _flips_and_levels([each for each in static if each.distance is None], species)
    moving = [bool(each.modes) for each in species]
    spread = np.ptp(levels[moving]) if any(moving) else 0.0
    top = float(spread + 2 * hopping.max() + flips.max() * (1 if hops else 2))
    gap = top / 8
    lengths = [peak(np.array(each.coupling.rate)) for each in hops if each.coupling.form == "cos"]
    if lengths:
        field = min(gap / hopping.max(), 1.0) / max(lengths)
        return Scales(gap, top, 0.0, field, coupling=FieldCoupling.VECTOR_POTENTIAL)
    return Scales(gap, top, 0.0, gap / max(2 * strongest / len(species), 1e-300))


def _hopping(hops: Sequence[Product], species: Sequence[Species]) -> Floats:
    """Return for each orbital the sum of the amplitudes with which a particle leaves it."""
    total = np.zeros(len(species))
    for each in hops:
        factors = list(zip(each.sites, each.matrices, each.created, strict=True))
        others = prod(np.linalg.norm(matrix, 2) for _, matrix, count in factors if not count)
        for (_, orbital), _, count in factors:
            if count:  # each bond is there twice for each direction of spin
                total[orbital] += abs(each.strength) * others / len(species[orbital].modes) / 2
    in_company = [2 if each.family == "boson" else 1 for each in species]
    return np.asarray(total * in_company)


def _flips_and_levels(
    products: Sequence[Product], species: Sequence[Species]
) -> tuple[Floats, Floats]:
    """Return for each orbital what one step of its state may cost, and what a particle costs."""
    flips, levels = np.zeros((2, len(species)))
    for _, sites, matrix, _ in sums_of(products, species):
        for _, orbital in sites:
            own = species[orbital]
            rest = matrix
            if len(sites) == 1 and own.modes:
                number = own.charges[:, 0]
                levels[orbital] = (matrix.diagonal() - matrix[0, 0])[number == 1].real.mean()
                rest = matrix - np.diag(levels[orbital] * number)
            flips[orbital] += np.ptp(np.linalg.eigvalsh(rest)) / _steps(own, len(sites))
    return flips, levels


def _steps(species: Species, sites: int) -> int:
    """Return in how many steps a term on so many sites takes a site through all its states."""
    if species.family == "electron":
        return 1 if sites == 1 else 2
    return species.dimension - 1
