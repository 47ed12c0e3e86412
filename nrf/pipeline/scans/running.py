"""Computing the points of a scan. One that fails is marked, and the others go on."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from nrf.computations.base import Computation, Status
from nrf.computations.compute import Options, compute, kind_of
from nrf.computations.console import Console
from nrf.computations.continuing import differences
from nrf.core.messages import changes_text
from nrf.core.progress import progress
from nrf.errors import NrfError, SpecError
from nrf.pipeline.request import Reading
from nrf.runs.folder import RunFolder
from nrf.runs.runner import Runner
from nrf.runs.scan_folder import ScanFolder, ScanRecord
from nrf.runs.sealed import digest
from nrf.spec.scan import Index, Scan
from nrf.spec.spec import Spec

T = TypeVar("T")

log = logging.getLogger("nrf")


class ScanRequest:
    """A spec with a [scan]."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.scan = Scan.of(reading.tables)
        for axis in self.scan.axes:
            if {axis.name, f"parameters.{axis.name}"} & reading.changes.keys():
                raise SpecError(
                    f"--set {axis.name}: the scan gives this its values. For one of them, set "
                    f"scan.{axis.name}."
                )

    def spec_at(self, index: Index) -> Spec:
        return self.reading.spec(self.scan.tables_at(self.reading.tables, index))

    def first_spec(self) -> Spec:
        """Return that of the first point which is not refused. A mistake in all is raised."""
        refusal = None
        for index in self.scan.indices():
            try:
                return self.spec_at(index)
            except SpecError as error:
                refusal = refusal or error
        assert refusal
        raise refusal


@contextmanager
def silently() -> Iterator[None]:
    """Hide what a point logs. Its warnings come with its result."""

    def nothing(record: logging.LogRecord) -> bool:
        return False

    log.addFilter(nothing)
    try:
        yield
    finally:
        log.removeFilter(nothing)


def for_each(
    label: str, indices: Iterable[Index], do: Callable[[Index], T]
) -> dict[Index, T | NrfError]:
    """Return what each point gives, or the error that it raises."""
    found: dict[Index, T | NrfError] = {}
    indices = list(indices)
    with silently(), progress(label, len(indices) or 1) as advance:
        for index in indices:
            try:
                found[index] = do(index)
            except NrfError as error:
                found[index] = error.with_traceback(None)  # whose frames may hold a large state
            advance(1)
    return found


def compute_scan(
    kind: type[Computation[Any]],
    request: ScanRequest,
    folder: ScanFolder,
    runner: Runner,
    options: Options,
) -> Status:
    """Compute the points of a scan, or those of one shard, and return their status."""
    scan = request.scan
    request.first_spec()
    folder.require_free()
    if options.overwrite:
        folder.clear()
    _require_same_scan(kind, request, folder)
    reading = request.reading
    resume = reading.command_line(kind.command)
    overrides = [changes_text({key: value}) for key, value in reading.changes.items()]
    stamp = digest(
        kind.command, {name: each for name, each in reading.tables.items() if name != "scan"}
    )
    folder.begin(
        ScanRecord(kind.command, list(scan.axes), stamp, reading.source, resume, overrides)
    )

    def compute_point(index: Index) -> None:
        folder.unmark(index)
        point = folder.point(scan, index)
        try:
            given = request.spec_at(index)
            state = compute(kind, given, point, runner, Console(), Options(False, options.converge))
        except NrfError as error:
            folder.mark(index, " ".join(error.problems))
            raise
        if state.done == state.total:
            folder.mark(index)

    number, count = options.shard or (1, 1)
    own = scan.indices()[number - 1 :: count]
    log.info("the scan has %d point(s)%s", len(own), " in this shard" if count > 1 else "")
    errors = [each for each in for_each("points", own, compute_point).values() if each]
    if len(errors) == scan.size:
        raise errors[0]
    return status_of(folder, own)


def _require_same_scan(
    kind: type[Computation[Any]], request: ScanRequest, folder: ScanFolder
) -> None:
    """Refuse a spec that the finished points do not belong to, so that no scan mixes two."""
    for index in request.scan.indices():
        point = folder.point(request.scan, index)
        if not point.exists() or point.unsettled.exists():
            continue
        try:
            changed = _changes(kind, request.spec_at(index), point)
        except SpecError:
            continue  # it is marked when its turn comes
        if changed:
            raise SpecError(
                f"{folder.path} holds a scan of another spec, which differs in "
                f"{'; '.join(changed)}. Choose a new folder with --out, or discard the old scan "
                "with --overwrite."
            )
        return


def _changes(kind: type[Computation[Any]], given: Spec, point: RunFolder) -> list[str]:
    if kind_of(point) is not kind:
        return [f"its command, `nrf {point.command}`"]
    return differences(given, point)


def status_of(folder: ScanFolder, indices: Iterable[Index] | None = None) -> Status:
    scan = folder.scan
    outcomes = {
        index: folder.outcome(index) for index in (scan.indices() if indices is None else indices)
    }
    failures = Counter(
        f"{scan.label(index)}: {each.failure}" for index, each in outcomes.items() if each.failure
    )
    done = sum(each.is_done for each in outcomes.values())
    return Status(folder.path, done, len(outcomes), dict(failures), [], folder.chi.exists())
