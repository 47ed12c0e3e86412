"""A sum of local terms on a chain, as operators on single blocks of sites."""

from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Indices, peak
from nrf.models.many_body.hamiltonian import ROUNDING
from nrf.solvers.mps.blocks import groups, packed
from nrf.solvers.mps.chain import Chain
from nrf.solvers.mps.reduction.sectors import Block, Matrix, norm


class Terms(NamedTuple):
    """Σ_j (own_j + Σ_k opening_jk ⊗ closing_{j+1,k}). Each list has an entry for each block."""

    own: list[Matrix]
    opening: list[list[Matrix]]
    """The left factors of the terms across the bond after a block, each with a norm of 1."""
    closing: list[list[Matrix]]
    """The right factors of the terms across the bond before it."""
    per_particle: float = 0.0
    """What a further term gives for each particle to the left of bond 0, in every cell."""

    @property
    def size(self) -> float:
        """About the norm of its largest term."""
        matrices = [*self.own, *(each for of_site in self.closing for each in of_site)]
        return max(map(norm, matrices))

    def across(self, site: int) -> list[tuple[Matrix, Matrix]]:
        """Return the two factors of each term across the bond after a site."""
        closing = self.closing[(site + 1) % len(self.closing)]
        return list(zip(self.opening[site], closing, strict=True))


class Part(NamedTuple):
    phase: complex
    terms: Terms


def position_terms(chain: Chain, component: int) -> Terms:
    """Return the sum of the particles' positions along one direction.

    Within the blocks that repeat, it is a sum of terms. The rest counts the particles that have
    crossed from each such cell to the next, which the charge of the bond between them does.
    """
    own = [chain.positions(block)[component] for block in range(chain.length)]
    across = [np.zeros(each.shape[1:]) for each in chain.across]
    period = chain.cells * chain.hamiltonian.vectors[chain.axis, component]
    return _terms(chain, own, across, 1.0)._replace(per_particle=-float(period))


def parts_of(chain: Chain, coefficients: Block, is_real: bool) -> list[Part]:
    """Return a sum of the chain's couplings, as Σ phase · terms.

    For a real state, the real and the imaginary part come apart, so that all arithmetic is real.
    """
    own = [np.tensordot(coefficients, each, 1) for each in chain.onsite]
    across = [np.tensordot(coefficients, each, 1) for each in chain.across]
    size = max(map(peak, own + across))
    parts = [(1.0, np.real), (1j, np.imag)] if is_real else [(1.0, np.asarray)]
    return [
        Part(phase, _terms(chain, [*map(part, own)], [*map(part, across)], size))
        for phase, part in parts
        if max(peak(part(each)) for each in own + across) > ROUNDING * size
    ]


def _terms(chain: Chain, own: list[Block], across: list[Block], size: float) -> Terms:
    charges = [packed(each) for each in chain.charges]
    terms = Terms([], [[] for _ in charges], [[] for _ in charges])
    for j, (of_left, matrix, pair) in enumerate(zip(charges, own, across, strict=True)):
        following = (j + 1) % len(charges)
        terms.own.append(_in_blocks(matrix, of_left, 0))
        for shift, left, right in _factors(pair, of_left, len(charges[following]), size):
            terms.opening[j].append(_in_blocks(left, of_left, shift))
            terms.closing[following].append(_in_blocks(right, charges[following], -shift))
    return terms


def _factors(
    pair: Block, charges: Indices, right_size: int, size: float
) -> list[tuple[int, Block, Block]]:
    """Return the fewest left ⊗ right that add up to an operator, each with the left's charge."""
    left_size = len(charges)
    by_index = pair.reshape(left_size, right_size, left_size, right_size).swapaxes(1, 2)
    by_block = by_index.reshape(left_size**2, right_size**2)
    found = []
    for shift, rows in groups(np.subtract.outer(charges, charges)).items():
        columns, values, rights = np.linalg.svd(by_block[rows], full_matrices=False)
        for k in np.flatnonzero(values > ROUNDING * size):
            left = np.zeros((left_size, left_size), pair.dtype)
            left.flat[rows] = columns[:, k]
            right = values[k] * rights[k].reshape(right_size, right_size)
            scale = np.linalg.norm(left, 2)
            found.append((shift, left / scale, right * scale))
    return found


def _in_blocks(operator: Block, charges: Indices, shift: int) -> Matrix:
    """Return an operator that adds `shift` to the charge of a site."""
    states = groups(charges)
    found = Matrix()
    for charge, columns in states.items():
        if charge + shift in states:
            block = operator[np.ix_(states[charge + shift], columns)]
            if peak(block) > ROUNDING * peak(operator):
                found[charge + shift, charge] = block
    return found
