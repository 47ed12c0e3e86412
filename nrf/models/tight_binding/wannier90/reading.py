"""From all the files of one seed to a lattice in three dimensions, with no filling."""

from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices, adjoint
from nrf.errors import SpecError
from nrf.models.tight_binding.lattice import Filling, Lattice, summed_by_cell
from nrf.models.tight_binding.wannier90 import files
from nrf.models.tight_binding.wannier90.cells import moved_back, on_one_side, with_shortest_bonds
from nrf.models.tight_binding.wannier90.companions import Win, Wout, read_centres
from nrf.models.tight_binding.wannier90.sources import (
    CENTRES,
    POSITION,
    SHIFTS,
    WIN,
    WOUT,
    companion,
    companion_name,
    main_file,
)

_HERMITIAN = 1e-4  # eV; an `_hr.dat` has six decimals
_TIE = 1e-5  # of a cell; so near its edge, printed digits do not tell on which side a centre was

Rows: TypeAlias = tuple[tuple[float, ...], ...] | None


class Seed(NamedTuple):
    lattice: Lattice
    win: Win | None
    has_shifts: bool
    repairs: list[str]
    """What had to be put right, in words."""


@lru_cache(maxsize=2)
def read_seed(
    file: Path, fingerprint: str, vectors: Rows, centres: Rows, as_released: bool
) -> Seed:
    """Return what the files say, with any `vectors` and `centres` that a spec gives.

    Their `fingerprint` keeps the cache from outliving an edit. With `as_released`, nothing is read
    or put right that release 0.1.0 left alone.
    """
    return _Reader(main_file(file), as_released).seed(_padded(vectors, 3), _padded(centres))


def _padded(rows: Rows, count: int = 0) -> Floats | None:
    if rows is None:
        return None
    return np.pad(np.array(rows), [(0, max(0, count - len(rows))), (0, 3 - len(rows[0]))])


