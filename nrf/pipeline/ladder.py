"""The meshes of a run of `nrf formula`, as its `run.json` lists them, and the χ that they give."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from nrf.accuracy.meshes import mesh_error
from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.atomic import write_text
from nrf.core.messages import changes_text
from nrf.errors import RunError
from nrf.pipeline.remarks import DAMAGED, sealed, unsealed
from nrf.pipeline.result import Result
from nrf.runs.folder import RunFolder
from nrf.runs.sums import StoredSum
from nrf.spec.compare import spec_digest
from nrf.spec.spec import Spec

_ROUNDINGS = 10.0
_ZERO_WITHIN = 4.0  # times the round-off
_ROUND_OFF = (
    "round-off, as χ is a tiny difference of large terms. Unless a symmetry forbids it, raise "
    "response.eta or the frequencies"
)


class Rung(NamedTuple):
    """One mesh."""

    name: str
    pieces: int
    keys: dict[str, Any]
    """Those of the solver that choose it."""
    parts: list[str]

    def stored(self, folder: RunFolder) -> StoredSum:
        return StoredSum(folder.sums, self.name, self.pieces)


@dataclass
class Ladder:
    rungs: list[Rung] = field(default_factory=list)
    """From the coarsest on."""
    own: int = -1
    """The one that gives the result."""
    is_derived: bool = False
    """Whether nrf chose it, and no user."""
    finer: dict[str, Any] = field(default_factory=dict)
    """The keys of the next mesh; empty for a formula that has none."""
    symmetry_error: float = 0.0
    rounding: float | list[float] = 0.0
    """The round-off of χ̄, or of each component. Much of it may be the same on every mesh."""
    forbidden: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def text(self, spec: Spec) -> str:
        return sealed(asdict(self) | {"run_hash": spec_digest(spec)})

    def save(self, folder: RunFolder, spec: Spec) -> None:
        write_text(folder.remarks, self.text(spec))

    @classmethod
    def read(cls, path: Path, spec: Spec) -> Self | None:
        """Return the one in a file, if it is whole and for this spec."""
        with suppress(*DAMAGED):
            if (data := unsealed(path.read_bytes())).pop("run_hash") == spec_digest(spec):
                return cls([Rung(*each) for each in data.pop("rungs")], **data)
        return None

    def sums(self, folder: RunFolder) -> list[dict[str, Complexes]] | None:
        """Return the parts of the last three; None if a piece is missing."""
        found = []
        for rung in self.rungs[-3:]:
            if (total := rung.stored(folder).total()) is None:
                return None
            parts = dict(zip(rung.parts, total, strict=True))
            if self.is_derived:  # such a mesh stands only for the crystal
                parts["chi"] = parts["chi"] - parts.pop("drude", 0.0)
            found.append(parts)
        return found

    def _error(self, values: list[Complexes]) -> Floats:
        error = mesh_error(values, self.own) if values[1:] else np.zeros(values[0].shape)
        rounding = np.reshape(self.rounding, (-1,) + (1,) * (error.ndim - 1))
        return np.asarray(error + rounding + self.symmetry_error * self._sizes(values[self.own]))

    def _sizes(self, chi: Complexes) -> Floats:
        """Return what the error of a symmetry refers to: a value; for a zero, the peak."""
        sizes = np.abs(chi)
        sizes[self.forbidden] = peak(chi)
        return sizes

    def relative_error(self, values: list[Complexes]) -> float:
        scale = peak(values[-1])
        return min(peak(self._error(values)) / scale, 1.0) if scale else 0.0

    def is_round_off(self, sums: list[dict[str, Complexes]]) -> bool:
        """Whether the meshes differ by so little that no finer one could help."""
        error = peak(self._error([each["chi"] for each in sums]))
        return bool(error < _ROUNDINGS * np.max(self.rounding))

    def _zero_within_noise(self, chi: Complexes) -> list[int]:
        """Return the numbers of the components that are round-off, but for the forbidden ones."""
        peaks = np.array([peak(each) for each in chi])
        is_zero = peaks <= _ZERO_WITHIN * np.array(self.rounding)
        return [
            number for number in np.flatnonzero(is_zero).tolist() if number not in self.forbidden
        ]

    def result(self, folder: RunFolder, spec: Spec) -> Result:
        if not (sums := self.sums(folder)):
            raise RunError(f"pieces of the sum are missing or damaged. {folder.how_to_finish()}")
        names, parts = spec.response.components or (), dict[str, Any](sums[self.own])
        crystal = [each["chi"] - each.get("drude", 0.0) for each in sums]
        chi, parts["error"] = parts.pop("chi"), self._error(crystal)
        if not np.isfinite(chi).all():
            raise RunError(
                f"response.order = {spec.response.order}: χ is past the range of numbers in these "
                "units. Use a unit of energy or length nearer the system's own, or a lower order."
            )
        if "injection" in parts:
            injection = [each["injection"] for each in sums]
            parts["injection_error"] = self._error(injection)
            parts["shift_error"] = self._error(list(np.subtract(crystal, injection)))
        error: float | None = self.relative_error([each["chi"] for each in sums])
        warnings, notes = list(self.warnings), list(self.notes)
        noise = self._zero_within_noise(chi)
        warnings += [_zero_warning(names[number], chi[number]) for number in noise]
        if noise and len(noise) + len(self.forbidden) == len(names):
            error = 1.0
        elif self.finer and not sums[1:]:
            error = None
            notes.append("the error was not measured. `nrf check` measures it on other meshes.")
        elif error and error > spec.response.tolerance:
            size = f"{error:.1e}" + " or more" * (error == 1)
            cause = _ROUND_OFF
            if self.finer and not self.is_round_off(sums):
                cause = self._too_coarse(error, self.relative_error(crystal))
            warnings.append(
                f"the measured error is {size} of the peak of χ, above response.tolerance. It is "
                f"limited by {cause}."
            )
        if zeros := [names[number] for number in self.forbidden]:
            notes.append(f"the model's symmetry forbids {', '.join(zeros)}, so that is zero.")
        return Result(
            chi,
            names,
            spec.grid.axes,
            tuple(warnings),
            error,
            spec,
            folder,
            notes=tuple(notes),
            overrides=folder.overrides(),
            _parts=parts,
        )

    def _too_coarse(self, error: float, without_drude: float) -> str:
        drude = (
            " Most of that is a spurious Drude term, which a conductivity or a susceptibility has "
            f"taken off; {without_drude:.1e} is left."
        ) * (without_drude < error / 2)
        zero = " If a symmetry forbids χ, these values are only its error." * (error == 1)
        key = next(iter(self.finer))
        fix = f"Try {changes_text(self.finer)} or more, or leave {key} out for nrf to refine"
        if self.is_derived:
            fix = "`nrf formula --converge` refines further, at more cost"
        return f"{key}: too coarse.{drude}{zero} {fix}"


def _zero_warning(name: str, chi: Complexes) -> str:
    return (
        f"χ_{name} is zero within its noise: its largest value is {peak(chi):.1e}, and it is "
        "limited by round-off. If no symmetry forbids it, raise response.eta or the frequencies."
    )


def finished_ladder(folder: RunFolder) -> Ladder:
    if not (ladder := Ladder.read(folder.remarks, folder.stored().resolved)):
        raise RunError(f"the sums of this run are not finished. {folder.how_to_finish()}")
    return ladder
