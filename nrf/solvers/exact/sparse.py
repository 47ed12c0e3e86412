"""A large Hermitian matrix, applied on several cores."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from nrf.core.arrays import Floats, Indices, real_or_complex
from nrf.models.many_body.species import Matrix
from nrf.solvers.exact import sparse_kernel

_ROWS_AT_ONCE = 16_000


def in_parts(kernel: Callable[..., Any], rows: int, threads: int, *given: Any) -> list[Any]:
    """Return kernel(first, last, *given) for parts of the rows, which `threads` do not change."""
    parts = [*pairwise(np.linspace(0, rows, 2 + min(rows // _ROWS_AT_ONCE, 63), dtype=int))]
    if threads == 1 or len(parts) == 1:
        return [kernel(*part, *given) for part in parts]
    with ThreadPoolExecutor(threads) as pool:
        return [*pool.map(lambda part: kernel(*part, *given), parts)]


class Hermitian(NamedTuple):
    """`phase` times a CSR matrix."""

    pointers: Indices
    columns: NDArray[np.int32]
    values: Matrix
    phase: complex
    threads: int

    @staticmethod
    def of(
        pointers: Indices, columns: NDArray[np.int32], values: Matrix, threads: int
    ) -> "Hermitian":
        return Hermitian(pointers, columns, *real_or_complex(values), threads)

    @property
    def size(self) -> int:
        return len(self.pointers) - 1

    def without_phase(self) -> "Hermitian":
        return self if self.phase == 1 else self._replace(values=self.values * self.phase, phase=1)

    def dense(self) -> Matrix:
        given = self.values, self.columns, self.pointers
        return np.asarray(csr_array(given, (self.size, self.size)).toarray() * self.phase)

    def _product(self, v: Matrix, w: Matrix, beta: Floats) -> Floats:
        """Set w = Hv − βw but for the phase, and return Re⟨v|w⟩. Each column is a vector."""
        halves = 1 + (v.dtype != self.values.dtype)  # a real matrix acts on both parts alike
        given = v.view(self.values.dtype), w.view(self.values.dtype), np.repeat(beta, halves)
        parts = in_parts(sparse_kernel.product, self.size, self.threads, *self[:3], *given)
        return np.asarray(np.sum(parts, axis=0).reshape(-1, halves).sum(axis=1))

    def lanczos_step(self, v: Matrix, w: Matrix, beta: Floats) -> tuple[Floats, Floats]:
        """Take the step of a `lanczos.Operator`. There must be no phase."""
        alpha = self._product(v, w, beta)
        squares = in_parts(sparse_kernel.subtract, self.size, self.threads, v, w, alpha)
        return alpha, np.sqrt(np.sum(squares, axis=0))

    def times(self, rows: Matrix) -> Matrix:
        """Return its product with each row, but for the phase."""
        v = np.ascontiguousarray(rows.T, np.result_type(rows, self.values))
        w = np.zeros_like(v)
        self._product(v, w, np.zeros(len(rows)))
        return w.T
