"""Tensors that hold only the blocks which the conserved charges allow, and their products.

A block is found by the charges of its indices. The block of a `Tensor` has the axes
[site, left, right], and that of a `Matrix` has [left, right]. Either may hold a stack of them,
on one more axis before the last. Then each product is still one product of matrices for each block.
"""

from collections.abc import Iterable, Mapping
from math import prod, sqrt
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Block: TypeAlias = NDArray[Any]
Matrix: TypeAlias = dict[tuple[int, int], Block]
"""On a bond or on a site, by the charges of its rows and its columns. It shifts all alike."""
Tensor: TypeAlias = dict[tuple[int, int, int], Block]
"""By the charges of its site, its left bond and its right bond."""

Key = TypeVar("Key")


def add_to(total: dict[Key, Block], other: Mapping[Key, Block]) -> None:
    """Add in place. A block that `total` lacks is taken over, and not copied."""
    for key, block in other.items():
        _add_block(total, key, block)


def _add_block(total: dict[Key, Block], key: Key, block: Block) -> None:
    if key in total:
        total[key] += block
    else:
        total[key] = block


def summed(parts: Iterable[Mapping[Key, Block]]) -> dict[Key, Block]:
    """Return the sum of some parts, which are spent."""
    total: dict[Key, Block] = {}
    for part in parts:
        add_to(total, part)
    return total


def scaled(blocks: Mapping[Key, Block], factor: complex = 1.0) -> dict[Key, Block]:
    """Return a new multiple."""
    return {key: factor * block for key, block in blocks.items()}


def overlap(bra: Mapping[Key, Block], ket: Mapping[Key, Block]) -> Any:
    return sum(np.vdot(bra[key], block) for key, block in ket.items() if key in bra)


def norm(blocks: Mapping[Key, Block]) -> float:
    return sqrt(overlap(blocks, blocks).real)


def adjoint(matrix: Matrix) -> Matrix:
    return {(column, row): block.conj().T for (row, column), block in matrix.items()}


def on_site(operator: Matrix, tensor: Tensor) -> Tensor:
    """Return an operator applied to the site of a tensor."""
    by_column = {column: (row, block) for (row, column), block in operator.items()}
    found = Tensor()
    for (site, left, right), block in tensor.items():
        if site in by_column:
            row, factor = by_column[site]
            product = np.dot(factor, block.reshape(len(block), -1))
            found[row, left, right] = product.reshape(-1, *block.shape[1:])
    return found


def on_left(matrix: Matrix, tensor: Tensor) -> Tensor:
    """Return matrix · tensor. One of the two may be a stack."""
    by_column = {column: (row, block) for (row, column), block in matrix.items()}
    found = Tensor()
    for (site, left, right), block in tensor.items():
        if left in by_column:
            row, factor = by_column[left]
            states, size = block.shape[:2]
            product = factor.reshape(-1, size) @ block.reshape(states, size, -1)
            found[site, row, right] = product.reshape(states, *factor.shape[:-1], *block.shape[2:])
    return found


def on_right(tensor: Tensor, matrix: Matrix) -> Tensor:
    """Return tensor · matrix. One of the two may be a stack."""
    by_row = {row: (column, block) for (row, column), block in matrix.items()}
    found = Tensor()
    for (site, left, right), block in tensor.items():
        if right in by_row:
            column, factor = by_row[right]
            size = len(factor)
            product = block.reshape(-1, size) @ factor.reshape(size, -1)
            found[site, left, column] = product.reshape(*block.shape[:-1], *factor.shape[1:])
    return found


def closed_on_left(bra: Tensor, ket: Tensor) -> Matrix:
    """Return Σ_s bra_s† ket_s. The ket may be a stack."""
    by_rows = {(site, left): (right, block) for (site, left, right), block in bra.items()}
    found = Matrix()
    for (site, left, right), block in ket.items():
        if (site, left) in by_rows:
            row, factor = by_rows[site, left]
            rows = factor.reshape(-1, factor.shape[-1])
            product = rows.conj().T @ block.reshape(len(rows), -1)
            _add_block(found, (row, right), product.reshape(-1, *block.shape[2:]))
    return found


