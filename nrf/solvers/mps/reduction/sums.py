"""Geometric sums over all the sites to one side of a bond."""

from collections.abc import Callable, Sequence
from functools import partial

from nrf.solvers.mps.reduction.sectors import (
    Matrix,
    Tensor,
    add_to,
    closed_on_left,
    closed_on_right,
    norm,
    on_left,
    on_right,
    scaled,
)

_MOST_CELLS = 2000

Step = Callable[[Matrix], Matrix]


def from_left(
    bras: Sequence[Tensor],
    kets: Sequence[Tensor],
    sources: Sequence[Matrix],
    tolerance: float,
    deflated: Step | None = None,
) -> list[Matrix]:
    """Return x on every bond, for x_{j+1} = Σ_s bra_s† x_j ket_s + source_j.

    `deflated` takes the part that would not decay out of a matrix on bond 0.
    """
    steps = [partial(_step_right, bra, ket) for bra, ket in zip(bras, kets, strict=True)]
    return _periodic(steps, sources, tolerance, deflated)


def from_right(
    kets: Sequence[Tensor],
    bras: Sequence[Tensor],
    sources: Sequence[Matrix],
    tolerance: float,
    deflated: Step | None = None,
) -> list[Matrix]:
    """Return x on every bond, for x_j = Σ_s ket_s x_{j+1} bra_s† + source_j."""
    steps = [partial(_step_left, ket, bra) for ket, bra in zip(kets, bras, strict=True)]
    first, *others = _periodic(steps[::-1], sources[::-1], tolerance, deflated)
    return [first, *others[::-1]]


def _step_right(bra: Tensor, ket: Tensor, matrix: Matrix) -> Matrix:
    return closed_on_left(bra, on_left(matrix, ket))


def _step_left(ket: Tensor, bra: Tensor, matrix: Matrix) -> Matrix:
    return closed_on_right(on_right(ket, matrix), bra)


def _periodic(
    steps: Sequence[Step], sources: Sequence[Matrix], tolerance: float, deflated: Step | None
) -> list[Matrix]:
    """Return x before each step of a cell, where each step is followed by adding its source."""
    totals = [Matrix() for _ in steps]
    term = Matrix()
    enough = tolerance * max(map(norm, sources))
    for cell in range(_MOST_CELLS):
        for total, step, source in zip(totals, steps, sources, strict=True):
            following = step(term)
            add_to(total, term)
            term = following
            if cell == 0:
                add_to(term, scaled(source))
        if deflated:
            term = deflated(term)
        if norm(term) <= enough:
            break
    add_to(totals[0], term)
    return totals
