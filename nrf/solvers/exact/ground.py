"""The ground state of a ring under each twist, sought in every momentum sector."""

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from nrf.core.arrays import Complexes, Floats
from nrf.errors import RunError, SpecError
from nrf.solvers.exact.ring import Ring, Sparse
from nrf.solvers.resources import Arrays

_DENSE = 200  # the most states that are diagonalised whole
_ROUGH = 1e-7  # a residual at which an energy, which errs by its square, is exact enough
_DEGENERATE = 1e-9  # of the top frequency


def find_ground(ring: Ring, twists: int) -> Arrays:
    """Return the `momentum`, `energy` and `gap` under each twist, and each `vector<twist>`."""
    chain = ring.chain
    coefficients = chain.coefficients(chain.twist_fields(ring.sites, twists)) / chain.scales.top
    levels = np.full((twists, ring.cells), np.inf)
    arrays: Arrays = {}
    for momentum in range(ring.cells):
        if len(ring.basis(momentum)):
            operators = ring.operators(momentum)
            for twist, row in enumerate(coefficients):
                levels[twist, momentum], vector = _lowest(operators.matrix(row), _ROUGH)
                if levels[twist].argmin() == momentum:
                    arrays[f"vector{twist}"] = vector
    momenta, gaps = levels.argmin(axis=1), np.empty(twists)
    energies: Floats = levels.min(axis=1)
    for momentum in set(momenta.tolist()):
        operators = ring.operators(momentum)
        for twist in np.flatnonzero(momenta == momentum).tolist():
            h = operators.matrix(coefficients[twist])
            energies[twist], vector = _lowest(h, 0.0, arrays[f"vector{twist}"])
            levels[twist, momentum] = _second_lowest(h, vector)
            arrays[f"vector{twist}"], gaps[twist] = vector, levels[twist].min() - energies[twist]
    if gaps.min() < _DEGENERATE:
        under = f" under twist {gaps.argmin()} of solver.twists = {twists}" if twists > 1 else ""
        raise SpecError(
            f"solver.sites = {ring.sites}: this ring has more than one ground state{under}, so "
            "its response is not defined. Choose another size, or add a term that picks one "
            "state, such as a field."
        )
    top = chain.scales.top
    return arrays | {"momentum": momenta, "energy": top * energies, "gap": top * gaps}


def _lowest(h: Sparse, tolerance: float, guess: Complexes | None = None) -> tuple[float, Complexes]:
    if h.shape[0] <= _DENSE:
        energies, vectors = np.linalg.eigh(h.toarray())
        return float(energies[0]), vectors[:, 0].copy()
    return _lanczos(h, tolerance, _random(h.shape[0], 0) if guess is None else guess)


def _second_lowest(h: Sparse, ground: Complexes) -> float:
    """Return the next level. Lanczos would miss an exact twin, so `ground` is lifted away."""
    if len(ground) <= _DENSE:
        return float(np.append(np.linalg.eigvalsh(h.toarray()), np.inf)[1])
    return _lanczos(h, _ROUGH, _random(len(ground), 1), lifted=ground)[0]


def _lanczos(
    h: Sparse, tolerance: float, guess: Complexes, lifted: Complexes | None = None
) -> tuple[float, Complexes]:
    # ARPACK's tolerance is relative to the eigenvalue, which this shift keeps away from zero.
    shift = float(abs(h).sum(axis=1).max()) + 1

    def product(v: Complexes) -> Complexes:
        image: Complexes = np.asarray(h @ v) - shift * v
        return image if lifted is None else image + shift * np.vdot(lifted, v) * lifted

    operator = LinearOperator(h.shape, matvec=product, dtype=complex)
    try:
        energies, vectors = eigsh(operator, 1, which="SA", v0=guess, tol=tolerance, maxiter=1000)
    except ArpackNoConvergence:
        raise RunError(
            "the search for the ring's ground state did not converge, as its lowest levels lie "
            "too close together. Choose another solver.sites, or add a term that parts them."
        ) from None
    return float(energies[0]) + shift, np.asarray(vectors[:, 0], complex)


def _random(size: int, seed: int) -> Complexes:
    return np.random.default_rng(seed).normal(size=2 * size).view(complex)
