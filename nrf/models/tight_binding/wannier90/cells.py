"""Which cell a Wannier function belongs to. Wannier90 does not always say the same in each file.

A centre that is a lattice vector off leaves the bands as they are, and makes every current wrong.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.models.tight_binding.lattice import Lattice, spans_space, summed_by_cell
from nrf.models.tight_binding.wannier90.files import Matrices

_VACUUM = 4.0  # Å between the last centre of a slab and the first of its next image
_EQUAL = 1e-5  # Å, as by default in Wannier90


def _spread(cells: Indices, h: Complexes, vectors: Floats, centres: Floats) -> float:
    """Return Σ|H|²d² over all bonds."""
    bonds = (cells @ vectors)[:, None, None] + centres[None, :] - centres[:, None]
    return float(np.sum(np.abs(h) ** 2 * np.sum(bonds**2, axis=-1)))


def moved_back(
    matrices: Matrices, moves: Indices, grid: Indices, vectors: Floats, centres: Floats
) -> Matrices:
    """Return H for the functions at `centres`, given that for functions moved by whole cells.

    On a `grid` of k points H(R) repeats with the supercell, so no element has been lost. If the
    bonds would get longer, H was written before anything asked for the move, and stays as it is.
    """
    cells, h = matrices.cells, (matrices.elements * matrices.weights)[:, 0]
    periodic = np.zeros((*grid, *h.shape[1:]), complex)
    periodic[*(cells % grid).T] = h
    sources = (cells[:, None, None] + moves[:, None] - moves[None, :]) % grid
    elements = matrices.elements.copy()
    elements[:, 0] = periodic[*np.moveaxis(sources, -1, 0), *np.indices(h.shape[1:])]
    elements[:, 0] /= matrices.weights[:, 0]
    old, new = (_spread(cells, e[:, 0], vectors, centres) for e in (matrices.elements, elements))
    return matrices._replace(elements=elements) if new < old else matrices


def with_shortest_bonds(
    matrices: Matrices, grid: Indices, vectors: Floats, centres: Floats
) -> tuple[Indices, Complexes]:
    """Share each element among the images of its cell that make its bond the shortest."""
    shifts = np.array(list(product(range(-2, 3), repeat=3))) * grid
    between, cells, parts = centres[None, :] - centres[:, None], [], []
    for cell, elements in zip(matrices.cells, matrices.elements, strict=True):
        lengths = np.linalg.norm(((cell + shifts) @ vectors)[:, None, None] + between, axis=-1)
        shortest = lengths <= lengths.min(axis=0) + _EQUAL
        for image in np.flatnonzero(shortest.any(axis=(1, 2))):
            cells.append(cell + shifts[image])
            parts.append(elements * shortest[image] / shortest.sum(axis=0))
    return summed_by_cell(np.array(cells), np.array(parts))


def on_one_side(lattice: Lattice, vector: int, known: Floats | None) -> Lattice:
    """Return a slab with all its centres on one side of the vacuum, and no bond across that.

    With one k point along a `vector`, Wannier90 knows a centre only up to that vector, and puts it
    within half a cell of the origin. `known` are the centres that it printed elsewhere.
    """
    if not spans_space(lattice.vectors):
        return lattice
    across, step = lattice.to_cells[:, vector], lattice.vectors[vector]
    lattice = _off_the_branch_cut(lattice, across, step, known)
    heights, crosses = lattice.centres @ across, lattice.cells[:, vector].any()
    ordered = np.sort(heights % 1)
    gaps = np.diff(ordered, append=ordered[0] + 1)
    if gaps.max() < _VACUUM * np.linalg.norm(across) or not (
        crosses or np.abs(heights).max() < 0.501
    ):
        return lattice
    moves = np.floor(heights - ordered[gaps.argmax()] - gaps.max() / 2)
    centres = lattice.centres - np.outer(moves - moves[0], step)
    flat = lattice.cells * (np.arange(3) != vector)
    cells, hoppings = summed_by_cell(flat, lattice.hoppings)
    dipoles = lattice.dipoles
    if dipoles is not None:
        dipoles = np.array([summed_by_cell(flat, each)[1] for each in dipoles])
    return replace(lattice, centres=centres, cells=cells, hoppings=hoppings, dipoles=dipoles)


def _off_the_branch_cut(
    lattice: Lattice, across: Floats, step: Floats, known: Floats | None
) -> Lattice:
    """Repair the functions that lie half a cell from the origin, whose height jumps with k.

    Their mean height is then anywhere, and the jumps show as large dipoles to their own images.
    """
    if lattice.dipoles is None:
        return lattice
    own = np.einsum("a,acnn->cn", across, lattice.dipoles)
    dipoles, centres = lattice.dipoles.copy(), lattice.centres.copy()
    for n in np.flatnonzero(np.linalg.norm(own, axis=0) > 0.05):
        printed = 0.5 if known is None else float(known[n] @ across) % 1
        centres[n] += ((printed if abs(printed - 0.5) < 0.02 else 0.5) - centres[n] @ across) * step
        dipoles[:, :, n, n] -= np.outer(step, own[:, n])
    return replace(lattice, centres=centres, dipoles=dipoles)


def better_cell(lattice: Lattice) -> tuple[int, list[int]] | None:
    """Return a function whose bonds would be far shorter in another cell, and that cell."""
    weights = np.abs(lattice.hoppings) ** 2 * (1 - np.eye(lattice.bands))
    total, now = weights.sum(axis=(0, 1)), np.einsum("cmn,cmna->n", weights, lattice.bonds**2)
    pull = np.einsum("cmn,cmna->na", weights, lattice.bonds)
    steps = np.rint(-pull @ lattice.to_cells / np.where(total, total, 1)[:, None]).astype(int)
    moves = steps @ lattice.vectors
    then = now + 2 * np.sum(moves * pull, axis=1) + total * np.sum(moves**2, axis=1)
    n = int((now - 3 * then).argmax())
    return (n, steps[n].tolist()) if 3 * then[n] < now[n] else None
