"""From a folder's first guess to the settings of its run, and to their measured error."""

import logging
from collections.abc import Collection

from nrf.accuracy.warnings import plan_warnings
from nrf.core.atomic import write_text
from nrf.core.fields import Failure
from nrf.errors import RunError
from nrf.pipeline.bench import FolderBench, bench_in
from nrf.pipeline.console import Console
from nrf.pipeline.judging import verdict_of_run
from nrf.pipeline.remarks import Pending, Remarks, read_check
from nrf.pipeline.studying import Sampled, with_pilot
from nrf.protocols.base import Plan
from nrf.runs.evolutions import Evolutions
from nrf.runs.folder import RunFolder
from nrf.runs.runner import Runner
from nrf.runs.traces import TraceStore
from nrf.spec.components import relations
from nrf.spec.spec import Resolved, Spec

log = logging.getLogger("nrf")


def still_pending(folder: RunFolder, converge: bool | None, warnings: list[str]) -> Pending | None:
    """Return what is left to settle in a folder whose spec is run again."""
    if earlier := Pending.read(folder):
        return Pending(earlier.converge if converge is None else converge, warnings)
    is_damaged = folder.remarks.exists() and not Remarks.read(folder, folder.spec())
    if converge or is_damaged:
        return Pending(converge, warnings)
    return None


def settle(
    given: Spec,
    plan: Plan,
    folder: RunFolder,
    store: TraceStore,
    runner: Runner,
    shard: tuple[int, int],
) -> Resolved:
    """Return the folder's spec, after its pilot run and its study if those are still to come."""
    pending, guess = Pending.read(folder), folder.spec()
    if not pending or (not pending.converge and Remarks.read(folder, guess)):
        folder.unsettled.unlink(missing_ok=True)
        return guess
    authored = folder.given_spec()
    fixed = {*authored.flat(), *(() if folder.in_place else given.flat())}
    with bench_in(folder, store, runner, shard) as bench:
        try:
            spec = with_pilot(guess, bench, fixed)
        except RunError:
            write_text(folder.unsettled, pending._replace(pilot_failed=True).text())
            raise
        plan = plan if spec == plan.settings else spec.plan()
        spec, remarks = _studied(authored, spec, plan, fixed, bench, pending.converge)
    if not folder.unsettled.exists():  # another shard has finished first
        return folder.spec()
    if remarks:
        remarks.warnings, remarks.expected = pending.warnings, plan_warnings(spec)
        remarks.notes = relations(authored, spec)
        remarks.save(folder, spec)
    folder.prepare(authored, spec, replace=True)
    if remarks:
        folder.unsettled.unlink(missing_ok=True)
    return spec


def _studied(
    given: Spec,
    spec: Resolved,
    plan: Plan,
    fixed: Collection[str],
    bench: FolderBench,
    converge: bool | None,
) -> tuple[Resolved, Remarks | None]:
    """Return the settings of a run and what is known of them; nothing if an evolution failed."""
    sampled = Sampled(spec, plan, plan.telling_parts(None, None), bench, forced=bool(converge))
    if converge is None and sampled.profile.can_pilot:
        bench.calibrate(sampled.gauge.job(spec))
    if not (sampled.is_cheap() if converge is None else converge):
        check = Sampled(spec, plan, plan.telling_parts(None, 6), bench, with_sizes=True)
        has_width = sampled.gauge.guess.instant_kicks and spec.pulse.tau_f
        has_main_error = (has_width and sampled.profile.can_pilot) or spec.solver.resampled()
        unwanted = converge is False or not (has_main_error or sampled.must_measure_noise)
        return spec, Remarks(cost=check.cost(), confirmed=unwanted)
    found = sampled.settled(given, fixed)
    bench.require_nothing_waiting("nrf run")
    if isinstance(found, Failure):
        return spec, None
    whole = sampled.sample.fraction == 1 or not spec.gives_chi  # which have no line of the peak
    return found[0], Remarks(findings=found[1], confirmed=whole, cut_short=sampled.cut_short)


def conclude(
    spec: Resolved,
    plan: Plan,
    folder: RunFolder,
    store: TraceStore,
    runner: Runner,
    converge: bool | None,
    console: Console,
) -> None:
    """Measure what needs the whole run, once all shards are done, and say what is known."""
    if not (remarks := Remarks.read(folder, spec)):
        return
    if not remarks.confirmed and (remarks.findings or converge is not False):
        store.scan()
        if not (whole := Evolutions(spec, plan, store)).missing:
            with bench_in(folder, store, runner) as bench:
                _confirm(remarks, whole, bench)
                bench.require_nothing_waiting("nrf run")
            remarks.save(folder, spec)
    remarks.findings = read_check(folder, spec) or remarks.findings
    warnings, notes, error, *_ = verdict_of_run(spec, plan, remarks, store)
    console.warn(warnings)
    for note in notes:
        log.info("note: %s", note)
    if error is not None and error <= spec.response.tolerance:
        log.info("the measured error is %.1e of the peak", error)
    elif remarks.findings and remarks.findings.check.zero_within_noise:
        log.info("the study cannot tell χ from zero, so it has no relative error")


def _confirm(remarks: Remarks, whole: Evolutions, bench: FolderBench) -> None:
    """Add the line of the peak to a study; or, with none, measure the errors known to be large."""
    spec, plan, remarks.confirmed = whole.spec, whole.plan, True
    if not (findings := remarks.findings):
        chi = plan.assemble(whole.read, lambda part: None).chi if spec.gives_chi else None
        gauge = (sampled := Sampled(spec, plan, plan.telling_parts(chi, 1), bench)).gauge
        remarks.pulse_width, remarks.statistical = gauge.pulse_width(spec), gauge.statistical(spec)
        remarks.noise_ratio = gauge.noise_ratio(spec) if sampled.must_measure_noise else None
        return
    highest = plan.telling_parts(plan.assemble(whole.read, lambda part: None).chi, 1)
    if not set(highest) <= set(findings.parts):
        found = Sampled(spec, plan, findings.parts + highest, bench).findings()
        remarks.findings = findings if isinstance(found, Failure) else found
