"""The lowest product state on one magnetic cell, from several random starts."""

import numpy as np

from nrf.core.arrays import Floats, peak
from nrf.errors import SpecError
from nrf.solvers.classical.energy import Energy
from nrf.solvers.classical.state import ProductState
from nrf.solvers.moments import aligning_rotations, preferred_directions

# These are in units of the highest frequency.
FLAT = 1e-12
"""A curvature that is only round-off."""
_STIFF = 1e-4
_CLOSE = 1e-5  # between the energies of roughly converged states, of which either may be the lower
_TIE = 1e-13
_CONVERGED = 1e-10

_STRIDE = 0.3  # the longest step of a coordinate
_NEWTON_STEPS = 300
_MOST_STARTS = 24


def rough_states(energy: Energy, most: int = _MOST_STARTS) -> list[ProductState]:
    """Return a minimum from each start, the lowest first."""
    random = np.random.default_rng(0)
    count = min(8 + 2 * len(energy.species), most)
    found = [_descended(ProductState.random(energy, random)) for _ in range(count)]
    return sorted(found, key=lambda each: each.per_site)


def _descended(start: ProductState) -> ProductState:
    from scipy.optimize import minimize

    def loss(numbers: Floats) -> tuple[float, Floats]:
        states = numbers.view(complex).reshape(start.states.shape)
        state = ProductState.of(start.energy, states)
        gradient = 2 * state.residuals / np.linalg.norm(states, axis=1, keepdims=True)
        return state.per_site * len(states), gradient.ravel().view(float)

    options = {"ftol": 1e-12, "gtol": 1e-7, "maxiter": 1000}
    first = start.states.ravel().view(float)
    found = minimize(loss, first, jac=True, method="L-BFGS-B", options=options)  # type: ignore[call-overload]
    return ProductState.of(start.energy, found.x.view(complex).reshape(start.states.shape))


def lowest_state(energy: Energy) -> ProductState:
    """Return the lowest, to round-off. Of those that tie, it has the most Sᶻ, then Sˣ, then Sʸ."""
    rough = rough_states(energy)
    hopeful = [_polished(each) for each in rough if each.per_site < rough[0].per_site + _CLOSE]
    least = min(each.per_site for each in hopeful)
    generators = symmetries(energy)
    tied = [_aligned(each, generators) for each in hopeful if each.per_site <= least + _TIE]
    lowest = max(tied, key=_preference)
    if peak(lowest.gradient) > _CONVERGED:
        raise SpecError(
            'solver.kind = "classical": the lowest product state has not converged. Move away '
            "from a transition, or add a small term that favours one order."
        )
    return lowest


def _polished(state: ProductState) -> ProductState:
    """Take Newton's steps, downhill whatever the sign of a curvature.

    A soft valley bends, and its curvature is known only on its floor. So the stiff modes go first.
    """
    for _ in range(_NEWTON_STEPS):
        curvatures, modes = np.linalg.eigh(state.hessian().real)
        slopes = modes.T @ state.gradient
        is_moving = np.abs(slopes) > 1e-14 * max(peak(state.mean_fields), 1.0)
        if (is_moving & (curvatures > _STIFF)).any():
            is_moving = curvatures > _STIFF
        if is_moving.any():
            stiffness = np.maximum(np.abs(curvatures), peak(slopes[is_moving]) / _STRIDE)
            state = state.moved(modes @ (-slopes * is_moving / stiffness))
        elif curvatures[0] < -FLAT:
            state = state.moved(_STRIDE * modes[:, 0])
        else:
            return state.moved(modes @ (-slopes * (curvatures > _STIFF) / curvatures.clip(_STIFF)))
    return state


def symmetries(energy: Energy) -> Floats:
    """Return an orthonormal basis [generator, site, axis] of the rotations that cost no energy.

    They are those against which no state feels a torque.
    """
    random = np.random.default_rng(0)
    states = [ProductState.random(energy, random) for _ in range(3 * len(energy.species) + 8)]
    torques = [np.vecdot(each.turning, each.residuals[:, None]).real.ravel() for each in states]
    has_spin = states[0].spin_operators.any(axis=(2, 3)).ravel()
    _, sizes, rows = np.linalg.svd(np.array(torques)[:, has_spin], full_matrices=False)
    generators = np.zeros((np.count_nonzero(sizes < FLAT / 10), len(has_spin)))
    generators[:, has_spin] = rows[sizes < FLAT / 10]
    return generators.reshape(len(generators), len(energy.species), 3)


def _aligned(state: ProductState, generators: Floats) -> ProductState:
    for rotation in aligning_rotations(state.spins, generators):
        state = state.turned(rotation)
    return state


def _preference(state: ProductState) -> list[float]:
    spins = state.spins
    along = [np.vdot(direction, spins) for direction in preferred_directions(len(spins))]
    return list(np.round([*along, *state.moments.ravel()], 5))
