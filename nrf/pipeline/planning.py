"""`plan`: what a run needs."""

import logging
from dataclasses import dataclass, replace
from math import prod
from typing import Any

from nrf.accuracy.defaults import resolve
from nrf.accuracy.warnings import plan_warnings
from nrf.errors import SpecError
from nrf.pipeline.continuing import resolve_in
from nrf.pipeline.request import Source, differences, read_request
from nrf.runs.folder import AnyPath
from nrf.runs.runner import Runner, runner_on
from nrf.spec.spec import Overrides, Resolved, Spec

_MUCH_CHEAPER = 3.0
_START_SECONDS = 1.0

log = logging.getLogger("nrf")


@dataclass(frozen=True)
class Plan:
    """What `nrf.plan` returns.

    Attributes:
        evolutions, samples: how many traces are needed, and how long each is.
        seconds, workers: the estimated time of the whole run, on so many cores.
        disk_bytes: the size of its folder.
        defaults: the keys that were derived, with their values.
        spec: the resolved spec, as TOML tables.
        advice: says so if another protocol would be much cheaper.
        time_is_known: false where `seconds` is a guess at the speed of someone else's code.

    >>> nrf.plan(nrf.init("rice-mele")).defaults["pulse.difference"]
    'tangent'
    """

    evolutions: int
    samples: int
    seconds: float
    workers: int
    disk_bytes: int
    defaults: dict[str, Any]
    spec: dict[str, Any]
    advice: str | None
    time_is_known: bool = True


def plan(spec: Source, *, out: AnyPath | None = None, overrides: Overrides = None) -> Plan:
    """Return the evolutions that `spec` needs, its defaults and its cost. It writes nothing.

    `out` and `overrides` are as for `run`.
    """
    given, folder = read_request(spec, out, overrides)
    with runner_on() as runner:
        if folder and folder.exists() and not differences(given, folder):
            resolved = resolve_in(given, folder, runner)
        else:
            resolved = resolve(given, runner.piloting)
        planned, stated = runner.checked_plan(resolved), given.flat()
        for warning in plan_warnings(resolved, planned):
            log.warning("%s", warning)
        count = sum(map(len, planned.families()))
        seconds = count * (cost := runner.cost(resolved, planned)).seconds
        advice = _cheaper_protocol(given, resolved, seconds, runner)
    flat = resolved.flat()
    halves = resolved.pulse.difference == "tangent" or "double-double" in flat.values()
    trace = 8 * (1 + halves) * len(resolved.model.observable_letters) * planned.times.size
    points = len(resolved.components) * prod(map(len, planned.axes.values()))
    return Plan(
        evolutions=count,
        samples=planned.times.size,
        seconds=_START_SECONDS + seconds / runner.backend.workers,
        workers=runner.backend.workers,
        disk_bytes=count * (trace + 400) + 16 * points,
        defaults={key: value for key, value in flat.items() if key not in stated},
        spec=resolved.tables(),
        advice=advice,
        time_is_known=not cost.guessed,
    )


def _cheaper_protocol(
    given: Spec, resolved: Resolved, seconds: float, runner: Runner
) -> str | None:
    """Return advice if another protocol gives the same χ in a small part of the time."""
    if resolved.solver.noise is not None:  # it is not worth another pilot
        given = replace(given, pulse=replace(given.pulse, f0=resolved.pulse.f0))
    for protocol in given.protocol.alternatives(given):
        log.disabled = True  # what is said of the other spec would only confuse
        try:
            other = resolve(
                replace(given, model=resolved.model, protocol=protocol), runner.piloting
            )
            planned = runner.checked_plan(other)
            needed = planned.most_evolutions() * runner.cost(other, planned).seconds
        except SpecError:
            continue
        finally:
            log.disabled = False
        if _MUCH_CHEAPER * (needed + _START_SECONDS) <= seconds:
            gain = f"about {seconds / needed:.0f} times less work"
            return f'response.protocol = "{protocol.kind}" would take {gain}.'
    return None
