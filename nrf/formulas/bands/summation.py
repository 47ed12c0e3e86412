"""The sum over a mesh: which symmetry it may use, what it costs, and its pieces."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from math import ceil, prod

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices, peak
from nrf.core.formula import Broadening, ByKPoint, Query, Summation
from nrf.core.mesh import mesh_indices
from nrf.core.progress import Progress
from nrf.core.tensors import Component
from nrf.errors import SpecError
from nrf.formulas.bands.integrand import Integrand, parts_of
from nrf.formulas.bands.zone import Zone, on_mesh
from nrf.models.tight_binding.lattice import Lattice
from nrf.models.tight_binding.symmetry import EXACT, SLIGHTLY_BROKEN

_PIECE_SECONDS, _MOST_PIECES, _STORED_BYTES = 0.5, 1024, 2**28
_ROUNDED_DIGITS = 1e-6  # of the peak; what the digits of a model may leave of a forbidden component
_MOST_RESOLVED = 2_000_000
_TRIAL_MESH = (1, 48, 12, 6)  # by the number of vectors along which H hops


def _whole(shape: tuple[int, ...]) -> Zone:
    return Zone(shape, np.eye(len(shape), dtype=int)[None])


def bands_chi(
    lattice: Lattice,
    shape: tuple[int, ...],
    components: Sequence[Component],
    omegas: Sequence[Floats],
    broadening: Broadening,
    progress: Progress,
) -> Complexes:
    """Return χ̄ per cell volume on every point of a mesh, as an evolution has it."""
    query = Query(components, _of_one_rank(omegas), broadening)
    chi = Integrand(lattice, query, ("chi",)).total(_whole(shape), progress=progress)
    return chi.reshape(len(components), *np.broadcast_shapes(*map(np.shape, omegas)))


def bands_by_k_point(
    lattice: Lattice, shape: tuple[int, ...], query: Query, progress: Progress
) -> ByKPoint:
    if prod(shape) > _MOST_RESOLVED:
        raise SpecError(
            f"solver.nk = {list(shape)}: χ is resolved on at most {_MOST_RESOLVED:,} k points. Run "
            "the spec on a coarser mesh, with another --out."
        )
    integrand = Integrand(lattice, query, parts_of(lattice, query))
    values = integrand.at_points(mesh_indices(shape) / shape, progress)
    parts = dict(zip(integrand.parts, values.reshape(*values.shape[:2], *shape), strict=True))
    return ByKPoint(parts, 2 * np.pi * np.linalg.pinv(lattice.vectors).T)


def _of_one_rank(omegas: Sequence[Floats]) -> list[Floats]:
    rank = max(1, *map(np.ndim, omegas))
    return [np.reshape(each, (1,) * (rank - np.ndim(each)) + np.shape(each)) for each in omegas]


def _zone(lattice: Lattice, shape: tuple[int, ...], limit: float) -> tuple[Zone, Indices]:
    """Return a mesh with the symmetries that hold to within a limit, and their numbers."""
    found = lattice.symmetries
    maps = on_mesh(found.turns, shape)
    kept = found.holding(limit, (maps == maps.round()).all(axis=(1, 2)))
    return Zone(shape, maps[kept].astype(int), found.reversal_breaking <= limit), kept


@lru_cache(maxsize=4)
def _integrand(lattice: Lattice, query: Query, operations: tuple[int, ...]) -> Integrand:
    rotations = lattice.symmetries.rotations[list(operations)] if operations[1:] else None
    return Integrand(lattice, query, parts_of(lattice, query), rotations)


@lru_cache(maxsize=2)
def _few_frequencies(query: Query) -> Query:
    omegas = list(query.omegas)
    for axis, size in enumerate(query.shape[1:]):
        own = next(each for each in omegas if each.shape[axis] == size)
        few = {*np.linspace(0, size - 1, 6).astype(int).tolist(), int(np.abs(own).argmin())}
        omegas = [w.take(sorted(few), axis) if w.shape[axis] > 1 else w for w in omegas]
    return replace(query, omegas=omegas)


def _small_mesh(lattice: Lattice) -> tuple[int, ...]:
    return lattice.mesh_shape(_TRIAL_MESH[np.count_nonzero(lattice.extent)])


def _trial(lattice: Lattice, query: Query, zone: Zone, operations: Indices) -> Complexes:
    """Return χ̄ without its Drude term."""
    integrand = _integrand(lattice, query, tuple(operations.tolist()))
    parts = dict(zip(integrand.parts, integrand.total(zone), strict=True))
    return np.asarray(parts["chi"] - parts.get("drude", 0.0))


@lru_cache(maxsize=4)
def _usable_symmetry(lattice: Lattice, query: Query) -> tuple[float, float]:
    """Return how far a symmetry may be broken and still be used, and the error which that adds.

    The error is measured on a small mesh and a few frequencies, with and without the symmetry: in
    χ̄, and in the susceptibility, where low frequencies count for more.
    """
    found = lattice.symmetries
    few = _few_frequencies(query)
    width = query.broadening.width((0,), 1)
    weight = 1 / np.abs(prod(each + 1j * width for each in (*few.omegas, sum(few.omegas))))

    def values(limit: float) -> Complexes:
        return _trial(lattice, few, *_zone(lattice, _small_mesh(lattice), limit))

    sizes, plain = np.append(found.breaking, found.reversal_breaking), None
    for limit in (SLIGHTLY_BROKEN, SLIGHTLY_BROKEN / 100):
        if not np.any((sizes > EXACT) & (sizes <= limit)):
            break
        plain = values(EXACT) if plain is None else plain
        symmetric = values(limit)
        forbidden = [number for number, each in enumerate(symmetric) if not each.any()]
        if peak(plain[forbidden]) > _ROUNDED_DIGITS * peak(plain):
            continue  # those components are only small
        change = symmetric - plain
        error = max(peak(change * each) / (peak(plain * each) or 1.0) for each in (1, weight))
        if error <= query.tolerance / 4:
            return limit, error
    return EXACT, 0.0


class BandSum(Summation):
    def __init__(
        self, lattice: Lattice, shape: tuple[int, ...], use_symmetry: bool, query: Query
    ) -> None:
        self.zone, operations, self.method = _whole(shape), np.zeros(0, np.intp), "no symmetry"
        # How a further observable turns under the lattice's operations is not known.
        if use_symmetry and all(each[0] < lattice.axes for each in query.components):
            limit, self.error = _usable_symmetry(lattice, query)
            self.zone, operations = _zone(lattice, shape, limit)
            self.method = f"the point group {lattice.symmetries.name(operations)}"
            self.method += " and time reversal" * self.zone.time_reversal
        self.integrand = _integrand(lattice, query, tuple(operations.tolist()))
        self.parts, (tables, programs) = self.integrand.parts, self.integrand.seconds
        self.forbidden = tuple(np.flatnonzero(~self.integrand.weights.any(axis=1)).tolist())
        point = (programs + tables / (1 + self.zone.is_doubled)) / self.zone.order
        self.seconds = prod(shape) * (point + 1e-7) * bool(programs)
        room = max(8, _STORED_BYTES // (16 * len(self.parts) * prod(query.shape)))
        most = min(_MOST_PIECES, room, self.zone.runs)
        self.pieces = min(ceil(self.seconds / _PIECE_SECONDS), most) or 1

    def rounding(self, points: Indices) -> Floats:
        """Compare sums over a small mesh in three gauges, which differ only by round-off."""
        lattice = self.integrand.lattice
        query = self.integrand.query.at(points)
        if not self.integrand.components:
            return np.zeros(len(query.components))
        zone, plain = _whole(_small_mesh(lattice)), np.zeros(0, np.intp)
        own, *others = (_trial(lattice, query, replace(zone, gauge=n), plain) for n in range(3))
        return np.asarray(np.abs(np.array(others) - own).max(axis=(0, 2)))

    def __call__(self, piece: int, threads: int = 1) -> Complexes:
        return self.integrand.total(self.zone, piece, self.pieces)
