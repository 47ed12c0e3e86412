"""A scan from its spec to its χ in one call, as `nrf.formula` and `nrf.response` make it."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from nrf.computations.base import Computation, Status
from nrf.computations.compute import Options
from nrf.computations.console import report
from nrf.pipeline.assemble import assembled, result_for
from nrf.pipeline.result import Result
from nrf.pipeline.scans.result import ScanResult, save_scan, scan_result
from nrf.pipeline.scans.running import ScanRequest, compute_scan
from nrf.runs.folder import RunFolder, scratch_folder
from nrf.runs.runner import Runner
from nrf.runs.scan_folder import ScanFolder


def scanned(
    kind: type[Computation[Any]], request: ScanRequest, runner: Runner, options: Options
) -> ScanResult | Status:
    """Return the χ of a scan; or for a shard, the status of its points."""
    kept = request.reading.folder()
    with nullcontext(kept) if kept else scratch_folder() as place:
        folder = ScanFolder(place.path)
        status = compute_scan(kind, request, folder, runner, options)
        if options.shard:
            return status
        if not kept:
            return report(replace(scan_result(folder, _in_memory), _path=None))
        found = scan_result(folder, assembled)
        save_scan(folder, found)
        return report(found)


def _in_memory(point: RunFolder) -> Result:
    result = result_for(point, point.stored().resolved)
    return replace(result, _folder=None, _references=point.references_text())
