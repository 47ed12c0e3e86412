"""A run folder: where it is, what is in it, and what nrf may remove from it."""

from __future__ import annotations

import logging
import re
from contextlib import suppress
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from shlex import quote
from time import time_ns
from typing import TypeAlias
from uuid import uuid4

from nrf._version import __version__
from nrf.core.atomic import TEMPORARY, write_text
from nrf.errors import RunError, SpecError
from nrf.spec.parse import parse
from nrf.spec.reader import read_tables
from nrf.spec.spec import Resolved, Spec

AnyPath: TypeAlias = str | PathLike[str]

RUNS = Path("runs")

_SPEC, _GIVEN, _LOG, _ESTIMATE = "spec.toml", "spec.given.toml", "run.log", "check.json"
_REMARKS, _UNSETTLED = "run.json", ".unsettled"
_DERIVED = ("chi.h5", "perturbative.h5", "spectra.h5", _ESTIMATE)
_FIGURE_LIST = ".written"

# The names by which nrf knows its own files from the user's.
_TRACE_FILE = re.compile(rf"[0-9a-f]{{16}}-[0-9a-f]{{8}}\.h5(\.damaged)?|{TEMPORARY.pattern}")
_SOLVER_FILE = re.compile(
    r"solver/ground-[0-9a-f]{24}\.npz"
    r"|jobs/[0-9a-f]{24}/((field|salmon|octopus_[xyz])\.dat|pulses\.(json|nw))"
)

log = logging.getLogger("nrf")


