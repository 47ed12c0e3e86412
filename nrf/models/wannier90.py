"""A lattice from the files of Wannier90, in eV and Å."""

import logging
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.errors import SpecError
from nrf.models.lattice import Lattice, gathered
from nrf.models.series import adjoint
from nrf.models.tight_binding import filling_of
from nrf.models.wannier_files import Win, read_centres, read_matrices, shifted
from nrf.spec.lattices import Wannier90, spans_space
from nrf.spec.wannier_paths import CENTRES, SHIFTS, WIN, companion, fingerprint

_HERMITIAN = 1e-4  # eV; an `_hr.dat` has six decimals

log = logging.getLogger("nrf")


@dataclass(frozen=True)
class _Calculation:
    """All that the files say, in three dimensions, and made Hermitian."""

    vectors: Floats
    centres: Floats
    cells: Indices
    hoppings: Complexes
    dipoles: Complexes | None


def wannier90(model: Wannier90) -> Lattice:
    file = Path(model.file)
    if model.fingerprint not in (None, current := fingerprint(file)):
        raise SpecError(
            f"model.file = {file}: this file or a companion has changed since the run. Restore "
            "it, or start the run again with --overwrite."
        )
    found = _read(file, current)
    if model.position == "full" and found.dipoles is None:
        raise SpecError(
            f'model.position = "full": {file} has no position matrix. Use a whole _tb.dat '
            '(write_tb = true), or set model.position = "centres".'
        )
    kept = slice(_dimension(model, found))
    full = found.dipoles is not None and model.position != "centres"
    return Lattice(
        vectors=found.vectors[kept, kept],
        centres=found.centres[:, kept],
        cells=found.cells[:, kept],
        hoppings=found.hoppings,
        filling=filling_of(model),
        spin_factor=model.spin_factor,
        dipoles=found.dipoles[kept] if full and found.dipoles is not None else None,
    )


def _dimension(model: Wannier90, found: _Calculation) -> int:
    """Return how many lattice vectors count, once the others are known to be idle."""
    vectors = found.vectors
    dimension = model.dimension or 1 + int(np.nonzero(vectors)[0].max(initial=0))
    stated = f"model.dimension = {dimension}" if model.dimension else model.file
    dropped = "left out" if model.dimension else "zero"
    if found.cells[:, dimension:].any():
        vector = dimension + 1 + int(found.cells[:, dimension:].any(axis=0).argmax())
        raise SpecError(
            f"{stated}: lattice vector {vector} is {dropped}, yet there are hoppings along it. "
            "Give all three vectors, and leave out model.dimension."
        )
    if np.abs(vectors[:dimension, dimension:]).max(initial=0.0) > 1e-6 * np.abs(vectors).max():
        raise SpecError(
            f"{stated}: lattice vector {dimension + 1} is {dropped}, so the others must lie "
            f"{'in the xy plane' if dimension == 2 else 'along x'}. Rotate them, or give all three."
        )
    if not spans_space(vectors[:dimension, :dimension]):
        raise SpecError(
            f"{stated}: the lattice vectors {vectors[:dimension].tolist()} enclose no volume. "
            "Only the last of them may be zero, and those must be left out of model.dimension."
        )
    return dimension


@lru_cache(maxsize=2)
def _read(file: Path, fingerprint: str) -> _Calculation:
    """Read the files. Their `fingerprint` keeps the cache from outliving an edit."""
    matrices = read_matrices(file)
    win = Win(companion(file, WIN)) if companion(file, WIN).is_file() else None
    if (shifts := companion(file, SHIFTS)).is_file():
        matrices = shifted(matrices, shifts)
    elif win and win.line_that_enables("use_ws_distance"):
        log.warning(
            "%s sets use_ws_distance, but %s is not beside it, so the bands differ from those of "
            "Wannier90 between its k points. Copy that file there.",
            win.file.path,
            shifts.name,
        )
    cells, elements = gathered(matrices.cells, matrices.elements)
    mirrored = adjoint(elements[::-1])
    if (skew := np.abs(elements - mirrored)[:, 0]).max() > _HERMITIAN:
        place, m, n = np.unravel_index(skew.argmax(), skew.shape)
        raise SpecError(
            f"{file}: H is not Hermitian. The element {m + 1}, {n + 1} of the cell "
            f"{cells[place].tolist()} is {skew.max():.3g} eV from the conjugate of its reverse. "
            "List both R and −R, with their weights."
        )
    used = (elements + mirrored).any(axis=(1, 2, 3)) | ~cells.any(axis=1)
    cells, elements = cells[used], (elements + mirrored)[used] / 2
    bands, has_position = elements.shape[-1], elements.shape[1] > 1
    _require_geometry(file, matrices.vectors is not None, has_position)
    vectors = win.vectors() if win and matrices.vectors is None else matrices.vectors
    assert vectors is not None
    if not has_position:
        return _Calculation(vectors, _centres(file, win, bands), cells, elements[:, 0], None)
    dipoles, home = elements[:, 1:].swapaxes(0, 1), len(cells) // 2
    centres = np.diagonal(dipoles[:, home], axis1=1, axis2=2).real.T.copy()
    dipoles[:, home, range(bands), range(bands)] = 0
    return _Calculation(vectors, centres, cells, elements[:, 0], dipoles)


def _require_geometry(file: Path, has_vectors: bool, has_position: bool) -> None:
    needed = [WIN] * (not has_vectors) + [CENTRES] * (not has_position)
    if absent := [path.name for end in needed if not (path := companion(file, end)).is_file()]:
        lacks = "position matrix" if has_vectors else "lattice vectors and no centres"
        raise SpecError(
            f"model.file = {file}: the geometry is missing, and the field cannot couple without "
            f"it. The file has no {lacks}, and there is no {' and no '.join(absent)} beside it. "
            "Add what is missing (write_xyz = true), or use a whole _tb.dat (write_tb = true)."
        )


def _centres(file: Path, win: Win | None, bands: int) -> Floats:
    if win and (line := win.line_that_enables("translate_home_cell")):
        raise SpecError(
            f"{win.file.path}, line {line}: translate_home_cell has moved the centres in "
            f"{companion(file, CENTRES).name} to other cells than those of {file.name}, which "
            "would give wrong currents. Use a whole _tb.dat (write_tb = true), or rerun Wannier90 "
            "with translate_home_cell = false."
        )
    return read_centres(companion(file, CENTRES), bands)
