"""Readers for Wannier90's `_hr.dat`, `_tb.dat`, `_wsvec.dat`, `.win`, `_centres.xyz`."""

import re
from hashlib import blake2b
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.numbers import numbers
from nrf.errors import SpecError
from nrf.models.tight_binding.lattice import MOST_BANDS, MOST_ELEMENTS, summed_by_cell
from nrf.models.tight_binding.wannier90.fortran import Lines, contents

BOHR = 0.52917721  # Å
WIN, CENTRES, SHIFTS = ".win", "_centres.xyz", "_wsvec.dat"

_HR_WIDTHS = (5, 5, 5, 5, 5, 12, 12)


def companion(file: Path, ending: str) -> Path:
    """Return the path `seed<ending>` for a file `seed_hr.dat` or `seed_tb.dat`."""
    named = re.fullmatch(r"(.*)_(?:hr|tb)(?![a-z]).*", file.name, re.IGNORECASE)
    return file.with_name((named[1] if named else file.stem) + ending)


def fingerprint(file: Path) -> str:
    """Return a hash of the file and of its companions."""
    digest = blake2b(contents(file), digest_size=12)
    for ending in (WIN, CENTRES, SHIFTS):
        if (path := companion(file, ending)).is_file():
            digest.update(ending.encode() + contents(path))
    return digest.hexdigest()


class Matrices(NamedTuple):
    """What an `_hr.dat` or a `_tb.dat` holds, already divided by the weights of the cells."""

    cells: Indices  # (cells, 3)
    elements: Complexes  # (cells, operators, bands, bands): H in eV, then perhaps x, y, z in Å
    vectors: Floats | None  # (3, 3) in Å; an `_hr.dat` has none


def read_matrices(path: Path) -> Matrices:
    """Read an `_hr.dat` or a `_tb.dat`, which their second lines tell apart."""
    lines = Lines(path)
    lines.skip_heading()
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
        again, position = _blocks(lines, count, bands, "Re x Im x Re y Im y Re z Im z", headed=True)
        if (differs := (again != cells).any(axis=1)).any():
            raise lines.error(
                first + int(differs.argmax()) * (bands**2 + 1),
                "the position matrix has another cell here than the Hamiltonian. List the same",
            )
        elements = np.concatenate([elements, position], axis=1)
    lines.finish()
    return Matrices(cells, elements / np.reshape(weights, (-1, 1, 1, 1)), vectors)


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
        rows = lines.table(size, labels + 2 * operators, what, () if headed else _HR_WIDTHS)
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


def with_ws_shifts(matrices: Matrices, path: Path) -> Matrices:
    """Share each element equally among the cells R + T that a `_wsvec.dat` lists for it."""
    lines, bands = Lines(path), matrices.elements.shape[-1]
    lines.skip_heading()
    places = {tuple(cell): place for place, cell in enumerate(matrices.cells.tolist())}
    waiting = np.ones((len(places), bands, bands), bool)
    targets: dict[tuple[int, ...], int] = {}
    moves = []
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
            target = (cell[0] + shift[0], cell[1] + shift[1], cell[2] + shift[2])
            moves.append((targets.setdefault(target, len(targets)), place, m - 1, n - 1, count))
    lines.finish()
    to, source, row, column, shares = np.array(moves).T
    elements = np.zeros((len(targets), *matrices.elements.shape[1:]), complex)
    moved = matrices.elements[source, :, row, column] / shares[:, None]
    np.add.at(np.moveaxis(elements, 1, -1), (to, row, column), moved)
    return Matrices(*summed_by_cell(np.array(list(targets)), elements), matrices.vectors)


def read_centres(path: Path, bands: int) -> Floats:
    """Return the Cartesian centres, in Å: the rows labelled X of a `_centres.xyz`."""
    lines, centres = Lines(path), []
    for index, line in enumerate(lines.lines):
        label, *rest = line.split(maxsplit=1)
        if label.upper() == "X" and lines.places[index] > 2:
            lines.lines[index], lines.next = "".join(rest) or label, index
            centres.append(lines.table(1, 3, "the three coordinates of a centre")[0])
            if not lines.left and lines.unfinished and len(centres) > 1:
                lines.next -= 2
                lines.table(2, 3, "the centres")  # refuses a last number that is cut
    if len(centres) != bands:
        raise SpecError(
            f"{path} has {len(centres)} centres (rows labelled X), and the Hamiltonian has {bands} "
            "functions. Use the whole file, from the same Wannier90 run."
        )
    return np.array(centres)


class Win:
    """The input file of Wannier90, in any letter case and with `!` or `#` comments."""

    def __init__(self, path: Path) -> None:
        self.file = Lines(path)
        self.lines = [re.split("[!#]", line)[0].strip().lower() for line in self.file.lines]

    def line_that_enables(self, keyword: str) -> int | None:
        """Return the number of the line that sets a logical keyword to true, if one does."""
        true = re.compile(rf"(?<!\w){keyword}[\s=:]+\.?t")
        found = (j for j, line in enumerate(self.lines) if true.search(line))
        return next((self.file.places[j] for j in found), None)

    def vectors(self) -> Floats:
        """Return the rows of `unit_cell_cart`, in Å."""
        begin, end = (
            [j for j, line in enumerate(self.lines) if re.match(rf"{w}[\s=:]*unit_cell_cart", line)]
            for w in ("begin", "end")
        )
        if len(begin) != 1 or len(end) != 1:
            raise SpecError(
                f"{self.file.path} needs one block from `begin unit_cell_cart` to `end "
                "unit_cell_cart`, which gives the lattice. Use the whole input of Wannier90."
            )
        inside = [j for j in range(begin[0] + 1, end[0]) if self.lines[j]]
        unit = 1.0
        if inside and (named := re.fullmatch(r"(bohr)|ang\w*", self.lines[inside[0]])):
            unit, inside = BOHR if named[1] else 1.0, inside[1:]
        rows = [numbers(re.sub(r",\s|,$", " ", self.lines[j])) or [] for j in inside]
        for j, row in zip(inside, rows, strict=True):
            if len(row) != 3:
                raise self.file.error(j, "this is neither bohr, ang nor a vector. Give x y z")
        if len(rows) != 3:
            raise self.file.error(begin[0], f"the block has {len(rows)} vectors. Give three")
        return np.asarray(unit * np.array(rows))
