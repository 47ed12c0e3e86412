"""The leading vectors of the first-order states exp(−iHt − width·|t|) V|0⟩, at all times t.

They are those that `exact` keeps of a cluster. Here the space changes from round to round, so they
are improved from the last round's, by Davidson's method: the states are solved for within the span
of some vectors, and the span gains the leading directions of their residuals.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Floats
from nrf.solvers.mps.reduction.projection import Projected
from nrf.solvers.mps.reduction.sectors import Block, closed_on_right

_PER_SEED = 6  # directions that are added in a step
_DEPENDENT = 1e-8  # of the largest squared norm, below which a direction is left out


class Leading(NamedTuple):
    vectors: Block
    """Orthonormal rows."""
    weights: Floats
    hamiltonian: Block
    """Among them."""


class Effort(NamedTuple):
    """When the vectors are good enough. Weights are parts of that of all the states."""

    least_weight: float
    """Of a vector that is kept."""
    residual: float
    steps: int
    """At most."""


def leading_vectors(
    h: Projected, seeds: Block, guess: Block, widths: Mapping[float, float], effort: Effort
) -> Leading:
    """Return them for the rows V|0⟩ of `seeds`, and some widths with their shares of the weight.

    The shares add up to 1, as do the squares of the seeds.
    """
    width = sum(each * share for each, share in widths.items())
    at_once = _PER_SEED * len(seeds)
    span = _Span(h, len(seeds) + len(guess) + effort.steps * at_once, seeds.shape[1])
    span.add(seeds)
    span.add(guess)
    damp = _preconditioner(h)
    for step in range(effort.steps + 1):
        hamiltonian = span.hamiltonian
        weights, turn = _weights(hamiltonian, span.vectors.conj() @ seeds.T, widths)
        kept = weights > effort.least_weight
        weights, turn = weights[kept], turn[:, kept]
        if step == effort.steps:
            break
        residuals = damp(span.residuals(turn * np.sqrt(weights), 2 * at_once)) / width
        if np.vdot(residuals, residuals).real < effort.residual:
            break
        span.add(_directions(residuals)[-at_once:])
    return Leading(turn.T @ span.vectors, weights, turn.conj().T @ hamiltonian @ turn)


class _Span:
    """Orthonormal rows v, with their images Hv and the products among the two."""

    def __init__(self, h: Projected, room: int, size: int) -> None:
        self._h = h
        self._count = 0
        self._vectors, self._images = np.empty((2, room, size), h.space.dtype)
        self._inside = np.zeros((room, room), h.space.dtype)  # ⟨v|Hv⟩
        self._squares = np.zeros((room, room), h.space.dtype)  # ⟨Hv|Hv⟩

    @property
    def vectors(self) -> Block:
        return np.asarray(self._vectors[: self._count])

    @property
    def hamiltonian(self) -> Block:
        """The sums in H end at a tolerance, which leaves it a little short of Hermitian."""
        inside = self._inside[: self._count, : self._count]
        return np.asarray((inside + inside.conj().T) / 2)

    def add(self, rows: Block) -> None:
        """Grow to hold some rows, whose norms are at most 1."""
        for _ in range(2):  # once would leave what rounding then magnifies
            outside = rows - (rows.conj() @ self.vectors.T).conj() @ self.vectors
            rows = _directions(outside, _DEPENDENT)
        if not len(rows):
            return
        new = slice(self._count, self._count + len(rows))
        every = slice(new.stop)
        self._count = new.stop
        self._vectors[new] = rows
        self._images[new] = images = self._h(rows)
        self._inside[every, new] = (self._vectors[every] @ images.conj().T).conj()
        self._inside[new, every] = rows.conj() @ self._images[every].T
        self._squares[new, every] = images.conj() @ self._images[every].T
        self._squares[every, new] = self._squares[new, every].conj().T

    def residuals(self, states: Block, most: int) -> Block:
        """Return the leading rows of what H leads out of the span, for states in columns."""
        every = slice(self._count)
        inside = self._inside[every, every]
        outside = self._squares[every, every] - inside.conj().T @ inside
        leading = states @ np.linalg.eigh(states.conj().T @ outside @ states)[1][:, -most:]
        return np.asarray(leading.T @ self._images[every] - (inside @ leading).T @ self.vectors)


def _directions(rows: Block, least: float = 0.0) -> Block:
    """Return orthonormal rows with the span of some others, the leading one last."""
    squares, columns = np.linalg.eigh(rows.conj() @ rows.T)
    kept = squares > max(least, _DEPENDENT * squares.max(initial=0.0))
    return np.asarray((columns[:, kept] / np.sqrt(squares[kept])).T @ rows)


def _weights(
    hamiltonian: Block, seeds: Block, widths: Mapping[float, float]
) -> tuple[Floats, Block]:
    """Return the eigenpairs of Σ ∫dt width·exp(−2·width·|t|) ψ(t)ψ(t)†, for seeds in columns."""
    levels, vectors = np.linalg.eigh(hamiltonian)
    amplitudes = vectors.conj().T @ seeds
    gaps = np.subtract.outer(levels, levels)
    kernel = sum(share / (1 + (gaps / (2 * width)) ** 2) for width, share in widths.items())
    weights, turn = np.linalg.eigh(kernel * (amplitudes @ amplitudes.conj().T))
    return weights, vectors @ turn


def _preconditioner(h: Projected) -> Callable[[Block], Block]:
    """Return the function that damps each part of some rows by its energy above the lowest bands.

    That energy is the sum of a left and a right state's, in units of the top frequency.
    """
    space = h.space
    factors = []
    for site, exciting in enumerate(space.exciting):
        on_right = closed_on_right(h.onwards(site, exciting), exciting)
        sides = {
            key: (np.linalg.eigh(h.left_part[site][key]), np.linalg.eigh(block))
            for key, block in on_right.items()
            if key in h.left_part[site]
        }
        lowest = min((left[0][0] + right[0][0] for left, right in sides.values()), default=0.0)
        for key, (left, right) in sides.items():
            energies = np.add.outer(left.eigenvalues, right.eigenvalues) - lowest
            damping = 1 / np.maximum(2 * energies, 1.0)
            factors.append((site, key, left.eigenvectors, right.eigenvectors, damping[:, None]))

    def damped(rows: Block) -> Block:
        states = space.as_states(rows)
        for site, key, left, right, damping in factors:
            turned = np.tensordot(np.tensordot(left.conj().T, states[site][key], 1), right, 1)
            states[site][key] = np.tensordot(
                np.tensordot(left, turned * damping, 1), right.conj().T, 1
            )
        return space.as_rows(states, len(rows))

    return damped
