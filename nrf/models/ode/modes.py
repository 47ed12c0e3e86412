"""The modes of an equation at rest, from its Jacobian. A rate is zero only to round-off."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices, peak
from nrf.core.scales import Mode
from nrf.models.ode.flow import Linearised, Orders

_MARGIN = 4.0  # over the bounds on round-off
_QUICK_SVD = 100  # rows
_TINY_PIVOT = 1e3  # times the singular value that counts as zero
_ESTIMATE_MARGIN = 30.0  # over LAPACK's estimate of a norm, which is seldom off by 3
_NAMED = 3


def modes_of(linear: Linearised, orders: Orders, shape: tuple[int, ...]) -> tuple[Mode, ...]:
    """Return a mode for each element of a y of this shape."""
    modes = []
    for elements, jacobian, error in _blocks(linear):
        driven = float(orders.driven[elements].min())
        seen = float(orders.seen[elements].min())
        name = _name(elements, shape)
        rates = _rates(jacobian.tobytes(), error.tobytes(), len(elements))
        modes += [Mode(rate, driven, seen, name) for rate in rates]
    return tuple(modes)


def has_zero_rate(linear: Linearised) -> bool:
    return any(len(_null_space(jacobian, error)[0]) for _, jacobian, error in _blocks(linear))


def _name(elements: Indices, shape: tuple[int, ...]) -> str:
    indices = (np.unravel_index(element, shape) for element in elements[:_NAMED])
    named = ", ".join(f"y[{', '.join(map(str, index))}]" for index in indices)
    return f"{named} and {len(elements) - _NAMED} more" if len(elements) > _NAMED else named


def _blocks(linear: Linearised) -> Iterator[tuple[Indices, Floats, Floats]]:
    """Yield each set of elements that all act on each other, with its Jacobian and its error.

    In their order the Jacobian is block triangular, so these blocks have all its eigenvalues. Each
    is balanced, which takes out the units of its elements.
    """
    from scipy.linalg.lapack import dgebal
    from scipy.sparse.csgraph import connected_components

    error = _MARGIN * max(1.0, linear.imbalance) * linear.jacobian_error.toarray()
    jacobian = linear.jacobian.toarray()
    jacobian[~(np.abs(jacobian) > error)] = 0.0
    count, labels = connected_components(jacobian != 0, connection="strong")
    for label in range(count):
        elements = np.flatnonzero(labels == label)
        block = np.ix_(elements, elements)
        couplings = jacobian[block] - np.diag(np.diag(jacobian[block]))
        units = dgebal(couplings, scale=1)[3]
        ratios = units / units[:, None]
        yield elements, jacobian[block] * ratios, error[block] * ratios


def _equilibrated(jacobian: Floats, error: Floats) -> tuple[Floats, Floats, float]:
    """Return the Jacobian with like errors in all rows and columns, so that a slow row counts.

    With it come the factors of the columns, and the singular value up to which it is singular.
    """
    rows = np.ones(len(error))
    columns = np.ones(len(error))
    for _ in range(5):
        sums = error @ columns
        rows = 1 / np.where(sums > 0, sums, 1.0)
        sums = rows @ error
        columns = 1 / np.where(sums > 0, sums, 1.0)
    # The columns of the errors now sum to 1, so their norm is at most the root of the largest row.
    zero = float(np.sqrt(np.max(rows * (error @ columns))))
    return rows[:, None] * jacobian * columns, columns, zero


def _null_space(jacobian: Floats, error: Floats) -> tuple[Floats, Floats]:
    """Return rows that span it, and the factors that turn their columns into those of y."""
    scaled, columns, zero = _equilibrated(jacobian, error)
    null = _null_space_by_pivots(scaled, zero) if len(scaled) > _QUICK_SVD else None
    if null is None:
        _, values, vectors = np.linalg.svd(scaled)
        null = vectors[values <= zero]
    return null, columns


def _null_space_by_pivots(matrix: Floats, zero: float) -> Floats | None:
    """Return rows that a matrix shrinks below `zero`, in a tenth of the time of an SVD.

    There is one for each tiny pivot of its LU factors. It is None where those leave a doubt.
    """
    from scipy.linalg.lapack import dgecon, dgetrf, dgetrs

    factors, swaps, _ = dgetrf(matrix)
    pivots = np.abs(factors.diagonal())
    count = np.count_nonzero(pivots <= _TINY_PIVOT * zero)
    if not count:
        # This is about 1/‖A⁻¹‖₁, and no singular value lies below that over √n.
        estimate = dgecon(factors, anorm=1.0)[0]
        return matrix[:0] if estimate > _ESTIMATE_MARGIN * np.sqrt(len(matrix)) * zero else None
    vanishing = np.flatnonzero(pivots < zero / 100)
    factors[vanishing, vanishing] = zero / 100
    vectors = np.random.default_rng(0).normal(size=(len(matrix), count))
    for is_transposed in (True, False):  # a step of inverse iteration with AᵀA
        vectors = np.linalg.qr(dgetrs(factors, swaps, vectors, trans=is_transposed)[0])[0]
    is_null = np.isfinite(vectors).all() and np.linalg.norm(matrix @ vectors, 2) <= zero
    return vectors.T if is_null else None


def _deflated(jacobian: Floats, error: Floats) -> tuple[Floats, Floats]:
    """Return a Jacobian without its null space, and its error. The other rates stay."""
    from scipy.linalg import qr

    while len(jacobian):
        null, columns = _null_space(jacobian, error)
        if not len(null):
            break
        dropped, kept = np.split(qr(null, mode="r", pivoting=True)[1], [len(null)])
        # How the kept elements move along the null space, given the dropped ones.
        along = np.linalg.solve(null[:, dropped], null[:, kept]).T
        along *= columns[kept, None] / columns[dropped]
        within, across = np.ix_(kept, kept), np.ix_(dropped, kept)
        jacobian = jacobian[within] - along @ jacobian[across]
        error = error[within] + np.abs(along) @ error[across]
    return jacobian, error


@lru_cache(maxsize=8)
def _rates(jacobian_bytes: bytes, error_bytes: bytes, size: int) -> list[complex]:
    """Return the eigenvalues of a block. A run asks many times, and a large one takes seconds."""
    jacobian = np.frombuffer(jacobian_bytes).reshape(size, size)
    error = np.frombuffer(error_bytes).reshape(size, size)
    jacobian, error = _deflated(jacobian, error)
    rates = _eigenvalues(jacobian).tolist() if len(jacobian) else []
    return rates + [0j] * (size - len(rates))


def _eigenvalues(matrix: Floats) -> Complexes:
    """Return a regular matrix's eigenvalues. The tiny ones come from its inverse."""
    values = np.asarray(np.linalg.eigvals(matrix), complex)
    large = values[np.abs(values) > 1e-9 * peak(values)]
    if len(large) == len(values):
        return values
    inverse = np.asarray(np.linalg.eigvals(np.linalg.inv(matrix)), complex)
    by_size = inverse[np.argsort(-np.abs(inverse))]
    return np.concatenate([large, 1 / by_size[: len(values) - len(large)]])
