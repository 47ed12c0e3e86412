"""Readers for what Wannier90 says of the crystal: `.win`, `.wout` and `_centres.xyz`."""

import re
from pathlib import Path

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.numbers import numbers
from nrf.errors import SpecError
from nrf.models.tight_binding.hamiltonian import Atoms
from nrf.models.tight_binding.wannier90.fortran import Lines

BOHR = 0.52917721  # Å


def _numbers(text: str) -> list[float]:
    return numbers(re.sub(r",\s|,$", " ", text).strip()) or []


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


def read_sites(path: Path) -> Floats | None:
    """Return the atoms of a `_centres.xyz`, in Å. Nothing needs them, so a fault gives none."""
    rows = [line.split(maxsplit=1) for line in Lines(path).lines[2:]]
    sites = [_numbers(row[-1]) for row in rows if row[0].upper() != "X"]
    return np.array(sites) if {*map(len, sites)} == {3} else None


class Win:
    """The input file of Wannier90, in any letter case and with `!` or `#` comments."""

    def __init__(self, path: Path) -> None:
        self.file, self.path = Lines(path), path
        self.lines = [line.partition("#")[0].strip().lower() for line in self.file.lines]

    def _find(self, keyword: str) -> tuple[int, str]:
        pattern = re.compile(rf"(?<!\w){keyword}[\s=:]+(.*)")
        found = ((j, m[1]) for j, line in enumerate(self.lines) if (m := pattern.search(line)))
        return next(found, (-1, ""))

    def value(self, keyword: str) -> str:
        return self._find(keyword)[1]

    def numbers(self, keyword: str) -> list[float]:
        return _numbers(self.value(keyword))

    def is_true(self, keyword: str, default: bool = False) -> bool:
        return value.lstrip(".").startswith("t") if (value := self.value(keyword)) else default

    def place(self, keyword: str) -> str:
        return f"{self.path}, line {self.file.places[self._find(keyword)[0]]}"

    def _block(self, name: str) -> tuple[list[int], float] | None:
        """Return the lines of a block, and its unit of length."""
        begin, end = (
            [j for j, line in enumerate(self.lines) if re.match(rf"{word}[\s=:_]*{name}", line)]
            for word in ("begin", "end")
        )
        if len(begin) != 1 or len(end) != 1:
            return None
        inside = [j for j in range(begin[0] + 1, end[0]) if self.lines[j]]
        if inside and (named := re.fullmatch(r"(bohr)|ang\w*", self.lines[inside[0]])):
            return inside[1:], BOHR if named[1] else 1.0
        return inside, 1.0

    def vectors(self) -> Floats:
        """Return the rows of `unit_cell_cart`, in Å."""
        if not (block := self._block("unit_cell_cart")):
            raise SpecError(
                f"{self.path} needs one block from `begin unit_cell_cart` to `end "
                "unit_cell_cart`, which gives the lattice. Use the whole input of Wannier90."
            )
        rows = [_numbers(self.lines[j]) for j in block[0]]
        for j, row in zip(block[0], rows, strict=True):
            if len(row) != 3:
                raise self.file.error(j, "this is neither bohr, ang nor a vector. Give x y z")
        if len(rows) != 3:
            raise SpecError(f"{self.path}: unit_cell_cart has {len(rows)} vectors. Give three.")
        return np.asarray(block[1] * np.array(rows))

    def atoms(self, vectors: Floats) -> Atoms | None:
        """Return the atoms. Nothing needs them, so a fault in their block gives none."""
        for name, basis in (("atoms_frac", vectors), ("atoms_cart", np.eye(3))):
            inside, unit = self._block(name) or ([], 1.0)
            labels = tuple(self.lines[j].split()[0] for j in inside)
            rows = [
                _numbers(self.lines[j].removeprefix(x)) for j, x in zip(inside, labels, strict=True)
            ]
            if {*map(len, rows)} == {3}:
                return Atoms(vectors, unit * np.array(rows) @ basis, labels)
        return None


class Wout:
    """The log of Wannier90. Each restart adds to it, so the last of everything counts."""

    def __init__(self, path: Path) -> None:
        self.path, self.text = path, "\n".join(Lines(path).lines)

    def _rows(self, title: str, row: str) -> Floats | None:
        """Return, in Å, the rows of three numbers under the last `title`."""
        titles = list(re.finditer(rf"{title}.*\n((?:[ \t]*{row}.*\n?)+)", self.text))
        if not titles:
            return None
        texts = re.findall(rf"{row}([^)|\n]*)", titles[-1][1])
        rows = [numbers(text.replace(",", " ").strip()) or [] for text in texts]
        if any(len(each) != 3 for each in rows):
            raise SpecError(
                f"{self.path}: a row under `{titles[-1][0].splitlines()[0].strip()}` is cut or has "
                "overflowed. Use the whole file, or a _centres.xyz (write_xyz = true)."
            )
        units = re.findall(r"Lattice Vectors \((\w+)", self.text[: titles[-1].end()])
        unit = BOHR if units and units[-1].lower() == "bohr" else 1.0
        return np.asarray(unit * np.array(rows))

    def vectors(self) -> Floats | None:
        found = self._rows("Lattice Vectors", r"a_\d")
        return found if found is not None and len(found) == 3 else None

    def centres(self, bands: int) -> Floats | None:
        found = self._rows("Final State", r"WF centre and spread\s*\d+\s*\(")
        if found is not None and len(found) != bands:
            raise SpecError(
                f"{self.path} has {len(found)} centres in its last Final State, and the "
                f"Hamiltonian has {bands} functions. Use the file of the same Wannier90 run."
            )
        return found

    def sites(self) -> Floats | None:
        """Return the positions of the atoms."""
        return self._rows(r"Site +Fractional.*\n", r"\|[^|\n]*\|(?= +-?\d)")

    def grid(self) -> list[float]:
        found = re.findall(r"Grid size = *(\d+) x *(\d+) x *(\d+)", self.text)
        return list(map(float, found[-1])) if found else []

    def is_guided(self) -> bool:
        return re.findall(r"Use guiding centre.*: *(\w)", self.text)[-1:] == ["T"]

    def neighbours(self) -> tuple[Floats, Floats] | None:
        """Return the vectors b between neighbouring k points in 1/Å, and their weights in Å²."""
        tables = re.findall(r"b_k Vectors \((\w+).*\n(?:.*\n){3}((?: *\| +\d.*\n)+)", self.text)
        if not tables:
            return None
        name, table = tables[-1]
        rows = [_numbers(line.strip(" |")) for line in table.splitlines()]
        if {*map(len, rows)} != {5}:
            return None
        unit = BOHR if name.lower() == "bohr" else 1.0
        return np.array(rows)[:, 1:4] / unit, np.array(rows)[:, 4] * unit**2

    def translated_centres(self, bands: int) -> Floats | None:
        found = self._rows("translation centre in fractional", r"WF centre\s*\d+\s*\(")
        return found if found is not None and len(found) == bands else None
