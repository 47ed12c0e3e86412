"""Readers for the matrices of Wannier90: `_hr.dat`, `_tb.dat`, `_r.dat` and `_wsvec.dat`."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.errors import SpecError
from nrf.models.tight_binding.lattice import MOST_BANDS, MOST_ELEMENTS
from nrf.models.tight_binding.wannier90.fortran import Lines
from nrf.models.tight_binding.wannier90.mesh import Shifts

_POSITION = "Re x Im x Re y Im y Re z Im z"


class Matrices(NamedTuple):
    """What an `_hr.dat` or a `_tb.dat` holds, already divided by the weights of the cells."""

    cells: Indices  # (cells, 3)
    elements: Complexes  # (cells, operators, bands, bands): H in eV, then perhaps x, y, z in Å
    vectors: Floats | None  # (3, 3) in Å; an `_hr.dat` has none
    weights: Floats  # (cells,)
    is_stamped: bool
    """Whether the file begins with the date, in Wannier90's own words."""
    has_logarithm: bool = True
    """Whether the diagonal of the position may be Im ln M. In an `_r.dat` of 2.1 it is Im M."""


def read_matrices(path: Path) -> Matrices:
    """Read an `_hr.dat` or a `_tb.dat`, which their second lines tell apart."""
    lines = Lines(path)
    is_stamped = re.search(r"written on +\d+[a-z]{3}\d{4} +at", lines.heading()) is not None
    if not lines.left:
        raise SpecError(f"{path} has no line of numbers. Name a Wannier90 _tb.dat or _hr.dat.")
    is_tb = len(lines.peek("the start of a _tb.dat or an _hr.dat")) == 3
    vectors = lines.table(3, 3, "the three lattice vectors") if is_tb else None
    (bands,) = lines.integers(1, "the number of Wannier functions", low=1)
    (count,) = lines.integers(1, "the number of cells", low=1)
    if bands > MOST_BANDS or count * bands**2 > MOST_ELEMENTS:
        raise lines.error(
            lines.next - 2,
            f"{bands} functions in {count} cells are past the limits of {MOST_BANDS} functions "
            f"and {MOST_ELEMENTS:,} matrix elements. Use fewer",
        )
    weights: list[int] = []
    while len(weights) < count:
        what = f"weights of the {count} cells"
        weights += lines.integers(min(len(lines.peek(what)), count - len(weights)), what, low=1)
    cells, elements = _blocks(lines, count, bands, "Re Im", headed=is_tb)
    if is_tb and lines.left:
        first = lines.next
        again, position = _blocks(lines, count, bands, _POSITION, headed=True)
        if (differs := (again != cells).any(axis=1)).any():
            raise lines.error(
                first + int(differs.argmax()) * (bands**2 + 1),
                "the position matrix has another cell here than the Hamiltonian. List the same",
            )
        elements = np.concatenate([elements, position], axis=1)
    lines.finish()
    elements /= np.reshape(weights, (-1, 1, 1, 1))
    return Matrices(cells, elements, vectors, np.array(weights, float), is_stamped)


def with_position(matrices: Matrices, path: Path) -> Matrices:
    """Add the position matrix of an `_r.dat`, whose cells have the weights of the Hamiltonian's."""
    lines, bands, count = Lines(path), matrices.elements.shape[-1], len(matrices.cells)
    lines.heading()
    other = "Use the _r.dat of the same Wannier90 run, or remove it"
    for what, expected in (("Wannier functions", bands), ("cells", count)):
        if what == "cells" and len(lines.peek("the number of cells")) > 1:
            matrices = matrices._replace(has_logarithm=False)  # 2.1 leaves that line out
            break
        if lines.integers(1, f"the number of {what}") != [expected]:
            raise lines.error(lines.next - 1, f"the Hamiltonian has {expected} {what}. {other}")
    cells, position = _blocks(lines, count, bands, _POSITION, headed=False)
    lines.finish()
    places = {tuple(cell): place for place, cell in enumerate(cells.tolist())}
    if missing := [cell for cell in matrices.cells.tolist() if tuple(cell) not in places]:
        raise SpecError(f"{path} lacks the cell {missing[0]} of the Hamiltonian. {other}.")
    position = position[[places[tuple(cell)] for cell in matrices.cells.tolist()]]
    position /= matrices.weights[:, None, None, None]
    return matrices._replace(elements=np.concatenate([matrices.elements, position], axis=1))


