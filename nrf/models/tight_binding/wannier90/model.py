"""A lattice from the files of Wannier90, in eV and Å."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field

from nrf.core.messages import shown
from nrf.core.releases import EarlierRun
from nrf.core.section import Table
from nrf.core.values import Count, Positive, Rows, plain_name
from nrf.errors import SpecError
from nrf.models.base import CurrentUnits
from nrf.models.tight_binding.crystal import Crystal
from nrf.models.tight_binding.lattice import MOST_BANDS, Lattice, spans_space
from nrf.models.tight_binding.wannier90 import sources
from nrf.models.tight_binding.wannier90.bonds import better_cell
from nrf.models.tight_binding.wannier90.reading import Reading, Repair, read

_HOTTEST = 2.0  # eV
_MOST_LOST, _NOTABLY_LOST = 0.3, 0.1  # of the dipoles

_WRONG_CENTRES = "put centres into the wrong places, so its currents are wrong"
_FAULTS = {
    Repair.MOVED: ((0, 1), _WRONG_CENTRES),
    Repair.SLAB: ((0, 1), _WRONG_CENTRES),
    Repair.CENTRES: ((0, 2), _WRONG_CENTRES),
    Repair.SHIFTS: ((0, 2), "left hoppings in cells that make their bonds too long"),
    Repair.DIPOLES: ((0, 2), "took the dipoles as Wannier90's finite differences scale them"),
}
"""For each repair, the last release that did not make it, and what that did to a run."""


def _british(value: Any) -> Any:
    return "centres" if plain_name(value) == "centers" else plain_name(value)


class Wannier90(Crystal):
    """Independent electrons from the files of Wannier90, in eV and Å.

    Args:
        file: a `seed_tb.dat` or a `seed_hr.dat`, which may be compressed or in a tar archive. Its
            companions are read from beside it.
        position: "full" couples through the whole position matrix, "centres" through its diagonal.
            "uncorrected" leaves it as Wannier90's finite differences give it, as postw90 does.
        dimension: how many lattice vectors count; by default, all that are not zero.
        lattice: for a bare `_hr.dat`, the lattice vectors as Cartesian rows in Å.
        centres: likewise, the centres of the Wannier functions. They also settle which are meant,
            where the files allow several.
        spin_factor: multiplies the current: 2 if each function holds both spins, and else 1. SI
            units need it, unless the `.win` says that the functions are spinors.
        scissor: lifts the empty bands by so much; by default, the `scissors_shift` of the `.win`.
        filled_bands, fermi_level, temperature, thickness, symmetry, interactions, coulomb,
            observables: as for `TightBinding`.

    >>> Wannier90(file="hBN_tb.dat", filled_bands=4, spin_factor=2, dimension=2).units().dimension
    2
    """

    kind = "wannier90"
    incidental = frozenset({"file"})
    unchanged_since = (0, 3)

    spin_factor: Positive | None = None  # type: ignore[assignment]
    file: Annotated[str, Field(strict=True)]
    position: (
        Annotated[Literal["full", "uncorrected", "centres"], BeforeValidator(_british)] | None
    ) = None
    dimension: Annotated[Count, Field(le=3)] | None = None
    lattice: Annotated[Rows, Field(max_length=3)] | None = None
    centres: Annotated[Rows, Field(max_length=MOST_BANDS)] | None = None

    @property
    def field_letters(self) -> str:
        return "xyz"

    def table(self, defaults: bool = True) -> Table:
        table = super().table(defaults)
        if not defaults and self.spin_factor == 1:
            del table["spin_factor"]  # it gives the same traces as none
        return table

    def located(self, base: Path) -> Self:
        file = base / os.path.expanduser(self.file)  # noqa: PTH111, as Path's fails on ~nobody
        return replace(super().located(base), file=str(file), fingerprint=sources.fingerprint(file))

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
        lattice, win = self._lattice(), self._reading().win
        spinors = bool(win and win.is_true("spinors"))
        return replace(
            self,
            dimension=lattice.dimension,
            position=self.position or ("full" if lattice.has_dipoles else "centres"),
            spin_factor=self.spin_factor or (1.0 if spinors else None),
            scissor=self._scissors_shift() if self.scissor is None else self.scissor,
            coulomb=super().with_defaults().coulomb,
        )

    def _scissors_shift(self) -> float | None:
        """Return the shift that postw90 would apply. The Hamiltonian in the files lacks it."""
        win = self._reading().win
        shift = win.numbers("scissors_shift") if win else []
        if not win or not any(shift):
            return None
        if (
            win.numbers("num_valence_bands") not in ([], [self.filled_bands])
            or not self.filled_bands
        ):
            raise SpecError(
                f"{win.place('scissors_shift')}: the Hamiltonian lacks this scissors_shift, which "
                "only postw90 applies, and model.filled_bands is not its num_valence_bands. Give "
                f"model.scissor = {shift[0]}, or 0 to do without."
            )
        return shift[0]

    @property
    def _coupling(self) -> str:
        position = self.position or self.with_defaults().position
        return "through the " + (
            "centres" if position == "centres" else f"{position} position matrix"
        )

    def summary(self) -> str:
        said = [super().summary(), *(repair.value for repair in self._reading().repairs)]
        if self.spin_factor is None:
            said.append("values are for one spin, and SI units will need model.spin_factor")
        return "; ".join([*said, f"the field couples {self._coupling}"])

    def conversion_problems(self, units: str) -> list[str]:
        if units != "si" or self.spin_factor is not None:
            return []
        return [
            "model.spin_factor is missing: an SI value counts every electron, and the files of "
            "Wannier90 do not say whether a function holds one spin or both. Run your spec with "
            "model.spin_factor = 2 for a crystal computed without spin, or 1 for spinors or one "
            "spin of a magnet. In natural units, this run converts as it is, for one spin."
        ]

    def _lost_dipoles(self, components: Sequence[str], limit: float) -> list[str]:
        lost = dict(zip("xyz", self._reading().lost, strict=True))
        letters = [each for each in lost if each in "".join(components) and lost[each] > limit]
        if not letters:
            return []
        return [
            f"{self.file} has lost about {max(map(lost.__getitem__, letters)):.0%} of the dipoles "
            f"along {' and '.join(letters)}, or along an axis that its steps in k mix with that: "
            "Wannier90 scales them by cos(b·r), which nearly vanishes for these functions. Run it "
            "again with the atoms around the origin, or on a finer mesh; or set model.position = "
            '"centres" to do without the dipoles.'
        ]

    def component_problems(self, components: Sequence[str]) -> list[str]:
        return [
            f"response.components: {each}" for each in self._lost_dipoles(components, _MOST_LOST)
        ]

    def warnings(self, components: Sequence[str]) -> list[str]:
        found = self._reading().warnings + self._lost_dipoles(components, _NOTABLY_LOST)
        if self.centres and (better := better_cell(self.bands)):
            found.append(
                f"the bonds of Wannier function {better[0] + 1} would be far shorter if its row of "
                f"model.centres were moved by the cell {better[1]}. A centre in another cell than "
                "H means gives wrong currents. Use those of the Final State in the .wout."
            )
        win = self._reading().win
        if win and win.is_true("spinors") and self.spin_factor == 2:
            found.append(
                f"{win.place('spinors')}: these functions are spinors, so model.spin_factor = 2 "
                "counts each electron twice. Remove it."
            )
        return found + super().warnings(components)

    def known_faults(self, run: EarlierRun) -> list[str]:
        faults = []
        components = run.keys["response.components"]
        pumped = any(key.startswith("pump.") for key in run.keys)
        mixed = [name for name in components if pumped or (name[2:] and len(set(name)) > 1)]
        # A later release kept that coupling, and the hash without a +, for a run that 0.1 began.
        begun = run.release if "+" in (self.fingerprint or "") else (0, 1)
        if begun == (0, 1) and mixed and self.position == "full":
            faults.append(
                "coupled the full position matrix in a way that is not gauge invariant, so that "
                f"{', '.join(mixed)} may be wrong, by any factor below the gap"
            )
        try:
            self._current_fingerprint()
        except SpecError:  # its files are gone or have changed
            return faults
        try:
            repairs = self._reading().repairs
        except SpecError:
            return [*faults, "took centres or dipoles that its files do not settle"]
        faults += [_FAULTS[each][1] for each in repairs if begun <= _FAULTS[each][0]]
        with suppress(SpecError, OSError):
            if self.scissor is None and self._scissors_shift():
                faults.append("left out the scissors_shift of the .win")
            faults += self._symmetry_faults(run)
        return list(dict.fromkeys(faults))

    def _symmetry_faults(self, run: EarlierRun) -> list[str]:
        heading = (run.folder / "spec.toml").read_bytes()
        asked_for_all = re.search(rb'"response\.components": \[?"all"', heading)
        if not (asked_for_all and self.point_group() and self.bands.symmetries.is_below_crystal):
            return []
        return [
            'chose "all" components by the point group of the atoms, which this model does not '
            "have, so those that it calls zero or equal need not be"
        ]

    def notes(self) -> list[str]:
        coupling = f"coupling: {self._coupling}; Wannier90 files are in eV and Angstrom"
        return [coupling, *super().notes()]

    def units(self) -> CurrentUnits:
        return self._current_units(self.dimension or 3)._replace(in_ev=True)

    def _current_fingerprint(self) -> str:
        current = sources.fingerprint(file := Path(self.file))
        stored = self.fingerprint or current
        if stored != current and not sources.has_earlier_fingerprint(file, stored):
            raise SpecError(
                f"model.file = {file}: this file or a companion has changed since the run. Restore "
                "it, or start the run again with --overwrite."
            )
        return current

    def _reading(self) -> Reading:
        file, fingerprint = Path(self.file), self._current_fingerprint()
        return read(file, fingerprint, self.lattice, self.centres, self.position or "full")

    def _lattice(self) -> Lattice:
        found = self._reading().lattice
        if self.position not in (None, "centres") and not found.has_dipoles:
            raise SpecError(
                f'model.position = "{self.position}": {self.file} has no position matrix. Use a '
                "whole _tb.dat (write_tb = true) or put its _r.dat beside it (write_rmn = true), "
                'or set model.position = "centres".'
            )
        periodic = slice(self._dimension(found))
        return replace(
            found,
            vectors=found.vectors[periodic],
            cells=found.cells[:, periodic],
            filling=self.filling,
            spin_factor=self.spin_factor or 1.0,
            thickness=self.thickness or 1.0,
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
