"""A sum of local terms, projected on the states of a `Space`.

The bra has its B on one site, and the ket on the same one, to its right or to its left. The one
that is further right differs there from the ground state. So only the terms which touch that site,
or lie beyond it, give anything. Each of the two unequal cases takes one geometric sum.
"""

from functools import partial
from typing import Any

import numpy as np

from nrf.solvers.mps.blocks import particles_in
from nrf.solvers.mps.reduction.sectors import (
    Block,
    Matrix,
    Tensor,
    add_to,
    closed_on_left,
    closed_on_right,
    on_left,
    on_right,
    on_site,
    overlap,
    summed,
)
from nrf.solvers.mps.reduction.space import Space
from nrf.solvers.mps.reduction.sums import from_left, from_right
from nrf.solvers.mps.reduction.terms import Terms

# An error in the terms to one side would excite the ground state everywhere, and so adds up.
_SIDE_TOLERANCE = 1e-9


class Projected:
    """The terms less their mean in the ground state. It is applied to within `tolerance`.

    Attributes:
        mean: that of a cell.
        opened, closed: for each bond, the factors of the terms across it, among the left states
            and among the right ones.
        left_part, right_part: for each bond, all the terms to one side of it, but for a constant.
    """

    def __init__(self, terms: Terms, space: Space, tolerance: float) -> None:
        self.terms = terms
        self.space = space
        self.tolerance = tolerance
        sites = range(space.length)
        lefts, rights = space.left, space.right
        self.opened = [self._opened(j, lefts[j - 1]) for j in sites]
        self.closed = [self._closed(j, rights[j]) for j in sites]

        ending = [closed_on_left(lefts[j], self._ending_on(j, lefts[j])) for j in sites]
        self.mean = sum(self._ground_mean(j + 1, ending[j]) for j in sites)
        less_mean = partial(self._less_mean, space.sizes[0])
        self.left_part = from_left(lefts, lefts, ending, _SIDE_TOLERANCE, less_mean)

        beginning = [closed_on_right(self._beginning_on(j, rights[j]), rights[j]) for j in sites]
        less_mean = partial(self._less_mean, space.ground_sizes[0])
        self.right_part = from_right(rights, rights, beginning, _SIDE_TOLERANCE, less_mean)

        for j in sites:
            ground = space.ground(j)
            constant = overlap(ground, self._on_one_site(j, ground))
            add_to(self.left_part[j], self._identity(space.sizes[j], -constant))

    def on_ground(self) -> Block:
        """Return the terms applied to the ground state, as one row."""
        space = self.space
        images = [self._on_one_site(j, space.ground(j)) for j in range(space.length)]
        stacks = [{key: block[:, :, None] for key, block in each.items()} for each in images]
        return space.as_rows(space.projected(stacks), 1)

    def __call__(self, rows: Block) -> Block:
        """Return the terms applied to some states."""
        space = self.space
        tensors = space.tensors(space.as_states(rows))
        images = self._from_here_on(tensors)
        overlaps = earlier_overlaps(space, tensors, self.tolerance)
        for j, (tensor, right) in enumerate(zip(tensors, space.right, strict=True)):
            following = (j + 1) % space.length
            behind = on_left(overlaps[j], right)
            add_to(images[j], self.onwards(j, behind))
            opened = self._opened(following, summed([behind, tensor]))
            add_to(images[following], self.from_before(following, opened, space.right[following]))
        return space.as_rows(space.projected(images), len(rows))

    def _from_here_on(self, tensors: list[Tensor]) -> list[Tensor]:
        """Return the image on each site of the kets whose B lies on it, or to its right."""
        space = self.space
        images, sources = [], []
        for j, tensor in enumerate(tensors):
            following = (j + 1) % space.length
            closed = self._closed(following, tensors[following])
            image = summed([self.onwards(j, tensor), self._from_after(j, space.left[j], closed)])
            sources.append(closed_on_right(image, space.right[j]))
            images.append(summed([image, self._before(j, tensor)]))
        less_ground = partial(_less_ground, space.centre(0))
        ahead = from_right(space.left, space.right, sources, self.tolerance, less_ground)
        for j, image in enumerate(images):
            add_to(image, on_right(space.left[j], ahead[(j + 1) % space.length]))
        return images

    # Some of the terms, each applied to the tensor of one site.

    def own(self, site: int, tensor: Tensor) -> Tensor:
        """Apply the terms within the site."""
        image = on_site(self.terms.own[site], tensor)
        if site == 0 and self.terms.per_particle:
            for key, block in tensor.items():
                add_to(image, {key: self.terms.per_particle * particles_in(key[1]) * block})
        return image

    def from_before(self, site: int, opened: list[Matrix], tensor: Tensor) -> Tensor:
        """Apply the terms across the bond before the site."""
        pairs = zip(opened, self.terms.closing[site], strict=True)
        return summed(on_left(left, on_site(right, tensor)) for left, right in pairs)

    def _from_after(self, site: int, tensor: Tensor, closed: list[Matrix]) -> Tensor:
        """Apply the terms across the bond after the site."""
        pairs = zip(self.terms.opening[site], closed, strict=True)
        return summed(on_right(on_site(left, tensor), right) for left, right in pairs)

    def _ending_on(self, site: int, tensor: Tensor) -> Tensor:
        across = self.from_before(site, self.opened[site], tensor)
        return summed([across, self.own(site, tensor)])

    def _beginning_on(self, site: int, tensor: Tensor) -> Tensor:
        across = self._from_after(site, tensor, self.closed[(site + 1) % self.space.length])
        return summed([across, self.own(site, tensor)])

    def _before(self, site: int, tensor: Tensor) -> Tensor:
        """Apply all the terms that begin before the site."""
        across = self.from_before(site, self.opened[site], tensor)
        return summed([across, on_left(self.left_part[site], tensor)])

    def onwards(self, site: int, tensor: Tensor) -> Tensor:
        """Apply all the terms that begin on the site or after it."""
        beyond = on_right(tensor, self.right_part[(site + 1) % self.space.length])
        return summed([beyond, self._beginning_on(site, tensor)])

    def _on_one_site(self, site: int, tensor: Tensor) -> Tensor:
        return summed([self._before(site, tensor), self.onwards(site, tensor)])

    # Matrices on a bond.

    def _opened(self, bond: int, ket: Tensor) -> list[Matrix]:
        bra = self.space.left[bond - 1]
        return [closed_on_left(bra, on_site(each, ket)) for each in self.terms.opening[bond - 1]]

    def _closed(self, bond: int, ket: Tensor) -> list[Matrix]:
        bra = self.space.right[bond]
        return [closed_on_right(on_site(each, ket), bra) for each in self.terms.closing[bond]]

    def _identity(self, sizes: dict[int, int], factor: complex) -> Matrix:
        dtype = self.space.dtype
        return {(q, q): factor * np.eye(size, dtype=dtype) for q, size in sizes.items()}

    def _ground_mean(self, bond: int, matrix: Matrix) -> Any:
        schmidt = self.space.schmidt[bond % self.space.length]
        blocks = ((matrix[q, q], values) for q, values in schmidt.items() if (q, q) in matrix)
        return np.sum([block.diagonal()[: len(values)] @ values**2 for block, values in blocks])

    def _less_mean(self, sizes: dict[int, int], matrix: Matrix) -> Matrix:
        """Take the mean off a matrix on bond 0."""
        return summed([matrix, self._identity(sizes, -self._ground_mean(0, matrix))])


def earlier_overlaps(space: Space, tensors: list[Tensor], tolerance: float) -> list[Matrix]:
    """Return the part of a stack of states whose B lies before each bond, among its left states."""
    sources = [*map(closed_on_left, space.left, tensors)]
    less_ground = partial(_less_ground, space.centre(0))
    return from_left(space.left, space.right, sources, tolerance, less_ground)


def _less_ground(centre: Matrix, stack: Matrix) -> Matrix:
    """Take the part along C out of each matrix of a stack."""
    keys = [key for key in centre if key in stack]
    if keys:
        parts = np.sum([np.einsum("ab,akb->k", centre[key], stack[key]) for key in keys], axis=0)
        add_to(stack, {key: -block[:, None] * parts[:, None] for key, block in centre.items()})
    return stack
