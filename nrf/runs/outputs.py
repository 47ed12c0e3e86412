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

    def replaced(self, folder: Path) -> list[Path]:
        """Return the files that now hold something else. One that has been removed does not."""
        files = {folder / name: each for name, each in self.hashes.items()}
        return [f for f, each in files.items() if f.is_file() and fingerprint([f]) != each]
