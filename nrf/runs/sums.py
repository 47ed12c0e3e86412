"""The sums of perturbation theory: a file in `sums/` for each piece, and an index in `meshes/`."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from nrf.core.arrays import Complexes
from nrf.core.atomic import write_text
from nrf.core.fields import Failure
from nrf.core.formula import Summation
from nrf.core.progress import Progress
from nrf.core.setting import Changes
from nrf.errors import RunError
from nrf.runs.backend import Backend
from nrf.runs.batches import complete
from nrf.runs.folder import RunFolder
from nrf.runs.hdf5 import UNREADABLE, has_checksum, new_hdf5, open_hdf5
from nrf.runs.sealed import read_sealed, sealed
from nrf.solvers.base import Cost
from nrf.spec.spec import Spec


@dataclass
class StoredSum:
    """The index of one sum: all that is needed to read it with no model."""

    folder: RunFolder
    name: str
    """Of its pieces' files. It is a hash of all that they depend on."""
    pieces: int
    parts: Sequence[str]
    mesh: Changes
    """The keys that set it apart from the other sums of its run."""
    keeps_drude: bool
    forbidden: Sequence[int]
    symmetry_error: float
    rounding: Sequence[float] = ()
    """The round-off of each component, once that has been measured."""
    warnings: Sequence[str] = ()
    """What is in doubt about the state that it starts from."""
    method: str | None = None
    """That of its summation, which for an equation holds a hash of the user's code."""

    @classmethod
    def read_all(cls, folder: RunFolder, spec: Spec) -> list[Self]:
        """Return the sums that have been begun for a spec, on any mesh."""
        sums = []
        for path in sorted(folder.meshes.glob("*.json")):
            data = read_sealed(path)
            if data and path == _index_path(folder, spec.with_keys(data["mesh"])):
                sums.append(cls(folder, **data))
        return sums

    def save(self, spec: Spec) -> None:
        data = {key: value for key, value in vars(self).items() if key != "folder"}
        for directory in (self.folder.sums, self.folder.meshes):
            directory.mkdir(exist_ok=True)
        write_text(_index_path(self.folder, spec), sealed(data))

    def path(self, piece: int) -> Path:
        return self.folder.sums / f"{self.name}-{piece}.h5"

    def missing(self) -> list[int]:
        """Return the pieces that are absent or damaged."""
        return [piece for piece in range(self.pieces) if self._read(piece) is None]

    def total(self) -> dict[str, Complexes] | None:
        """Return its parts, rounded alike however they were computed; None if it lacks a piece."""
        total = np.zeros((), complex)
        for values in map(self._read, range(self.pieces)):
            if values is None:
                return None
            total = total + values
        parts = dict(zip(self.parts, total, strict=True))
        if not self.keeps_drude:
            parts["chi"] = parts["chi"] - parts.pop("drude", 0.0)
        return parts

    def _read(self, piece: int) -> Complexes | None:
        path = self.path(piece)
        try:
            if has_checksum(path):
                with open_hdf5(path) as file:
                    if file.attrs["name"] == path.name:
                        return np.asarray(file["sum"][()])
        except PermissionError:
            raise RunError(f"cannot read {path}: permission denied. Make it readable.") from None
        except UNREADABLE:
            pass
        return None

    def compute(
        self, summation: Summation, pieces: list[int], backend: Backend, advance: Progress
    ) -> None:
        """Compute some pieces, and save each as it finishes."""
        cost = Cost(summation.seconds / summation.pieces, "kernel")
        failures = []
        with closing(complete(_Summing(summation), [pieces], backend, cost)) as batches:
            for finished in batches:
                for piece, outcome in finished:
                    if isinstance(outcome, Failure):
                        failures.append(outcome.reason)
                    else:
                        self._save_piece(piece, outcome)
                advance(len(finished))
        if failures:
            raise RunError(
                f"{len(failures)} piece(s) of the sum failed: {failures[0]}",
                "What has finished is saved. Repeat the command to go on.",
            )

    def _save_piece(self, piece: int, values: Complexes) -> None:
        with new_hdf5(self.path(piece), "", checksum=True) as file:
            file.attrs["name"] = self.path(piece).name
            file["sum"] = values


def _index_path(folder: RunFolder, spec: Spec) -> Path:
    return folder.meshes / f"{spec.identity}.json"


@dataclass
class _Summing:
    summation: Summation

    def __call__(self, pieces: list[int], threads: int) -> list[Complexes]:
        return [self.summation(piece, threads) for piece in pieces]

    def cancel(self) -> None:
        """A piece starts nothing that would have to be ended."""
