"""How the field acts on the levels of an infinite chain.

A force couples to a sum V of local terms, which is projected as it is. A vector potential is a
unitary, H(A) = exp(iA·P) H exp(−iA·P), with P the sum of the particles' positions. So P is
projected, and each derivative of H is a nested commutator with it among the levels. That keeps the
sum rules exactly, whatever has been truncated: χ̄ vanishes with each of its frequencies. An
observable is projected as a force is, and takes its phases by the same commutators.
"""

from math import sqrt

import numpy as np

from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.closed import Along, Closed
from nrf.solvers.mps.chain import Chain
from nrf.solvers.mps.reduction.projection import Projected
from nrf.solvers.mps.reduction.sectors import Block
from nrf.solvers.mps.reduction.sizes import derivatives
from nrf.solvers.mps.reduction.space import Space
from nrf.solvers.mps.reduction.terms import Part, parts_of, position_terms


def coupled(chain: Chain, component: int, is_real: bool) -> list[Part]:
    """Return P for a component of a vector potential, and else V.

    The terms of an observable get the size of the field's, so that its unit does not decide how
    much of the basis it is given.
    """
    h = chain.hamiltonian
    if component < h.fields and not h.is_linear:
        return [Part(1.0, position_terms(chain, component))]
    scale = 1.0
    if component >= h.fields:
        of_field = (
            h.observable_norms[: h.fields].max() if h.is_linear else peak(h.vectors) / h.measure
        )
        scale = float(h.observable_norms[component] / of_field) or 1.0
    parts = parts_of(chain, h.at_rest([component]) / scale, is_real)
    return [Part(scale * phase, terms) for phase, terms in parts]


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
    h = chain.hamiltonian

    def derivative(along: Along) -> Block:
        if not along:
            return np.diag(energies)
        first, *others = along
        if h.is_linear or first >= h.fields:
            return operators[first]
        lower = derivative(tuple(others))
        return 1j * (operators[first] @ lower - lower @ operators[first])

    wanted = derivatives(chain, list(operators))
    return Closed(energies, np.array([*map(derivative, wanted)]), np.ones(1))
