"""The direction that is taken for moments which can turn at no cost: most Sᶻ, then Sˣ, then Sʸ.

A rotation has one rotation vector for each site, as [site, axis]. These may differ: the chain with
J = (1, 1, −1) is a ferromagnet with every other spin turned about z.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from nrf.core.arrays import Floats

LEAST_MOMENT = 1e-3
"""A smaller one has no direction worth keeping."""

_TRIALS = 32
_AXES = np.eye(3)[[2, 0, 1]]  # z, x and y, in the order of preference


def aligning_rotations(spins: Floats, generators: Floats) -> Iterator[Floats]:
    """Yield those that give, in turn, the most moment along each direction that is still free.

    The `generators` are an orthonormal basis [generator, site, axis] of the free rotations.
    """
    from scipy.linalg import null_space
    from scipy.spatial.transform import Rotation

    def moment_along(direction: Floats, spins: Floats, rotation: Floats) -> float:
        return float(np.vdot(direction, Rotation.from_rotvec(rotation).apply(spins)))

    for direction in preferred_directions(len(spins)):
        if not len(generators):
            return
        along = partial(moment_along, direction, spins)
        rotation = best_rotation(along, generators, 2 * LEAST_MOMENT)
        if rotation is None:
            continue
        yield rotation
        spins = Rotation.from_rotvec(rotation).apply(spins)
        torques = np.cross(generators, direction).reshape(len(generators), -1)
        generators = np.tensordot(null_space(torques.T, 1e-2).T, generators, 1)


def preferred_directions(sites: int) -> Iterator[Floats]:
    """Yield weights[site, axis]: those of the mean moment, and then those of each site's."""
    for weights in (np.full(sites, 1 / sites), *np.eye(sites)):
        for axis in _AXES:
            yield np.outer(weights, axis)


def best_rotation(
    merit: Callable[[Floats], float], generators: Floats, least_spread: float
) -> Floats | None:
    """Return the rotation of the highest merit; None if all have about the same."""
    from scipy.optimize import minimize
    from scipy.spatial.transform import Rotation

    radian = generators * np.sqrt(generators.shape[1])
    angles = np.random.default_rng(0).uniform(-np.pi, np.pi, (_TRIALS, len(generators)))
    angles[0] = 0.0
    trials = np.tensordot(angles, radian, 1)
    merits = np.array([merit(trial) for trial in trials])
    spread = np.ptp(merits)
    if spread < least_spread:
        return None
    start = Rotation.from_rotvec(trials[merits.argmax()])

    def beyond_start(step: Floats) -> Floats:
        further = Rotation.from_rotvec(np.tensordot(step, radian, 1))
        return np.asarray((further * start).as_rotvec())

    def loss(step: Floats) -> float:
        return float((merits.max() - merit(beyond_start(step))) / spread)

    found = minimize(loss, np.zeros(len(generators)), jac="3-point", tol=1e-9)
    return beyond_start(found.x)
