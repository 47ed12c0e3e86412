"""The traces of a run: many to a file, and each file written once."""

from __future__ import annotations

import logging
import re
import tomllib
import zlib
from collections import OrderedDict
from collections.abc import Iterable
from contextlib import ExitStack, closing, suppress
from functools import lru_cache
from pathlib import Path
from time import monotonic, time
from typing import Any, Self

import h5py
import numpy as np

from nrf.core.arrays import Floats
from nrf.core.atomic import TEMPORARY
from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.identity import EvolutionNames, field_from_text, field_text
from nrf.core.scales import Noise
from nrf.errors import RunError, SpecError
from nrf.runs.folder import new_trace_name, own_trace_files
from nrf.runs.hdf5 import UNREADABLE, new_hdf5, open_hdf5
from nrf.runs.merging import merge
from nrf.runs.outputs import Outputs, Readings
from nrf.spec.parse import parse
from nrf.spec.spec import Resolved, Spec

_SECONDS_UNSAVED = 2.0
_BYTES_UNSAVED = 32 * 2**20
_OPEN_FILES = 16
_ROWS = 2**32
_FILES_UNMERGED = 100
_BYTES_READ_AHEAD = 2**18
_BLOCKS_HELD = 4
_ABANDONED_SECONDS = 3600
_NEGATIVE_ZERO = re.compile(rb"-0\.0(?![0-9])")

log = logging.getLogger("nrf")


def _checksum(name: str, trace: Trace) -> int:
    total = zlib.crc32(
        f"{name} {float(trace.noise.absolute)!r} {float(trace.noise.relative)!r}".encode()
    )
    for part in (trace.values, trace.low):
        if part is not None:
            total = zlib.crc32(np.ascontiguousarray(part, "<f8").data, total)
    return total


def _texts(texts: list[str]) -> Any:
    """Return fixed-length strings, which, unlike variable ones, are safe to read when damaged."""
    return np.array([text.encode(errors="backslashreplace") for text in texts], dtype="S")


def _spec_and_times(file: h5py.File) -> tuple[Resolved, Times]:
    spec = Resolved.of(parse(tomllib.loads(file.attrs["spec"])))
    step, t = spec.time.step, file["time"][()]
    return spec, Times(round(t[0] / step), round(t[-1] / step), step)


def _present_names(file: h5py.File, stored: list[str]) -> list[str]:
    """Return the names of a file's traces. Up to release 0.2, a −0.0 gave another than 0.0."""
    fields, spec_text = file["field"][()], file.attrs["spec"]
    if not (_NEGATIVE_ZERO.search(fields.tobytes()) or _NEGATIVE_ZERO.search(spec_text.encode())):
        return stored
    try:
        spec, times = _spec_and_times(file)
    except SpecError:
        return stored
    identity = EvolutionNames(spec.model, spec.solver, times)
    return [identity.of_text(_NEGATIVE_ZERO.sub(b"0.0", text).decode()) for text in fields]


