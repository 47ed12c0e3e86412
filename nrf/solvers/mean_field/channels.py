"""Between a mean field's channels and the k points of a mesh."""

import numpy as np

from nrf.core.arrays import Complexes
from nrf.solvers.mean_field.fermions import Fermions
from nrf.solvers.mean_field.mesh import Mesh


class ChannelMesh:
    """Fourier transforms of only those matrix elements that are a channel in some cell.

    The element number e stands in `rows[e]` and `columns[e]`.
    """

    def __init__(self, fermions: Fermions, mesh: Mesh) -> None:
        cell, m, n = fermions.channels
        elements, element = np.unique(m * fermions.modes + n, return_inverse=True)
        self.mesh = mesh
        self.rows, self.columns = np.divmod(elements, fermions.modes)
        self._places = element * mesh.points + mesh.places[cell]

    def to_k(self, values: Complexes) -> Complexes:
        """Return M[element, k] for M[channel]."""
        whole = np.zeros((len(self.rows), self.mesh.points), complex)
        np.add.at(whole.reshape(-1), self._places, values)
        return self.mesh.transform(whole, to_k=True)

    def to_channels(self, elements: Complexes) -> Complexes:
        """Return M[channel] for M[element, k]."""
        whole = self.mesh.transform(np.array(elements, complex, order="C"), to_k=False)
        return np.take(whole, self._places)
