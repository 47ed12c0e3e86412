"""The memory that the search for a mean field takes, and the refusal of one that has no room."""

from math import prod

from nrf.core.messages import refuse
from nrf.core.process import memory_bytes
from nrf.errors import SpecError
from nrf.solvers.mean_field.stability import LANCZOS_STEPS
from nrf.solvers.mean_field.stoner_map import mapped_channels
from nrf.solvers.resources import memory_problems

_BY_CELL, _BY_K = 6, 12  # matrices that are held at once, beside the Lanczos vectors


def require_room(modes: int, cells: int, channels: int, shape: tuple[int, ...] = (1,)) -> None:
    """Refuse a cell, or else a mesh, on which the test of stability would not fit."""
    for_cells = 16 * modes**2 * cells * _BY_CELL
    for_a_point = 16 * modes**2 * (_BY_K + min(channels, LANCZOS_STEPS))
    least = for_cells + for_a_point
    if memory_problems("model.orbitals", None, least):
        raise SpecError(
            f"model.orbitals: the mean field of {modes:,} modes, with spins and holes, in {cells} "
            f"cells needs about {least / 1e9:.3g} GB of memory on a single k point, and the "
            f"machine has {memory_bytes() / 1e9:.3g} GB in all. Take a smaller cell."
        )
    points = prod(shape)
    if points > 1:
        for_the_map = 16 * min(channels, mapped_channels(modes, points)) ** 2
        needed = for_cells + points * max(for_a_point, for_the_map)
        refuse(memory_problems("solver.nk", list(shape), needed))
