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

_SEARCH_POINTS = (1, 96, 16, 6)  # along each axis, by the number of axes
_RIVALS, _PUSHES = 3, 4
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
            for m in _masks(fermions)
            if peak(push * m) > 1e-3 * peak(push) and not (best.sigma * ~m).any()
        ]
        tried = (fine.solved(best.sigma + size * push, m) for m in masks for size in (0.1, -0.01))
        if (lower := _lowest([best, *tried])) is best:
            break
        best = lower
    return best, softest_mode(best.state).gain


def _rivals(fermions: Fermions, shape: tuple[int, ...]) -> list[tuple[Solution, Mask]]:
    """Return the states on a coarse mesh that may be the lowest on a finer one."""
    most, scale = _SEARCH_POINTS[sum(n > 1 for n in shape)], fermions.energy_scale
    coarse = tuple(min(n, most) for n in shape)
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
        energy = (solution := rough.solved(start, mask)).state.free_energy
        if all(abs(energy - other) > _ALIKE * fermions.energy_scale for other in found):
            found[energy] = solution, mask
    return found


def _lowest(solutions: list[Solution]) -> Solution:
    """Return the first that ties with the lowest, and has converged if any such has."""
    least = min(each.state.free_energy for each in solutions)
    least += TIE * solutions[0].state.fermions.energy_scale
    tied = [each for each in solutions if each.state.free_energy <= least]
    return min(tied, key=lambda each: each.residual > CONVERGED)


def _masks(fermions: Fermions) -> list[Mask]:
    """Return that of collinear spins and pairs with Sᶻ = 0, if H keeps those; then that of all."""
    collinear = np.equal.outer(fermions.spins, fermions.spins)
    is_kept = not (collinear.all() or (fermions.hoppings * ~collinear).any())
    return [collinear] * is_kept + [np.ones_like(collinear)]


def _starts(fermions: Fermions) -> Iterator[tuple[Complexes, Mask]]:
    """Yield self-energies, the simplest first. Of states that tie, the earliest is taken."""
    masks, strength, charges = _masks(fermions), peak(fermions.potential) / 2, fermions.charges
    is_singlet = np.equal.outer(fermions.spins, fermions.spins) & np.not_equal.outer(
        charges, charges
    )
    singlets = np.asarray(fermions.potential * fermions.spins * is_singlet, complex)
    yield singlets, masks[0]
    if not strength:
        return
    stagger, spins = (-1.0) ** fermions.orbitals, 2 * fermions.spins * charges
    orders = [levels for levels in (stagger, stagger * spins, spins) if np.ptp(levels)]
    for levels in orders:
        yield fermions.on_site(-strength * levels * charges) + singlets / 4, masks[0]
    random = np.random.default_rng(0)
    support = (fermions.potential != 0) | (fermions.on_site(charges) != 0)
    for mask in masks:
        for _ in range(2 + min(fermions.orbitals.max(), 8)):
            yield fermions.random_matrices(random) * support * strength / 2, mask
