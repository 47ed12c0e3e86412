"""`plan`: what a run needs."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from nrf.accuracy.guess import first_guess
from nrf.accuracy.lines import Workplace
from nrf.accuracy.pilot import with_pilot
from nrf.accuracy.sample import START_SECONDS
from nrf.accuracy.study import Study
from nrf.accuracy.warnings import expected_warnings, probe_warnings
from nrf.computations.by_evolution import ByEvolution, disk_bytes
from nrf.computations.compute import kind_of
from nrf.computations.console import Console
from nrf.computations.continuing import differences, resolve_in
from nrf.computations.routes import formula_seconds, offering_the_formula, spares_a_long_run
from nrf.core.process import usable_cores
from nrf.core.progress import progress
from nrf.errors import NrfError, SpecError
from nrf.pipeline.request import Reading, Source
from nrf.pipeline.scans.gathering import together
from nrf.pipeline.scans.running import ScanRequest, for_each
from nrf.runs.code_check import on_faithful_workers
from nrf.runs.folder import AnyPath, RunFolder, scratch_folder
from nrf.runs.local import checked_workers
from nrf.runs.runner import Runner, runner_on
from nrf.runs.scan_folder import ScanFolder
from nrf.runs.traces import TraceStore
from nrf.spec.scan import Index
from nrf.spec.spec import Overrides, Resolved, Spec

_MUCH_CHEAPER = 3.0
_PLANNED_POINTS = 5
_POINT_SECONDS = 0.05  # for the first guess and the files of one point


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
        study_seconds: the part of `seconds` for one round of the study, which may refine the
            `defaults`; None if the folder has had its study.
        study_evolutions: about how many more evolutions that round takes.
        formula_seconds: the time of `nrf formula` for the same χ; None if there is no formula.
        command: "formula" if the run would take ten minutes of one core, and ten times as long as
            the formula; otherwise "run".
        warnings: what is already known to be wrong with the run, in words.
        points: how many a scan has. The counts and times are then of all, and the rest of one.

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
    study_evolutions: int = 0
    formula_seconds: float | None = None
    command: str = "run"
    points: int = 1


def plan(
    spec: Source,
    *,
    out: AnyPath | None = None,
    overrides: Overrides = None,
    workers: int | None = None,
) -> Plan:
    """Return the evolutions that `spec` needs, its defaults and its cost. It writes nothing.

    `out`, `overrides` and `workers` are as for `run`.
    """
    reading = Reading.of(spec, out, overrides)
    if reading.is_scan:
        return _of_scan(ScanRequest(reading), workers)
    return _of_run(reading.spec(), reading.folder(), workers)


def _of_scan(request: ScanRequest, workers: int | None) -> Plan:
    """Plan a few points from all over a scan, and count each other point as their mean."""
    scan = request.scan
    request.first_spec()
    place = request.reading.place
    every = scan.indices()
    count = min(len(every), _PLANNED_POINTS)
    sample = [every[number * (len(every) - 1) // max(1, count - 1)] for number in range(count)]

    def of_point(index: Index) -> Plan:
        folder = ScanFolder(place).point(scan, index) if place else None
        return _of_run(request.spec_at(index), folder, workers)

    found = for_each("planning", sample, of_point)
    plans = [each for each in found.values() if isinstance(each, Plan)]
    if not plans:
        raise next(each for each in found.values() if isinstance(each, NrfError))
    remarks = {
        i: each.warnings if isinstance(each, Plan) else each.problems for i, each in found.items()
    }
    warnings = together(scan, remarks)
    Console().warn(warnings)

    def total(field: str, start: float = 0.0) -> Any:
        values = [getattr(each, field) for each in plans]
        if None in values:
            return None
        of_a_point = sum(values) / len(values) - start
        if start:
            of_a_point += _POINT_SECONDS
        return start + scan.size * of_a_point

    return replace(
        plans[0],
        points=scan.size,
        evolutions=round(total("evolutions")),
        study_evolutions=round(total("study_evolutions")),
        disk_bytes=round(total("disk_bytes")),
        study_seconds=total("study_seconds"),
        seconds=total("seconds", START_SECONDS),
        formula_seconds=total("formula_seconds", START_SECONDS),
        warnings=warnings,
    )


def _of_run(given: Spec, folder: RunFolder | None, workers: int | None) -> Plan:
    resolved, is_settled = _resolved(given, folder)
    console = Console()
    warnings = console.introduce(resolved)
    fixed = given.flat()
    # The workers may be those of another machine, so a pilot run takes no more than this one has.
    workers = checked_workers(workers)
    with (
        runner_on(min(workers, usable_cores())) as runner,
        scratch_folder() as scratch,
        TraceStore(scratch.traces) as store,
        progress("study", 0) as bar,
    ):
        with offering_the_formula(given):
            planned = runner.checked_plan(resolved)
        place = Workplace(runner, scratch.path, store, bar, may_evolve=False)
        if resolved.needs_pilot:
            resolved = on_faithful_workers(runner, partial(with_pilot, place, resolved, fixed))
            planned = runner.checked_plan(resolved)
        study = None if is_settled else Study.of_run(place, resolved, planned, is_forced=False)
        study_seconds = study.measurement_seconds() if study else 0.0
        count = sum(map(len, planned.families()))
        cost = runner.cost(resolved, planned)
        evolving = count * cost.seconds
        preparing = sum(runner.evolver(resolved).preparations().values())
        advice = _cheaper_protocol(given, resolved, evolving, runner)
        formula = formula_seconds(given, runner)
    warnings += probe_warnings(planned) + expected_warnings(resolved, fixed)
    console.warn(warnings)
    study_evolutions = study.evolutions() if study else 0
    work = evolving + preparing + study_seconds
    is_begun = folder is not None and folder.exists() and kind_of(folder) is ByEvolution
    is_formula_next = not is_begun and spares_a_long_run(given, formula, work)
    return Plan(
        evolutions=count,
        samples=planned.times.size,
        seconds=START_SECONDS + work / workers,
        workers=workers,
        disk_bytes=disk_bytes(resolved, planned, count + study_evolutions),
        defaults={key: value for key, value in resolved.flat().items() if key not in fixed},
        spec=resolved.tables(),
        advice=advice,
        time_is_known=not cost.guessed,
        study_seconds=study_seconds / workers if study else None,
        warnings=tuple(warnings),
        study_evolutions=study_evolutions,
        formula_seconds=None if formula is None else START_SECONDS + formula / workers,
        command="formula" if is_formula_next else "run",
    )


def _resolved(given: Spec, folder: RunFolder | None) -> tuple[Resolved, bool]:
    """Return the settings with which a run would begin, and whether they have had their study."""
    is_run = folder and folder.exists() and kind_of(folder) is ByEvolution
    if not (folder and is_run) or differences(given, folder):
        with offering_the_formula(given):
            return first_guess(given), False
    resolved = resolve_in(given, folder)
    return resolved, resolved == folder.spec() and not folder.unsettled.exists()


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
        if _MUCH_CHEAPER * (needed + START_SECONDS) <= seconds:
            gain = f"about {seconds / needed:.0f} times less work"
            return f'response.protocol = "{protocol.kind}" would take {gain}.'
    return None
