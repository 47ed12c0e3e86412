"""The sum over a mesh: which symmetry it may use, what it costs, and its pieces."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from math import ceil, comb, prod
from threading import Lock
from typing import Any

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices, peak
from nrf.core.formula import Broadening, Query, Summation
from nrf.core.progress import Progress
from nrf.core.tensors import Component, averaged, canonical
from nrf.errors import SpecError
from nrf.formulas.bands.program import Program, Tracer, Value
from nrf.formulas.bands.recursion import Recursion, Statics, twins
from nrf.formulas.bands.tables import Tables
from nrf.formulas.bands.zone import Zone, on_mesh
from nrf.models.tight_binding.lattice import Lattice
from nrf.models.tight_binding.symmetry import EXACT, SLIGHTLY_BROKEN

_VALUES_AT_ONCE, _PROGRAMS_KEPT = 2**18, 4
_WORK_BYTES, _INPUT_BYTES = 2**27, 2**23
_MOST_TERMS = 60_000  # of the recursion, which Python has to write down
_PIECE_SECONDS, _MOST_PIECES, _STORED_BYTES = 0.5, 1024, 2**28
_TRIAL_MESH = (1, 48, 12, 6)  # by the number of vectors along which H hops

_TRACING = Lock()


def _terms(query: Query, with_drude: bool) -> int:
    """Return about how many commutators the recursion has."""
    equal = twins(query.omegas, query.broadening)
    counts = (np.unique([c[1:], equal], axis=1, return_counts=True)[1] for c in query.components)
    rise = 4 if with_drude else 2
    return max(prod(comb(n + rise, rise) for n in each.tolist()) for each in counts)


class Integrand:
    """What is summed over k, for the components that the mean over some `rotations` needs."""

    def __init__(
        self,
        lattice: Lattice,
        query: Query,
        parts: tuple[str, ...],
        rotations: Floats | None = None,
    ) -> None:
        if _terms(query, False) > _MOST_TERMS:
            raise SpecError(
                f"response.order = {len(query.omegas)}: with so many distinct frequencies or "
                f"components, perturbation theory is past its limit of {_MOST_TERMS:,} terms. "
                'Tie frequencies, as in omega2 = "omega1".'
            )
        self.lattice, self.query, self.parts = lattice, query, parts
        roles = [-1, *twins(query.omegas, query.broadening)]
        rows = [
            {canonical(each, roles): 1.0} if rotations is None else averaged(rotations, each, roles)
            for each in query.components
        ]
        self.components = sorted({each for row in rows for each in row})
        self.weights = np.array([[row.get(each, 0.0) for each in self.components] for row in rows])
        self._kept: list[tuple[Any, Program, Tables]] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": []}

    def _traced(self, omegas: Sequence[Floats]) -> Program:
        tracer = Tracer(np.broadcast_shapes(*(each.shape for each in omegas)))
        statics, broadening = Statics(self.lattice, tracer), self.query.broadening
        own = Recursion(statics, omegas, broadening)
        values = list(map(own.chi, self.components))
        if "drude" in self.parts:
            values += map(own.drude, self.components)
        if "injection" in self.parts:
            # Absorption is odd in the linewidth. So is the shift current, while the injection
            # current is also multiplied by a lifetime, and is the even part.
            opposite = replace(broadening, damping=-broadening.damping, eta=-broadening.eta)
            both = own, Recursion(statics, omegas, opposite)
            values += [self._mean_without_drude(both, each) for each in self.components]
        return tracer.program(values, self.lattice.bands, self.lattice.filling.bands)

    def _mean_without_drude(self, both: Iterable[Recursion], component: Component) -> Value:
        value = Value()
        for each in both:
            value += [(factor / 2, traces) for factor, traces in each.chi(component)]
            if "drude" in self.parts:
                value += [(-factor / 2, traces) for factor, traces in each.drude(component)]
        return value

    def _fits(self, program: Program) -> bool:
        """Whether its memory is within the limit, or near what a single point needs."""
        if 8 * prod(program.work) <= _WORK_BYTES:
            return True
        point = [each[(slice(1),) * each.ndim] for each in self.query.omegas]
        return prod(program.shape) == 1 or program.work[0] <= 2 * self._traced(point).work[0]

    def _programs_for(self, box: tuple[slice, ...]) -> Iterator[tuple[Any, Program, Tables]]:
        """Yield the programs for a box of the grid, which is halved until each fits in memory."""
        sizes = [side.stop - side.start for side in box]
        if prod(sizes) * len(self.components) <= _VALUES_AT_ONCE or max(sizes) == 1:
            omegas = [
                each[
                    tuple(
                        side if n > 1 else slice(1) for side, n in zip(box, each.shape, strict=True)
                    )
                ]
                for each in self.query.omegas
            ]
            program = self._traced(omegas)
            if self._fits(program):
                yield box, program, Tables(self.lattice, program.inputs)
                return
        side = box[axis := int(np.argmax(sizes))]
        middle = side.start + sizes[axis] // 2
        for half in (slice(side.start, middle), slice(middle, side.stop)):
            yield from self._programs_for((*box[:axis], half, *box[axis + 1 :]))

    def _programs(self) -> Iterable[tuple[Any, Program, Tables]]:
        if not self.components:
            return []
        grid = self.query.shape[1:]
        every = self._programs_for(tuple(slice(0, n) for n in grid))
        if prod(grid) * len(self.components) > _PROGRAMS_KEPT * _VALUES_AT_ONCE:
            return every
        with _TRACING:
            self._kept = self._kept or list(every)
        return self._kept

    @cached_property
    def seconds(self) -> tuple[float, float]:
        """Those of one k point on one core: for its tables, and for the programs."""
        for _, program, tables in self._programs():
            count = prod(self.query.shape[1:]) / prod(program.shape)
            return count * tables.seconds, count * program.seconds
        return 0.0, 0.0

    def total(
        self, zone: Zone, piece: int = 0, pieces: int = 1, progress: Progress = lambda part: None
    ) -> Complexes:
        """Return a piece of the sum, as (parts, components, *grid)."""
        found, grid = np.zeros((len(self.parts), *self.query.shape), complex), self.query.shape[1:]
        for box, program, tables in self._programs():
            state, share = program.start(), prod(program.shape) / prod(grid)
            size = 8 * max(1, _INPUT_BYTES // (128 * len(program.inputs) * self.lattice.bands**2))
            for k, weights in zone.points(piece, pieces):
                for first in range(0, len(k), size):
                    some = np.ascontiguousarray(weights[:, first : first + size])
                    program.run(state, tables.at(k[first : first + size]), tables.parities, some)
                    progress(share * float(some.sum()))
            values = program.results(state).reshape(len(self.parts), -1, *program.shape)
            found[:, :, *box] = np.einsum("cd,pd...->pc...", self.weights, values)
        found *= self.lattice.density
        return found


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


def _of_one_rank(omegas: Sequence[Floats]) -> list[Floats]:
    rank = max(1, *map(np.ndim, omegas))
    return [np.reshape(each, (1,) * (rank - np.ndim(each)) + np.shape(each)) for each in omegas]


def _parts(lattice: Lattice, query: Query) -> tuple[str, ...]:
    has_drude = not lattice.filling.temperature and _terms(query, True) <= _MOST_TERMS / 10
    is_dc = len(query.omegas) == 2 and not np.any(query.omegas[0] + query.omegas[1])
    has_injection = is_dc and not query.broadening.last_shift
    return ("chi", *["drude"] * has_drude, *["injection"] * has_injection)


def _zone(lattice: Lattice, shape: tuple[int, ...], limit: float) -> tuple[Zone, Indices]:
    """Return a mesh with the symmetries that hold to within a limit, and their numbers."""
    found = lattice.symmetries
    maps = on_mesh(found.turns, shape)
    kept = found.holding(limit, (maps == maps.round()).all(axis=(1, 2)))
    return Zone(shape, maps[kept].astype(int), found.reversal_breaking <= limit), kept


@lru_cache(maxsize=4)
def _integrand(lattice: Lattice, query: Query, operations: tuple[int, ...]) -> Integrand:
    rotations = lattice.symmetries.rotations[list(operations)] if operations[1:] else None
    return Integrand(lattice, query, _parts(lattice, query), rotations)


@lru_cache(maxsize=4)
def _usable_symmetry(lattice: Lattice, query: Query) -> tuple[float, float]:
    """Return how far a symmetry may be broken and still be used, and the error which that adds.

    The error is measured on a small mesh and a few frequencies, with and without the symmetry: in
    χ̄, and in the susceptibility, where low frequencies count for more.
    """
    found, shape = (
        lattice.symmetries,
        lattice.mesh_shape(_TRIAL_MESH[np.count_nonzero(lattice.extent)]),
    )
    omegas, broadening = list(query.omegas), query.broadening
    for axis, size in enumerate(query.shape[1:]):
        own = next(each for each in omegas if each.shape[axis] == size)
        few = {*np.linspace(0, size - 1, 6).astype(int).tolist(), int(np.abs(own).argmin())}
        omegas = [w.take(sorted(few), axis) if w.shape[axis] > 1 else w for w in omegas]
    trial, width = replace(query, omegas=omegas), broadening.width((0,), 1)
    weight = 1 / np.abs(prod(each + 1j * width for each in (*omegas, sum(omegas))))
    parts = tuple(part for part in _parts(lattice, query) if part != "injection")

    def values(limit: float) -> Complexes:
        zone, operations = _zone(lattice, shape, limit)
        chi, *drude = Integrand(lattice, trial, parts, found.rotations[operations]).total(zone)
        return np.asarray(chi - sum(drude))

    sizes, plain = np.append(found.breaking, found.reversal_breaking), None
    for limit in (SLIGHTLY_BROKEN, SLIGHTLY_BROKEN / 100):
        if not np.any((sizes > EXACT) & (sizes <= limit)):
            break
        plain = values(EXACT) if plain is None else plain
        change = values(limit) - plain
        error = max(peak(change * each) / (peak(plain * each) or 1.0) for each in (1, weight))
        if error <= query.tolerance / 4:
            return limit, error
    return EXACT, 0.0


class BandSum(Summation):
    def __init__(
        self, lattice: Lattice, shape: tuple[int, ...], use_symmetry: bool, query: Query
    ) -> None:
        self.zone, operations, self.method = _whole(shape), np.zeros(0, np.intp), "no symmetry"
        if use_symmetry:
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
        self.pieces = (
            min(ceil(self.seconds / _PIECE_SECONDS), _MOST_PIECES, room, self.zone.runs) or 1
        )

    def __call__(self, piece: int, threads: int = 1) -> Complexes:
        return self.integrand.total(self.zone, piece, self.pieces)
