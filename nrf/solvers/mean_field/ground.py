"""The search for the self-consistent state of the lowest free energy, with the period of the cell.

Many starts are tried on a coarse mesh, and the lowest few that differ are converged on the real
one. The lowest of those settles in its `valley`. If it is unstable, the search goes on along its
soft mode. A large cell takes fewer random starts, on a coarser mesh, where those agree.
"""

from collections.abc import Iterator
from functools import lru_cache
from math import ceil
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, adjoint, peak
from nrf.solvers.k_mesh import within
from nrf.solvers.mean_field.fermions import Fermions
from nrf.solvers.mean_field.iteration import ALIKE, CONVERGED, ROUGH, TIE, Iteration
from nrf.solvers.mean_field.mesh import Mesh
from nrf.solvers.mean_field.stability import NEUTRAL, softest_mode
from nrf.solvers.mean_field.state import diagonalising_seconds
from nrf.solvers.mean_field.trial import Mask, Solution
from nrf.solvers.mean_field.valley import settled

_SEARCH_POINTS = (1, 96, 16, 6)  # along each axis, by the number of axes
_RIVALS, _PUSHES = 3, 4
_ORDERED_STARTS = 4  # at the most
_ROUGH_ROUNDS = 3
_ROUGH_STEPS = 30  # that a start usually takes
_FINE_STEPS = 20  # that then converge it on the real mesh
_CLOSE = 3e-3  # between free energies, relative to the energy scale
_SMALL_CELL = 9  # orbitals
_ENOUGH = 5  # starts that lead to the lowest state
_QUICK_ELEMENTS = 2**16  # of H, on all k points together


class _Start(NamedTuple):
    sigma: Complexes
    mask: Mask
    is_spare: bool = False
    """Whether it is left out once enough starts have led to the lowest state."""


def ground_state(fermions: Fermions, shape: tuple[int, ...]) -> tuple[Solution, float]:
    """Return the lowest state that is found, and its Stoner factor. It may not have converged."""
    fine = Iteration(fermions, Mesh(shape, fermions.cells))
    solutions = []
    for rival, mask in _rivals(fermions, shape):
        fine.level = rival.fermi_level
        solutions.append(fine.solved(rival.sigma, mask))
    best = _lowest(solutions)
    for _ in range(_PUSHES):
        best, modes = settled(fine, best)
        mode = modes.softest
        if best.residual > CONVERGED or mode.gain <= NEUTRAL:
            return best, 0.0
        parts = (fermions.by_cell(factor * mode.self_energy) for factor in (1, 1j))
        push = max((part + adjoint(part[::-1]) for part in parts), key=peak)[fermions.channels]
        push *= fermions.strength / peak(push)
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
    """Return about how long `ground_state` takes, but for its test of stability."""
    is_collinear = [True, False][-len(masks_of(fermions)) :]
    starts = list(_needed_starts(fermions))
    meshes = _coarse_meshes(fermions, shape)
    particles = fermions.charges > 0
    repels = fermions.potential[:, particles][:, :, particles].max() > 0
    if repels or fermions.is_scattered.any():  # either leaves many local minima
        starts = [_random_starts(fermions)] * 2
    else:
        meshes = meshes[:1]
    starts[0] += _ORDERED_STARTS
    rough = sum(
        count * _step_seconds(fermions, coarse, collinear)
        for count, collinear in zip(starts, is_collinear, strict=False)
        for coarse in meshes
    )
    return _ROUGH_STEPS * rough + _FINE_STEPS * _step_seconds(fermions, shape, is_collinear[0])


def _step_seconds(fermions: Fermions, shape: tuple[int, ...], is_collinear: bool) -> float:
    size = fermions.modes // 2 if is_collinear else fermions.modes
    for_the_fermi_level = 1.5 if fermions.has_holes else 1.0
    blocks = 2 if is_collinear and not fermions.has_holes else 1
    return for_the_fermi_level * blocks * diagonalising_seconds(size, shape)


