"""How the field acts on the levels of an infinite chain.

A force couples to a sum V of local terms, which is projected as it is. A vector potential is a
unitary, H(A) = exp(iA·P) H exp(−iA·P), with P the sum of the particles' positions. So P is
projected, and each derivative of H is a nested commutator with it among the levels. That keeps the
sum rules exactly, whatever has been truncated: χ̄ vanishes with each of its frequencies.
"""

from math import sqrt

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.closed import Along, Closed
from nrf.solvers.mps.chain import Chain
from nrf.solvers.mps.reduction.projection import Projected
from nrf.solvers.mps.reduction.sectors import Block
from nrf.solvers.mps.reduction.sizes import derivatives
from nrf.solvers.mps.reduction.space import Space
from nrf.solvers.mps.reduction.terms import Part, parts_of, position_terms


def coupled(chain: Chain, component: int, is_real: bool) -> list[Part]:
    """Return V or P for one component of the field."""
    if chain.hamiltonian.is_linear:
        return parts_of(chain, chain.hamiltonian.at_rest([component]), is_real)
    return [Part(1.0, position_terms(chain, component))]


def among_levels(
    chain: Chain, parts: list[Part], space: Space, vectors: Block, tolerance: float
) -> Complexes:
    """Return an operator among the ground state and some vectors, for the chain's unit of measure.

    Its elements with the ground state grow as the root of the chain's length, and its mean as the
    length. Through second order, every term of χ has either two of the first or one of the second.
    """
    matrix = np.zeros((1 + len(vectors),) * 2, complex)
    mean = 0j
    for phase, terms in parts:
        operator = Projected(terms, space, tolerance)
        mean += phase * operator.mean / chain.measure
        if not len(vectors):
            continue
        matrix[1:, :1] += phase * vectors.conj() @ operator.on_ground().T / sqrt(chain.measure)
        matrix[1:, 1:] += phase * vectors.conj() @ operator(vectors).T / 2
    return np.asarray(matrix + matrix.conj().T + mean.real * np.eye(len(matrix)))


def closed_system(chain: Chain, energies: Floats, operators: dict[int, Complexes]) -> Closed:
    """Return the levels, from their energies and V or P of each component."""
    found: dict[Along, Block] = {(): np.diag(energies)}
    wanted = derivatives(chain, list(operators))
    for along in wanted:
        operator = operators[along[-1]]
        lower = found[along[:-1]]
        is_force = chain.hamiltonian.is_linear
        found[along] = operator if is_force else 1j * (operator @ lower - lower @ operator)
    return Closed(energies, np.array([found[along] for along in wanted]), np.ones(1))
