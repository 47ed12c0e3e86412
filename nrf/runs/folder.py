"""A run folder: where it is, what is in it, and what nrf may remove from it."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from itertools import count
from os import PathLike
from pathlib import Path
from shlex import quote
from shutil import move, rmtree
from tempfile import mkdtemp
from time import time_ns
from typing import TypeAlias
from uuid import uuid4

from nrf.core.atomic import TEMPORARY, write_text
from nrf.core.releases import THIS_RELEASE
from nrf.errors import RunError, SpecError
from nrf.runs.figures import drop_figures
from nrf.runs.record import (
    GIVEN,
    Origin,
    Record,
    has_heading,
    read_copy,
    read_record,
)
from nrf.runs.results import Stamp, holds
from nrf.runs.sealed import digest
from nrf.spec.compare import (
    changed_keys,
    described,
    is_hash,
    needing_new_run,
    same_system,
    stated,
    views,
    with_keys_of,
)
from nrf.spec.parse import overridden, parse
from nrf.spec.reader import read_tables
from nrf.spec.spec import Resolved, Spec

AnyPath: TypeAlias = str | PathLike[str]

RUNS = Path("runs")
SCAN_FILE = "scan.json"

_SPEC, _LOG, _ESTIMATE = "spec.toml", "run.log", "check.json"
_REMARKS, _UNSETTLED = "run.json", ".unsettled"
_REFERENCES = "references.json"
_UNCONFIRMED = ".unconfirmed"
_DERIVED = ("chi.h5", "perturbative.h5", "spectra.h5", "zone.h5", _ESTIMATE)

# The names by which nrf knows its own files from the user's.
_TRACE_FILE = re.compile(r"[0-9a-f]{16}-[0-9a-f]{8}\.h5")
_TRACE_REMAINS = re.compile(rf"{_TRACE_FILE.pattern}(\.damaged)?|{TEMPORARY.pattern}")
_SUM_FILE = re.compile(rf"[0-9a-f]{{16,24}}(-[0-9]+\.h5|\.json)|{TEMPORARY.pattern}")
_SOLVER_FILE = re.compile(rf"[a-z]+-[0-9a-f]{{24}}\.npz|{TEMPORARY.pattern}")
_JOB = re.compile(r"[0-9a-f]{24}(-[0-9]+)?")  # with any seed
_JOB_INPUT = re.compile(r"(field|salmon|octopus_[xyz])\.dat|pulses\.(json|nw)")

log = logging.getLogger("nrf")


def new_trace_name() -> str:
    """Return a name that sorts by time, and that no other process can choose."""
    return f"{time_ns():016x}-{uuid4().hex[:8]}.h5"


def _named(folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    return [path for path in folder.glob("*") if pattern.fullmatch(path.name)]


def own_trace_files(traces: Path) -> list[Path]:
    """Return the trace files in a folder `traces/`, without any file that a user put there."""
    return _named(traces, _TRACE_FILE)


class RunFolder:
    """`origin` is that of the spec which is to run here; `in_place` says that it is its own."""

    def __init__(self, path: Path, origin: Origin | None = None, in_place: bool = False) -> None:
        self.path, self._origin, self.in_place = path, origin or Origin({}), in_place
        self.spec_file = path / _SPEC
        self._parsed: tuple[list[bytes], Record] | None = None
        self.traces = path / "traces"
        self.old_traces = path / "traces.old"
        """Traces that may be of other code. nrf neither reads nor removes them."""
        self.references = path / _REFERENCES
        self.sums = path / "sums"
        """In place of the traces, for `nrf formula`."""
        self.meshes = path / "meshes"
        """The index of each of those sums."""
        self.jobs = path / "jobs"
        self.figures = path / "figures"
        self.chi = path / "chi.h5"
        self.perturbative = path / "perturbative.h5"
        self.spectra = path / "spectra.h5"
        self.zone = path / "zone.h5"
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
    def latest() -> Path | None:
        """Return the folder under `runs/` in which a run or a scan was last computed."""
        folders = [RunFolder(spec.parent) for spec in RUNS.glob(f"*/{_SPEC}")]
        times = {each.path: each._last_run() for each in folders if each.exists()}
        times |= {file.parent: file.stat().st_mtime_ns for file in RUNS.glob(f"*/{SCAN_FILE}")}
        return max(times, key=times.__getitem__, default=None)

    def require_no_scan(self) -> None:
        if (self.path / SCAN_FILE).is_file():
            raise SpecError(
                f"{self.path} holds a scan, and this is for a single run. Name a folder under its "
                "points/; or for a new run, choose another folder with --out."
            )

    @staticmethod
    def find(run: AnyPath | None) -> RunFolder:
        """Return the run that a folder or a spec stands for, or else the latest one.

        A spec stands for a run only while it is what ran there.
        """
        if run is None:
            run = RunFolder.latest()
            if run is None:
                raise SpecError(
                    f"there is no run under {RUNS}/. Name one, or start with `nrf run SPEC`."
                )
            log.info("taking the latest run, %s", run)
        folder = RunFolder(path := Path(run))
        if path.is_file():
            folder = RunFolder(path.parent) if path.suffix == ".h5" else RunFolder.for_spec(path)
        if not folder.exists():
            folder.require_no_scan()
            if folder._is_ours():
                raise SpecError(
                    f"{folder.spec_file} is missing. Repeat `nrf run` or `nrf formula` with the "
                    "spec of this run, which keeps its traces."
                )
            raise SpecError(
                f"there is no run in {folder.path}. Name the folder that `nrf run` wrote, "
                "or start one with `nrf run SPEC`."
            )
        if path.is_file() and path.suffix != ".h5" and not path.samefile(folder.spec_file):
            folder._require_run_of(path)
        return folder

    def _require_run_of(self, file: Path) -> None:
        record, instead = self.stored(), f"For the run as it is, name {self.path}."
        try:
            tables = read_tables(file)
            if digest(tables) == record.origin.source:
                tables = overridden(tables, record.origin.overrides)
            spec = parse(tables).located(file.absolute().parent)
        except SpecError as error:
            raise SpecError(*error.problems, f"That is in {file}. {instead}") from None
        changed = changed_keys(spec, record.given, record.resolved)
        if changed:
            fix = f"`nrf {self.command} {quote(str(file))}`"
            if needing_new_run(spec, record.given, record.resolved):
                fix += " with a new --out, or with --overwrite"
            keys = "; ".join(self.described(changed, spec))
            raise SpecError(
                f"{file} is not the spec that ran in {self.path}: it differs in {keys}. "
                f"Run it first: {fix}. {instead}"
            )

    def described(self, keys: list[str], spec: Spec) -> list[str]:
        """Return in words how a spec differs in some keys from the one that ran here."""
        record = self.stored()
        found = described(keys, spec, record.resolved)
        if record.release < THIS_RELEASE and any(map(is_hash, keys)):
            found.append("or else the earlier release that ran it took other hashes")
        return found

    def _last_run(self) -> int:
        return max(p.stat().st_mtime_ns for p in (self.spec_file, self.path / _LOG) if p.exists())

    def _is_ours(self) -> bool:
        return (
            ((self.traces.is_dir() or self.sums.is_dir()) and has_heading(self.spec_file))
            or (self.path / GIVEN).is_file()
            or any(_named(self.traces, _TRACE_REMAINS))
        )

    def exists(self) -> bool:
        return self.spec_file.is_file() and self._is_ours()

    def stored(self) -> Record:
        """Return what `spec.toml` holds now. It is parsed once, since a model may be large."""
        texts = [self.spec_file.read_bytes()]
        with suppress(FileNotFoundError):  # another process may be replacing this copy
            texts.append((self.path / GIVEN).read_bytes())
        if not self._parsed or self._parsed[0] != texts:
            self._parsed = texts, read_record(self.spec_file)
        return self._parsed[1]

    @property
    def is_formula(self) -> bool:
        return self.stored().is_formula

    @property
    def command(self) -> str:
        """The one that fills this folder."""
        return "formula" if self.is_formula else "run"

    def spec(self) -> Resolved:
        """Return the spec of its evolutions."""
        if not isinstance(spec := self.stored().resolved, Resolved):
            raise SpecError(
                f"{self.path} holds the sums of `nrf formula`, and no evolutions. For those, give "
                "`nrf run` another folder with --out."
            )
        return spec

    def given_spec(self) -> Spec:
        """Return the spec as its author gave it, without the derived keys."""
        return self.stored().given

    def overrides(self) -> tuple[str, ...]:
        """Return what `nrf run --set` changed in the spec file, each as `key = value`."""
        record = self.stored()
        return stated(record.origin.overrides, record.resolved)

    def run_hash(self, spec: Spec) -> str:
        """Return what the results of a spec carry here, which may date from an earlier release."""
        record = self.stored()
        return record.run_hash if spec.identity == record.resolved.identity else spec.identity

    def stamp(self, spec: Spec) -> Stamp:
        """Return the hashes that a result must carry to be one of this run, whose spec is given."""
        judged = [path.read_bytes() for path in (self.check, self.remarks) if path.is_file()]
        run_hash = self.run_hash(spec)
        return Stamp(run_hash, digest(run_hash, judged, self.overrides()))

    def prepare(self, given: Spec, resolved: Spec, *, replace: bool, unsettled: str = "") -> None:
        """Make this the folder of a spec. With `replace`, it takes the place of one stored here.

        Text that is given as `unsettled` marks the spec as a first guess.
        What was derived for another spec or another view goes. `spec.given.toml` is only a copy,
        which is removed before `spec.toml` changes and written after it.
        """
        self.require_no_scan()
        taken = [
            name for name in (_SPEC, _LOG, _REFERENCES, *_DERIVED) if (self.path / name).exists()
        ]
        if taken and not self._is_ours():
            raise SpecError(
                f"{self.path} is not a run folder, and a run would replace its {taken[0]}. "
                "Choose another folder with --out."
            )
        record = Record(resolved, given, self._origin, resolved.identity)
        is_new = not self.spec_file.exists()
        try:
            (self.sums if record.is_formula else self.traces).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise SpecError(
                f"cannot make the run folder {self.path}: {error.strerror}. "
                "Choose another with --out."
            ) from None
        if is_new:
            self._require_no_other(given)
        if unsettled and (is_new or replace):
            write_text(self.unsettled, unsettled)
        if is_new:
            # Shards may all arrive here at once. The first one's defaults are then everyone's.
            write_text(self.spec_file, record.text(), unless_there=True)
        elif replace:
            self._replace(record)
        record, copy = self.stored(), self.path / GIVEN
        if read_copy(copy) != record.given:
            write_text(copy, record.given_text())
        for result in (self.chi, self.perturbative, self.spectra):
            if not holds(result, record.resolved):
                if result != self.perturbative:
                    self.drop_other_figures(result, record.run_hash)
                result.unlink(missing_ok=True)

    def restore(self, record: Record) -> None:
        """Make a settled spec the folder's again, in place of a first guess."""
        (self.path / GIVEN).unlink(missing_ok=True)
        write_text(self.spec_file, record.text())
        write_text(self.path / GIVEN, record.given_text())
        self.unsettled.unlink(missing_ok=True)

    def _require_no_other(self, given: Spec) -> None:
        """Refuse a spec if another, which has lost its `spec.toml`, has left its traces here."""
        if (left := read_copy(self.path / GIVEN)) != given:
            if left and own_trace_files(self.traces) and not same_system(left, given):
                raise SpecError(
                    f"{self.path} holds the traces of another spec, which is in its {GIVEN}. "
                    "Choose a new folder with --out, or discard the old run with --overwrite."
                )
            (self.path / GIVEN).unlink(missing_ok=True)

    def _replace(self, new: Record) -> None:
        old = self.stored()
        same = old.resolved.identity == new.resolved.identity
        if same or self.in_place:
            new = self._continued(old, new)
        if new != old:
            if not same:
                self.drop_results()
            if new.given != old.given:
                (self.path / GIVEN).unlink(missing_ok=True)
            write_text(self.spec_file, new.text())

    def _continued(self, old: Record, new: Record) -> Record:
        """Return `new` without counting as given what it merely repeats of the resolved spec."""
        keys, origin = set(old.resolved.changes_to(new.resolved)), new.origin
        viewing = {*views(old.given), *views(new.given)}
        if self.in_place:
            keys &= set(old.resolved.changes_to(new.given))
            origin = Origin(old.origin.overrides | origin.overrides, old.origin.source)
        else:
            keys |= {*viewing, "model.fingerprint", "solver.fingerprint"}
        if any(key.startswith("window.") for key in keys):  # its keys make sense only together
            keys |= {key for key in viewing if key.startswith("window.")}
        given = with_keys_of(new.given, old.given, keys)
        return Record(new.resolved, given, origin, self.run_hash(new.resolved))

    def drop_other_figures(self, result: Path, stamp: str) -> None:
        """Remove nrf's figures of χ, or of the spectra, unless their stamp begins with this one."""
        drop_figures(
            self.figures,
            lambda name, own: (
                name.startswith("spectra-") == (result == self.spectra)
                and not own.startswith(stamp)
            ),
        )

    def drop_results(self) -> None:
        for name in _DERIVED:
            (self.path / name).unlink(missing_ok=True)
        drop_figures(self.figures, lambda name, stamp: True)

    def clear(self) -> None:
        """Remove what nrf wrote here, and nothing else. The spec goes last."""
        if not self._is_ours():
            return
        self._set_jobs_aside()
        self.drop_results()
        own = *_named(self.traces, _TRACE_REMAINS), *_named(self.path / "solver", _SOLVER_FILE)
        records = self.path / _LOG, self.remarks, self.path / GIVEN, self.spec_file, self.unsettled
        of_own_code = self.references, *self.all_unconfirmed()
        of_sums = *_named(self.sums, _SUM_FILE), *_named(self.meshes, _SUM_FILE)
        for path in (*own, *of_sums, *of_own_code, *records):
            path.unlink(missing_ok=True)
        for folder in (self.path / "solver", self.sums, self.meshes):
            with suppress(OSError):
                folder.rmdir()  # only if nothing of the user's is left in it

    def unconfirmed(self, shard: tuple[int, int] | None = None) -> Path:
        """Return the mark of a command that adds traces of a user's code, until its last test."""
        return self.path / (f"{_UNCONFIRMED}-{shard[0]}-of-{shard[1]}" if shard else _UNCONFIRMED)

    def all_unconfirmed(self) -> list[Path]:
        return sorted(self.path.glob(f"{_UNCONFIRMED}*"))

    def unsettle(self) -> None:
        """Drop the results and the study, since traces that they rest on have been set aside."""
        write_text(self.unsettled, "")
        self.remarks.unlink(missing_ok=True)
        self.drop_results()

    def references_text(self) -> bytes:
        return self.references.read_bytes() if self.references.is_file() else b""

    def set_traces_aside(self, files: Iterable[Path]) -> None:
        for path in files:
            self.old_traces.mkdir(exist_ok=True)
            with suppress(FileNotFoundError):  # another shard has moved it
                path.rename(self.old_traces / path.name)

    def _set_jobs_aside(self) -> None:
        """Remove the job folders that hold only their inputs, and move the others out of reach."""
        places = (self.path / f"jobs.old-{number}" for number in count(1))
        aside = next(place for place in places if not place.exists())
        for job in filter(Path.is_dir, _named(self.jobs, _JOB)):
            if len(inputs := _named(job, _JOB_INPUT)) < len(list(job.iterdir())):
                aside.mkdir(exist_ok=True)
                move(job, aside / job.name)
            else:
                for path in inputs:
                    path.unlink()
                with suppress(OSError):
                    job.rmdir()
        if aside.exists():
            log.info("note: the old job folders, with their outputs, are set aside in %s", aside)

    def how_to_finish(self) -> str:
        command = f"nrf {self.command} {quote(str(self.spec_file))}"
        return f"What has finished is saved. Finish the run with `{command}`."

    def record(self, message: str) -> None:
        """Append a line to the log. A log that cannot be written must not stop a run."""
        with suppress(OSError), (self.path / _LOG).open("ab") as file:
            line = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {message}\n"
            file.write(line.encode(errors="backslashreplace"))


class _Scratch(RunFolder):
    def how_to_finish(self) -> str:
        return "No trace is kept; give `out` for a run that can go on."


@contextmanager
def scratch_folder() -> Iterator[RunFolder]:
    """Yield a folder that goes afterwards. The jobs of evolutions that failed stay, to be read."""
    folder = _Scratch(Path(mkdtemp(prefix="nrf-")))
    to_remove = folder.path
    try:
        folder.traces.mkdir()
        yield folder
    except RunError:
        if any(folder.jobs.glob("*")):
            to_remove = folder.traces
        raise
    finally:
        rmtree(to_remove, ignore_errors=True)