def _blocks(
    lines: Lines, count: int, bands: int, parts: str, headed: bool
) -> tuple[Indices, Complexes]:
    """Read a block of `m n parts` for each cell, which heads its block or else every line."""
    operators, size, labels = parts.count("Re"), bands**2, 2 if headed else 5
    what = f"the rows `{'' if headed else 'R1 R2 R3 '}m n {parts}`"
    cells: dict[tuple[int, ...], Complexes] = {}
    for _ in range(count):
        start = lines.next
        heading = lines.integers(3, "a cell `R1 R2 R3`") if headed else None
        widths = () if headed else (5,) * 5 + (12,) * 2 * operators
        rows = lines.table(size, labels + 2 * operators, what, widths)
        index = lines.whole(rows[:, :labels], what)
        cell, (m, n) = tuple(heading or index[0, :3].tolist()), index[:, -2:].T - 1
        wrong = (np.minimum(m, n) < 0) | (np.maximum(m, n) >= bands)
        wrong |= (index[:, :-2] != index[0, :-2]).any(axis=1)
        wrong[np.setdiff1d(range(size), np.unique(m * bands + n, return_index=True)[1])] = True
        if wrong.any():
            raise lines.error(
                lines.next - size + int(wrong.argmax()),
                f"a cell has each pair m, n from 1 to {bands} once. A line above is missing or "
                "repeated; restore the file",
            )
        if cell in cells:
            raise lines.error(start, "this cell has come before. List each once")
        cells[cell] = np.zeros((operators, bands, bands), complex)
        cells[cell][:, m, n] = (rows[:, labels::2] + 1j * rows[:, labels + 1 :: 2]).T
    return np.array(list(cells)), np.array(list(cells.values()))


def are_applied(shifts: Lines) -> bool:
    """Whether a `_wsvec.dat` says that the other files have its shifts built in."""
    return re.search(r"write_ndegen_applied *= *\.?t", shifts.heading()) is not None


def common_period(shifts: Lines) -> Indices:
    """Return the divisor that all shifts share along each vector, or 0 where there are none."""
    rows = (re.fullmatch(r"\s*-?(\d+)\s+-?(\d+)\s+-?(\d+)\s*", line) for line in shifts.lines)
    distinct = {row.groups() for row in rows if row}
    return np.asarray(np.gcd.reduce(np.array([("0", "0", "0"), *distinct], int)))


def read_shifts(lines: Lines, matrices: Matrices) -> Shifts:
    """Return the cells R + T among which a `_wsvec.dat` shares each element."""
    bands = matrices.elements.shape[-1]
    lines.heading()
    places = {tuple(cell): place for place, cell in enumerate(matrices.cells.tolist())}
    waiting = np.ones((len(places), bands, bands), bool)
    entries = []
    for _ in range(waiting.size):
        *cell, m, n = lines.integers(5, "an element `R1 R2 R3 m n`")
        place, exists = places.get(tuple(cell)), 0 < m <= bands and 0 < n <= bands
        if place is None or not (exists and waiting[place, m - 1, n - 1]):
            raise lines.error(
                lines.next - 1,
                "the Hamiltonian has no such element, or it has come before. Use the _wsvec.dat "
                "of the same Wannier90 run",
            )
        waiting[place, m - 1, n - 1] = False
        (count,) = lines.integers(1, "a number of shifts", low=1)
        for _ in range(count):
            shift = lines.integers(3, "a shift `T1 T2 T3`")
            entries.append((*shift, place, m - 1, n - 1, count))
    lines.finish()
    table = np.array(entries)
    sources, rows, columns, counts = table[:, 3:].T
    return Shifts(matrices.cells[sources] + table[:, :3], sources, rows, columns, 1 / counts)
