"""One round of the basis: it gains the states to which H leads, and loses those of least weight."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from nrf.core.arrays import Floats
from nrf.solvers.mps.reduction.growth import enlarged
from nrf.solvers.mps.reduction.projection import Projected
from nrf.solvers.mps.reduction.sectors import (
    Block,
    Matrix,
    Tensor,
    adjoint,
    closed_on_left,
    on_left,
    on_right,
)
from nrf.solvers.mps.reduction.space import Space, States
from nrf.solvers.mps.reduction.sums import from_left
from nrf.solvers.mps.reduction.weights import Spectrum, Weighted, above, densities, threshold

LEAST_WEIGHT = 1e-12
"""Of a state of the basis. Below it, the weights are those of the ground state's own errors."""

_NEW_PART = 4  # one state in so many is new in each round
_NORM_TOLERANCE = 1e-9
_LEAST_NORM = 1e-3  # squared; a state that truncation leaves with less has lost its history


class Round(NamedTuple):
    """Where a reduction stands."""

    number: int
    space: Space
    vectors: Block
    """In rows, about the leading vectors of the first-order states."""
    least_weight: float
    """That of a state which was only just kept."""
    lost: float
    """The most weight that a bond has dropped."""


def next_round(number: int, h: Projected, vectors: Block, weights: Floats, size: int) -> Round:
    """Return the round after `number`, with at most `size` states in the basis of a bond."""
    space = h.space
    tensors = space.tensors(space.as_states(np.sqrt(weights)[:, None] * vectors))
    of_bonds = densities(space, tensors)
    added = size // _NEW_PART
    larger = enlarged(h, tensors, of_bonds, added, LEAST_WEIGHT / 10, number)

    staying = []
    least_weight = lost = 0.0
    for bond, density in enumerate(of_bonds):
        spectrum = _basis_spectrum(space, bond, density)
        least = threshold(spectrum, size - added, LEAST_WEIGHT)
        dropped = sum(each.weights[each.weights <= least].sum() for each in spectrum.values())
        least_weight = max(least_weight, least)
        lost = max(lost, dropped)
        staying.append(_staying(space, larger, bond, above(spectrum, least)))
    truncated, states = _transformed(
        larger, space.as_states(vectors), [*map(adjoint, staying)], staying
    )
    space, states = _orthonormal(truncated, states)
    return Round(number + 1, space, space.as_rows(states, len(vectors)), least_weight, lost)


def _basis_spectrum(space: Space, bond: int, density: Matrix) -> Spectrum:
    """Return that of a density matrix without the ground state's rows and columns."""
    found = Spectrum()
    for (charge, _), block in density.items():
        ground = space.ground_size(bond, charge)
        found[charge] = Weighted(*np.linalg.eigh(block[ground:, ground:]))
    return found


def _staying(space: Space, larger: Space, bond: int, kept: Spectrum) -> Matrix:
    """Return in columns the ground state's left states, the kept ones, and the new ones."""
    found = Matrix()
    for charge, size in larger.sizes[bond].items():
        ground = space.ground_size(bond, charge)
        before = space.sizes[bond].get(charge, 0)
        old = kept[charge].states if charge in kept else np.zeros((before - ground, 0))
        columns = block_diag(np.eye(ground), old, np.eye(size - before))
        if columns.size:
            found[charge, charge] = columns
    return found


def _transformed(
    space: Space, states: States, rows: list[Matrix], columns: list[Matrix]
) -> tuple[Space, States]:
    """Return rows·A·columns and rows·x. Left states that x lacks count as zeros."""
    lefts, moved = [], []
    for site, (left, state) in enumerate(zip(space.left, states, strict=True)):
        lefts.append(on_left(rows[site], on_right(left, columns[(site + 1) % space.length])))
        moved.append(Matrix())
        for key in state.keys() & rows[site].keys():
            block = state[key]
            moved[site][key] = np.tensordot(rows[site][key][:, : len(block)], block, 1)
    return replace(space, left=lefts), moved


def _orthonormal(space: Space, states: States) -> tuple[Space, States]:
    """Return a space whose basis is orthonormal again after a truncation, and the same states.

    The overlaps G of the basis obey G = X†X + Y†GY. They differ little from 1.
    """
    columns = [_basis_columns(space, site) for site in range(space.length)]
    passing = [_basis_rows(space, site, each) for site, each in enumerate(columns)]
    deficits = [closed_on_left(each, each) for each in columns]
    for deficit in deficits:
        for block in deficit.values():
            block -= np.eye(len(block))
    roots, inverses = [], []
    for bond, change in enumerate(from_left(passing, passing, deficits, _NORM_TOLERANCE)):
        roots.append(Matrix())
        inverses.append(Matrix())
        for charge, size in space.sizes[bond].items():
            ground = space.ground_size(bond, charge)
            overlaps = np.eye(size - ground) + change.get((charge, charge), 0.0)
            squares, turn = np.linalg.eigh(overlaps)
            norms = np.sqrt(squares[squares > _LEAST_NORM])
            turn = turn[:, squares > _LEAST_NORM]
            if ground + len(norms):
                roots[bond][charge, charge] = block_diag(np.eye(ground), (turn * norms).conj().T)
                inverses[bond][charge, charge] = block_diag(np.eye(ground), turn / norms)
    return _transformed(space, states, roots, inverses)


def _basis_columns(space: Space, site: int) -> Tensor:
    """Return X above Y."""
    blocks = space.left[site].items()
    parts = {key: block[:, :, space.ground_size(site + 1, key[2]) :] for key, block in blocks}
    return {key: part.copy() for key, part in parts.items() if part.size}


def _basis_rows(space: Space, site: int, tensor: Tensor) -> Tensor:
    parts = {key: block[:, space.ground_size(site, key[1]) :] for key, block in tensor.items()}
    return {key: part.copy() for key, part in parts.items() if part.size}