class _TraceFile:
    def __init__(self, path: Path) -> None:
        with ExitStack() as stack:
            file = stack.enter_context(open_hdf5(path))
            self._stored_names = [name.decode() for name in file["id"][()]]
            self.names = _present_names(file, self._stored_names)
            failed = zip(file["failed_id"][()], file["failed_reason"][()], strict=True)
            self.failures = {name.decode(): why.decode(errors="replace") for name, why in failed}
            self.noise, self.checksums = file["noise"][()], file["checksum"][()]
            self.notes = {name: file[name][()] for name in ("seconds", "work") if name in file}
            texts = file["warnings"][()] if "warnings" in file else []
            self.warnings = {
                name: text.decode(errors="replace").splitlines()
                for name, text in zip(self.names, texts, strict=False)
                if text
            }
            sources = file["outputs"][()] if "outputs" in file else []
            self.outputs = [Outputs.from_text(text) for text in sources]
            self.values, self.low = file["trace"], file.get("trace_low")
            self.close = stack.pop_all().close
        self._stride = max(1, _BYTES_READ_AHEAD * len(self.names) // max(1, self.values.nbytes))
        # Neighbours are mostly wanted next, from each of the few families that a sum draws on.
        self._block = lru_cache(maxsize=_BLOCKS_HELD)(self._read_block)

    def _read_block(self, number: int) -> tuple[Floats, Floats | None]:
        rows = slice(number * self._stride, (number + 1) * self._stride)
        return self.values[rows], None if self.low is None else self.low[rows]

    def row(self, row: int) -> Trace:
        """Return one trace, checked against its checksum."""
        (values, lows), place = self._block(row // self._stride), row % self._stride
        noise = Noise(*map(float, self.noise[row]))
        notes = {name: float(each[row]) for name, each in self.notes.items()}
        warnings = tuple(self.warnings.get(self.names[row], ()))
        trace = Trace(values[place], noise, None if lows is None else lows[place], notes, warnings)
        if _checksum(self._stored_names[row], trace) != self.checksums[row]:
            raise ValueError("a trace does not match its checksum")
        return trace


class TraceStore:
    """What the folder `traces/` holds. With `verify`, every trace is read and checked first.

    Other processes may add files, or merge them, at any time.
    """

    def __init__(self, folder: Path, verify: bool = False) -> None:
        self.folder = folder
        self.failures: dict[str, str] = {}
        self.warnings: dict[str, list[str]] = {}
        self.damaged: list[Path] = []
        self.readings = Readings(folder.parent)
        self._paths: list[Path] = []
        self._places: dict[str, int] = {}
        """The number of the file times `_ROWS`, plus the row: a pair takes thrice the memory."""
        self._seen: set[Path] = set()
        self._open: OrderedDict[Path, _TraceFile] = OrderedDict()
        self.scan(verify)

    def _listed(self) -> set[Path]:
        return set(own_trace_files(self.folder))

    def scan(self, verify: bool = False) -> None:
        """Take in the files that are new. One that vanishes has been merged into a newer one."""
        vanished = True
        while vanished:
            vanished = False
            for path in sorted(self._listed() - self._seen):
                vanished |= not self.add(path, verify)

    def add(self, path: Path, verify: bool = False) -> bool:
        """Take in a file, and return whether it was still there."""
        self._seen.add(path)
        try:
            file = self._file(path)
            for row in range(len(file.names) if verify else 0):
                file.row(row)
        except FileNotFoundError:
            return False
        except PermissionError:
            raise RunError(f"cannot read {path}: permission denied. Make it readable.") from None
        except UNREADABLE:
            self.damaged.append(path)
        else:
            for row, name in enumerate(file.names):
                if self.readings.add(name, file.outputs[row] if file.outputs else None):
                    self._places[name] = len(self._paths) * _ROWS + row
                    self.warnings.pop(name, None)
                    if name in file.warnings:
                        self.warnings[name] = file.warnings[name]
            self._paths.append(path)
            self.failures.update(file.failures)
        return True

    def _file(self, path: Path) -> _TraceFile:
        if path not in self._open:
            self._open[path] = _TraceFile(path)
            if len(self._open) > _OPEN_FILES:
                self._open.popitem(last=False)[1].close()
        self._open.move_to_end(path)
        return self._open[path]

    def __contains__(self, name: str) -> bool:
        return name in self._places and not self.readings.replaced(name)

    def __len__(self) -> int:
        return len(self._places)

    def read(self, name: str) -> Trace:
        number, row = divmod(place := self._places[name], _ROWS)
        path = self._paths[number]
        try:
            return self._file(path).row(row)
        except FileNotFoundError:
            self.scan()  # another process has merged it
            if self._places[name] == place:
                raise RunError(f"{path} has been removed. Repeat `nrf run`.") from None
            return self.read(name)
        except UNREADABLE:
            raise RunError(
                f"{path} is damaged. Repeat `nrf run`, which sets it aside and computes its "
                "evolutions again."
            ) from None

    def set_damaged_aside(self) -> None:
        for path in self.damaged:
            log.warning("%s is damaged; it is set aside, and its evolutions run again", path)
            with suppress(FileNotFoundError):
                path.replace(path.with_name(f"{path.name}.damaged"))

    def tidy(self) -> None:
        """Merge the files if they are many, and remove what killed writers left long ago."""
        if len(paths := self._listed()) > 2 * _FILES_UNMERGED:
            merge(sorted(paths.difference(self.damaged)))
        for path in self.folder.glob(".*"):
            with suppress(FileNotFoundError):
                if (
                    TEMPORARY.fullmatch(path.name)
                    and time() - path.stat().st_mtime > _ABANDONED_SECONDS
                ):
                    path.unlink()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        while self._open:
            self._open.popitem()[1].close()


def last_evolution(paths: Iterable[Path]) -> tuple[Resolved, Field, Times, Trace] | None:
    """Return the evolution that was stored last in some trace files, if they hold any."""
    for path in sorted(paths, reverse=True):
        with suppress(*UNREADABLE), open_hdf5(path) as file, closing(_TraceFile(path)) as traces:
            spec, times = _spec_and_times(file)
            field = field_from_text(file["field"][-1].decode())
            return spec, field, times, traces.row(len(traces.names) - 1)
    return None


class TraceWriter:
    """Gathers finished evolutions, and saves them as a new file every few seconds."""

    def __init__(self, store: TraceStore, spec: Spec, times: Times) -> None:
        self.store, self.spec, self.times = store, spec, times
        self._traces: list[tuple[str, Field, Trace]] = []
        self._failures: dict[str, str] = {}
        self._bytes, self._saved_at = 0, monotonic()
        self._written: list[Path] = []
        self.waiting: dict[str, str] = {}

    def add(self, name: str, field: Field, outcome: Trace | Failure) -> None:
        if isinstance(outcome, Failure):
            (self.waiting if outcome.kind == "waiting" else self._failures)[name] = outcome.reason
        else:
            self._traces.append((name, field, outcome))
            self._bytes += outcome.values.nbytes

    def save_if_due(self) -> None:
        if self._bytes > _BYTES_UNSAVED or monotonic() - self._saved_at > _SECONDS_UNSAVED:
            self.save()
        if len(self._written) >= _FILES_UNMERGED:
            merge(self._written)
            self._written = []

    def save(self) -> None:
        if not (self._traces or self._failures):
            return
        traces = [trace for _, _, trace in self._traces]
        path = self.store.folder / new_trace_name()
        with new_hdf5(path, self.spec) as file:
            file["time"] = self.times.values
            file["id"] = _texts([name for name, _, _ in self._traces])
            file["field"] = _texts([field_text(field) for _, field, _ in self._traces])
            file["trace"] = np.array([trace.values for trace in traces])
            if traces and traces[0].low is not None:
                file["trace_low"] = np.array([trace.low for trace in traces])
            file["noise"] = np.array([(t.noise.absolute, t.noise.relative) for t in traces], float)
            checksums = [_checksum(name, trace) for name, _, trace in self._traces]
            for note in {note for trace in traces for note in trace.notes}:
                file[note] = np.array([trace.notes.get(note, np.nan) for trace in traces])
            if any(trace.warnings for trace in traces):
                file["warnings"] = _texts(["\n".join(trace.warnings) for trace in traces])
            if any(trace.outputs for trace in traces):
                run = self.store.folder.parent
                file["outputs"] = _texts([Outputs.of(each.outputs, run).text() for each in traces])
            file["checksum"] = np.array(checksums, np.uint32)
            file["failed_id"] = _texts(list(self._failures))
            file["failed_reason"] = _texts(list(self._failures.values()))
        self._traces, self._failures, self._bytes, self._saved_at = [], {}, 0, monotonic()
        self._written.append(path)
        if not self.store.add(path):
            self.store.scan()
