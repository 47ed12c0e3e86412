"""A lattice from a list of hoppings."""

import numpy as np

from nrf.models.lattice import Filling, Lattice, gathered
from nrf.models.series import adjoint
from nrf.spec.lattices import Crystal, TightBinding


def filling_of(model: Crystal) -> Filling:
    return Filling(model.filled_bands or 0, model.fermi_level or 0.0, model.temperature or 0.0)


def tight_binding(model: TightBinding) -> Lattice:
    """Return the lattice with ⟨from, 0|H|to, cell⟩ = amplitude, and the conjugate of each."""
    bands, vectors = len(model.orbitals), np.array(model.lattice)
    hoppings = [hopping for hopping in model.hoppings if any(hopping.amplitude)]
    places = {cell: place for place, cell in enumerate({each.cell for each in hoppings})}
    forward = np.zeros((len(places), bands, bands), complex)
    for hopping in hoppings:
        forward[places[hopping.cell], hopping.source, hopping.to] = complex(*hopping.amplitude)
    cells, forward = gathered(np.array(list(places)), forward)
    matrices = forward + adjoint(forward[::-1])
    matrices[len(cells) // 2] += np.diag(model.onsite or np.zeros(bands))
    centres = np.array(model.orbitals) @ vectors
    return Lattice(vectors, centres, cells, matrices, filling_of(model), model.spin_factor)
