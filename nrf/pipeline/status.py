"""`status`: how far a run has come."""

from dataclasses import dataclass
from pathlib import Path

from nrf.method.protocols import plan_of
from nrf.pipeline.evolutions import Evolutions
from nrf.pipeline.opening import stored_spec
from nrf.storage.folder import AnyPath, RunFolder
from nrf.storage.traces import TraceStore


@dataclass(frozen=True)
class Status:
    """The state of a run. It can stand for the run folder wherever a path is taken."""

    folder: Path
    done: int
    total: int
    failures: dict[str, int]
    """How many of the missing evolutions failed, by reason."""
    damaged: list[Path]
    assembled: bool

    def __fspath__(self) -> str:
        return str(self.folder)


def status_of(folder: RunFolder, evolutions: Evolutions) -> Status:
    damaged = [path for path in evolutions.store.damaged if path.exists()]
    done, total, failures = evolutions.done, evolutions.total, evolutions.failures()
    return Status(folder.path, done, total, failures, damaged, folder.chi.exists())


def status(run: AnyPath | None = None) -> Status:
    """Return the progress and failures of a run folder, of its spec, or of the latest run."""
    folder = RunFolder.find(run)
    with TraceStore(folder.traces, verify=True) as store:
        return status_of(folder, Evolutions(plan_of(stored_spec(folder)), store))
