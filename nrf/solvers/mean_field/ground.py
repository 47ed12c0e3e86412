"""The search for the self-consistent state of the lowest free energy, with the period of the cell.

Many starts are tried on a coarse mesh, and the lowest few that differ are converged on the real
one. If the lowest of those is unstable, the search goes on along its soft mode.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from nrf.core.arrays import Complexes, adjoint, peak
from nrf.solvers.mean_field.fermions import Fermions
from nrf.solvers.mean_field.iteration import CONVERGED, ROUGH, TIE, Iteration, Mask, Solution
from nrf.solvers.mean_field.mesh import Mesh
from nrf.solvers.mean_field.stability import NEUTRAL, softest_mode
from nrf.solvers.mean_field.state import diagonalising_seconds

_SEARCH_POINTS = (1, 96, 16, 6)  # along each axis, by the number of axes
_RIVALS, _PUSHES = 3, 4
_ROUGH_ROUNDS = 3
_ROUGH_STEPS = 25  # that a start usually takes
_FINE_STEPS = 10  # that then converge it on the real mesh
_ALIKE, _CLOSE = 1e-8, 3e-3  # free energies, relative to the energy scale


def ground_state(fermions: Fermions, shape: tuple[int, ...]) -> tuple[Solution, float]:
    """Return the lowest state that is found, and its Stoner factor. It may not have converged."""
    fine = Iteration(fermions, Mesh(shape, fermions.cells))
    solutions = []
    for rival, mask in _rivals(fermions, shape):
        fine.level = rival.state.fermi_level
        solutions.append(fine.solved(rival.sigma, mask))
    best = _lowest(solutions)
    for _ in range(_PUSHES):
        if best.residual > CONVERGED or (mode := softest_mode(best.state)).gain <= NEUTRAL:
            return best, 0.0
        parts = (factor * mode.self_energy for factor in (1, 1j))
        push = max((part + adjoint(part[::-1]) for part in parts), key=peak)
        push *= peak(fermions.potential) / peak(push)
        masks = [
            m
            for m in masks_of(fermions)
            if peak(push * m) > 1e-3 * peak(push) and not (best.sigma * ~m).any()
        ]
        tried = (fine.solved(best.sigma + size * push, m) for m in masks for size in (0.1, -0.01))
        if (lower := _lowest([best, *tried])) is best:
            break
        best = lower
    return best, softest_mode(best.state).gain


def search_seconds(fermions: Fermions, shape: tuple[int, ...]) -> float:
    """Return about how long `ground_state` takes."""
    starts = 4 + len(masks_of(fermions)) * _random_starts(fermions)
    rough = starts * diagonalising_seconds(fermions.modes, _coarse_mesh(shape))
    fine = diagonalising_seconds(fermions.modes, shape)
    for_the_fermi_level = 2 if fermions.has_holes else 1
    return for_the_fermi_level * (_ROUGH_STEPS * rough + _FINE_STEPS * fine)


def _coarse_mesh(shape: tuple[int, ...]) -> tuple[int, ...]:
    most = _SEARCH_POINTS[sum(n > 1 for n in shape)]
    return tuple(min(n, most) for n in shape)


def _rivals(fermions: Fermions, shape: tuple[int, ...]) -> list[tuple[Solution, Mask]]:
    """Return the states on a coarse mesh that may be the lowest on a finer one."""
    scale = fermions.energy_scale
    coarse = _coarse_mesh(shape)
    found = _rough_states(fermions, coarse)
    least, close = min(found), _CLOSE * scale if coarse != shape else 100 * _ALIKE * scale
    hopeful = [
        e
        for e, (each, _) in found.items()
        if e == least
        or (e < least + close and each.residual <= 10 * ROUGH and each.state.is_defined)
    ]
    return [found[energy] for energy in found if energy in sorted(hopeful)[:_RIVALS]]


@lru_cache(maxsize=2)
def _rough_states(fermions: Fermions, shape: tuple[int, ...]) -> dict[float, tuple[Solution, Mask]]:
    """Return those that differ, by their free energy."""
    rough = Iteration(fermions, Mesh(shape, fermions.cells), is_rough=True)
    found: dict[float, tuple[Solution, Mask]] = {}
    for start, mask in _starts(fermions):
        energy = (solution := rough.solved(start, mask, _ROUGH_ROUNDS)).state.free_energy
        if all(abs(energy - other) > _ALIKE * fermions.energy_scale for other in found):
            found[energy] = solution, mask
    return found


def _lowest(solutions: list[Solution]) -> Solution:
    """Return the first that ties with the lowest, and has converged if any such has."""
    least = min(each.state.free_energy for each in solutions)
    least += TIE * solutions[0].state.fermions.energy_scale
    tied = [each for each in solutions if each.state.free_energy <= least]
    return min(tied, key=lambda each: each.residual > CONVERGED)


def masks_of(fermions: Fermions) -> list[Mask]:
    """Return that of collinear spins and pairs with Sᶻ = 0, if H keeps those; then that of all."""
    collinear = np.equal.outer(fermions.spins, fermions.spins)
    is_kept = not (collinear.all() or (fermions.hoppings * ~collinear).any())
    return [collinear] * is_kept + [np.ones_like(collinear)]


def singlet_field(fermions: Fermions) -> Complexes:
    """Return a self-energy of singlet pairs, on every bond that has an interaction."""
    is_pair = np.not_equal.outer(fermions.charges, fermions.charges)
    is_singlet = is_pair & np.equal.outer(fermions.spins, fermions.spins)
    return np.asarray(fermions.potential * fermions.spins * is_singlet, complex)


def random_field(fermions: Fermions, random: np.random.Generator) -> Complexes:
    """Return a random self-energy."""
    matrices = fermions.random_matrices(random) * fermions.support
    return np.asarray(matrices * peak(fermions.potential) / 4)


def _starts(fermions: Fermions) -> Iterator[tuple[Complexes, Mask]]:
    """Yield self-energies, the simplest first. Of states that tie, the earliest is taken."""
    masks = masks_of(fermions)
    singlets = singlet_field(fermions)
    yield singlets, masks[0]
    strength = peak(fermions.potential) / 2
    if not strength:
        return
    stagger = (-1.0) ** fermions.orbitals
    spins = 2 * fermions.spins * fermions.charges
    for levels in (stagger, stagger * spins, spins):
        if np.ptp(levels):
            yield fermions.on_site(-strength * levels * fermions.charges) + singlets / 4, masks[0]
    random = np.random.default_rng(0)
    for mask in masks:
        for _ in range(_random_starts(fermions)):
            yield random_field(fermions, random), mask


def _random_starts(fermions: Fermions) -> int:
    """Return how many there are for each mask."""
    return 2 + min(int(fermions.orbitals.max()), 8)
