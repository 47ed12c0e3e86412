"""What is summed over k: the programs for a query, with its grid cut up to fit in memory."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from math import comb, prod
from threading import Lock
from typing import Any

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.formula import Query
from nrf.core.progress import Progress
from nrf.core.stationary import twins
from nrf.core.tensors import Component, averaged, canonical
from nrf.errors import SpecError
from nrf.formulas.bands.program import Program, Tracer, Value
from nrf.formulas.bands.recursion import Recursion, Statics
from nrf.formulas.bands.tables import Tables
from nrf.formulas.bands.zone import Zone
from nrf.models.tight_binding.lattice import Lattice

_VALUES_AT_ONCE, _PROGRAMS_KEPT = 2**18, 4
_WORK_BYTES, _INPUT_BYTES = 2**27, 2**23
_MOST_TERMS = 60_000  # of the recursion, which Python has to write down

_TRACING = Lock()


def _terms(query: Query, with_drude: bool) -> int:
    """Return about how many commutators the recursion has."""
    equal = twins(query.omegas, query.broadening)
    counts = (np.unique([c[1:], equal], axis=1, return_counts=True)[1] for c in query.components)
    rise = 4 if with_drude else 2
    return max(prod(comb(n + rise, rise) for n in each.tolist()) for each in counts)


def parts_of(lattice: Lattice, query: Query) -> tuple[str, ...]:
    """Return which parts of χ̄ can be told apart; see `Summation.parts`."""
    has_drude = lattice.is_insulator and _terms(query, True) <= _MOST_TERMS / 10
    has_injection = query.is_rectification
    return ("chi", *["drude"] * has_drude, *["injection"] * has_injection)


def _within(box: tuple[slice, ...], omega: Floats) -> Floats:
    sides = zip(box, omega.shape, strict=True)
    return omega[tuple(side if size > 1 else slice(1) for side, size in sides)]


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
            both = own, Recursion(statics, omegas, broadening.opposite)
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
            program = self._traced([_within(box, each) for each in self.query.omegas])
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
                    inputs = tables.at(k[first : first + size], zone.gauge)
                    program.run(state, inputs, tables.parities, some)
                    progress(share * float(some.sum()))
            values = program.results(state).reshape(len(self.parts), -1, *program.shape)
            found[:, :, *box] = np.einsum("cd,pd...->pc...", self.weights, values)
        found *= self.lattice.density
        return found

    def at_points(self, k: Floats, progress: Progress) -> Complexes:
        """Return its values at some reduced k, as (parts, components, k), for one frequency."""
        found = np.zeros((len(k), len(self.parts), len(self.components)), complex)
        alone = np.array([[1.0], [0.0]])  # the weights of k and of −k
        for _, program, tables in self._programs():
            size = max(1, _INPUT_BYTES // (16 * len(program.inputs) * self.lattice.bands**2))
            for first in range(0, len(k), size):
                inputs = tables.at(k[first : first + size], 0)
                for place in range(inputs.shape[1]):
                    state = program.start()
                    program.run(state, inputs[:, place : place + 1].copy(), tables.parities, alone)
                    found[first + place] = program.results(state).reshape(len(self.parts), -1)
                progress(inputs.shape[1] / len(k))
        return np.asarray(np.einsum("cd,kpd->pck", self.weights, found) * self.lattice.density)
