"""Products of operators with ρ, as sparse matrices on the elements that a system keeps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from nrf.models.levels.system import OpenSystem, Sparse, cleaned


def _on_elements(system: OpenSystem, whole: Sparse) -> Sparse:
    if len(system.elements) == system.size**2:
        return whole
    return whole[system.elements][:, system.elements]


def from_left(system: OpenSystem, operator: Any) -> Sparse:
    """Return the matrix of ρ → Aρ."""
    one = sparse.eye_array(system.size)
    return _on_elements(system, sparse.kron(sparse.csr_array(operator), one, format="csr"))


def from_right(system: OpenSystem, operator: Any) -> Sparse:
    """Return the matrix of ρ → ρA."""
    one = sparse.eye_array(system.size)
    return _on_elements(system, sparse.kron(one, sparse.csr_array(operator.T), format="csr"))


def commutator(system: OpenSystem, operator: Any) -> Sparse:
    return from_left(system, operator) - from_right(system, operator)


def dissipator(system: OpenSystem, lefts: Sequence[Sparse], rights: Sequence[Sparse]) -> Sparse:
    """Return the matrix of ρ → Σ (AρB† − B†Aρ) + its Hermitian conjugate, over pairs A, B.

    Lindblad's equation has A = J and B = J/2.
    """
    a, b = (sparse.vstack(each, format="csr") for each in (lefts, rights))
    loss = cleaned((b.conj().T @ a).toarray())
    flat_a, flat_b = (each.reshape((len(lefts), -1)) for each in (a, b))
    gain = _sandwiches(system, sparse.vstack([flat_a, flat_b]), sparse.vstack([flat_b, flat_a]))
    return gain - from_left(system, loss) - from_right(system, loss.conj().T)


def _sandwiches(system: OpenSystem, lefts: Sparse, rights: Sparse) -> Sparse:
    """Return the matrix of ρ → Σ AρB†, where each row of `lefts` and `rights` is one operator."""
    size = system.size
    count = len(system.elements)
    places = np.full(size**2, -1)
    places[system.elements] = np.arange(count)
    manifold_of_row = np.repeat(system.manifolds, size)
    total: Sparse = sparse.csr_array((count, count), dtype=complex)
    for manifold in np.unique(system.manifolds):  # apart, so that no dropped element is formed
        kets = np.flatnonzero(manifold_of_row == manifold)
        bras = np.flatnonzero(manifold_of_row + manifold <= system.interactions)
        pairs = (lefts.tocsc()[:, kets].T @ rights.tocsc()[:, bras].conj()).tocoo()
        m, k = np.divmod(kets[pairs.row], size)
        n, p = np.divmod(bras[pairs.col], size)
        rows = places[m * size + n]
        columns = places[k * size + p]
        kept = columns >= 0
        total += sparse.csr_array((pairs.data[kept], (rows[kept], columns[kept])), total.shape)
    return total


def links_of_dissipator(system: OpenSystem, operators: Sequence[Sparse]) -> float:
    """Return at most how many elements `dissipator` has for these, without making it."""
    if not operators:
        return 0.0
    rows = np.array([np.diff(each.indptr) for each in operators], float)
    union: Sparse = sum(map(abs, operators))
    of_any = np.diff(union.indptr).astype(float)
    apart = ((rows @ system.is_kept) * rows).sum()
    return float(min(apart, of_any @ system.is_kept @ of_any))
