"""The growth of the basis, by the left states to which H leads.

Across a bond, HΦ is a sum of left parts times right parts. Where the right part is excited, and
the left one is not among the left states, HΦ leaves the space. The leading such parts are added.

A new state is of use only at a site where the state can end, and that may be a cell further on.
So the sites are taken in turn, once round the cell and nearly again, and each also continues the
states that were just added before it.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nrf.solvers.mps.reduction.projection import Projected, earlier_overlaps
from nrf.solvers.mps.reduction.sectors import (
    Block,
    Fusion,
    Matrix,
    Tensor,
    closed_on_left,
    closed_on_right,
    column_sizes,
    norm,
    on_left,
    on_right,
    on_site,
    scaled,
    side_by_side,
    summed,
    unstacked,
    with_rows,
)
from nrf.solvers.mps.reduction.space import Space
from nrf.solvers.mps.reduction.sums import from_right
from nrf.solvers.mps.reduction.terms import Terms
from nrf.solvers.mps.reduction.weights import Spectrum, Weighted, above, threshold

_ROUGH = 1e-2  # the tolerance of sums that only rank the new states
_OVERSAMPLING = 8
_MOSTLY = 0.1  # the part of a new direction that lies outside the known ones, at least


class _LeftParts(NamedTuple):
    """What reaches a bond from its left, with a row for each old or new state of the bond."""

    ended: Matrix
    """The terms that end before it, applied to the old states."""
    opened: list[Matrix]
    """The left factors of the terms across it, likewise."""
    overlaps: Matrix
    """The part of Φ whose B lies before it."""


def enlarged(
    h: Projected,
    tensors: list[Tensor],
    densities: list[Matrix],
    most: int,
    floor: float,
    first: int,
) -> Space:
    """Return the space with more left states, after its own. None of them leads on yet.

    Args:
        h: H in the space.
        tensors: a stack of B, each times the root of its weight.
        densities: theirs.
        most: how many states a bond may gain.
        floor: the least weight of a new state.
        first: the site at which to begin.
    """
    space = h.space
    sites = [(first + step) % space.length for step in range(2 * space.length - 1)]
    roots = [_root(each) for each in densities]
    leaving = _leaving(h)
    overlaps = earlier_overlaps(space, tensors, _ROUGH)
    parts = _LeftParts(h.left_part[sites[0]], h.opened[sites[0]], overlaps[sites[0]])
    lefts = list(space.left)
    for site in sites:
        following = (site + 1) % space.length
        sizes = column_sizes(lefts[site - 1])
        old = space.left[site]
        passing = with_rows(old, sizes)
        earlier = [on_left(parts.ended, old), h.from_before(site, parts.opened, old)]
        ended = summed([*earlier, h.own(site, passing)])
        behind = on_left(parts.overlaps, space.right[site])
        total = summed([behind, with_rows(tensors[site], sizes)])

        reached = [
            on_right(ended, roots[following]),
            unstacked(on_right(total, leaving[following])),
            *_opening(h.terms, site, on_right(passing, roots[following])),
            *_exciting(space, h.terms, site, total),
        ]
        known = with_rows(lefts[site], sizes)
        new = _new_states(known, reached, most // sites.count(site), floor)
        lefts[site] = left = side_by_side(known, new)

        opened = [closed_on_left(left, on_site(each, passing)) for each in h.terms.opening[site]]
        parts = _LeftParts(closed_on_left(left, ended), opened, closed_on_left(left, total))
    return _with_lefts(space, lefts)


def holding(space: Space, operators: list[Terms], most: int, floor: float) -> Space:
    """Return the space with the left states that it lacks to hold some operators' V|0⟩."""
    lefts = []
    for site, left in enumerate(space.left):
        ground = space.ground(site)
        reached = [part for each in operators for part in _exciting(space, each, site, ground)]
        largest = max(map(norm, reached), default=0.0)
        lefts.append(side_by_side(left, _new_states(left, reached, most, floor * largest**2)))
    return _with_lefts(space, lefts)


