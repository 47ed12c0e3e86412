"""The lowest state along the modes that cost next to no energy.

A weak term tilts the valley of a Goldstone mode, and plain iteration crawls along it or rests on a
saddle. So the soft modes are held while the others converge, and then take a step of Newton's
method: a mode's curvature is 1 less its gain. From a minimum, the search also crosses each pass.
"""

from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Floats, peak
from nrf.errors import SpecError
from nrf.solvers.mean_field.iteration import CONVERGED, EXACT, Iteration
from nrf.solvers.mean_field.stability import SOFT, SoftModes, soft_modes
from nrf.solvers.mean_field.trial import Solution

# What round-off leaves of each. The first two are relative to the energy scale.
_LEVEL = 2e-15  # of a free energy
_NO_FORCE = 2e-16
_FLAT = 3e-14  # of a curvature

_PINNED = 1e-13  # a curvature that surely is no round-off
_LOW_PASS = 1e-5  # a curvature above which the starts of the search tell the minima apart

_STRIDE = 0.1  # of the strongest interaction, the longest step
_STEPS = 100
_CLIMB = 24  # steps up to a pass
_HALVINGS = 8  # of a step that leaves the valley


class Point(NamedTuple):
    solution: Solution
    modes: SoftModes

    @property
    def curvatures(self) -> Floats:
        return 1 - self.modes.gains

    @property
    def forces(self) -> Floats:
        """The residual along each mode, or 0 where that is round-off."""
        forces = self.modes.parts(self.solution.change)
        least = _NO_FORCE * self.solution.fermions.energy_scale
        margins = np.where(self.curvatures > _PINNED, 1, 10)  # noise would carry a free mode far
        return np.where(np.abs(forces) > margins * least, forces, 0.0)

    def is_below(self, other: "Point") -> bool:
        room = _LEVEL * self.solution.fermions.energy_scale
        return self.solution.free_energy < other.solution.free_energy - room


def settled(iteration: Iteration, solution: Solution) -> Point:
    """Return the lowest state of a solution's valley; or itself, if it is plainly unstable."""
    start = Point(solution, soft_modes(solution.state))
    if abs(start.modes.softest.gain - 1) > SOFT:
        return start
    lowest = _descended(iteration, start)
    if lowest is None and solution.residual > CONVERGED:
        return start
    if lowest is None:
        raise SpecError(
            "model.terms, model.hoppings: a weak term pins the direction of the mean field's "
            "order, and the search has not found its lowest direction. Strengthen that term or "
            "remove it, or move model.temperature away from the transition."
        )
    while lower := _beyond_a_pass(iteration, lowest):
        lowest = lower
    return start if solution.residual <= CONVERGED and start.is_below(lowest) else lowest


def _descended(iteration: Iteration, point: Point) -> Point | None:
    """Return the minimum below a point. A saddle counts as one if round-off hides what is lower."""
    fermions = iteration.fermions
    stride = _STRIDE * fermions.strength
    heading = np.zeros_like(point.solution.sigma)
    saddle = None
    if point.solution.residual > EXACT:
        point = _moved(iteration, point, heading)
    for _ in range(_STEPS):
        forces, curvatures = point.forces, point.curvatures
        if forces.any():
            # The bound also keeps a weakly pinned mode still until the stiffer ones are at rest.
            lengths = forces / np.maximum(curvatures, peak(forces) / stride)
        elif point.solution.residual > CONVERGED:
            lengths = forces
        elif saddle and not point.is_below(saddle):
            return saddle
        elif (curvatures >= -_FLAT).all():
            return point
        else:
            saddle = point
            # A seeded field chooses among equal ways down, and so alike on every mesh.
            field = fermions.random_channels(np.random.default_rng(0))
            lengths = point.modes.parts(field) * (curvatures < min(-_FLAT, curvatures.min() / 2))
            lengths *= stride / peak(lengths)
        step = lengths @ point.modes.directions
        if (np.abs(lengths) > stride / 2).any():
            if np.vdot(heading, step).real < -np.linalg.norm(heading) * np.linalg.norm(step) / 2:
                stride /= 2  # it has turned back
                step /= 2
            heading = step
        point = _moved(iteration, point, step)
    return None


def _beyond_a_pass(iteration: Iteration, minimum: Point) -> Point | None:
    """Return a lower minimum, if one lies next to this one along a pinned mode."""
    curvatures = minimum.curvatures
    pinned = minimum.modes.directions[(curvatures > _PINNED) & (curvatures < _LOW_PASS)]
    for direction in (*pinned, *-pinned):
        beyond = _climbed(iteration, minimum, direction)
        found = _descended(iteration, beyond) if beyond else None
        if found and found.is_below(minimum):
            return found
    return None


def _climbed(iteration: Iteration, minimum: Point, heading: Complexes) -> Point | None:
    """Return the first point at which the valley falls again, unless it ends or is level."""
    point = minimum
    stride = _STRIDE * iteration.fermions.strength
    for _ in range(_CLIMB):
        step = point.modes.parts(heading) @ point.modes.directions
        if peak(step) < peak(heading) / 2:
            break
        heading = step * stride / peak(step)
        last = point
        point = _moved(iteration, last, heading)
        if point.is_below(last):
            return point
        if not minimum.is_below(point):
            break
    return None


def _moved(iteration: Iteration, point: Point, step: Complexes) -> Point:
    """Return the floor of the valley after a step, which is shortened if the valley bends away."""
    solution = point.solution
    slack = max(solution.residual, CONVERGED) * solution.fermions.energy_scale / SOFT
    for _ in range(_HALVINGS):
        aim = solution.sigma + step
        found = iteration.relaxed(aim, point.modes.without)
        if not step.any() or peak(found.sigma - aim) < peak(step) / 2 + slack:
            break
        step = step / 2
    return Point(found, soft_modes(found.state))