def mesh_for_cell(fermions: Fermions, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the mesh that stands for that of a cell of one site.

    It is shrunk until it is quick, but the crystal stays at least as many hops long.
    """
    quick = within(shape, max(1, _QUICK_ELEMENTS // fermions.modes**2))
    found = []
    for axis, points in enumerate(shape):
        leaving = fermions.hoppings[fermions.cells[:, axis] > 0].any(axis=(0, 2))
        share = np.count_nonzero(leaving) / fermions.modes
        found.append(max(quick[axis], ceil(points * share)))
    return tuple(found)


def _coarse_meshes(fermions: Fermions, shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return that of the search; before it, for a large cell, one of half the length."""
    most = _SEARCH_POINTS[sum(n > 1 for n in shape)]
    lengths = [most] if fermions.orbital_count <= _SMALL_CELL else [ceil(most / 2), most]
    usual = (mesh_for_cell(fermions, tuple(m if n > 1 else 1 for n in shape)) for m in lengths)
    return list(dict.fromkeys(tuple(map(min, shape, each)) for each in usual))


def _rivals(fermions: Fermions, shape: tuple[int, ...]) -> list[tuple[Solution, Mask]]:
    """Return the states on a coarse mesh that may be the lowest on a finer one."""
    scale = fermions.energy_scale
    for coarse in _coarse_meshes(fermions, shape):
        found = _rough_states(fermions, coarse)
        if len(found) == 1:  # no orders compete
            break
    least, close = min(found), _CLOSE * scale if coarse != shape else 100 * ALIKE * scale
    hopeful = [
        e
        for e, (each, _) in found.items()
        if e == least
        or (e < least + close and each.residual <= 10 * ROUGH and each.state.is_defined)
    ]
    return [found[energy] for energy in found if energy in sorted(hopeful)[:_RIVALS]]


@lru_cache(maxsize=4)
def _rough_states(fermions: Fermions, shape: tuple[int, ...]) -> dict[float, tuple[Solution, Mask]]:
    """Return those that differ, by their free energy."""
    rough = Iteration(fermions, Mesh(shape, fermions.cells), is_rough=True)
    found: dict[float, tuple[Solution, Mask]] = {}
    reached: list[float] = []
    for sigma, mask, is_spare in _starts(fermions):
        if is_spare and _is_settled(reached, fermions.energy_scale):
            break
        solution = rough.solved(sigma, mask, _ROUGH_ROUNDS)
        reached.append(solution.free_energy)
        if not rough.is_known(solution):
            found[solution.free_energy] = solution, mask
            rough.known.append(solution.free_energy)
    return found


def _is_settled(free_energies: list[float], scale: float) -> bool:
    """Whether enough starts have led to the lowest."""
    highest = min(free_energies) + 2 * ALIKE * scale
    return sum(each <= highest for each in free_energies) >= _ENOUGH


def _lowest(solutions: list[Solution]) -> Solution:
    """Return the first that ties with the lowest, and has converged if any such has."""
    least = min(each.free_energy for each in solutions)
    least += TIE * solutions[0].fermions.energy_scale
    tied = [each for each in solutions if each.free_energy <= least]
    return min(tied, key=lambda each: each.residual > CONVERGED)


def masks_of(fermions: Fermions) -> list[Mask]:
    """Return that of collinear spins and pairs with Sᶻ = 0, if H keeps those; then that of all."""
    collinear = np.equal.outer(fermions.spins, fermions.spins)
    is_collinear = collinear[fermions.channels[1:]]
    everything = np.ones_like(is_collinear)
    static = fermions.static_contractions
    tilts = collinear[static.source[1:]] & ~collinear[static.target[1:]]
    if collinear.all() or (fermions.has_hopping & ~collinear).any() or tilts.any():
        return [everything]
    return [is_collinear, everything]


def singlet_field(fermions: Fermions) -> Complexes:
    """Return a self-energy of singlet pairs, on every bond that has an interaction."""
    _, m, n = fermions.channels
    charges, spins = fermions.charges, fermions.spins
    is_singlet = (charges[m] != charges[n]) & (spins[m] == spins[n])
    return fermions.channel_self_energy(-spins[n] * is_singlet + 0j)


def random_field(fermions: Fermions, random: np.random.Generator) -> Complexes:
    """Return a random self-energy."""
    return np.asarray(fermions.random_channels(random) * fermions.strength / 4)


def _starts(fermions: Fermions) -> Iterator[_Start]:
    """Yield self-energies, the simplest first. Of states that tie, the earliest is taken."""
    masks = masks_of(fermions)
    singlets = singlet_field(fermions)
    yield _Start(singlets, masks[0])
    strength = fermions.strength / 2
    if not strength:
        return
    stagger = (-1.0) ** fermions.orbitals
    spins = 2 * fermions.spins * fermions.charges
    for levels in (stagger, stagger * spins, spins):
        if np.ptp(levels):
            order = fermions.on_densities(-strength * levels * fermions.charges)
            yield _Start(order + singlets / 4, masks[0])
    random = np.random.default_rng(0)
    count = _random_starts(fermions)
    fields = [[random_field(fermions, random) for _ in range(count)] for _ in masks]
    for spare in (False, True):
        for mask, own, needed in zip(masks, fields, _needed_starts(fermions), strict=False):
            for field in own[needed:] if spare else own[:needed]:
                yield _Start(field, mask, spare)


def _random_starts(fermions: Fermions) -> int:
    """Return how many there are for each mask."""
    return 1 + min(fermions.orbital_count, _SMALL_CELL)


def _needed_starts(fermions: Fermions) -> tuple[int, int]:
    """Return how many of those are no spares, for the first mask and for a second."""
    count = _random_starts(fermions)
    return (count, count) if fermions.orbital_count <= _SMALL_CELL else (2, 1)
