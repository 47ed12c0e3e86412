"""Solving (−iz − J) y = source at many frequencies z, for one Jacobian J."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from nrf.core.arrays import Complexes, peak
from nrf.models.ode.flow import Sparse

_DENSE_ELEMENTS = 150
_DENSE_FILLING = 0.05
_NEAR = 1e-9  # of the Jacobian's size. Nearer to a pole, Schur's form has too few digits of it


class _Schur(NamedTuple):
    """J = back · triangle · forth."""

    back: Complexes
    triangle: Complexes
    forth: Complexes


class Resolvent:
    """One Schur form serves every z. A large sparse J is factorised anew for each.

    So is any J where z is very near a pole, since elimination keeps the digits of a slow row.
    Arrays are shaped as (elements, points).
    """

    def __init__(self, jacobian: Sparse) -> None:
        self.jacobian = jacobian
        size = jacobian.shape[0]
        self.is_sparse = size > _DENSE_ELEMENTS and jacobian.nnz < _DENSE_FILLING * size**2
        self.seconds = 5e-4 + 1e-6 * jacobian.nnz if self.is_sparse else 2e-9 * size * (size + 30)
        """For one z."""

    @cached_property
    def _schur(self) -> _Schur:
        matrix = self.jacobian.toarray()
        units = linalg.lapack.dgebal(matrix - np.diag(matrix.diagonal()), scale=1)[3]
        triangle, unitary = linalg.schur(matrix * units / units[:, None], output="complex")
        return _Schur(units[:, None] * unitary, triangle, unitary.conj().T / units)

    def __call__(self, z: Complexes, source: Complexes) -> Complexes:
        """Return y. It is NaN where the matrix is singular."""
        y = np.empty(source.shape, complex)
        alone = np.arange(len(z))
        if not self.is_sparse:
            triangle = self._schur.triangle
            distances = -1j * z - triangle.diagonal()[:, None]
            y = self._refined(lambda x: self._substituted(distances, x), z, source)
            alone = np.flatnonzero((np.abs(distances) <= _NEAR * peak(triangle)).any(axis=0))
        distinct, places = np.unique(z[alone], return_inverse=True)
        for number, own in enumerate(distinct):
            points = alone[places == number]
            y[:, points] = self._eliminated(own, source[:, points])
        return y

    def _refined(
        self, solve: Callable[[Complexes], Complexes], z: Complexes, source: Complexes
    ) -> Complexes:
        """Solve, and solve again for the residual, which mends elements in small units."""
        y = solve(source)
        return y + solve(source + 1j * z * y + self.jacobian @ y)

    def _substituted(self, distances: Complexes, source: Complexes) -> Complexes:
        back, triangle, forth = self._schur
        y = forth @ source
        for row in reversed(range(len(y))):
            y[row] += triangle[row, row + 1 :] @ y[row + 1 :]
            y[row] /= distances[row]
        return back @ y

    def _eliminated(self, z: Complexes, source: Complexes) -> Complexes:
        matrix = -1j * z * sparse.eye_array(len(source)) - self.jacobian
        try:
            factors = splu(matrix.tocsc())
        except RuntimeError:
            return np.full(source.shape, np.nan, complex)
        return self._refined(factors.solve, z, source)
