"""From the files of one seed to a lattice in three dimensions, with Wannier90's habits undone."""

from dataclasses import replace
from enum import Enum
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices, adjoint, peak
from nrf.errors import SpecError
from nrf.models.tight_binding.hamiltonian import Filling
from nrf.models.tight_binding.lattice import Lattice, summed_by_cell
from nrf.models.tight_binding.wannier90.bonds import (
    SHORTER,
    Bonds,
    better_cell,
    moved_back,
    on_one_side,
)
from nrf.models.tight_binding.wannier90.centres import diagonal_at_k, fitting_centres
from nrf.models.tight_binding.wannier90.companions import Win
from nrf.models.tight_binding.wannier90.mesh import Mesh, Shifts
from nrf.models.tight_binding.wannier90.position import restored
from nrf.models.tight_binding.wannier90.seed import GIVE_CENTRES, Seed
from nrf.models.tight_binding.wannier90.sources import CENTRES, WIN, WOUT, companion_name, main_file

_HERMITIAN = 1e-4  # eV; an `_hr.dat` has six decimals
_TIE = 1e-5  # of a cell; so near its edge, printed digits do not tell on which side a centre was
_NOTABLE = 1e-3  # relative change, from which a repair is mentioned

Rows: TypeAlias = tuple[tuple[float, ...], ...] | None


class Repair(Enum):
    MOVED = "the functions that Wannier90 moved are back in their cells"
    SLAB = "centres that lay across the vacuum are back with the others"
    CENTRES = "centres that did not fit the bonds are put right"
    SHIFTS = "the hoppings are moved to their shortest bonds"
    DIPOLES = "the dipoles are corrected for Wannier90's finite differences"


class Reading(NamedTuple):
    lattice: Lattice
    """It has no filling."""
    win: Win | None
    repairs: list[Repair]
    lost: Floats
    """For x, y and z, about which part of the dipoles the files do not hold."""
    warnings: list[str]


@lru_cache(maxsize=2)
def read(file: Path, fingerprint: str, vectors: Rows, centres: Rows, position: str) -> Reading:
    """Return what the files say, with any `vectors` and `centres` that a spec gives.

    Their `fingerprint` keeps the cache from outliving an edit.
    """
    seed = Seed(main_file(file), _padded(vectors, 3), _padded(centres))
    reader = _MeshReader(seed, seed.mesh) if seed.mesh else _Reader(seed)
    lattice = reader.lattice(position if seed.has_position else "centres")
    return Reading(lattice, seed.win, reader.repairs, reader.lost, reader.warnings)


def _padded(rows: Rows, count: int = 0) -> Floats | None:
    if rows is None:
        return None
    return np.pad(np.array(rows), [(0, max(0, count - len(rows))), (0, 3 - len(rows[0]))])


