"""A lattice from the files of Wannier90, in eV and Å."""

import logging
import os
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field

from nrf.core.arrays import adjoint
from nrf.core.values import Count, plain_name
from nrf.errors import SpecError
from nrf.models.base import CurrentUnits
from nrf.models.tight_binding.crystal import Crystal
from nrf.models.tight_binding.lattice import Filling, Lattice, spans_space, summed_by_cell
from nrf.models.tight_binding.wannier90 import files
from nrf.models.tight_binding.wannier90.files import CENTRES, SHIFTS, WIN, Win, companion

_HOTTEST = 2.0  # eV
_HERMITIAN = 1e-4  # eV; an `_hr.dat` has six decimals

log = logging.getLogger("nrf")


def _british(value: Any) -> Any:
    return "centres" if plain_name(value) == "centers" else plain_name(value)


class Wannier90(Crystal):
    """Independent electrons from the files of Wannier90, in eV and Å.

    Args:
        file: a `seed_tb.dat` or a `seed_hr.dat`. Its companions are read from beside it.
        position: "full" couples through the whole position matrix, "centres" through its diagonal.
        dimension: how many lattice vectors count; by default, all that are not zero.
        filled_bands, fermi_level, temperature, spin_factor: as for `TightBinding`.

    >>> Wannier90(file="hBN_tb.dat", filled_bands=4, spin_factor=2, dimension=2).field_letters
    'xy'
    """

    kind = "wannier90"
    incidental = frozenset({"file"})

    file: Annotated[str, Field(strict=True)]
    position: Annotated[Literal["full", "centres"], BeforeValidator(_british)] | None = None
    dimension: Annotated[Count, Field(le=3)] | None = None

    @property
    def field_letters(self) -> str:
        return "xyz"[: self.dimension]

    def located(self, base: Path) -> Self:
        file = base / os.path.expanduser(self.file)  # noqa: PTH111, as Path's fails on ~nobody
        return replace(self, file=str(file), fingerprint=files.fingerprint(file))

    def problems(self) -> list[str]:
        if self.temperature and self.temperature > _HOTTEST:
            return [
                f"model.temperature = {self.temperature}: this is k_B T in eV, and no solid "
                f"survives above {_HOTTEST:g}. For {self.temperature:g} K, give "
                f"{self.temperature * 8.617333e-5:.4g}."
            ]
        return super().problems()

    def with_defaults(self) -> Self:
        full = (lattice := self._lattice()).dipoles is not None
        return replace(self, dimension=lattice.dimension, position="full" if full else "centres")

    @property
    def _coupling(self) -> str:
        full = (self if self.position else self.with_defaults()).position == "full"
        return "through the " + ("full position matrix" if full else "centres")

    def summary(self) -> str:
        return f"{super().summary()}; the field couples {self._coupling}"

    def notes(self) -> list[str]:
        return [f"coupling: {self._coupling}; Wannier90 files are in eV and Angstrom"]

    def units(self) -> CurrentUnits:
        return super().units()._replace(in_ev=True)

    def _lattice(self) -> Lattice:
        current = files.fingerprint(file := Path(self.file))
        if self.fingerprint not in (None, current):
            raise SpecError(
                f"model.file = {file}: this file or a companion has changed since the run. Restore "
                "it, or start the run again with --overwrite."
            )
        found = _read(file, current)
        if self.position == "full" and found.dipoles is None:
            raise SpecError(
                f'model.position = "full": {file} has no position matrix. Use a whole _tb.dat '
                '(write_tb = true), or set model.position = "centres".'
            )
        axes = slice(_dimension(self, found))
        dipoles = None if self.position == "centres" else found.dipoles
        return Lattice(
            vectors=found.vectors[axes, axes],
            centres=found.centres[:, axes],
            cells=found.cells[:, axes],
            hoppings=found.hoppings,
            filling=self.filling,
            spin_factor=self.spin_factor,
            dipoles=None if dipoles is None else dipoles[axes],
        )


def _dimension(model: Wannier90, found: Lattice) -> int:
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
def _read(file: Path, fingerprint: str) -> Lattice:
    """Return all that the files say: in three dimensions, made Hermitian, and with no filling.

    Their `fingerprint` keeps the cache from outliving an edit.
    """
    matrices = files.read_matrices(file)
    win = Win(companion(file, WIN)) if companion(file, WIN).is_file() else None
    if (shifts := companion(file, SHIFTS)).is_file():
        matrices = files.with_ws_shifts(matrices, shifts)
    elif win and win.line_that_enables("use_ws_distance"):
        log.warning(
            "%s sets use_ws_distance, but %s is not beside it, so the bands differ from those of "
            "Wannier90 between its k points. Copy that file there.",
            win.file.path,
            shifts.name,
        )
    cells, elements = summed_by_cell(matrices.cells, matrices.elements)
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
    if has_position:
        dipoles, home = elements[:, 1:].swapaxes(0, 1), len(cells) // 2
        centres = np.diagonal(dipoles[:, home], axis1=1, axis2=2).real.T.copy()
        dipoles[:, home, range(bands), range(bands)] = 0
    elif win and (line := win.line_that_enables("translate_home_cell")):
        raise SpecError(
            f"{win.file.path}, line {line}: translate_home_cell has moved the centres in "
            f"{companion(file, CENTRES).name} to other cells than those of {file.name}, which "
            "would give wrong currents. Use a whole _tb.dat (write_tb = true), or rerun Wannier90 "
            "with translate_home_cell = false."
        )
    else:
        dipoles, centres = None, files.read_centres(companion(file, CENTRES), bands)
    return Lattice(vectors, centres, cells, elements[:, 0], Filling(), dipoles=dipoles)


def _require_geometry(file: Path, has_vectors: bool, has_position: bool) -> None:
    needed = [WIN] * (not has_vectors) + [CENTRES] * (not has_position)
    if absent := [path.name for end in needed if not (path := companion(file, end)).is_file()]:
        lacks = "position matrix" if has_vectors else "lattice vectors and no centres"
        raise SpecError(
            f"model.file = {file}: the geometry is missing, and the field cannot couple without "
            f"it. The file has no {lacks}, and there is no {' and no '.join(absent)} beside it. "
            "Add what is missing (write_xyz = true), or use a whole _tb.dat (write_tb = true)."
        )
