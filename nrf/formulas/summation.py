"""The formula of `Stationary` systems: its parts, its cost, its pieces and its round-off."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import ceil, comb, prod
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from nrf.core import limits
from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.formula import Broadening, Formula, Query, Summation
from nrf.core.progress import Progress
from nrf.core.stationary import STATIC, Input, Inputs, Stationary, Unsolved, splits, twins
from nrf.core.tensors import Component
from nrf.errors import SpecError
from nrf.formulas.kept_states import KeptStates, kept_for
from nrf.formulas.poles import NODES, Circles, Poles
from nrf.formulas.recursion import Recursion, merged, moving, subsets_of

Box: TypeAlias = tuple[slice, ...]

_MOST_SUBSETS = 4096
_MOST_DRUDE_TERMS = 6000
_PIECE_SECONDS = 0.5
_MOST_PIECES = 128
_STORED_BYTES = 2**26  # of all the pieces, each of which is as large as χ
_BATCH_BYTES = 2**25
_BATCH_POINTS = 2**15
_KEPT_BYTES = 2**29
_WORTH_KEEPING = 5e-5  # seconds of a solve. To keep a state and look it up takes a third of that
_ROUNDING_SECONDS = 0.3


def formula_of(*systems: Stationary) -> Formula:
    """Return the formula of a system; or of the sum of several alike, such as sectors."""
    chi = partial(_chi, systems)
    return Formula(chi, systems[0].damping, limits.ORDER, partial(_summation, systems))


def _summation(systems: Sequence[Stationary], query: Query, has_parts: bool = True) -> Summation:
    sums = [RecursionSum(system, query, has_parts) for system in systems]
    return sums[0] if len(sums) == 1 else _Added(sums)


def _chi(
    systems: Sequence[Stationary],
    components: Sequence[Component],
    omegas: Sequence[Floats],
    broadening: Broadening,
    progress: Progress,
) -> Complexes:
    query = Query(components, omegas, broadening)
    summation = _summation(systems, query, has_parts=False)
    total = np.zeros(query.shape, complex)
    summation.prepare(None)
    for piece in range(summation.pieces):
        total += summation(piece)[0]
        progress(1 / summation.pieces)
    return total


class _Term(NamedTuple):
    """One response, of which some parts of χ̄ each hold a multiple."""

    component: int
    observable: int
    factors: dict[str, float]


class RecursionSum(Summation):
    """Each piece fills in a box of the grid.

    Boxes come from halving the longest side. So neighbours share most of their lower states, and
    those that are kept serve well even where they cannot all be kept.
    """

    def __init__(self, system: Stationary, query: Query, has_parts: bool = True) -> None:
        self.system = system
        self.query = query
        self.method = system.method
        self.poles = Poles(system.poles)
        rank = max(1, len(query.shape) - 1)
        self.omegas = [np.reshape(w, (1,) * (rank - w.ndim) + w.shape) for w in query.omegas]
        self.grid = np.broadcast_shapes(*(each.shape for each in self.omegas))
        self.broadening = query.broadening
        if system.holds_damping:
            self.broadening = replace(query.broadening, damping=0.0)

        equal = twins(self.omegas, self.broadening)
        self.inputs = [tuple(sorted(map(Input, each[1:], equal))) for each in query.components]
        self._require_few_subsets()
        if has_parts:
            self.parts = self._parts()
        self.terms = self._terms()
        self.subsets = subsets_of(inputs for _, inputs in self.terms)

        state_bytes = 16 * system.size
        self.capacity = _KEPT_BYTES // (state_bytes + 2000)
        widths = len({broadening for broadening, _ in self.terms})
        batch = _BATCH_BYTES // (state_bytes * len(self.subsets) * widths)
        self.batch = min(max(batch, 1), _BATCH_POINTS)
        self.by_adjoint = system.has_adjoint and self._seconds(True) < 0.8 * self._seconds(False)
        solving = self._seconds(self.by_adjoint) + self._seconds_on_poles()
        self.seconds = system.preparing_seconds + solving
        room = max(4, _STORED_BYTES // (16 * len(self.parts) * prod(query.shape)))
        wanted = min(ceil(solving / _PIECE_SECONDS), _MOST_PIECES, room) or 1
        self.boxes = list(_halved(_whole(self.grid), ceil(prod(self.grid) / wanted)))
        self.pieces = len(self.boxes)

    def _require_few_subsets(self) -> None:
        count = max(prod(n + 1 for n in Counter(each).values()) for each in self.inputs)
        if count > _MOST_SUBSETS:
            raise SpecError(
                f"response.order = {len(self.omegas)}: so many distinct frequencies have "
                f"{count:,} subsets, and the limit is {_MOST_SUBSETS:,}. Tie some, as in "
                'omega2 = "omega1".'
            )

    def _parts(self) -> tuple[str, ...]:
        parts = ["chi"]
        if self.system.has_drude and max(_products(each, 4) for each in self.inputs) <= (
            _MOST_DRUDE_TERMS
        ):
            parts.append("drude")
        if self.system.has_injection and self.query.is_rectification:
            parts.append("injection")
        return tuple(parts)

    def _terms(self) -> dict[tuple[Broadening, Inputs], list[_Term]]:
        """Return the responses that make up the parts, by their broadening and their inputs.

        The Drude term is what remains as any frequency goes to zero. The injection current is the
        part of the rest that is even in the linewidth.
        """
        terms = defaultdict(list)
        for number, whole in enumerate(self.inputs):
            observable = self.query.components[number][0]
            for ways, constant, rest in (
                splits(whole) if "drude" in self.parts else [(1, (), whole)]
            ):
                inputs = tuple(sorted([*rest, *(Input(each.axis, STATIC) for each in constant)]))
                weight = ways * (-1) ** len(constant)
                factors = {"drude": -weight} if constant else {"chi": weight}
                if "injection" in self.parts:
                    half = {"injection": weight / 2}
                    factors |= half
                    terms[self.broadening.opposite, inputs].append(_Term(number, observable, half))
                terms[self.broadening, inputs].append(_Term(number, observable, factors))
        return dict(terms)

    def _work(self, box: Box, by_adjoint: bool) -> tuple[int, int]:
        """Return how many states a box solves for, and how many terms their sources have."""
        omegas = _within(box, self.omegas)
        recursion = Recursion(self.system, omegas, self.broadening)
        wholes = {inputs for _, inputs in self.terms if by_adjoint and moving(inputs)}
        solves = terms = 0
        first_order = defaultdict(list)
        for inputs in self.subsets:
            points = prod(recursion.shape(inputs))
            terms += points * _products(inputs, 1)
            if len(inputs) == 1 and inputs not in wholes:
                first_order[inputs[0].axis].append(recursion.z(inputs).ravel())
            elif inputs not in wholes:
                solves += points
        solves += sum(len(np.unique(np.concatenate(each))) for each in first_order.values())
        observables = len({each[0] for each in self.query.components})
        for inputs in {tuple(sorted(moving(each))): each for each in wholes}.values():
            solves += observables * len(np.unique(merged(recursion.z(inputs))))
        widths = 2 if "injection" in self.parts else 1
        return widths * solves, widths * terms

    def _seconds(self, by_adjoint: bool) -> float:
        """Count the work in the largest box whose states can all be kept, and scale it up."""
        box = _whole(self.grid)
        solves, terms = self._work(box, by_adjoint)
        while self._keeps_states and solves > self.capacity and _size(box) > 1:
            box = _halves(box)[1]
            solves, terms = self._work(box, by_adjoint)
        seconds = solves * self.system.solve_seconds + terms * self.system.term_seconds
        return seconds * prod(self.grid) / _size(box)

    @property
    def _point_seconds(self) -> float:
        """The time of a point that shares nothing with the others."""
        solves, terms = self._work(_whole((1,) * len(self.grid)), self.by_adjoint)
        return solves * self.system.solve_seconds + terms * self.system.term_seconds

    def _seconds_on_poles(self) -> float:
        recursion = Recursion(self.system, self.omegas, self.broadening)
        count = np.count_nonzero(self.poles.are_near(recursion, self.subsets))
        return float(NODES * count * self._point_seconds) if count else 0.0

    @property
    def _keeps_states(self) -> bool:
        return self.system.solve_seconds >= _WORTH_KEEPING

    def _kept(self) -> KeptStates | None:
        return kept_for(self, self.capacity) if self._keeps_states else None

    def prepare(self, folder: Path | None) -> Sequence[str]:
        return self.system.prepare(folder)

    def __call__(self, piece: int, threads: int = 1) -> Complexes:
        return self.within(self.boxes[piece])

    def within(self, piece: Box) -> Complexes:
        """Return the parts of χ̄ in a box of the grid, and zero outside."""
        found = np.zeros((len(self.parts), len(self.inputs), *self.grid), complex)
        kept = self._kept()
        for box in _halved(piece, self.batch):
            found[:, :, *box] = self._values(self.system, _within(box, self.omegas), kept)
        return found.reshape(len(self.parts), *self.query.shape)

    def rounding(self, points: Indices) -> Floats:
        """Compare with the disturbed system; if that is dear, at the first points only."""
        affordable = max(_ROUNDING_SECONDS, self.seconds / 20) / (self._point_seconds or 1e-9)
        points = points[: ceil(affordable)]
        disturbed = self._disturbed()
        noise = np.random.default_rng(0)
        changes = []
        for some in np.array_split(points, ceil(len(points) / self.batch)):
            omegas = _at(some, self.omegas, self.grid)
            own = self._values(self.system, omegas, self._kept())
            changes.append(self._values(disturbed, omegas, noise=noise) - own)
        return np.asarray(np.abs(np.concatenate(changes, axis=2)).max(axis=(0, 2)))

    def _disturbed(self) -> Stationary:
        order = len(self.omegas)
        return self.system.disturbed(self.query.broadening.width((order - 1,), order))

    def _values(
        self,
        system: Stationary,
        omegas: Sequence[Floats],
        kept: KeptStates | None = None,
        noise: np.random.Generator | None = None,
    ) -> Complexes:
        """Return (parts, components, *points). On a pole of the system, that is a limit."""
        recursion = Recursion(system, omegas, self.broadening, kept, noise)
        try:
            with np.errstate(all="ignore"):  # what overflows is refused once the sum is whole
                values = self._summed(recursion, self.by_adjoint)
                shape = values.shape[2:]
                flat = values.reshape(*values.shape[:2], -1)
                singular = np.flatnonzero(self.poles.are_near(recursion, self.subsets))
                step = max(1, self.batch // NODES)
                for first in range(0, len(singular), step):
                    some = singular[first : first + step]
                    there = Recursion(system, _at(some, omegas, shape), self.broadening)
                    flat[..., some] = self._limit(there, flat[..., some], noise)
        except Unsolved as error:
            eta = self.broadening.eta
            stated = f"response.eta = {abs(eta):g}" if eta else "response.eta is missing"
            raise SpecError(
                f"{stated}: where frequencies sum to {error.z.real + 0.0:.6g}, {error.cause}. "
                f"{error.fix}"
            ) from None
        return values

    def _limit(
        self, recursion: Recursion, plain: Complexes, noise: np.random.Generator | None
    ) -> Complexes:
        """Return the mean over a circle about each point; or near a true pole, what is `plain`."""
        circles = Circles(self.poles, recursion, self.subsets)

        def around(system: Stationary, noise: np.random.Generator | None) -> Complexes:
            return self._summed(
                Recursion(system, circles.omegas, self.broadening, noise=noise, shift=circles.shift)
            )

        values = around(self.system, None)
        is_pole = circles.hold_poles(
            values, lambda: around(self._disturbed(), np.random.default_rng(0))
        )
        if noise:
            values = around(recursion.system, noise)
        return np.where(is_pole, plain, values.mean(axis=-1))

    def _summed(self, recursion: Recursion, by_adjoint: bool = False) -> Complexes:
        shape = np.broadcast_shapes(*(each.shape for each in recursion.omegas))
        values = np.zeros((len(self.parts), len(self.inputs), *shape), complex)
        recursions = {self.broadening: recursion}
        for (broadening, inputs), terms in self.terms.items():
            if broadening not in recursions:
                recursions[broadening] = replace(recursion, broadening=broadening, _states={})
            chi = recursions[broadening].chi(
                [each.observable for each in terms], inputs, by_adjoint
            )
            for term, own in zip(terms, chi, strict=True):
                for part, factor in term.factors.items():
                    values[self.parts.index(part), term.component] += factor * own
        return values


class _Added(Summation):
    """The pieces of several sums of one query, one sum after another."""

    def __init__(self, sums: Sequence[RecursionSum]) -> None:
        self.sums = sums
        self.parts = sums[0].parts
        self.method = sums[0].method
        self.seconds = sum(each.seconds for each in sums)
        self.places = [(each, piece) for each in sums for piece in range(each.pieces)]
        self.pieces = len(self.places)

    def prepare(self, folder: Path | None) -> Sequence[str]:
        return list(dict.fromkeys(text for each in self.sums for text in each.prepare(folder)))

    def __call__(self, piece: int, threads: int = 1) -> Complexes:
        summation, own = self.places[piece]
        return summation(own, threads)

    def rounding(self, points: Indices) -> Floats:
        return np.asarray(np.sum([each.rounding(points) for each in self.sums], axis=0))


def _products(inputs: Inputs, cuts: int) -> int:
    """Return in how many distinct ways some inputs can be dealt into cuts + 1 sets."""
    return prod(comb(count + cuts, cuts) for count in Counter(inputs).values())


def _whole(grid: tuple[int, ...]) -> Box:
    return tuple(slice(0, size) for size in grid)


def _size(box: Box) -> int:
    return prod(side.stop - side.start for side in box)


def _halves(box: Box) -> list[Box]:
    axis = int(np.argmax([side.stop - side.start for side in box]))
    side = box[axis]
    middle = (side.start + side.stop) // 2
    halves = slice(side.start, middle), slice(middle, side.stop)
    return [(*box[:axis], half, *box[axis + 1 :]) for half in halves]


def _halved(box: Box, points: int) -> Iterator[Box]:
    """Yield boxes of at most so many points, which fill a box."""
    if _size(box) <= points:
        yield box
        return
    for half in _halves(box):
        yield from _halved(half, points)


def _at(points: Indices, omegas: Sequence[Floats], shape: tuple[int, ...]) -> list[Floats]:
    return [np.broadcast_to(omega, shape).flat[points] for omega in omegas]


def _within(box: Box, omegas: Sequence[Floats]) -> list[Any]:
    return [
        omega[tuple(side if n > 1 else slice(1) for side, n in zip(box, omega.shape, strict=True))]
        for omega in omegas
    ]
