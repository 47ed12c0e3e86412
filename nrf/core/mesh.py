"""The points of a mesh, of k or of cells. They are always numbered with the last axis fastest."""

from collections.abc import Sequence
from math import prod

import numpy as np

from nrf.core.arrays import Floats, Indices


def mesh_indices(shape: Sequence[int] | Indices, numbers: Indices | None = None) -> Indices:
    """Return the indices of all points, or of those with some `numbers`, as (points, axes)."""
    if numbers is None:
        numbers = np.arange(prod(shape))
    return np.transpose(np.unravel_index(numbers, tuple(shape)))


def reduced_mesh(shape: Sequence[int], centred: bool = False) -> Floats:
    """Return k in reciprocal vectors, with Γ as the first point, or if `centred` in the middle."""
    counts = np.array(shape)
    gamma = counts // 2 if centred else 0
    return np.asarray((mesh_indices(shape) - gamma) / counts)


def cells_within(reach: Indices) -> Indices:
    """Return the cells from −reach to reach along each axis. Reversing them turns R into −R."""
    return mesh_indices(2 * reach + 1) - reach
