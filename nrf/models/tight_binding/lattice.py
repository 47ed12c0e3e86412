"""Free electrons on a lattice, with what is known of their bands and their symmetry."""

from functools import cached_property
from typing import Any

import numpy as np

from nrf.core.arrays import Complexes, Indices
from nrf.core.scales import FieldCoupling, Scales
from nrf.models.tight_binding.hamiltonian import BlochHamiltonian
from nrf.models.tight_binding.survey import Survey
from nrf.models.tight_binding.symmetry import Symmetries

MOST_BANDS = 128
MOST_ELEMENTS = 20_000_000
"""Of the Hamiltonian, over all cells."""
_ROUGH_ELEMENTS = 2**18  # of H, on all k points together

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


class Lattice(BlochHamiltonian):
    """A Bloch Hamiltonian with the survey of its bands and its symmetries."""

    @cached_property
    def survey(self) -> Survey:
        return Survey(self)

    @cached_property
    def symmetries(self) -> Symmetries:
        return Symmetries(self)

    @property
    def is_insulator(self) -> bool:
        """Whether no band comes within the temperature of the Fermi level."""
        filling = self.filling
        if not filling.temperature:
            return True
        excess = (self.survey.energies - filling.fermi_level) / filling.temperature
        return bool(np.all((excess.min(axis=0) > 1) | (excess.max(axis=0) < -1)))

    def scales(self, decay: float) -> Scales:
        bands = self.survey
        field = min(bands.gap / bands.coupling, 1 / self.bond_length(2))
        return Scales(bands.gap, bands.top, decay, field, coupling=FieldCoupling.VECTOR_POTENTIAL)


class RoughLattice(Lattice):
    """A lattice whose survey takes fewer k points the more bands it has, and so stays quick."""

    @cached_property
    def survey(self) -> Survey:
        return Survey(self, most_points=_ROUGH_ELEMENTS / self.bands**2)


def summed_by_cell(cells: Indices, matrices: Complexes) -> tuple[Indices, Complexes]:
    """Return each cell and its opposite once, with the sum of its matrices (first axis).

    The cells come sorted, so that reversing them turns each R into −R.
    """
    both = np.concatenate([cells, -cells, np.zeros_like(cells[:1])])
    distinct, place = np.unique(both, axis=0, return_inverse=True)
    total = np.zeros((len(distinct), *matrices.shape[1:]), complex)
    np.add.at(total, place.ravel()[: len(cells)], matrices)
    return distinct, total


def spans_space(vectors: Any) -> bool:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return bool(lengths.all() and np.linalg.svd(vectors / lengths, compute_uv=False).prod() > 1e-6)
