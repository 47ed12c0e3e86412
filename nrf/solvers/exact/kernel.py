"""Krylov steps with a sparse Hamiltonian, to the precision of float64."""

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.compiled import compiled

KRYLOV = 16
"""The most vectors in one step. A step that needs more is cut into parts."""

_TOLERANCE = 1e-16


@compiled(fastmath=True)
def _multiply(
    pointers: Indices, columns: NDArray[np.int32], data: Complexes, v: Complexes, out: Complexes
) -> float:
    """Set out = Hv, and return ⟨v|H|v⟩."""
    mean = 0.0
    for row in range(len(v)):
        total = 0j
        for k in range(pointers[row], pointers[row + 1]):
            total += data[np.uint64(k)] * v[np.uint32(columns[np.uint64(k)])]
        out[row] = total
        mean += v[row].real * total.real + v[row].imag * total.imag
    return mean


@compiled(fastmath=True)
def _normalise(v: Complexes) -> float:
    square = 0.0
    for i in range(len(v)):
        square += v[i].real ** 2 + v[i].imag ** 2
    norm = float(np.sqrt(square))
    if norm > 0:
        for i in range(len(v)):
            v[i] *= 1 / norm
    return norm


@compiled()
def _first_column(alpha: Floats, beta: Floats, size: int, tau: float) -> Complexes:
    """Return exp(−iτT)e₀ up to a phase, for the tridiagonal T, by Taylor series in short parts."""
    reach = 0.0
    for j in range(size):
        reach = max(reach, abs(alpha[j] - alpha[0]) + beta[j] + beta[j + 1])
    parts = int(tau * reach) + 1
    column, term = np.zeros(size, np.complex128), np.zeros(size + 1, np.complex128)
    column[0] = 1.0
    for _ in range(parts):
        for j in range(size):
            term[j] = column[j]
        for power in range(1, 19):
            previous, factor = 0j, -1j * (tau / (parts * power))
            for j in range(size):
                image = beta[j] * previous + (alpha[j] - alpha[0]) * term[j]
                previous, term[j] = term[j], factor * (image + beta[j + 1] * term[j + 1])
                column[j] += term[j]
    return column


@compiled(fastmath=True)
def _propagate(
    pointers: Indices, columns: NDArray[np.int32], data: Complexes, basis: Complexes, time: float
) -> None:
    """Apply exp(−iH·time) to basis[0]. With m Lanczos vectors, the error is below Π τβ_j / m!."""
    alpha, beta = np.zeros(KRYLOV), np.zeros(KRYLOV + 1)
    while time > 0:
        size, bound = 0, 1.0
        while bound > _TOLERANCE and size < KRYLOV:
            v, w, earlier = basis[size], basis[size + 1], basis[max(size - 1, 0)]
            alpha[size] = _multiply(pointers, columns, data, v, w)
            for i in range(len(v)):
                w[i] -= alpha[size] * v[i] + beta[size] * earlier[i]
            size += 1
            beta[size] = _normalise(w)
            bound *= time * beta[size] / size
        tau = time * (_TOLERANCE / bound) ** (1 / size) if bound > _TOLERANCE else time
        weights, psi = _first_column(alpha, beta, size, tau), basis[0]
        for i in range(len(psi)):
            psi[i] *= weights[0]
        for j in range(1, size):
            for i in range(len(psi)):
                psi[i] += weights[j] * basis[j, i]
        _normalise(psi)
        time -= tau


@compiled(fastmath=True)
def advance(
    psi: Complexes,
    pointers: Indices,
    columns: NDArray[np.int32],
    values: Complexes,
    coefficients: Floats,
    tau: float,
) -> Floats:
    """Apply exp(−iτ Σ_c coefficients[sample, stage, c]·V_c) to `psi`, for each stage in turn.

    The V_c are the CSR matrices (values[c], columns, pointers). Return ⟨V_c⟩ at the start and
    after the stages of each sample.
    """
    samples, stages, couplings = coefficients.shape
    basis = np.empty((KRYLOV + 1, len(psi)), np.complex128)
    data, means = np.empty(len(columns), np.complex128), np.empty((samples + 1, couplings))
    for i in range(len(psi)):
        basis[0, i] = psi[i]
    for sample in range(samples + 1):
        for stage in range(stages if sample else 0):
            weights = coefficients[sample - 1, stage]
            for k in range(len(data)):
                element = 0j
                for c in range(couplings):
                    element += weights[c] * values[c, k]
                data[k] = element
            _propagate(pointers, columns, data, basis, tau)
        for c in range(couplings):
            means[sample, c] = _multiply(pointers, columns, values[c], basis[0], basis[1])
    for i in range(len(psi)):
        psi[i] = basis[0, i]
    return means