def closed_on_right(ket: Tensor, bra: Tensor) -> Matrix:
    """Return Σ_s ket_s bra_s†. The ket may be a stack."""
    by_columns = {(site, right): (left, block) for (site, left, right), block in bra.items()}
    found = Matrix()
    for (site, left, right), block in ket.items():
        if (site, right) in by_columns:
            column, factor = by_columns[site, right]
            for of_ket, of_bra in zip(block, factor, strict=True):
                product = of_ket.reshape(-1, of_ket.shape[-1]) @ of_bra.conj().T
                _add_block(found, (left, column), product.reshape(*of_ket.shape[:-1], -1))
    return found


def unstacked(tensor: Tensor) -> Tensor:
    """Return a stack as one tensor, whose right index runs over the stack too."""
    return {key: block.reshape(*block.shape[:2], -1) for key, block in tensor.items()}


def column_sizes(tensor: Tensor) -> dict[int, int]:
    """Return how many states of each charge its right bond has."""
    return {right: block.shape[-1] for (_, _, right), block in tensor.items()}


def with_rows(tensor: Tensor, sizes: dict[int, int]) -> Tensor:
    """Return a tensor with zeros for the further states of a larger left bond."""
    found = Tensor()
    for key, block in tensor.items():
        found[key] = np.zeros((len(block), sizes[key[1]], *block.shape[2:]), block.dtype)
        found[key][:, : block.shape[1]] = block
    return found


def side_by_side(one: Tensor, other: Tensor) -> Tensor:
    """Return a tensor with the columns of two. A block that only one has is filled with zeros."""
    halves = [(each, column_sizes(each)) for each in (one, other)]
    found = Tensor()
    for key, block in (one | other).items():
        parts = [
            each[key] if key in each else np.zeros((*block.shape[:2], sizes.get(key[2], 0)))
            for each, sizes in halves
        ]
        found[key] = np.concatenate(parts, axis=2)
    return found


def mirrored(tensor: Tensor) -> Tensor:
    """Return a tensor with left and right exchanged."""
    return {
        (-site, right, left): block.swapaxes(1, 2).copy()
        for (site, left, right), block in tensor.items()
    }


class Fusion(NamedTuple):
    """The pairs of a site's state and a left state that have one charge together, as rows."""

    shapes: dict[tuple[int, int], tuple[int, ...]]
    """How many states of the site and of the bond there are, by their charges."""

    @classmethod
    def of(cls, *tensors: Tensor) -> dict[int, Self]:
        """Return one for each charge that the rows of some tensors have."""
        found: dict[int, Self] = {}
        for tensor in tensors:
            for (site, left, _), block in tensor.items():
                found.setdefault(site + left, cls({})).shapes[site, left] = block.shape[:2]
        return found

    def matrix(self, tensor: Tensor, right: int) -> Block:
        """Return the part of a tensor that has these rows and one right charge."""
        blocks = [tensor.get((*key, right)) for key in self.shapes]
        width = next((each.shape[2] for each in blocks if each is not None), 0)
        parts = [
            np.zeros((prod(shape), width)) if block is None else block.reshape(prod(shape), width)
            for block, shape in zip(blocks, self.shapes.values(), strict=True)
        ]
        return np.concatenate(parts)

    def tensor(self, matrix: Block, right: int) -> Tensor:
        """Return the blocks of a matrix with these rows. If it has no columns, there are none."""
        found = Tensor()
        first = 0
        for key, shape in self.shapes.items():
            if matrix.shape[1]:
                rows = np.ascontiguousarray(matrix[first : first + prod(shape)])
                found[*key, right] = rows.reshape(*shape, -1)
            first += prod(shape)
        return found
