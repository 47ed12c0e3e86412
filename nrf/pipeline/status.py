"""`status`: how far a run has come."""

from nrf.computations.base import Status
from nrf.computations.compute import kind_of
from nrf.pipeline.scans.running import status_of
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.scan_folder import ScanFolder


def status(run: AnyPath | None = None) -> Status:
    """Return the progress and failures of `run`: a folder or its spec; by default the latest."""
    scan = ScanFolder.find(run)
    if scan:
        return status_of(scan)
    folder = RunFolder.find(run)
    return kind_of(folder).status(folder)
