"""Where the nonzero elements of a two-site tensor lie, given the conserved charges.

A vector of charges is packed into one integer, which adds as the vector does.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Indices


def packed(charges: Indices) -> Indices:
    """Return one integer for each row of charges."""
    return np.asarray(charges @ 1024 ** np.arange(charges.shape[1]), np.intp)


def unpacked(labels: Indices, count: int) -> Indices:
    """Return the row of so many charges that each integer stands for."""
    last = (labels + 512) // 1024
    return np.stack([labels - 1024 * last, last], axis=1)[:, :count]


def particles_in(label: int) -> int:
    """Return the first of the charges that an integer stands for."""
    return (label + 512) % 1024 - 512


def groups(charges: Indices) -> dict[int, Indices]:
    """Return the flat positions at which each charge stands, the lowest charge first."""
    order = np.argsort(charges, axis=None, kind="stable")
    ranked = charges.ravel()[order]
    starts = [0, *(np.flatnonzero(ranked[1:] != ranked[:-1]) + 1).tolist()]
    ends = [*starts[1:], len(order)]
    return {q: order[a:b] for q, a, b in zip(ranked[starts].tolist(), starts, ends, strict=True)}


class Blocks:
    """A matrix that joins only rows and columns of equal charge, with its blocks end to end.

    The element in row r and column c is number `start[r] + place[c]`.
    """

    def __init__(self, row_charges: Indices, column_charges: Indices) -> None:
        self.rows, self.columns = groups(row_charges), groups(column_charges)
        self.start = np.zeros(row_charges.shape, np.intp)
        self.place = np.zeros(column_charges.shape, np.intp)
        start, place = self.start.ravel(), self.place.ravel()  # views
        self.spans: dict[int, slice] = {}
        self.size = 0
        for q, rows in self.rows.items():
            if q in self.columns:
                width = len(self.columns[q])
                first, self.size = self.size, self.size + len(rows) * width
                start[rows] = np.arange(first, self.size, width)
                place[self.columns[q]] = np.arange(width)
                self.spans[q] = slice(first, self.size)

    def zeros(self) -> tuple[Complexes, dict[int, Complexes]]:
        """Return a new matrix, both flat and as views of its blocks."""
        flat = np.zeros(self.size, complex)
        return flat, {
            q: flat[span].reshape(len(self.rows[q]), -1) for q, span in self.spans.items()
        }


class Channel(NamedTuple):
    """The states (s, t) of two sites that have one total charge, and their amplitudes' places."""

    square: tuple[Indices, ...]  # picks their rows and columns s·d + t from a gate
    left: Indices  # the index a of each column of `where`
    where: Indices  # (states, pairs of a and b)


class Crossing(NamedTuple):
    """The terms of ρ[t, s, t′, s′] = Σ θ†θ[(t′ b′), (t b)] ΦΦ†[(b s), (b′ s′)] in which one
    amount of charge crosses the bond b. A prime marks the bra.
    """

    entries: tuple[Indices, ...]
    before: Indices  # (pairs of t and t′, pairs of b and b′)
    after: Indices


class Layout:
    """The places of Φ[(a, s), (t, b)], given the charges of each of these four indices."""

    def __init__(self, a: Indices, s: Indices, t: Indices, b: Indices) -> None:
        self.a, self.s, self.t = a, s, t
        # Rows and columns are labelled by the charge of the bond between s and t.
        self._rows, self._columns = a[:, None] + s, b - t[:, None]
        self.phi = Blocks(self._rows, self._columns)
        self.left = {q: self.phi.rows[q] // len(s) for q in self.phi.spans}
        self.channels, gains = [], b - a[:, None]
        for total, states in groups(s[:, None] + t).items():
            left, right = np.divmod(np.flatnonzero(gains == total), len(b))
            starts, places = self.phi.start.T[states // len(t)], self.phi.place[states % len(t)]
            where = starts.take(left, 1) + places.take(right, 1)
            self.channels.append(Channel(np.ix_(states, states), left, where))

    @cached_property
    def before(self) -> Blocks:
        """The places of θ†θ."""
        return Blocks(self._columns, self._columns)

    @cached_property
    def after(self) -> Blocks:
        """The places of ΦΦ†."""
        return Blocks(self._rows, self._rows)


@lru_cache(maxsize=4)
def crossings(earlier: Layout, later: Layout) -> list[Crossing]:
    """Return those of the bond that joins two pairs of sites."""
    found, before, after = [], earlier.before, later.after
    left, right, jumps = (np.subtract.outer(each, each) for each in (earlier.t, later.s, later.a))
    for step in np.intersect1d(left, right):
        b, b_ = np.divmod(np.flatnonzero(jumps == step), len(jumps))
        (t, t_), (s_, s) = np.nonzero(left == step), np.nonzero(right == step)
        closed = before.start[t_].take(b_, 1) + before.place[t].take(b, 1)
        opened = after.start.T[s].take(b, 1) + after.place.T[s_].take(b_, 1)
        found.append(Crossing((t[:, None], s, t_[:, None], s_), closed, opened))
    return found


@lru_cache(maxsize=12)
def _layout(*charges: bytes) -> Layout:
    return Layout(*(np.frombuffer(each, np.intp) for each in charges))


def layout_of(*charges: Indices) -> Layout:
    """Return the layout. The last few are kept, since the charges of a bond seldom change."""
    return _layout(*(each.tobytes() for each in charges))
