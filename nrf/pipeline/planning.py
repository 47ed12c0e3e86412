"""`plan`: what a run needs."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

from nrf.accuracy.defaults import first_guess
from nrf.accuracy.warnings import plan_warnings, probe_warnings
from nrf.core.progress import duration
from nrf.errors import SpecError
from nrf.pipeline.bench import bench_in, scratch_folder
from nrf.pipeline.console import Console
from nrf.pipeline.continuing import resolve_in
from nrf.pipeline.request import Source, differences, read_request
from nrf.pipeline.studying import Sampled, with_pilot
from nrf.protocols import base
from nrf.runs.code_check import on_faithful_workers
from nrf.runs.folder import AnyPath
from nrf.runs.runner import Runner, runner_on
from nrf.runs.traces import TraceStore
from nrf.spec.query import formula_query
from nrf.spec.spec import Overrides, Resolved, Spec

_MUCH_CHEAPER = 3.0
_START_SECONDS = 1.0
_WORTH_A_FORMULA = 600.0  # seconds of one core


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
        study_seconds: the part of `seconds` for the study, which may refine the `defaults`; None
            if there will be none.
        warnings: what is already known to be wrong with the run, in words.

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
    study_seconds: float | None = None
    warnings: tuple[str, ...] = ()


def plan(spec: Source, *, out: AnyPath | None = None, overrides: Overrides = None) -> Plan:
    """Return the evolutions that `spec` needs, its defaults and its cost. It writes nothing.

    `out` and `overrides` are as for `run`.
    """
    given, folder = read_request(spec, out, overrides)
    with runner_on() as runner, scratch_folder() as scratch, TraceStore(scratch.traces) as store:
        is_run = folder and folder.exists() and not folder.is_formula
        continuing = folder and is_run and not differences(given, folder)
        resolved = resolve_in(given, folder) if folder and continuing else first_guess(given)
        console = Console()
        warnings = console.introduce(resolved)
        is_settled = folder and continuing and resolved == folder.spec()
        planned, stated = runner.checked_plan(resolved), given.flat()
        with bench_in(scratch, store, runner) as bench:
            piloted = on_faithful_workers(runner, partial(with_pilot, resolved, bench, stated))
            if piloted != resolved:
                resolved, planned = piloted, runner.checked_plan(piloted)
            sampled = Sampled(resolved, planned, planned.telling_parts(None, None), bench)
            study = sampled.seconds if not is_settled and sampled.is_cheap() else None
            ready = bench.preparations([resolved])
        warnings += probe_warnings(planned) + plan_warnings(resolved)
        if study is None:
            warnings += planned.warnings()
        console.warn(warnings)
        count, workers = sum(map(len, planned.families())), runner.backend.workers
        seconds = count * (cost := runner.cost(resolved, planned)).seconds
        advice = _cheaper_protocol(given, resolved, seconds, runner)
        if seconds > _WORTH_A_FORMULA and (formula := _formula_advice(resolved, workers)):
            advice = f"{advice} {formula}" if advice else formula
    return Plan(
        evolutions=count,
        samples=planned.times.size,
        seconds=_START_SECONDS + (seconds + ready + (study or 0.0)) / workers,
        workers=workers,
        disk_bytes=disk_bytes(resolved, planned, count),
        defaults={key: value for key, value in resolved.flat().items() if key not in stated},
        spec=resolved.tables(),
        advice=advice,
        time_is_known=not cost.guessed,
        study_seconds=study and study / workers,
        warnings=tuple(warnings),
    )


def disk_bytes(spec: Resolved, planned: base.Plan, evolutions: int) -> int:
    halves = spec.pulse.difference == "tangent" or "double-double" in spec.solver.table().values()
    trace = 8 * (1 + halves) * len(spec.letters[0]) * planned.times.size
    points = len(spec.response.components) * prod(map(len, planned.axes.values()))
    return evolutions * (trace + 400) + 16 * points


def _formula_advice(spec: Resolved, workers: int) -> str | None:
    with suppress(SpecError):
        formula, query = formula_query(spec)
        if formula.in_pieces and spec.gives_chi and not spec.protocol.outer_sizes():
            seconds = _START_SECONDS + formula.summation(query).seconds / workers
            return f"`nrf formula` would take about {duration(seconds)} for this mesh."
    return None


def _cheaper_protocol(
    given: Spec, resolved: Resolved, seconds: float, runner: Runner
) -> str | None:
    """Return advice if another protocol gives the same χ in a small part of the time."""
    for protocol in given.protocol.alternatives(given):
        try:
            other = first_guess(replace(given, model=resolved.model, protocol=protocol))
            planned = runner.checked_plan(other)
            needed = planned.most_evolutions() * runner.cost(other, planned).seconds
        except SpecError:
            continue
        if _MUCH_CHEAPER * (needed + _START_SECONDS) <= seconds:
            gain = f"about {seconds / needed:.0f} times less work"
            return f'response.protocol = "{protocol.kind}" would take {gain}.'
    return None