def _with_lefts(space: Space, lefts: list[Tensor]) -> Space:
    """Return the space of some left tensors, with rows of zeros for the new states."""
    padded = [with_rows(left, column_sizes(lefts[j - 1])) for j, left in enumerate(lefts)]
    return replace(space, left=padded)


def _opening(terms: Terms, site: int, tensor: Tensor) -> Iterator[Tensor]:
    """Yield the left parts of the terms across the next bond, where its right is excited."""
    for opening, closing in terms.across(site):
        strength = max(np.linalg.norm(block, 2) for block in closing.values())
        yield on_site(scaled(opening, float(strength)), tensor)


def _exciting(space: Space, terms: Terms, site: int, tensor: Tensor) -> Iterator[Tensor]:
    """Yield those left parts where its right is in the ground state, for the term to excite."""
    following = (site + 1) % space.length
    for opening, closing in terms.across(site):
        image = on_site(closing, space.right[following])
        excited = closed_on_right(image, space.exciting[following])
        yield unstacked(on_right(on_site(opening, tensor), _root(_square(excited))))


def _leaving(h: Projected) -> list[Matrix]:
    """Return for each bond the root of how far H leads the right states out of their span."""
    space = h.space
    images = space.projected([h.onwards(j, right) for j, right in enumerate(space.right)])
    squares = from_right(space.right, space.right, [*map(_square, images)], _ROUGH)
    return [_root(each) for each in squares]


def _square(matrix: Matrix) -> Matrix:
    return {(row, row): block @ block.conj().T for (row, _), block in matrix.items()}


def _root(square: Matrix) -> Matrix:
    """Return a matrix whose `_square` is the positive part of a Hermitian one."""
    found = Matrix()
    for key, block in square.items():
        values, columns = np.linalg.eigh(block)
        found[key] = columns * np.sqrt(np.maximum(values, 0.0))
    return found


def _new_states(known: Tensor, reached: list[Tensor], most: int, floor: float) -> Tensor:
    """Return the leading states, among the columns of some tensors, that an isometry lacks."""
    fusions = Fusion.of(known, *reached)
    columns = defaultdict(list)
    for tensor in reached:
        for charge, right in sorted({(site + left, right) for site, left, right in tensor}):
            columns[charge].append(fusions[charge].matrix(tensor, right))

    spectrum = Spectrum()
    for charge, parts in columns.items():
        own = np.hstack(parts)
        isometry = fusions[charge].matrix(known, charge)
        rows, states = isometry.shape
        count = min(min(most, states // 2) + _OVERSAMPLING, rows - states, own.shape[1])
        if count:
            spectrum[charge] = _leading_outside(isometry, own, count)
    leading = above(spectrum, threshold(spectrum, most, floor))
    return summed(fusions[charge].tensor(each.states, charge) for charge, each in leading.items())


def _leading_outside(isometry: Block, columns: Block, count: int) -> Weighted:
    """Return about the leading eigenpairs of columns·columns† apart from an isometry's span.

    This is the randomised range finder of Halko, Martinsson and Tropp, doi:10.1137/090771806.
    """

    def outside(vectors: Block) -> Block:
        vectors = np.linalg.qr(vectors - isometry @ (isometry.conj().T @ vectors))[0]
        # Where little or nothing lay outside, QR has made up directions, which may lie inside.
        vectors = vectors - isometry @ (isometry.conj().T @ vectors)
        squares, turn = np.linalg.eigh(vectors.conj().T @ vectors)
        kept = squares > _MOSTLY
        return np.asarray(vectors @ (turn[:, kept] / np.sqrt(squares[kept])))

    sketch = np.random.default_rng(0).normal(size=(columns.shape[1], count))
    span = outside(columns @ sketch)
    span = outside(columns @ (span.conj().T @ columns).conj().T)
    within = span.conj().T @ columns
    weights, turn = np.linalg.eigh(within @ within.conj().T)
    return Weighted(weights, span @ turn)
