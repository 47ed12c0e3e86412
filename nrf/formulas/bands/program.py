"""Matrix algebra that is written down once, and then run for every k point.

A formula is traced on a whole grid of frequencies. Each matrix is made once for each distinct value
of what it depends on, and the instructions are ordered by the first point that needs them.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.lanes import WIDTH, aligned_zeros
from nrf.formulas.bands import kernel

_MOST_INPUTS = 2**15
_NEIGHBOURS = 4  # points that are done together, and so fetch what they share only once


@dataclass(frozen=True, eq=False)
class Matrix:
    """The number of a matrix at each point, in an array that broadcasts against the grid."""

    numbers: Indices
    count: int = 1
    crosses: bool = False
    """Whether it has only the blocks between filled and empty bands."""


class Term(NamedTuple):
    """A, A∘B for a real B, AB or [A, B], times a factor that may depend on the point."""

    factor: Any
    a: Matrix
    b: Matrix | None = None
    operation: int = kernel.ADD


Value: TypeAlias = list[tuple[Any, Indices]]
"""A number at each point: a sum of factors times traces."""


def product(factor: Any, a: Matrix, b: Matrix) -> Term:
    return Term(factor, a, b, kernel.PRODUCT)


def commutator(factor: Any, a: Matrix, b: Matrix) -> Term:
    return Term(factor, a, b, kernel.COMMUTATOR)


def weighed(factor: Any, a: Matrix, table: Matrix) -> Term:
    return Term(factor, a, table, kernel.WEIGH)


def _crossing(a: Matrix, b: Matrix | None) -> int:
    return kernel.A_CROSSES * a.crosses + kernel.B_CROSSES * bool(b and b.crosses)


class Tracer:
    """Gathers the instructions for a grid of some shape."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._points = np.arange(prod(shape)).reshape(shape)
        self._one = (1,) * len(shape)
        self.inputs: dict[Hashable, Matrix] = {}
        self._matrices, self._traces = _MOST_INPUTS, 0
        self._lines: list[tuple[Any, ...]] = []
        self._known: dict[tuple[Matrix, Matrix], Indices] = {}

    def input(self, name: Hashable) -> Matrix:
        return self.inputs.setdefault(name, Matrix(np.full(self._one, len(self.inputs))))

    def distinct(self, keys: Sequence[Any]) -> tuple[Indices, Indices]:
        """Return a label for each point by the values of some arrays, and a place for each."""
        labels, first = np.zeros(self._one, np.intp), np.zeros(1, np.intp)
        for key in {id(key): key for key in keys if np.size(key) > 1}.values():
            if key.dtype.kind != "i":  # sums of frequencies that differ only by their rounding
                key = np.round(key / (np.abs(key).max() or 1.0), 14)
            values, own = np.unique(key, return_inverse=True)
            both = labels * len(values) + own.reshape(key.shape)
            _, first, labels = np.unique(both, return_index=True, return_inverse=True)
            labels = labels.reshape(both.shape)
        return labels, first

    def _emit(self, labels: Indices, first: Indices, *columns: Any) -> None:
        """Add an instruction for each label, given its six columns at each point."""
        points = self._points[tuple(map(slice, labels.shape))]
        if labels.size == 1:
            self._lines.append((first, *(np.ravel(each)[:1] for each in columns)))
        else:
            whole = (np.broadcast_to(each, labels.shape) for each in (points, *columns))
            self._lines.append(tuple(each.flat[first] for each in whole))

    def sum(
        self, terms: Sequence[Term], over: tuple[Any, Matrix] | None = None, crosses: bool = False
    ) -> Matrix:
        """Return a sum of terms; with `over` = (z, B), each element divided by z − B."""
        keys = [x for t in terms for x in (t.factor, t.a.numbers, (t.b or t.a).numbers)]
        labels, first = self.distinct([*keys, over[0]] if over else keys)
        target, self._matrices = labels + self._matrices, self._matrices + len(first)
        if over and terms[-1].operation != kernel.ADD:  # the division goes with an addition
            terms = [*terms, Term(0, over[1])]
        for number, (factor, a, b, flags) in enumerate(terms, 1):
            z = 0
            if over and number == len(terms):
                (z, b), flags = over, kernel.RESOLVE
            flags += (
                _crossing(a, b) + kernel.FRESH * (number == 1) + kernel.TARGET_CROSSES * crosses
            )
            self._emit(labels, first, flags, target, a.numbers, (b or a).numbers, factor, z)
        return Matrix(target, len(first), crosses)

    def trace(self, factor: Any, a: Matrix, b: Matrix) -> Value:
        """Return factor·Σ_k Tr AB."""
        if (a, b) not in self._known:
            labels, first = self.distinct([a.numbers, b.numbers])
            self._known[a, b], self._traces = labels + self._traces, self._traces + len(first)
            flags = kernel.TRACE + _crossing(a, b)
            self._emit(labels, first, flags, self._known[a, b], a.numbers, b.numbers, 0, 0)
        return [(factor, self._known[a, b])]

    def program(self, values: Sequence[Value], bands: int, filled: int) -> "Program":
        points, *columns, factors, z = map(np.concatenate, zip(*self._lines, strict=True))
        order = np.argsort(points // _NEIGHBOURS, kind="stable")
        code, unused = np.stack(columns, axis=1)[order], _MOST_INPUTS - len(self.inputs)
        code[:, 2:] -= unused * (code[:, 2:] >= _MOST_INPUTS)
        code[:, 1] -= unused * (code[:, 0] & kernel.OPERATION != kernel.TRACE)
        rows = kernel.assign_rows(code, len(self.inputs), self._matrices - unused)
        return Program(
            list(self.inputs),
            code,
            np.stack([factors, z], axis=1, dtype=complex)[order],
            kernel.block_spans(bands, filled),
            (rows, bands * (bands | 1) + 1, 2 * WIDTH),
            self._traces,
            values,
            self._points.shape,
        )


@dataclass(frozen=True, eq=False)
class Program:
    inputs: list[Any]
    """The names of the matrices that it is to be given at each k."""
    code: Indices
    numbers: Complexes
    spans: Indices
    work: tuple[int, int, int]
    traces: int
    values: Sequence[Value]
    shape: tuple[int, ...]

    @property
    def seconds(self) -> float:
        """For one k point, roughly."""
        flags, bands = self.code[:, 0], int(self.spans[0, 0, 1])
        shares = np.where(flags >= kernel.A_CROSSES, 0.5, 1)
        products = shares @ np.maximum((flags & kernel.OPERATION) + 1 - kernel.PRODUCT, 0)
        return float(
            bands**2 * (2e-10 * bands * products + 5e-10 * shares.sum()) + 2e-9 * len(flags)
        )

    def start(self) -> tuple[Floats, Complexes]:
        # NumPy asks for huge pages from 4 MB on, and in those the rows do not collide in the cache.
        return aligned_zeros(
            *self.work, boundary=2**21 if prod(self.work) > 2**15 else 64
        ), np.zeros(self.traces, complex)

    def run(
        self, state: tuple[Floats, Complexes], inputs: Complexes, parities: Floats, weights: Floats
    ) -> None:
        """Add some k points to the traces in a `state`."""
        kernel.run(inputs, parities, weights, self.code, self.numbers, self.spans, *state)

    def results(self, state: tuple[Floats, Complexes]) -> Complexes:
        """Return its values, as (values, *grid)."""
        found = np.zeros((len(self.values), *self.shape), complex)
        for target, value in zip(found, self.values, strict=True):
            for factor, numbers in value:
                target += factor * state[1][numbers]
        return found
