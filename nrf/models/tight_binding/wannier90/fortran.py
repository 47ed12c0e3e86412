"""Lines of numbers as Fortran writes them, with errors that name the file and the line."""

import re
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np

from nrf.core.arrays import Floats, Indices
from nrf.core.numbers import numbers
from nrf.core.text import decode
from nrf.errors import SpecError
from nrf.models.tight_binding.wannier90.sources import contents

_LARGEST_WHOLE = 10**9


class Lines:
    """The lines of a file that are not blank, to be taken in turn. `!` begins a comment."""

    def __init__(self, path: Path) -> None:
        self.path = path
        lines = re.sub("!.*", "", decode(contents(path))).split("\n")
        self.unfinished = bool(lines[-1].strip())
        self.places = [place for place, line in enumerate(lines, 1) if line.strip()]
        self.lines = [lines[place - 1] for place in self.places]
        self.next = 0

    @property
    def left(self) -> int:
        return len(self.lines) - self.next

    def heading(self) -> str:
        """Take the first line, which is a comment whatever it holds, and any text after it."""
        self.next = int(self.places[:1] == [1])
        while self.left and not re.match(r"\s*[-+]?\.?\d", self.lines[self.next]):
            self.next += 1
        return " ".join(self.lines[: self.next]).lower()

    def error(self, index: int, problem: str) -> SpecError:
        quoted = "".join(c if c.isprintable() else " " for c in self.lines[index].strip()[:70])
        return SpecError(f"{self.path}, line {self.places[index]}: `{quoted}`: {problem}.")

    def cut_short(self, what: str) -> SpecError:
        return SpecError(
            f"{self.path}, line {self.places[-1] if self.places else 1}: the file ends where "
            f"{what} should follow, so it is cut short. Copy it again, or rerun Wannier90."
        )

    def peek(self, what: str) -> list[float]:
        """Return the numbers of the next line, without passing it."""
        if not self.left:
            raise self.cut_short(what)
        if (values := numbers(self.lines[self.next])) is None:
            raise self._unexpected(self.next, what)
        return values

    def table(self, rows: int, columns: int, what: str, widths: tuple[int, ...] = ()) -> Floats:
        """Return the next rows. `widths` are the fixed columns, for numbers that touch."""
        if rows > self.left:
            raise self.cut_short(f"more of {what}")
        first, self.next = self.next, self.next + rows
        lines = self.lines[first : self.next]
        if not self.left and self.unfinished and rows > 1 and _ends_early(*lines[-2:]):
            raise self.cut_short("the rest of this line")
        with suppress(ValueError):
            values = np.loadtxt(lines, comments=None, ndmin=2)
            if values.shape == (rows, columns) and np.isfinite(values).all():
                return values
        return np.array([self._row(first + row, columns, what, widths) for row in range(rows)])

    def whole(self, values: Floats, what: str, low: int = -_LARGEST_WHOLE) -> Indices:
        """Return columns of the table just taken as whole numbers, none below `low`."""
        wrong = (values != np.rint(values)) | (values < low) | (values > _LARGEST_WHOLE)
        if wrong.any():
            raise self._unexpected(self.next - len(values) + int(wrong.any(axis=1).argmax()), what)
        return values.astype(np.intp)

    def integers(self, count: int, what: str, low: int = -_LARGEST_WHOLE) -> list[int]:
        """Return the `count` whole numbers of the next line."""
        if not self.left:
            raise self.cut_short(what)
        self.next += 1
        with suppress(ValueError):
            values = [int(word) for word in self.lines[self.next - 1].split()]
            if len(values) == count and low <= min(values) <= max(values) <= _LARGEST_WHOLE:
                return values
        raise self._unexpected(self.next - 1, what)

    def finish(self) -> None:
        if self.left:
            raise self.error(
                self.next,
                "the file goes on after all that its heading announces. Check its counts, and "
                "that it is not two files joined",
            )

    def _row(self, index: int, columns: int, what: str, widths: tuple[int, ...]) -> list[float]:
        line = self.lines[index].rstrip()
        values = numbers(line)
        if len(values or ()) != columns and len(line) == sum(widths):
            edges = np.cumsum((0, *widths))
            values = numbers(" ".join(line[a:b] for a, b in pairwise(edges)))
        if values is None or len(values) != columns:
            raise self._unexpected(index, what)
        return values

    def _unexpected(self, index: int, what: str) -> SpecError:
        if index == len(self.lines) - 1 and self.unfinished:
            return self.cut_short(what)
        overflow = "***" in self.lines[index]
        cause = "a number overflowed its column in" if overflow else "this should be"
        return self.error(index, f"{cause} {what}. Use the file as Wannier90 writes it")


def _ends_early(previous: str, last: str) -> bool:
    """Whether the last number is written with fewer places than the one above it."""
    above, below = (len(line.split()[-1].rpartition(".")[2]) for line in (previous, last))
    return above >= 6 and below < above
