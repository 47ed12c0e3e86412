"""`status`: how far a run has come."""

from dataclasses import dataclass
from pathlib import Path

from nrf.runs.evolutions import Evolutions
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.traces import TraceStore


@dataclass(frozen=True)
class Status:
    """What `nrf.run` and `nrf.status` return. It can stand for the folder where a path is taken.

    Attributes:
        folder: the run folder.
        done, total: how many of its evolutions are stored, and how many it needs.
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


def status(run: AnyPath | None = None) -> Status:
    """Return the progress and failures of `run`: a folder or its spec; by default the latest."""
    folder = RunFolder.find(run)
    with TraceStore(folder.traces, verify=True) as store:
        return status_of(folder, Evolutions(spec := folder.spec(), spec.plan(), store))
