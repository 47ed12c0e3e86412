"""Schrödinger's equation on a cluster, i dψ/dt = (H(f) − E0) ψ.

With complex test functions the bra is not the conjugate of the ket. So ψ* is carried beside ψ,
under the conjugate equation, and everything is analytic in f.
"""

import numpy as np
from scipy.sparse import block_diag, vstack

from nrf.core.arrays import Complexes
from nrf.core.equation import Equation
from nrf.core.series import Array, linear
from nrf.models.many_body.hamiltonian import Hamiltonian
from nrf.solvers.exact.basis import Operators


def schroedinger(
    h: Hamiltonian, operators: Operators, start: Complexes, weight: float, largest: float
) -> Equation:
    """Return the equation for y = (ψ, ψ*). With this `weight`, observables reach `largest`."""
    size, static = len(start), operators.matrix(h.at_rest())
    energy = float((start.conj() * (static @ start)).sum().real)
    terms = [operators.matrix(row) for row in np.eye(len(h.couplings))]
    generators = vstack([block_diag([-1j * term, 1j * term.conj()]) for term in terms], "csr")
    phase = np.repeat([1j * energy, -1j * energy], size)

    def images(y: Complexes) -> Complexes:
        """Return −iVψ and its counterpart for each term V of H, as (…, terms, 2·size)."""
        return np.asarray(generators @ y.T).T.reshape(*y.shape[:-1], len(terms), -1)

    def slope(y: Array, couplings: Array, phase: Array = phase) -> Array:
        parts = (c * image for c, image in zip(couplings, linear(images, y), strict=True))
        return sum(parts, y * phase)

    def kick(y: Array, areas: Array) -> Array:
        """Return the exponential's series, which ends at the degree of the `areas`."""
        couplings, term, change = h.kick_coefficients(areas), y, 0.0
        for power in range(1, areas.truncation.degree + 1):
            term = slope(term, couplings, 0.0) * (1 / power)
            change = term + change
        return change

    def observe(y: Array, f: Array) -> Array:
        means = (linear(images, y)[:, :size] * y[size:]).sum(axis=-1) * (1j * weight)
        return h.observables(f, means)

    return Equation(
        np.concatenate([start, start.conj()]),
        slope,
        observe,
        drive=h.coefficients,
        gain=largest * size**0.5,
        stiffness=float(abs(static).sum(axis=1).max() + abs(energy)),
        kick=kick,
    )