class _Reader:
    def __init__(self, file: Path, as_released: bool) -> None:
        self.file, self.as_released, self.repairs = file, as_released, list[str]()
        self.matrices = files.read_matrices(file)
        self.bands = self.matrices.elements.shape[-1]
        self.win = Win(path) if (path := companion(file, WIN)) else None
        self.xyz = companion(file, CENTRES)
        self.wout = Wout(path) if not as_released and (path := companion(file, WOUT)) else None
        if not (as_released or self.has_position) and (path := companion(file, POSITION)):
            self.matrices = files.with_position(self.matrices, path)

    @property
    def has_position(self) -> bool:
        return len(self.matrices.elements[0]) > 1

    @property
    def _is_cut(self) -> bool:
        if self.as_released or not self.win:
            return False
        return self.win.is_true("bands_plot") and "cut" in self.win.value("bands_plot_mode")

    def seed(self, given_vectors: Floats | None, given_centres: Floats | None) -> Seed:
        vectors, centres = self._geometry(given_vectors, given_centres)
        atoms = self.win.atoms(vectors) if self.win else None
        if not self.as_released:
            self._undo_translation(vectors, centres, atoms.positions if atoms else None)
        shifts, (cells, elements, *_) = companion(self.file, SHIFTS), self.matrices
        if self.win and self._is_cut and self.win.is_true("use_ws_distance", default=True):
            # The list of shifts that Wannier90 then writes belongs to other cells than it names.
            grid = np.array(self.win.numbers("mp_grid"), int)
            cells, elements = with_shortest_bonds(self.matrices, grid, vectors, centres)
        elif shifts:
            cells, elements = files.with_ws_shifts(self.matrices, shifts)
        cells, elements = self._hermitian(*summed_by_cell(cells, elements))
        dipoles = None
        if self.has_position:
            dipoles, home = elements[:, 1:].swapaxes(0, 1), len(cells) // 2
            centres = np.diagonal(dipoles[:, home], axis1=1, axis2=2).real.T.copy()
            dipoles[:, home, range(self.bands), range(self.bands)] = 0
        lattice = Lattice(
            vectors, centres, cells, elements[:, 0], Filling(), dipoles=dipoles, atoms=atoms
        )
        if not self.as_released:
            lattice = self._slab(lattice)
        return Seed(lattice, self.win, bool(shifts) or self._is_cut, self.repairs)

    def _geometry(self, vectors: Floats | None, centres: Floats | None) -> tuple[Floats, Floats]:
        """Return the lattice vectors and the centres, each from the best source that has them."""
        if vectors is not None and self.matrices.vectors is not None:
            raise SpecError(f"model.lattice: {self.file} has its own. Remove model.lattice.")
        if centres is not None and self.has_position:
            raise SpecError(
                f"model.centres: {self.file} comes with a position matrix, whose diagonal they "
                "are. Remove model.centres."
            )
        if centres is not None and len(centres) != self.bands:
            raise SpecError(
                f"model.centres has {len(centres)} rows, and {self.file} has {self.bands} Wannier "
                "functions. Give x, y and z in Å for each."
            )
        if vectors is None and (vectors := self.matrices.vectors) is None:
            vectors = source.vectors() if (source := self.win or self.wout) else None
        if self.has_position:
            home = self.matrices.elements[~self.matrices.cells.any(axis=1), 1:].sum(axis=0)
            centres = np.diagonal(home, axis1=1, axis2=2).real.T
        elif centres is None and (centres := self._printed_centres()) is None and self.xyz:
            raise self._translated_home()
        if vectors is None or centres is None:
            lacks = [("lattice vectors", WIN, "lattice")] * (vectors is None)
            lacks += [("centres", CENTRES, "centres")] * (centres is None)
            what, endings, keys = zip(*lacks, strict=True)
            beside = " and no ".join(companion_name(self.file, each) for each in endings)
            raise SpecError(
                f"model.file = {self.file}: the geometry is missing, and the field cannot couple "
                f"without it. The file has no {' and no '.join(what)}, and there is no {beside} "
                f"beside it. Add what is missing or a whole {WOUT}, or give "
                f"model.{' and model.'.join(keys)} in Å, "
                "or use a whole _tb.dat (write_tb = true)."
            )
        return vectors, centres

    def _printed_centres(self) -> Floats | None:
        if self.xyz and not (self.win and self.win.is_true("translate_home_cell")):
            return read_centres(self.xyz, self.bands)
        return self.wout.centres(self.bands) if self.wout else None

    def _translated_home(self) -> SpecError:
        assert self.win
        return SpecError(
            f"{self.win.place('translate_home_cell')}: translate_home_cell has moved the centres "
            f"in {companion_name(self.file, CENTRES)} to other cells than those of "
            f"{self.file.name}, which would give wrong currents. Put the "
            f"{companion_name(self.file, WOUT)} of that run beside it, or use a whole _tb.dat "
            "(write_tb = true)."
        )

    def _undo_translation(self, vectors: Floats, centres: Floats, atoms: Floats | None) -> None:
        """For two of its tasks, Wannier90 writes H with each function moved into one cell."""
        if not (win := self.win) or not (self._is_cut or win.is_true("transport")):
            return
        keyword = "bands_plot_mode" if self._is_cut else "transport"
        to_cells = np.linalg.pinv(vectors)
        middle, grid = np.array(win.numbers("translation_centre_frac")), win.numbers("mp_grid")
        if not middle.size and atoms is not None:
            middle = atoms.mean(axis=0) @ to_cells
        moves = None
        if self.wout and (moved := self.wout.translated_centres(self.bands)) is not None:
            moves = np.rint((moved - centres) @ to_cells)
        elif middle.size == 3:
            offsets = centres @ to_cells - middle + 0.5
            moves = -np.floor(offsets) if np.abs(offsets - offsets.round()).min() > _TIE else None
        covers = len(grid) == 3 and abs(np.sum(1 / self.matrices.weights) - np.prod(grid)) < 1e-6
        if moves is None or not covers:
            raise SpecError(
                f"{win.place(keyword)}: with this {keyword}, Wannier90 writes H for functions that "
                "it has moved to other cells than their centres, which would give wrong currents. "
                f"To move them back, nrf needs the whole .win and the {WOUT} of that run. Or run "
                f"Wannier90 again with restart = plot and no {keyword}."
            )
        undone = moved_back(self.matrices, moves.astype(int), np.array(grid, int), vectors, centres)
        if undone is not self.matrices:
            self.matrices = undone
            self.repairs.append(f"the functions that {keyword} moved are back in their cells")

    def _hermitian(self, cells: Indices, elements: Complexes) -> tuple[Indices, Complexes]:
        mirrored = adjoint(elements[::-1])
        if (skew := np.abs(elements - mirrored)[:, 0]).max() > _HERMITIAN:
            place, m, n = np.unravel_index(skew.argmax(), skew.shape)
            raise SpecError(
                f"{self.file}: H is not Hermitian. The element {m + 1}, {n + 1} of the cell "
                f"{cells[place].tolist()} is {skew.max():.3g} eV from the conjugate of its "
                "reverse. List both R and −R, with their weights."
            )
        used = (elements + mirrored).any(axis=(1, 2, 3)) | ~cells.any(axis=1)
        return cells[used], (elements + mirrored)[used] / 2

    def _slab(self, lattice: Lattice) -> Lattice:
        before, known = lattice.centres, None
        for vector in np.flatnonzero(~self.matrices.cells.any(axis=0)).tolist():
            with suppress(SpecError):  # these files are not needed, so they may be of another run
                known = self._printed_centres()
            lattice = on_one_side(lattice, vector, known)
        if not np.allclose(lattice.centres, before):
            self.repairs.append("centres that lay across the vacuum are back with the others")
        return lattice
