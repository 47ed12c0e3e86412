"""The state in which some levels come to rest from their start."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import gcrotmk, splu

from nrf.core.arrays import Complexes, Indices, peak
from nrf.errors import SpecError
from nrf.models.levels.system import OpenSystem, Sparse

SLOWEST = 1e-9
"""Of the highest frequency, below which a rate or a splitting is not resolved."""

_MOST_FACTORISED = 5000  # elements; the factors of more may fill up
_ITERATIONS = 60
_ROUNDING = 1e-16
_DRIFT = 1e-6  # what round-off moves, in one iteration, between quantities that are conserved


def too_slow() -> SpecError:
    return SpecError(
        "model: the steady state is reached too slowly to resolve, as a mode decays at less than "
        f"{SLOWEST:g} of the highest frequency. Strengthen or remove the weakest jumps or baths."
    )


def blocks_of(generator: Sparse) -> Indices:
    """Return for each element the number of its block. The generator connects no two blocks."""
    return np.asarray(connected_components(generator != 0, directed=False)[1])


def factorised(matrix: Sparse) -> Any:
    """Return the LU factors. The pattern of L is nearly symmetric, which keeps them small."""
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options=options)


def _populations(system: OpenSystem) -> Indices:
    return np.flatnonzero(system.elements % (system.size + 1) == 0)


def state_of_rest(system: OpenSystem, generator: Sparse, top: float) -> Complexes:
    """Return exp(Lt)·start after a long time. The steady state need not be unique."""
    state = np.zeros(generator.shape[0], complex)
    state[: len(system.elements)] = system.start().ravel()[system.elements]
    if not (generator @ state).any():
        return state
    state[np.abs(state) < _ROUNDING] = 0
    blocks = blocks_of(generator)
    own = np.flatnonzero(np.isin(blocks, blocks[state != 0]))
    block = generator[own][:, own]
    if len(own) > _MOST_FACTORISED:
        state[own] = _by_krylov(block, state[own])
    else:
        state[own] = _by_long_steps(block, state[own], np.isin(own, _populations(system)), top)
    return state


def _by_long_steps(generator: Sparse, state: Complexes, trace: Any, top: float) -> Complexes:
    """Take implicit steps that are each very long. They keep all that L conserves."""
    step = factorised(SLOWEST * top * sparse.eye_array(len(state)) - generator)
    change = np.inf
    for _ in range(_ITERATIONS):
        later = step.solve(state)
        later /= later[trace].sum()
        before, change = change, peak(later - state)
        state = later
        if change <= _ROUNDING or _DRIFT > change > 0.9 * before:
            return np.asarray(state)
    raise too_slow()


def _by_krylov(generator: Sparse, start: Complexes) -> Complexes:
    """With no preconditioner the change lies in the range of L, and so conserves what L does."""
    least = _ROUNDING * peak(generator.data)
    change, failed = gcrotmk(generator, -generator @ start, rtol=1e-11, atol=least, maxiter=2000)
    if failed:
        raise too_slow()
    return np.asarray(start + change)


def with_trace_damped(system: OpenSystem, generator: Sparse) -> Sparse:
    """Return a generator that acts alike on what has no trace, and has one zero mode less.

    A field never changes the trace. But it does move it between blocks, if several hold a part.
    """
    populations = _populations(system)
    blocks = blocks_of(generator)
    if len(set(blocks[populations])) > 1:
        return generator
    rate = -2 * generator.diagonal().real[blocks == blocks[0]].mean()  # no slower than all modes
    entries = np.full(len(populations), rate), (np.zeros_like(populations), populations)
    return generator - sparse.csr_array(entries, shape=generator.shape)
