"""The spinless Rice–Mele chain at half filling."""

import numpy as np

from nrf.models.lattice import PAULI, Lattice
from nrf.spec.lattices import RiceMele


def rice_mele(model: RiceMele) -> Lattice:
    """Return H(k) = −hx cos(k/2) τx − hy sin(k/2) τy − hz τz, with lattice constant 1."""
    x, y, z = PAULI
    return Lattice(
        vectors=np.array([[1.0]]),
        onsite=-model.hz * z,
        bonds=np.array([[0.5]]),
        hoppings=np.array([-model.hx / 2 * x + 1j * model.hy / 2 * y]),
        filled_bands=1,
    )
