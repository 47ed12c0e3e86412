"""How far a result can be trusted: its warnings, its notes and its measured error."""

import json
import tomllib
from contextlib import suppress
from typing import NamedTuple

from nrf.accuracy.warnings import result_warnings
from nrf.errors import SpecError
from nrf.protocols.base import Assembly, Plan
from nrf.runs.folder import RunFolder
from nrf.spec.compare import spec_digest
from nrf.spec.parse import parse
from nrf.spec.spec import Resolved


class Verdict(NamedTuple):
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    """What should be known, but is no sign of a fault."""
    estimated_error: float | None


def verdict_on(folder: RunFolder, view: Resolved, plan: Plan, assembly: Assembly) -> Verdict:
    """Judge what was assembled for `view`, which is the folder's spec or another view of it.

    Beside those, it depends only on the traces, `folder.check` and `folder.remarks`. It writes
    nothing, and runs no solver.
    """
    warnings, stored = result_warnings(view, plan, assembly), folder.spec()
    if sum(view.grid.reach()) > sum(stored.grid.reach()):
        warnings += view.solver.wider_axis_warnings(view.model)
    return Verdict(tuple(warnings), (), estimate(folder, view))


def estimate(folder: RunFolder, view: Resolved) -> float | None:
    with suppress(OSError, ValueError, KeyError, TypeError, SpecError):
        report = json.loads(folder.check.read_bytes())
        if spec_digest(parse(tomllib.loads(report["spec"]))) == spec_digest(view):
            return float(report["estimated_error"])
    return None
