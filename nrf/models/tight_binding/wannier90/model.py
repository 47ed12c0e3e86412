"""A lattice from the files of Wannier90, in eV and Å."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field

from nrf.core.fingerprint import extends
from nrf.core.messages import shown
from nrf.core.releases import EarlierRun
from nrf.core.values import Count, Rows, plain_name
from nrf.errors import SpecError
from nrf.models.base import CurrentUnits
from nrf.models.tight_binding.crystal import Crystal
from nrf.models.tight_binding.lattice import MOST_BANDS, Lattice, spans_space
from nrf.models.tight_binding.wannier90 import sources
from nrf.models.tight_binding.wannier90.cells import better_cell
from nrf.models.tight_binding.wannier90.reading import Seed, read_seed

_HOTTEST = 2.0  # eV
_BY_DEFAULT = "leaves use_ws_distance on, as it is by default since Wannier90 3.0"


def _british(value: Any) -> Any:
    return "centres" if plain_name(value) == "centers" else plain_name(value)


class Wannier90(Crystal):
    """Independent electrons from the files of Wannier90, in eV and Å.

    Args:
        file: a `seed_tb.dat` or a `seed_hr.dat`, which may be compressed or in a tar archive. Its
            companions are read from beside it.
        position: "full" couples through the whole position matrix, "centres" through its diagonal.
        dimension: how many lattice vectors count; by default, all that are not zero.
        lattice: for a bare `_hr.dat`, the lattice vectors as Cartesian rows in Å.
        centres: likewise, the centres of the Wannier functions.
        filled_bands, fermi_level, temperature, spin_factor, scissor, thickness, symmetry,
            interactions, coulomb: as for `TightBinding`.

    >>> Wannier90(file="hBN_tb.dat", filled_bands=4, spin_factor=2, dimension=2).units().dimension
    2
    """

    kind = "wannier90"
    incidental = frozenset({"file"})

    file: Annotated[str, Field(strict=True)]
    position: Annotated[Literal["full", "centres"], BeforeValidator(_british)] | None = None
    dimension: Annotated[Count, Field(le=3)] | None = None
    lattice: Annotated[Rows, Field(max_length=3)] | None = None
    centres: Annotated[Rows, Field(max_length=MOST_BANDS)] | None = None

    @property
    def _is_released_run(self) -> bool:
        """Whether release 0.1.0 resolved this. Its runs go on as they began."""
        return self.fingerprint is not None and "+" not in self.fingerprint

    @property
    def field_letters(self) -> str:
        return "xyz"[: self.dimension if self._is_released_run else 3]

    def located(self, base: Path) -> Self:
        file = base / os.path.expanduser(self.file)  # noqa: PTH111, as Path's fails on ~nobody
        current = sources.fingerprint(file)
        stays = extends(current, self.fingerprint)
        return replace(self, file=str(file), fingerprint=self.fingerprint if stays else current)

    def problems(self) -> list[str]:
        if self.temperature and self.temperature > _HOTTEST:
            return [
                f"model.temperature = {self.temperature}: this is k_B T in eV, and no solid "
                f"survives above {_HOTTEST:g}. For {self.temperature:g} K, give "
                f"{self.temperature * 8.617333e-5:.4g}."
            ]
        return [
            f"model.{key} = {shown(rows)}: each row is a Cartesian vector in Å. Give x, y and z."
            for key, rows in (("lattice", self.lattice), ("centres", self.centres))
            if rows and (len({*map(len, rows)}) > 1 or len(rows[0]) > 3)
        ] + (super().problems() + self._thickness_problems(self.dimension))

    def with_defaults(self) -> Self:
        full = (lattice := self._lattice()).dipoles is not None
        return replace(self, dimension=lattice.dimension, position="full" if full else "centres")

    @property
    def _coupling(self) -> str:
        full = (self if self.position else self.with_defaults()).position == "full"
        return "through the " + ("full position matrix" if full else "centres")

    def summary(self) -> str:
        said = [super().summary(), *(seed := self._seed()).repairs]
        if seed.win and not seed.win.is_true("spinors") and self.spin_factor == 1:
            said.append("values are for one spin (model.spin_factor = 2 counts both)")
        return "; ".join([*said, f"the field couples {self._coupling}"])

    def warnings(self, components: Sequence[str]) -> list[str]:
        return [*self._warnings(self._seed(), "".join(components)), *super().warnings(components)]

    def _warnings(self, seed: Seed, letters: str) -> Iterator[str]:
        is_unconfirmed = self.centres or not (seed.win or seed.lattice.dipoles is not None)
        if is_unconfirmed and (better := better_cell(self.bands)):
            yield (
                f"the bonds of Wannier function {better[0] + 1} would be far shorter if its centre "
                f"were moved by the cell {better[1]}. A centre in another cell than H means gives "
                "wrong currents. Use those of the Final State in the .wout, or a whole _tb.dat."
            )
        if not (win := seed.win):
            return
        is_whole = bool(win.numbers("mp_grid"))  # an input that Wannier90 has really read
        if not seed.has_shifts and win.is_true("use_ws_distance", default=is_whole):
            how = "sets use_ws_distance" if win.value("use_ws_distance") else _BY_DEFAULT
            yield (
                f"{win.path} {how}, but {sources.companion_name(Path(self.file), sources.SHIFTS)} "
                "is not beside it, so the bands differ from those of Wannier90 between its k "
                "points. Copy that file there; or, if none was written, set it to false."
            )
        if win.is_true("spinors") and self.spin_factor == 2:
            yield (
                f"{win.place('spinors')}: these functions are spinors, so model.spin_factor = 2 "
                "counts each electron twice. Remove it."
            )
        if any(shift := win.numbers("scissors_shift")) and self.scissor is None:
            yield (
                f"{win.place('scissors_shift')}: only postw90 applies this scissors_shift, and the "
                f"Hamiltonian lacks it. Give model.scissor = {shift[0]}, or 0 to do without."
            )
        if is_whole and (letter := _scaled_dipoles(self.bands, letters)):
            yield (
                f"the slab lies far from {letter} = 0, and Wannier90 scales the dipoles along "
                f"{letter} between its functions by cos(2π·height/cell). So components with "
                f"{letter} are unreliable. Run it again with the slab around the origin."
            )

    def known_faults(self, run: EarlierRun) -> list[str]:
        if not self._is_released_run:
            return []
        components = run.keys["response.components"]
        pumped = any(key.startswith("pump.") for key in run.keys)
        affected = [name for name in components if pumped or (name[2:] and len(set(name)) > 1)]
        faults = [
            "coupled the full position matrix in a way that is not gauge invariant, so that "
            f"{', '.join(affected)} may be wrong, by any factor below the gap"
        ] * bool(affected and self.position == "full")
        with suppress(SpecError):  # its files may be gone
            if read_seed(Path(self.file), self._current_fingerprint(), None, None, False).repairs:
                faults.append("put centres into the wrong cells, so its currents are wrong")
        return faults

    def notes(self) -> list[str]:
        coupling = f"coupling: {self._coupling}; Wannier90 files are in eV and Angstrom"
        return [coupling, *super().notes()]

    def units(self) -> CurrentUnits:
        return self._current_units(self.dimension or 3)._replace(in_ev=True)

    def _current_fingerprint(self) -> str:
        current = sources.fingerprint(file := Path(self.file))
        if self.fingerprint not in (None, current) and not extends(current, self.fingerprint):
            raise SpecError(
                f"model.file = {file}: this file or a companion has changed since the run. Restore "
                "it, or start the run again with --overwrite."
            )
        return current

    def _seed(self) -> Seed:
        file, current = Path(self.file), self._current_fingerprint()
        return read_seed(file, current, self.lattice, self.centres, self._is_released_run)

    def _lattice(self) -> Lattice:
        found = self._seed().lattice
        if self.position == "full" and found.dipoles is None:
            raise SpecError(
                f'model.position = "full": {self.file} has no position matrix. Use a whole _tb.dat '
                "(write_tb = true) or put its _r.dat beside it (write_rmn = true), or set "
                'model.position = "centres".'
            )
        periodic, axes = slice(self._dimension(found)), slice(len(self.field_letters))
        dipoles = None if self.position == "centres" else found.dipoles
        return replace(
            found,
            vectors=found.vectors[periodic, axes],
            centres=found.centres[:, axes],
            cells=found.cells[:, periodic],
            filling=self.filling,
            spin_factor=self.spin_factor,
            dipoles=None if dipoles is None else dipoles[axes],
            thickness=self.thickness or 1.0,
            wilson_line=self._is_released_run,
        )

    def _dimension(self, found: Lattice) -> int:
        """Return how many lattice vectors count, once the others are known to be idle."""
        vectors, given = found.vectors, self.dimension or (2 if self.thickness else None)
        dimension = given or 1 + int(np.nonzero(vectors)[0].max(initial=0))
        key = "dimension" if self.dimension else "thickness"
        stated = f"model.{key} = {getattr(self, key)}" if given else self.file
        if found.cells[:, dimension:].any():
            vector = dimension + 1 + int(found.cells[:, dimension:].any(axis=0).argmax())
            raise SpecError(
                f"{stated}: lattice vector {vector} is {'left out' if given else 'zero'}, yet "
                "there are hoppings along it. Give all three vectors"
                + (f", and leave out model.{key}." if given else ".")
            )
        if not spans_space(vectors[:dimension]):
            raise SpecError(
                f"{stated}: the lattice vectors {vectors[:dimension].tolist()} enclose no volume. "
                "Only the last of them may be zero, and those must be left out of model.dimension."
            )
        return dimension


def _scaled_dipoles(lattice: Lattice, letters: str) -> str | None:
    """Return the letter, if it is asked for, along which a slab's dipoles are off by a tenth."""
    if lattice.dipoles is None or not lattice.atoms or not spans_space(lattice.atoms.vectors):
        return None
    extent = np.pad(lattice.extent, (0, 3 - lattice.dimension))
    for across in np.linalg.inv(lattice.atoms.vectors).T[extent == 0]:
        axis = int(np.abs(across).argmax())
        if "xyz"[axis] in letters and axis < lattice.axes:
            scale = np.cos(2 * np.pi * np.mean(lattice.centres @ across[: lattice.axes]))
            if scale < 0.9 and np.abs(lattice.dipoles[axis]).max() > 0.01:
                return "xyz"[axis]
    return None
