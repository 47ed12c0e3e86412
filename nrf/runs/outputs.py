"""The files that a stored trace was read from, by which a replaced one is noticed."""

import json
from collections.abc import Mapping
from pathlib import Path
from time import time_ns
from typing import NamedTuple, Self

from nrf.core.sources import fingerprint


class Outputs(NamedTuple):
    """The outputs of one evolution's jobs."""

    hashes: dict[str, str]
    """By their paths within the run folder, which may be moved."""
    read_at: int
    """Nanoseconds since 1970. Of two traces with one name, the one that was read later counts."""

    @classmethod
    def of(cls, hashes: Mapping[Path, str], folder: Path) -> Self:
        home = folder.absolute()
        return cls({str(file.relative_to(home)): each for file, each in hashes.items()}, time_ns())

    @classmethod
    def from_text(cls, text: bytes) -> Self:
        return cls(**json.loads(text))

    def text(self) -> str:
        return json.dumps(self._asdict())


class Readings:
    """What each trace of a run folder was read from, and whether that has since been replaced."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._of_trace: dict[str, Outputs] = {}
        self._of_file: dict[str, Outputs] = {}
        """The latest reading of each file, which may be for other keys of `solver.trace`."""
        self._on_disk: dict[str, str] = {}

    def __len__(self) -> int:
        return len(self._of_trace)

    def add(self, name: str, outputs: Outputs | None) -> bool:
        """Take note of a trace, and return whether it is the latest of its name."""
        earlier = self._of_trace.get(name)
        if not outputs:
            return not earlier
        for file in outputs.hashes:
            if outputs.read_at >= self._of_file.get(file, outputs).read_at:
                self._of_file[file] = outputs
        if earlier and earlier.read_at > outputs.read_at:
            return False
        self._of_trace[name] = outputs
        return True

    def replaced(self, name: str) -> list[Path]:
        """Return the files of a trace that now hold something else."""
        hashes = self._of_trace[name].hashes if name in self._of_trace else {}
        return [self.folder / file for file in hashes if self._hash_of(file) != hashes[file]]

    def _hash_of(self, file: str) -> str:
        """A file that has been removed counts as it was last read."""
        path = self.folder / file
        if file not in self._on_disk and path.is_file():
            self._on_disk[file] = fingerprint([path])
        return self._on_disk.get(file) or self._of_file[file].hashes[file]
