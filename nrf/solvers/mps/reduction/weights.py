"""The weights of the left states: what each has in states that are excited to its right."""

from typing import NamedTuple, TypeAlias

import numpy as np

from nrf.core.arrays import Floats
from nrf.solvers.mps.reduction.sectors import (
    Block,
    Matrix,
    Tensor,
    closed_on_right,
    scaled,
    summed,
    unstacked,
)
from nrf.solvers.mps.reduction.space import Space
from nrf.solvers.mps.reduction.sums import from_right

_TOLERANCE = 1e-11  # below the least weight that is ever kept


class Weighted(NamedTuple):
    """Some weights, and in columns the orthonormal states that have them."""

    weights: Floats
    states: Block


Spectrum: TypeAlias = dict[int, Weighted]
"""By charge."""


def densities(space: Space, tensors: list[Tensor]) -> list[Matrix]:
    """Return the density matrix of the left states on each bond, for a stack of B.

    Far to the left of the excitations every bond has that of the ground state, which is left out.
    """
    ground = {key: block @ block.T for key, block in space.centre(0).items()}

    def traceless(density: Matrix) -> Matrix:
        trace = sum(np.trace(block) for block in density.values())
        return summed([density, scaled(ground, -trace)])

    ends = [closed_on_right(each, each) for each in map(unstacked, tensors)]
    return from_right(space.left, space.left, ends, _TOLERANCE, traceless)


def threshold(spectrum: Spectrum, most: int, floor: float) -> float:
    """Return the weight above which no more than so many states lie; `floor` at the least."""
    weights = np.concatenate([[floor], *(each.weights for each in spectrum.values())])
    ranked = np.sort(weights)[::-1]
    return float(max(floor, ranked[min(most, len(ranked) - 1)]))


def above(spectrum: Spectrum, weight: float) -> Spectrum:
    found = Spectrum()
    for charge, (weights, states) in spectrum.items():
        chosen = weights > weight
        found[charge] = Weighted(weights[chosen], states[:, chosen])
    return found
