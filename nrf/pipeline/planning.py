"""`plan`: what a run needs."""

import logging
from dataclasses import dataclass
from math import prod
from typing import Any

from nrf.execution.local import usable_cores
from nrf.method.diagnostics import plan_warnings
from nrf.pipeline.request import Source, differences, read_request, resolve_in
from nrf.pipeline.resolve import resolve, sweep_within_limits
from nrf.solvers import make_solver
from nrf.spec.schema import Overrides
from nrf.storage.folder import AnyPath

log = logging.getLogger("nrf")


@dataclass(frozen=True)
class Plan:
    """What a spec needs."""

    evolutions: int
    samples: int
    """In each trace."""
    seconds: float
    """The estimated time of the whole run, on `workers` cores."""
    workers: int
    disk_bytes: int
    defaults: dict[str, Any]
    """The keys that were derived, with their values."""
    spec: dict[str, Any]
    """The resolved spec, as TOML tables."""


def plan(spec: Source, *, out: AnyPath | None = None, overrides: Overrides = None) -> Plan:
    """Return the evolutions that `spec` needs, its defaults and its cost. Writes nothing."""
    request = read_request(spec, out, overrides)
    given, folder = request.given, request.folder
    if folder and folder.exists() and not differences(given, folder):
        resolved = resolve_in(given, folder)
    else:
        resolved = resolve(given)
    sweep, solver = sweep_within_limits(resolved), make_solver(resolved)
    for warning in plan_warnings(sweep, solver.scales()):
        log.warning("%s", warning)
    count, workers, stated = sum(map(len, sweep.families())), usable_cores(), given.flat()
    halves = 2 if getattr(resolved.solver, "precision", None) == "double-double" else 1
    per_trace = 8 * halves * sweep.times.size * len(resolved.model.observable_letters)
    points = len(sweep.components) * prod(sweep.grid.shape)
    return Plan(
        evolutions=count,
        samples=sweep.times.size,
        seconds=1.0 + count * solver.seconds(sweep.times) / workers,
        workers=workers,
        disk_bytes=count * (per_trace + 400) + 16 * points,
        defaults={key: value for key, value in resolved.flat().items() if key not in stated},
        spec=resolved.tables(),
    )
