"""A linear space of states with no momentum, which hold a finite excitation of an infinite chain.

    Φ(B) = Σ_m … A A B_m R R … ,      B = x·N ,      A = [[L, X], [0, Y]] .

L and R are the ground state, as a left and as a right isometry: L C = C R. A is a left isometry
too. Its further states, the basis, hold an excitation to the left of a bond, so Φ holds pairs that
are far apart. N spans what R lacks, so the site m is the last that differs from the ground state.
The terms of the sum are then orthogonal, and the norm of Φ per cell is that of the numbers x.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from nrf.core.arrays import Floats
from nrf.solvers.mps.blocks import groups
from nrf.solvers.mps.reduction.sectors import (
    Block,
    Fusion,
    Matrix,
    Tensor,
    closed_on_right,
    column_sizes,
    mirrored,
    on_left,
)
from nrf.solvers.mps.state import Mps

_LEAST_SCHMIDT = 1e-7  # iDMRG leaves nothing but its own error in the states below

States = list[Matrix]
"""A stack of x, for each site of the cell."""


@dataclass(frozen=True)
class Space:
    """Each list has an entry for each site of the cell, or for the bond before it."""

    left: list[Tensor]
    """A. In each block, the ground state's rows and columns come first."""
    right: list[Tensor]
    """R."""
    exciting: list[Tensor]
    """N."""
    schmidt: list[dict[int, Floats]]
    """The diagonal of C, by charge."""

    @classmethod
    def of_ground(cls, mps: Mps, is_real: bool) -> Self:
        """Return the space with no basis, which is the tangent space of the ground state."""
        mps = _without_negligible(mps)
        space = cls([], [], [], [])
        for j, values in enumerate(mps.schmidt):
            schmidt = {charge: values[states] for charge, states in groups(mps.bonds[j]).items()}
            right, exciting = _completed(_in_blocks(mps, j, is_real))
            roots = {(charge, charge): np.diag(each) for charge, each in schmidt.items()}
            space.left.append(_isometry(on_left(roots, right)))
            space.right.append(right)
            space.exciting.append(exciting)
            space.schmidt.append(schmidt)
        return space

    @property
    def length(self) -> int:
        return len(self.left)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        return next(iter(self.right[0].values())).dtype

    @cached_property
    def sizes(self) -> list[dict[int, int]]:
        """How many left states of each charge a bond has, with those of the ground state."""
        return [column_sizes(self.left[j - 1]) for j in range(self.length)]

    @cached_property
    def ground_sizes(self) -> list[dict[int, int]]:
        return [{charge: len(values) for charge, values in bond.items()} for bond in self.schmidt]

    def ground_size(self, bond: int, charge: int) -> int:
        return self.ground_sizes[bond % self.length].get(charge, 0)

    def centre(self, bond: int) -> Matrix:
        """Return C, with a row for each left state."""
        found = Matrix()
        for charge, values in self.schmidt[bond].items():
            rows = np.eye(self.sizes[bond][charge], len(values), dtype=self.dtype)
            found[charge, charge] = rows * values
        return found

    def ground(self, site: int) -> Tensor:
        """Return C R."""
        return on_left(self.centre(site), self.right[site])

    def tensors(self, states: States) -> list[Tensor]:
        """Return B."""
        return [on_left(x, exciting) for x, exciting in zip(states, self.exciting, strict=True)]

    def projected(self, tensors: list[Tensor]) -> States:
        """Return x of some tensors, leaving out what is the ground state on their right."""
        pairs = zip(tensors, self.exciting, strict=True)
        return [closed_on_right(tensor, exciting) for tensor, exciting in pairs]

    def as_rows(self, states: States, count: int) -> Block:
        """Return a stack of so many states with all the numbers of each in one row."""
        size = sum(left * right for _, _, left, right in self._places())
        rows = np.zeros((count, size), self.dtype)
        for views, state in zip(self._views(rows), states, strict=True):
            for key, block in state.items():
                views[key][...] = block
        return rows

    def as_states(self, rows: Block) -> States:
        return [{key: view.copy() for key, view in views.items()} for views in self._views(rows)]

    def _places(self) -> Iterator[tuple[int, int, int, int]]:
        """Yield the site, the charge and the two sizes of each block of x."""
        for site, exciting in enumerate(self.exciting):
            widths = {left: block.shape[1] for (_, left, _), block in exciting.items()}
            for charge in sorted(widths.keys() & self.sizes[site].keys()):
                yield site, charge, self.sizes[site][charge], widths[charge]

    def _views(self, rows: Block) -> States:
        states = [Matrix() for _ in self.left]
        first = 0
        for site, charge, left, right in self._places():
            numbers = rows[:, first : first + left * right]
            states[site][charge, charge] = numbers.reshape(len(rows), left, right).swapaxes(0, 1)
            first += left * right
        return states


def _without_negligible(mps: Mps) -> Mps:
    kept = [values > _LEAST_SCHMIDT for values in mps.schmidt]
    return Mps(
        [each[kept[j]][:, :, kept[(j + 1) % len(kept)]] for j, each in enumerate(mps.tensors)],
        [values[own] for values, own in zip(mps.schmidt, kept, strict=True)],
        [charges[own] for charges, own in zip(mps.bonds, kept, strict=True)],
        mps.physical,
    )


def _in_blocks(mps: Mps, site: int, is_real: bool) -> Tensor:
    """Return C R. A left charge that the state lacks has blocks with no rows."""
    dense: Block = mps.schmidt[site][:, None, None] * mps.tensors[site]
    dense = dense.real if is_real else dense
    before = groups(mps.bonds[site])
    after = groups(mps.bonds[(site + 1) % len(mps.bonds)])
    found = Tensor()
    for charge, states in groups(mps.physical[site]).items():
        for right, columns in after.items():
            rows = before.get(right - charge, np.zeros(0, np.intp))
            found[charge, right - charge, right] = dense[np.ix_(rows, states, columns)].swapaxes(
                0, 1
            )
    return found


def _isometry(tensor: Tensor) -> Tensor:
    """Return the nearest left isometry. That gives L from L C, and divides by no Schmidt value."""
    found = Tensor()
    for charge, fusion in Fusion.of(tensor).items():
        columns, _, rows = np.linalg.svd(fusion.matrix(tensor, charge), full_matrices=False)
        found |= fusion.tensor(columns @ rows, charge)
    return found


def _completed(tensor: Tensor) -> tuple[Tensor, Tensor]:
    """Return R from C R, and the N that completes it to a unitary.

    iDMRG's own R is an isometry only as far as its states have weight.
    """
    turned = mirrored(tensor)
    right, exciting = Tensor(), Tensor()
    for charge, fusion in Fusion.of(turned).items():
        columns, _, rows = np.linalg.svd(fusion.matrix(turned, charge))
        right |= fusion.tensor(columns[:, : len(rows)] @ rows, charge)
        exciting |= fusion.tensor(columns[:, len(rows) :], charge)
    return mirrored(right), mirrored(exciting)
