"""What the geometry of a crystal is, whichever cell it is written in."""

from itertools import product

import numpy as np

from nrf.core.arrays import Floats, peak
from nrf.models.tight_binding.lattice import Lattice

_BLUR = 0.3  # Å, over which an orbital counts as being at a place
_ALIKE = 0.02  # Equivalent Wannier functions agree far better than this.


def reduced_basis(vectors: Floats) -> Floats:
    """Return the shortest vectors that span the same lattice, of up to three dimensions."""
    basis = np.array(vectors, float)
    is_reduced = len(basis) == 1
    while not is_reduced:
        is_reduced = True
        for row in range(len(basis)):
            others = np.delete(basis, row, axis=0)
            nearest = np.round(basis[row] @ np.linalg.pinv(others)) + _neighbours(len(others))
            shortest = min(basis[row] - nearest @ others, key=np.linalg.norm)
            if np.linalg.norm(shortest) < (1 - 1e-6) * np.linalg.norm(basis[row]):
                basis[row] = shortest
                is_reduced = False
    return basis


def lattice_constant(lattice: Lattice) -> float:
    """Return the length of the shortest translation that leaves the crystal as it is, in Å."""
    basis = reduced_basis(lattice.vectors)
    inverse = np.linalg.pinv(basis)
    traits = _traits(lattice)

    def traits_at(places: Floats) -> Floats:
        apart = places[:, None] - lattice.centres
        apart -= np.round(apart @ inverse) @ basis
        return np.asarray(np.exp(-np.sum(apart**2, axis=-1) / _BLUR**2) @ traits)

    at_centres = traits_at(lattice.centres)
    # The number of primitive cells in this one divides that of the orbitals.
    steps = np.round((lattice.centres - lattice.centres[0]) @ inverse * lattice.bands)
    lengths = []
    for fraction in np.unique(steps % lattice.bands, axis=0) / lattice.bands:
        moved = traits_at(lattice.centres + fraction @ basis)
        if peak(moved - at_centres) < _ALIKE * peak(at_centres):
            images = (fraction - np.round(fraction) + _neighbours(len(basis))) @ basis
            lengths += np.linalg.norm(images, axis=1).tolist()
    return float(min(length for length in lengths if length))


def _neighbours(dimension: int) -> Floats:
    return np.array([*product((0, 1, -1), repeat=dimension)], float)


def _traits(lattice: Lattice) -> Floats:
    """Return for each orbital 1, ⟨H⟩, ⟨H²⟩ and the mean of its bonds, each of order 1.

    Their sums over the orbitals of one place do not depend on how those are mixed.
    """
    hoppings = lattice.hoppings.copy()
    home = hoppings[len(hoppings) // 2]
    home -= np.eye(lattice.bands) * home.diagonal().mean()
    squares = np.abs(hoppings) ** 2
    strengths = squares.sum(axis=(0, 2))
    scale = strengths.max()
    bonds = np.einsum("cmn,cmna->ma", squares, lattice.bonds)
    reach = np.einsum("cmn,cmn->m", squares, np.linalg.norm(lattice.bonds, axis=-1)).max()
    levels = home.diagonal().real / np.sqrt(scale)
    return np.column_stack(
        [np.ones(lattice.bands), levels, strengths / scale, bonds / (reach or 1)]
    )


def inner_radius(lattice: Lattice, shape: tuple[int, ...]) -> float:
    """Return that of a sphere that just fits into the most compact cell of a periodic crystal."""
    is_periodic = lattice.extent > 0
    if not is_periodic.any():
        return float(np.linalg.norm(np.ptp(lattice.centres, axis=0)))
    normals = reduced_basis((lattice.to_cells / shape).T[is_periodic])
    return float((1 - 1e-6) / (2 * np.linalg.norm(normals, axis=1).max()))