class _Reader:
    """Takes a list of hoppings as it stands, and refuses what only a whole mesh lets nrf repair."""

    def __init__(self, seed: Seed) -> None:
        self.seed = seed
        self.matrices = seed.matrices
        self.repairs: list[Repair] = []
        self.lost = np.zeros(3)
        self.warnings: list[str] = []

    def lattice(self, position: str) -> Lattice:
        seed = self.seed
        if seed.moving_task:
            raise self._moved_functions()
        if seed.has_position and seed.given_centres is not None:
            raise SpecError(
                f"model.centres: {seed.file} comes with a position matrix, whose diagonal they "
                "are. Remove model.centres."
            )
        shifts = seed.listed_shifts or Shifts.none(self.matrices.cells, seed.bands)
        lattice = self._assembled(seed.stated_centres, shifts, position != "centres")
        lattice = self._joined(lattice)
        if seed.may_be_translated and (seed.win or better_cell(lattice)):
            raise self._translated_centres()
        return lattice

    def _translated_centres(self) -> SpecError:
        """They cannot be moved back: Wannier90 4.0.1 does not move them by whole cells."""
        seed = self.seed
        place = seed.win.place("translate_home_cell") if seed.win else seed.xyz
        return SpecError(
            f"{place}: translate_home_cell {'has' if seed.win else 'seems to have'} moved the "
            f"centres in {companion_name(seed.file, CENTRES)} away from those of "
            f"{seed.file.name}, which would give wrong currents. {GIVE_CENTRES}; or put the "
            f"{companion_name(seed.file, WOUT)} of that run beside it, or use its _tb.dat."
        )

    def _moved_functions(self) -> SpecError:
        win, task = self.seed.win, self.seed.moving_task
        cause = (
            f"{win.place(task)}: with this {task}, Wannier90 writes H"
            if win and task
            else f"{self.seed.file}: by its bonds, as after transport or a cut, this is H"
        )
        return SpecError(
            f"{cause} for functions that were moved to other cells than their centres, which would "
            f"give wrong currents. To move them back, nrf needs the whole {WIN} and the {WOUT} of "
            f"that run. Or run Wannier90 again with restart = plot and no {task or 'such task'}."
            + ("" if task else " If the centres are right, confirm them as model.centres.")
        )

    def _assembled(self, centres: Floats, shifts: Shifts, with_dipoles: bool) -> Lattice:
        elements = self.matrices.elements[:, : 4 if with_dipoles else 1]
        cells, elements = self._hermitian(*shifts.by_cell(shifts.shared(elements)))
        dipoles = None
        if with_dipoles:
            dipoles = elements[:, 1:].swapaxes(0, 1)
            dipoles[:, len(cells) // 2, range(len(centres)), range(len(centres))] = 0
        vectors, atoms = self.seed.vectors, self.seed.atoms
        hoppings = elements[:, 0]
        return Lattice(vectors, centres, cells, hoppings, Filling(), dipoles=dipoles, atoms=atoms)

    def _hermitian(self, cells: Indices, elements: Complexes) -> tuple[Indices, Complexes]:
        mirrored = adjoint(elements[::-1])
        skew = np.abs(elements - mirrored)[:, 0]
        if skew.max() > _HERMITIAN:
            place, m, n = np.unravel_index(skew.argmax(), skew.shape)
            raise SpecError(
                f"{self.seed.file}: H is not Hermitian. The element {m + 1}, {n + 1} of the cell "
                f"{cells[place].tolist()} is {skew.max():.3g} eV from the conjugate of its "
                "reverse. List both R and −R, with their weights."
            )
        used = (elements + mirrored).any(axis=(1, 2, 3)) | ~cells.any(axis=1)
        return cells[used], (elements + mirrored)[used] / 2

    def _joined(self, lattice: Lattice) -> Lattice:
        before = lattice.centres
        for vector in self.seed.flat_vectors:
            lattice = on_one_side(lattice, vector)
        if not np.allclose(lattice.centres, before):
            self.repairs.append(Repair.SLAB)
        return lattice


class _MeshReader(_Reader):
    """Reads the Fourier transform of a whole mesh, which has lost no element wherever it lies."""

    def __init__(self, seed: Seed, mesh: Mesh) -> None:
        super().__init__(seed)
        self.mesh = mesh

    def lattice(self, position: str) -> Lattice:
        self._undo_moves()
        centres = self._centres()
        lattice = self._assembled(centres, self._shifts(centres), position != "centres")
        if position == "full" and self.seed.is_by_wannier90:
            lattice = self._with_true_dipoles(lattice)
        return self._joined(lattice)

    def _folded(self, operators: int | slice) -> Complexes:
        return self.mesh.folded(self.matrices.cells, self.matrices.elements[:, operators])

    def _spread(self, shifts: Shifts, h: Complexes, centres: Floats) -> float:
        """Return Σ|H|²d², for h[place, m, n]."""
        strengths = np.abs(h[shifts.places, shifts.rows, shifts.columns]) ** 2
        strengths *= shifts.shares * self.matrices.weights[shifts.places]
        return float(strengths @ np.sum(shifts.bonds(self.mesh.vectors, centres) ** 2, axis=1))

    def _undo_moves(self) -> None:
        """Put back the functions that a task moved into one cell, if that shortens the bonds.

        It does not if H was written before the task asked for the move.
        """
        seed, cells = self.seed, self.matrices.cells
        moved = seed.wout.translated_centres(seed.bands) if seed.wout else None
        if moved is None and not seed.moving_task:
            return
        centres = seed.stated_centres if seed.logged_centres is None else seed.logged_centres
        moves = self._moves(centres, moved)
        h = moved_back(self.mesh, cells, self._folded(0), moves)
        elements = self.matrices.elements.copy()
        elements[:, 0] = h / self.matrices.weights[:, None, None]
        shifts = self.mesh.shifts(cells, centres)
        before = self._spread(shifts, self.matrices.elements[:, 0], centres)
        if self._spread(shifts, elements[:, 0], centres) < (1 - _NOTABLE) * before:
            self.matrices = self.matrices._replace(elements=elements)
            self.repairs.append(Repair.MOVED)

    def _moves(self, centres: Floats, moved: Floats | None) -> Indices:
        """Return by how many cells a task has moved each function."""
        to_cells = np.linalg.inv(self.mesh.vectors)
        if moved is not None:
            return np.asarray(np.rint((moved - centres) @ to_cells), int)
        middle = np.array(self.seed.numbers("translation_centre_frac"))
        if not middle.size and self.seed.atoms:
            middle = self.seed.atoms.positions.mean(axis=0) @ to_cells
        if middle.size == 3:
            offsets = centres @ to_cells - middle + 0.5
            if np.abs(offsets - offsets.round()).min() > _TIE:
                return np.asarray(-np.floor(offsets), int)
        raise self._moved_functions()

    def _centres(self) -> Floats:
        seed = self.seed
        bonds = Bonds(self.mesh, self._folded(0), seed.sites)
        if seed.may_be_translated and (seed.win or bonds.prefer_other_cells(seed.stated_centres)):
            raise self._translated_centres()
        centres = fitting_centres(seed, bonds)
        task_is_unknown = seed.is_by_wannier90 and not (seed.win or seed.wout)
        if task_is_unknown and seed.given_centres is None and bonds.prefer_other_cells(centres):
            raise self._moved_functions()
        moves = centres - (seed.diagonal if seed.has_position else seed.stated_centres)
        changed = np.ptp(moves @ np.linalg.inv(seed.vectors), axis=0) > 1e-4
        if seed.diagonal_is_centres:
            changed[seed.flat_vectors] = False  # that is the repair of a slab
        if changed.any():
            self.repairs.append(Repair.CENTRES)
        return centres

    def _shifts(self, centres: Floats) -> Shifts:
        """Return the shifts that the files list, unless others make the bonds shorter."""
        seed, cells = self.seed, self.matrices.cells
        is_cut = seed.moving_task == "bands_plot_mode"  # its list names the wrong cells
        listed = None if is_cut else seed.listed_shifts
        stated = listed or Shifts.none(cells, seed.bands)
        shortest = self.mesh.shifts(cells, centres, *seed.numbers("ws_distance_tol")[:1])
        h = self.matrices.elements[:, 0]
        before, after = (self._spread(each, h, centres) for each in (stated, shortest))
        is_declined = not seed.sets("use_ws_distance", default=True)
        if before <= after * (1 + _NOTABLE):
            return stated if listed or is_declined else shortest
        if seed.win and is_declined and before <= after * SHORTER:
            self.warnings.append(
                f"{seed.win.place('use_ws_distance')}: as use_ws_distance is off, some hoppings "
                f"have longer bonds than they need, which adds {before / after - 1:.1%} to "
                "Σ|H|²d². Remove that line, and nrf takes the shortest."
            )
            return stated
        if not is_cut and not (listed and self._is_split(centres)):
            self.repairs.append(Repair.SHIFTS)
        return shortest

    def _is_split(self, centres: Floats) -> bool:
        """Whether a slab lies on both sides of its vacuum, which is a repair of its own."""
        heights = (centres @ np.linalg.inv(self.mesh.vectors))[:, self.seed.flat_vectors]
        return bool((np.ptp(heights, axis=0) > 0.5).any())

    def _with_true_dipoles(self, lattice: Lattice) -> Lattice:
        seed, stencil = self.seed, self.seed.stencil
        # Up to 4.0.1, which does not know write_ndegen_applied, only postw90 heeds this.
        if seed.sets("transl_inv_full") and seed.has_shifts_applied:
            return lattice
        if not stencil:
            raise SpecError(
                f"model.file = {seed.file}: its position matrix depends on the neighbours that "
                f"Wannier90 took for each k point, which nrf cannot tell. Put the {WOUT} of that "
                'run beside it, or set model.position = "centres".'
            )
        written = self._folded(slice(1, 4))
        own = np.arange(seed.bands)
        if seed.diagonal_is_centres:
            pairs = zip(diagonal_at_k(seed, self.mesh), lattice.centres, strict=True)
            at_k = np.stack([stencil.unwrapped(*pair) for pair in pairs], axis=-1)
            written[:, :, own, own] = self.mesh.to_cells(at_k)
        written[0][:, own, own] = lattice.centres.T
        position = restored(stencil, written, lattice.centres, self.matrices.has_logarithm)
        if not position:
            return lattice
        self.lost = position.lost
        assert lattice.dipoles is not None
        hoppings = np.zeros((len(lattice.cells), 4, seed.bands, seed.bands), complex)
        hoppings[:, 0] = lattice.hoppings
        dipoles = np.pad(position.dipoles, [(0, 0), (1, 0), (0, 0), (0, 0)])
        both = np.concatenate([lattice.cells, position.cells])
        cells, elements = summed_by_cell(both, np.concatenate([hoppings, dipoles]))
        cells, elements = self._hermitian(cells, elements)
        before = self.mesh.folded(lattice.cells, lattice.dipoles.swapaxes(0, 1))
        after = self.mesh.folded(position.cells, position.dipoles)
        if peak(after - before) > max(_NOTABLE * peak(after), 1e-4) and peak(after) > 1e-4:
            self.repairs.append(Repair.DIPOLES)
        return replace(
            lattice,
            centres=position.centres,
            cells=cells,
            hoppings=elements[:, 0],
            dipoles=elements[:, 1:].swapaxes(0, 1),
        )
