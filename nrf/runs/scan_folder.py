"""The folder of a scan. Each point is an ordinary run folder under `points/`."""

import re
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from nrf.core.atomic import write_text
from nrf.errors import SpecError
from nrf.runs.figures import drop_figures
from nrf.runs.folder import RUNS, SCAN_FILE, AnyPath, RunFolder
from nrf.runs.sealed import digest, read_sealed, sealed
from nrf.spec.reader import read_tables
from nrf.spec.scan import Index, Scan, ScanAxis

_PLAIN_NAME = re.compile(r"[a-zA-Z0-9_.,=+-]{1,120}")
_RESULTS = ("chi.h5", "spectra.h5")


class ScanRecord(NamedTuple):
    """What `scan.json` holds."""

    command: str
    axes: list[Any]
    stamp: str
    """A hash of the spec without its scan. A point is done only if its mark has the same."""
    source: str
    """A hash of the spec's file."""
    resume: str
    """The command that goes on with it."""
    overrides: list[str]
    """What `--set` changed, each as `key = value`."""


class Outcome(NamedTuple):
    """How a point has ended."""

    is_done: bool
    failure: str = ""


class ScanFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.file = path / SCAN_FILE
        self.chi = path / "chi.h5"
        self.spectra = path / "spectra.h5"
        self.figures = path / "figures"

    @staticmethod
    def find(run: AnyPath | None) -> "ScanFolder | None":
        """Return the scan that a folder or a spec stands for, or the latest run if that is one."""
        path = RunFolder.latest() if run is None else Path(run)
        if path is None:
            return None
        is_spec = path.is_file() and path.suffix not in (".h5", ".json")
        place = RUNS / path.stem if is_spec else path.parent if path.is_file() else path
        folder = ScanFolder(place)
        if not folder.exists():
            return None
        if is_spec and digest(read_tables(path)) != folder.record.source:
            raise SpecError(
                f"{path} is not the spec that ran in {place}. Run it first; or for the scan as it "
                f"is, name {place}."
            )
        return folder

    def exists(self) -> bool:
        return self.file.is_file()

    @cached_property
    def record(self) -> ScanRecord:
        data = read_sealed(self.file)
        if not data:
            raise SpecError(
                f"{self.file} is damaged. Repeat `nrf run` or `nrf formula` with the spec of this "
                "scan, which keeps its points."
            )
        return ScanRecord(**data)

    @cached_property
    def scan(self) -> Scan:
        return Scan([ScanAxis(*axis) for axis in self.record.axes])

    def require_free(self) -> None:
        """Refuse a folder in which a scan would replace what it has not written."""
        is_taken = any((self.path / name).exists() for name in _RESULTS) and not self.exists()
        if is_taken or RunFolder(self.path).exists():
            raise SpecError(
                f"{self.path} holds a result that is no scan. Choose another with --out."
            )

    def begin(self, record: ScanRecord) -> None:
        """Make this the folder of a scan, and remove what was gathered from its points."""
        try:
            (self.path / "points").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise SpecError(
                f"cannot make the run folder {self.path}: {error.strerror}. Choose another with "
                "--out."
            ) from None
        self.record = record
        write_text(self.file, sealed(self.record._asdict()))
        for name in _RESULTS:
            (self.path / name).unlink(missing_ok=True)
        drop_figures(self.figures, lambda name, stamp: True)

    def point(self, scan: Scan, index: Index) -> RunFolder:
        """Return the folder of a point. Its name holds only its values, so that a scan can grow."""
        pairs = sorted(
            (axis.name, axis.text(number).replace(" ", ""))
            for axis, number in zip(scan.axes, index, strict=True)
        )
        name = ",".join(f"{key}={value}" for key, value in pairs)
        if not _PLAIN_NAME.fullmatch(name):
            name = f"{re.sub(r'[^a-zA-Z0-9_.,=+-]', '_', name)[:100]}-{digest(pairs)}"
        return RunFolder(self.path / "points" / name)

    def all_points(self) -> list[RunFolder]:
        """Return the folder of every point that has run here, in this scan or an earlier one."""
        found = map(RunFolder, sorted(self.path.glob("points/*/")))
        return [folder for folder in found if folder.exists()]

    def _mark_file(self, index: Index) -> Path:
        return Path(f"{self.point(self.scan, index).path}.json")

    def unmark(self, index: Index) -> None:
        self._mark_file(index).unlink(missing_ok=True)

    def mark(self, index: Index, failure: str = "") -> None:
        write_text(self._mark_file(index), sealed({"stamp": self.record.stamp, "failure": failure}))

    def outcome(self, index: Index) -> Outcome:
        mark = read_sealed(self._mark_file(index))
        if not mark or mark["stamp"] != self.record.stamp:
            return Outcome(False)
        if mark["failure"]:
            return Outcome(False, mark["failure"])
        return Outcome(self.point(self.scan, index).exists())

    def clear(self) -> None:
        """Remove what nrf wrote for every point."""
        for folder in self.all_points():
            Path(f"{folder.path}.json").unlink(missing_ok=True)
            folder.clear()