def new_trace_name() -> str:
    """Return a name that sorts by time, and that no other process can choose."""
    return f"{time_ns():016x}-{uuid4().hex[:8]}.h5"


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.spec_file = path / _SPEC
        self.traces = path / "traces"
        self.figures = path / "figures"
        self.chi = path / "chi.h5"
        self.perturbative = path / "perturbative.h5"
        self.spectra = path / "spectra.h5"
        self.check = path / _ESTIMATE
        self.remarks = path / _REMARKS
        """What `run` had to say of its spec."""
        self.unsettled = path / _UNSETTLED
        """There while `spec.toml` is only a first guess, which the study has yet to confirm."""

    @staticmethod
    def for_spec(spec: Path) -> RunFolder:
        """Return where a spec file runs by default. A run's own spec runs in place."""
        own = RunFolder(spec.parent)
        return own if spec.name == _SPEC and own.exists() else RunFolder(RUNS / spec.stem)

    @staticmethod
    def find(run: AnyPath | None) -> RunFolder:
        """Return the run that a folder or a spec stands for, or else the latest one."""
        if run is None:
            found = [RunFolder(spec.parent) for spec in RUNS.glob(f"*/{_SPEC}")]
            if not (found := [folder for folder in found if folder.exists()]):
                raise SpecError(
                    f"there is no run under {RUNS}/. Name one, or start with `nrf run SPEC`."
                )
            latest = max(found, key=RunFolder._last_run)
            log.info("taking the latest run, %s", latest.path)
            return latest
        folder = RunFolder(path := Path(run))
        if path.is_file():
            folder = RunFolder(path.parent) if path.suffix == ".h5" else RunFolder.for_spec(path)
        if not folder.exists():
            raise SpecError(
                f"there is no run in {folder.path}. Name the folder that `nrf run` wrote, "
                "or start one with `nrf run SPEC`."
            )
        return folder

    def _last_run(self) -> int:
        return max(p.stat().st_mtime_ns for p in (self.spec_file, self.path / _LOG) if p.exists())

    def _is_ours(self) -> bool:
        return (self.path / _GIVEN).is_file() or any(self._own_traces())

    def _own_traces(self) -> list[Path]:
        return [path for path in self.traces.glob("*") if _TRACE_FILE.fullmatch(path.name)]

    def exists(self) -> bool:
        return self.spec_file.is_file() and self._is_ours()

    def spec(self) -> Resolved:
        spec = _stored(self.spec_file)
        try:
            (resolved := Resolved.of(spec)).dt  # noqa: B018
        except SpecError as error:
            absent = ", ".join(problem.split()[0] for problem in error.problems)
            raise RunError(
                f"{self.spec_file} lacks {absent}, so it is not as nrf wrote it. Restore it; every "
                "file in traces/ has a copy in its attribute `spec`."
            ) from None
        return resolved

    def given_spec(self) -> Spec:
        """Return the spec as its author gave it, without the derived keys."""
        given = self.path / _GIVEN
        return _stored(given) if given.is_file() else self.spec()

    def prepare(self, given: Spec, resolved: Spec, *, replace: bool) -> None:
        """Make this the folder of a spec. With `replace`, it takes the place of one stored here."""
        taken = [name for name in (_SPEC, _LOG, *_DERIVED) if (self.path / name).exists()]
        if taken and not self._is_ours():
            raise SpecError(
                f"{self.path} is not a run folder, and a run would replace its {taken[0]}. "
                "Choose another folder with --out."
            )
        try:
            self.traces.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise SpecError(
                f"cannot make the run folder {self.path}: {error.strerror}. "
                "Choose another with --out."
            ) from None
        heading = f"# Resolved by nrf {__version__}. `nrf run` on this file repeats the run.\n\n"
        if not self.spec_file.exists():
            # Shards may all arrive here at once. The first one's defaults are then everyone's.
            write_text(self.path / _GIVEN, given.toml(), unless_there=True)
            write_text(self.spec_file, heading + resolved.toml(), unless_there=True)
        elif replace and self.spec() != resolved:
            self.drop_results()
            write_text(self.spec_file, heading + resolved.toml())
            write_text(self.path / _GIVEN, given.toml())

    def drop_results(self) -> None:
        for name in _DERIVED:
            (self.path / name).unlink(missing_ok=True)

    def clear(self) -> None:
        """Remove what nrf wrote here, and nothing else."""
        if not self._is_ours():
            return
        self.drop_results()
        figures = [self.figures / name for name in (*self._figure_names(), _FIGURE_LIST)]
        records = self.path / _LOG, self.remarks, self.spec_file, self.unsettled
        for path in (*figures, *self._own_traces(), *records):
            path.unlink(missing_ok=True)
        for path in (*self.path.glob("solver/*"), *self.path.glob("jobs/*/*")):
            if _SOLVER_FILE.fullmatch(path.relative_to(self.path).as_posix()):
                with suppress(OSError):
                    path.unlink()
                    path.parent.rmdir()  # only if nothing of the user's is left in it
        (self.path / _GIVEN).unlink(missing_ok=True)

    def _figure_names(self) -> list[str]:
        with suppress(OSError, ValueError):
            return [Path(name).name for name in (self.figures / _FIGURE_LIST).read_text().split()]
        return []

    def note_figure(self, path: Path) -> None:
        """Remember a figure as nrf's own, so that `clear` can tell it from the user's."""
        self.figures.mkdir(exist_ok=True)
        names = {*self._figure_names(), path.name}
        write_text(self.figures / _FIGURE_LIST, "\n".join(sorted(names)))

    def how_to_finish(self) -> str:
        return f"Finish the run with `nrf run {quote(str(self.spec_file))}`."

    def record(self, message: str) -> None:
        """Append a line to the log. A log that cannot be written must not stop a run."""
        with suppress(OSError), (self.path / _LOG).open("a", encoding="utf-8") as file:
            file.write(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {message}\n")


def _stored(path: Path) -> Spec:
    tables = read_tables(path)
    try:
        return parse(tables)
    except SpecError as error:
        fix = "Restore it or the package of its kinds, or begin the run again with --overwrite."
        raise SpecError(*error.problems, f"That is in the run's own {path}. {fix}") from None
