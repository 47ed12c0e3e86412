"""What a user asks to run, and the folder that it is to run in."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from shlex import join
from typing import Any, TypeAlias

from nrf.core.section import Table, plain_data
from nrf.errors import SpecError
from nrf.runs.folder import SCAN_FILE, AnyPath, RunFolder
from nrf.runs.record import Origin
from nrf.runs.sealed import digest
from nrf.spec.parse import overridden, parse
from nrf.spec.reader import read_tables
from nrf.spec.spec import Overrides, Spec

Source: TypeAlias = AnyPath | Mapping[str, Any]


@dataclass(frozen=True)
class Reading:
    """The tables of a spec, with any overrides in them, and where they have come from."""

    tables: Table
    changes: Table
    file: Path | None
    place: Path | None
    """The folder in which it is to run."""
    source: str
    """A hash of the file's own tables."""

    @classmethod
    def of(cls, source: Source, out: AnyPath | None, overrides: Overrides) -> "Reading":
        changes = plain_data(overrides or {})
        place = None if out is None else Path(out)
        if isinstance(source, Mapping):
            return cls(overridden(plain_data(source), changes), changes, None, place, "")
        path = Path(source)
        named = RunFolder(path)
        if (path / SCAN_FILE).is_file():
            raise SpecError(f"{path} holds a scan. To go on with it, name its spec file.")
        if named.exists():
            named.stored()  # which refuses one that is damaged
            path = named.spec_file
        with _saying_more_of_a_runs_own(path):
            tables = read_tables(path)
            changed = overridden(tables, changes)
        source_hash = digest(tables) if changes or "scan" in changed else ""
        return cls(changed, changes, path, place or RunFolder.for_spec(path).path, source_hash)

    @property
    def is_scan(self) -> bool:
        return "scan" in self.tables

    def spec(self, tables: Table | None = None) -> Spec:
        """Return the spec of its tables, or of others that have been made from them."""
        with _saying_more_of_a_runs_own(self.file):
            given = parse(self.tables if tables is None else tables)
        return given.located(self.file.absolute().parent if self.file else Path.cwd())

    def folder(self) -> RunFolder | None:
        if not (self.file and self.place):
            return RunFolder(self.place) if self.place else None
        home = RunFolder.for_spec(self.file)
        in_place = home.spec_file == self.file and self.place.resolve() == home.path.resolve()
        return RunFolder(self.place, Origin(self.changes, self.source), in_place)

    def command_line(self, command: str) -> str:
        """Return how to repeat the request, for a message."""
        if not (self.file and self.place):
            return "the same call"
        words = ["nrf", command, str(self.file)]
        if self.place != RunFolder.for_spec(self.file).path:
            words += ["--out", str(self.place)]
        line = f"`{join(words)}`"
        return f"{line} and the same --set" if self.changes else line


@contextmanager
def _saying_more_of_a_runs_own(path: Path | None) -> Iterator[None]:
    """Let a run folder explain what is wrong with its own `spec.toml`."""
    try:
        yield
    except SpecError:
        if path and RunFolder.for_spec(path).spec_file == path:
            RunFolder.for_spec(path).stored()
        raise


def read_request(
    source: Source, out: AnyPath | None, overrides: Overrides
) -> tuple[Spec, RunFolder | None]:
    """Return the spec, and its folder unless it comes with neither a file name nor `out`."""
    reading = Reading.of(source, out, overrides)
    return reading.spec(), reading.folder()


def check_shard(shard: tuple[int, int] | None, overwrite: bool) -> None:
    if shard and not 1 <= shard[0] <= shard[1] <= 10**9:
        raise SpecError(f"--shard {shard[0]}/{shard[1]}: I/N needs I from 1 to N. Count from 1.")
    if shard and overwrite:
        raise SpecError(
            "--overwrite with --shard: the shards would remove each other's work. "
            "Give them a new folder with --out."
        )
