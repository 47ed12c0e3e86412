"""`plan`: what a run needs."""

import logging
from dataclasses import dataclass
from math import prod
from typing import Any

from nrf.errors import SpecError
from nrf.execution.local import usable_cores
from nrf.method.diagnostics import plan_warnings
from nrf.pipeline.request import Source, differences, read_request, resolve_in
from nrf.pipeline.resolve import plan_within_limits, resolve, seconds_each
from nrf.solvers import make_solver
from nrf.spec.parse import amended
from nrf.spec.schema import Overrides, Spec
from nrf.storage.folder import AnyPath

_MUCH_CHEAPER = 3.0
_START_SECONDS = 1.0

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
    advice: str | None
    """Says so if the other protocol would be much cheaper."""


def plan(spec: Source, *, out: AnyPath | None = None, overrides: Overrides = None) -> Plan:
    """Return the evolutions that `spec` needs, its defaults and its cost. Writes nothing."""
    request = read_request(spec, out, overrides)
    given, folder = request.given, request.folder
    if folder and folder.exists() and not differences(given, folder):
        resolved = resolve_in(given, folder)
    else:
        resolved = resolve(given)
    planned, solver = plan_within_limits(resolved), make_solver(resolved)
    for warning in plan_warnings(planned, solver.scales()):
        log.warning("%s", warning)
    count, workers, stated = sum(map(len, planned.families())), usable_cores(), given.flat()
    halved = getattr(resolved.solver, "precision", None) == "double-double"
    columns = len(resolved.model.observable_letters)
    columns *= 2 if halved or resolved.pulse.difference == "tangent" else 1
    points = len(planned.components) * prod(map(len, planned.axes.values()))
    seconds = count * seconds_each(planned, solver)
    return Plan(
        evolutions=count,
        samples=planned.times.size,
        seconds=_START_SECONDS + seconds / workers,
        workers=workers,
        disk_bytes=count * (8 * columns * planned.times.size + 400) + 16 * points,
        defaults={key: value for key, value in resolved.flat().items() if key not in stated},
        spec=resolved.tables(),
        advice=_cheaper_protocol(given, resolved, seconds),
    )


def _cheaper_protocol(given: Spec, resolved: Spec, seconds: float) -> str | None:
    """Return advice if the other protocol gives the same χ in a small part of the time."""
    if given.response.order != 2 or given.pump:
        return None
    other = "sweep" if given.response.protocol == "two-pulse" else "two-pulse"
    changes: dict[str, Any] = {"response.protocol": other}
    if not make_solver(resolved).arithmetics():
        changes["pulse.f0"] = resolved.pulse.f0  # it is not worth another pilot
    log.disabled = True  # what is said of the other spec would only confuse
    try:
        spec = resolve(amended(given, changes))
        planned = plan_within_limits(spec)
        needed = planned.most_evolutions() * seconds_each(planned, make_solver(spec))
    except SpecError:
        return None
    finally:
        log.disabled = False
    if _MUCH_CHEAPER * (needed + _START_SECONDS) > seconds:
        return None
    return f'response.protocol = "{other}" would take about {seconds / needed:.0f} times less work.'
