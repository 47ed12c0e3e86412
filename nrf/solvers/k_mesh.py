"""The k mesh that meets an error, for free electrons and for the bands of a mean field.

A mesh of N points describes a periodic crystal of N cells. An excited electron and its hole move
apart, and in so small a crystal they meet again, which shows as ripples in χ. So N must exceed the
distance that they cover before they decay, and also the correlation length of the ground state.
"""

from fractions import Fraction
from math import ceil, floor, inf, log, pi, prod
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import ValidatorFunctionWrapHandler, WrapValidator

from nrf.core import limits
from nrf.core.arrays import Floats
from nrf.core.messages import shown
from nrf.core.scales import Needs
from nrf.core.values import Count, listed
from nrf.models.tight_binding.lattice import Lattice


def _one_or_each(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    """Keep a single count as a number, and word one finding where a union would make two."""
    single = value[0] if isinstance(value, list | tuple) and len(value) == 1 else value
    try:
        counts = validate(single)
    except ValueError:
        counts = ()
    if not 1 <= len(listed(counts)) <= 3:
        raise ValueError(
            "this is no mesh. Give a whole number of at least 1, or one for each lattice vector"
        )
    if prod(listed(counts)) > limits.SUMMED_K_POINTS:
        raise ValueError(
            f"this is past the limit. Give at most {limits.SUMMED_K_POINTS:,} k points"
        )
    return counts


MeshKey: TypeAlias = Annotated[Count | tuple[Count, ...], WrapValidator(_one_or_each)]


def mesh_problems(nk: MeshKey | None, lattice: Lattice, limit: int) -> list[str]:
    if isinstance(nk, tuple) and len(nk) != lattice.dimension:
        return [
            f"solver.nk = {shown(nk)}: the model has {lattice.dimension} lattice "
            "vector(s). Give one number, or one for each."
        ]
    if not nk or (points := prod(lattice.mesh_shape(nk))) <= limit:
        return []
    other = ", or for free electrons use `nrf formula`" * (limit < limits.SUMMED_K_POINTS)
    return [
        f"solver.nk = {shown(nk)}: this is {points:.3g} k points, and the limit is "
        f"{limit:,}. Give fewer{other}."
    ]


def chain_mesh(lattice: Lattice, needs: Needs) -> int:
    """Return the mesh for all frequencies of a chain, where points are cheap."""
    bands, constant = lattice.survey, float(np.linalg.norm(lattice.vectors))
    length = bands.velocity / needs.linewidth + bands.coupling / bands.gap
    return (
        32 * ceil((needs.memory * length / constant + 2 * needs.order * lattice.extent[0]) / 32)
        or 1
    )


def crystal_mesh(lattice: Lattice, needs: Needs) -> tuple[int, ...]:
    """Return the mesh for just the frequencies that are asked for.

    A transition of frequency ω and slope v spreads over v/|ω − z| cells, for the nearest z.
    """
    bands, filling, order = lattice.survey, lattice.filling, needs.order
    error, linewidth, reach = 2 * needs.error, needs.broadening, needs.reach
    if not needs.broadening:  # a window's blur reaches every transition
        error, linewidth, reach = needs.error, needs.linewidth, inf
    to_cells = lattice.to_cells
    slopes = np.einsum("kan,ai->kni", bands.slopes, to_cells)  # cells per unit of time
    occupations = filling(bands.energies)
    excited = np.zeros(lattice.dimension)
    for band in range(lattice.bands):
        omega = np.abs(bands.energies - bands.energies[:, band, None])
        allowed = np.abs(occupations - occupations[:, band, None]) > error
        distance = np.where(allowed, np.hypot(linewidth, np.maximum(omega - reach, 0)), np.inf)
        excited = np.maximum(excited, _spread(slopes - slopes[:, band, None], distance))
    if filling.temperature:
        distance = np.hypot(pi * filling.temperature, bands.energies - filling.fermi_level)
        resting = _spread(slopes, distance)
    else:
        resting = 2 * bands.dipole * np.linalg.norm(to_cells, axis=0)
    # A constant A has no effect, so at low frequencies χ is a small difference of large terms.
    cancellation = min(1.0, max((reach / order + linewidth) / bands.gap, 1e-3)) ** (order + 1)
    counts = np.maximum(
        excited * _lengths(excited, error * cancellation, max(1, 2 * order - 3)),
        resting * _lengths(resting, error * cancellation, order + 1),
    )
    counts += (order + 1) * lattice.extent
    # Axes that a symmetry relates differ here only by how the survey sampled them.
    counts = np.where(counts > 0.8 * counts.max(), counts.max(), counts)
    return lattice.mesh_shape([2 * ceil(count / 2) for count in counts])


def _spread(slopes: Floats, distance: Floats) -> Floats:
    return np.asarray(np.abs(slopes / distance[..., None]).max(axis=(0, 1)))


def _lengths(spread: Floats, error: float, poles: int) -> Floats:
    """Return over how many of its lengths a correlation falls to `error`, along each axis.

    It also thins out as it spreads along the other axes.
    """
    from scipy.special import gammainccinv

    widths = np.sqrt(np.maximum(spread, 1.0))
    allowed = np.minimum(error * widths.prod() / widths, 0.3)
    return np.asarray(np.maximum(gammainccinv(poles, allowed), -log(0.3)))


def _ratio(lattice: Lattice) -> Fraction:
    """Return the factor between the counts of one mesh and the next."""
    return Fraction(3, 2) if np.count_nonzero(lattice.extent) == 1 else Fraction(7, 5)


def finer_mesh(shape: tuple[int, ...], lattice: Lattice) -> tuple[int, ...]:
    """Return the next finer mesh. The added point keeps it from sharing this one's error."""
    pairs = zip(shape, lattice.extent, strict=True)
    return tuple(floor(_ratio(lattice) * count) + 1 if hops else 1 for count, hops in pairs)


def coarser_meshes(shape: tuple[int, ...], lattice: Lattice) -> list[tuple[int, ...]]:
    """Return the two meshes before this one, the coarsest first; or fewer, if it is that small."""
    meshes = [shape]
    for _ in range(2):
        coarser = tuple(max(1, ceil(count / _ratio(lattice)) - 1) for count in meshes[0])
        if coarser != meshes[0]:
            meshes.insert(0, coarser)
    return meshes[:-1]


def mesh_key(shape: tuple[int, ...]) -> int | list[int]:
    """Return a mesh as a spec holds it."""
    return list(shape) if len(shape) > 1 else shape[0]


def within(nk: tuple[int, ...], limit: int) -> tuple[int, ...]:
    """Return a mesh, shrunk to a number of points if need be."""
    factor = min(1.0, limit / prod(nk)) ** (1 / max(1, sum(n > 1 for n in nk)))
    return tuple(max(1, floor(factor * n)) for n in nk)
