"""A band structure as a mean field. Its bands count as dressed by the interaction already."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Floats, Indices, adjoint, peak
from nrf.core.mesh import cells_within
from nrf.models.tight_binding.crystal import BandModel
from nrf.models.tight_binding.interactions import Coulomb, listed_potential
from nrf.models.tight_binding.lattice import Lattice, summed_by_cell
from nrf.models.tight_binding.primitive import inner_radius
from nrf.solvers.mean_field.fermions import Fermions, Observable
from nrf.solvers.mean_field.mesh import Mesh
from nrf.solvers.mean_field.state import MeanField


def exchange_potential(model: BandModel, radius: float) -> tuple[Indices, Floats]:
    """Return cells and V[cell, m, n]. A screened potential with no cutoff ends at the `radius`."""
    lattice, interaction = model.bands, model.interaction
    if isinstance(interaction, Coulomb):
        return interaction.potential(lattice, radius)
    if not interaction:
        return 0 * lattice.cells[:1], np.zeros((1, lattice.bands, lattice.bands))
    cells, potential = listed_potential(interaction, lattice.bands)
    # Along a vector along which nothing hops, no two cells share an electron.
    return cells, potential * (np.abs(cells) @ (lattice.extent == 0) == 0)[:, None, None]


def direct_potential(model: BandModel) -> tuple[Indices, Floats]:
    """Return cells and V[cell, m, n] for the Hartree term of a wave of density, with its spins."""
    lattice, interaction = model.bands, model.interaction
    if isinstance(interaction, Coulomb):
        cells, potential = interaction.tapered(lattice)
    else:
        cells, potential = listed_potential(interaction, lattice.bands)
    return cells, potential * lattice.spin_factor


def dressed_bands(model: BandModel, shape: tuple[int, ...]) -> MeanField:
    lattice, interaction = model.bands, model.interaction
    pairs, hartree = (
        exchange_potential(model, inner_radius(lattice, shape)),
        np.zeros((lattice.bands,) * 2),
    )
    if isinstance(interaction, Coulomb):
        hartree += interaction.lattice_sum(lattice)
    elif interaction:
        hartree += listed_potential(interaction, lattice.bands)[1].sum(axis=0)
    scissor = _scissor(lattice, shape)
    everywhere = np.concatenate([lattice.cells, pairs[0], scissor[0]])
    cells, _ = summed_by_cell(everywhere, np.zeros(len(everywhere), complex))

    def spread(own: Indices, matrices: NDArray[Any]) -> Complexes:
        nothing = np.zeros((len(cells), *matrices.shape[1:]))
        return summed_by_cell(np.concatenate([own, cells]), np.concatenate([matrices, nothing]))[1]

    dipoles = lattice.dipoles
    fermions = Fermions(
        lattice.vectors,
        lattice.centres,
        cells,
        spread(lattice.cells, lattice.hoppings) + spread(*scissor),
        spread(*pairs).real,
        hartree * lattice.spin_factor,
        np.arange(lattice.bands),
        np.zeros(lattice.bands),
        lattice.density,
        lattice.filling.temperature,
        dipoles=None if dipoles is None else np.array([spread(lattice.cells, x) for x in dipoles]),
        observables=[
            Observable(spread(lattice.cells, lattice.by_cell(each)), each.current)
            for each in lattice.observables
        ],
    )
    level, filled = lattice.filling.fermi_level, lattice.filling.bands
    if not fermions.temperature:
        energies = lattice.survey.energies
        energies = np.vstack(
            [energies, np.linalg.eigvalsh(Mesh(shape, cells).to_k(fermions.hoppings))]
        )
        level = (energies[:, filled - 1].max() + energies[:, filled].min()) / 2
    hamiltonian = fermions.hoppings - fermions.on_site(np.full(lattice.bands, level))
    return MeanField(
        replace(fermions, hoppings=hamiltonian), Mesh(shape, cells), hamiltonian, level
    )


def _scissor(lattice: Lattice, shape: tuple[int, ...]) -> tuple[Indices, Complexes]:
    """Return Δ(1 − P) by cell, from a mesh that is at least as fine as that of the survey."""
    if not lattice.scissor:
        return lattice.cells[:0], lattice.hoppings[:0]
    shape = tuple(np.maximum(shape, lattice.survey.shape).tolist())
    empty = np.linalg.eigh(Mesh(shape, lattice.cells).to_k(lattice.hoppings))[1]
    empty = empty[..., lattice.filling.bands :]
    cells = cells_within(np.array(shape) // 2)
    shared = 0.5 ** (2 * np.abs(cells) == shape).sum(axis=1)  # the faces of the crystal are one
    projector = Mesh(shape, cells).to_cells(empty @ adjoint(empty)) * shared[:, None, None]
    sizes = np.abs(projector).max(axis=(1, 2))
    kept = np.maximum(sizes, sizes[::-1]) > 1e-12 * peak(projector)
    return cells[kept], lattice.scissor * projector[kept]
