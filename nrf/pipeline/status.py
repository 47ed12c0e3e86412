"""`status`: how far a run has come."""

from dataclasses import dataclass
from pathlib import Path

from nrf.pipeline.ladder import Ladder
from nrf.runs.evolutions import Evolutions
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.traces import TraceStore


@dataclass(frozen=True)
class Status:
    """What `nrf.run` and `nrf.status` return. It can stand for the folder where a path is taken.

    Attributes:
        folder: the run folder.
        done, total: how many of its evolutions are stored, and how many it needs; for
            `nrf formula`, the pieces of its sums so far.
        failures: how many of the missing ones failed, by reason.
        damaged: the trace files that cannot be read.
        assembled: whether there is a `chi.h5`.

    >>> state = nrf.status(nrf.run(nrf.init("oscillator")))
    >>> state.done == state.total, state.assembled
    (True, False)
    """

    folder: Path
    done: int
    total: int
    failures: dict[str, int]
    damaged: list[Path]
    assembled: bool

    def __fspath__(self) -> str:
        return str(self.folder)


def status_of(folder: RunFolder, evolutions: Evolutions) -> Status:
    damaged = [path for path in evolutions.store.damaged if path.exists()]
    done, total, failures = evolutions.done, evolutions.total, evolutions.failures()
    return Status(folder.path, done, total, failures, damaged, folder.chi.exists())


def _status_of_sums(folder: RunFolder) -> Status:
    spec = folder.stored().resolved
    ladder = Ladder.read(folder.remarks, spec) or Ladder.read(folder.unsettled, spec) or Ladder()
    sums = [rung.stored(folder) for rung in ladder.rungs]
    missing = [each.paths[piece] for each in sums for piece in each.missing()]
    total, damaged = sum(len(each.paths) for each in sums), list(filter(Path.exists, missing))
    return Status(folder.path, total - len(missing), total, {}, damaged, folder.chi.exists())


def status(run: AnyPath | None = None) -> Status:
    """Return the progress and failures of `run`: a folder or its spec; by default the latest."""
    folder = RunFolder.find(run)
    if folder.is_formula:
        return _status_of_sums(folder)
    with TraceStore(folder.traces, verify=True) as store:
        return status_of(folder, Evolutions(spec := folder.spec(), spec.plan(), store))
