"""From a folder's first guess to the settings of its run, and to their measured error."""

import logging
from collections.abc import Collection
from dataclasses import replace

from nrf.accuracy.pilot import PilotFailed
from nrf.accuracy.warnings import plan_warnings
from nrf.core.fields import Failure
from nrf.pipeline.bench import FolderBench, bench_in
from nrf.pipeline.console import Console
from nrf.pipeline.judging import verdict_of_run
from nrf.pipeline.remarks import Pending, Remarks, read_check
from nrf.pipeline.studying import Sampled, with_pilot
from nrf.protocols.base import Plan
from nrf.runs.code_check import CodeCheck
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
    given: Spec, plan: Plan, store: TraceStore, code: CodeCheck, shard: tuple[int, int]
) -> Resolved:
    """Return the folder's spec, after its pilot run and its study if those are still to come."""
    folder = code.folder
    pending, guess = Pending.read(folder), folder.spec()
    if not pending or (not pending.converge and Remarks.read(folder, guess)):
        folder.unsettled.unlink(missing_ok=True)
        return guess
    authored = folder.given_spec()
    fixed = {*authored.flat(), *(() if folder.in_place else given.flat())}
    with bench_in(folder, store, code.runner, shard) as bench:
        if guess.needs_pilot:
            code.require_same_in_workers(guess, plan)
        try:
            spec = with_pilot(guess, bench, fixed)
        except PilotFailed:
            code.set_new_traces_aside()  # the code is about to be mended, with no reference kept
            raise
        plan = plan if spec == plan.settings else spec.plan()
        code.add_references(spec, plan)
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
        check = Sampled(spec, plan, plan.telling_parts(None, 6), bench, is_check=True)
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


def forget_the_error(folder: RunFolder, spec: Resolved) -> None:
    """Drop what a study has found, since traces that it rests on have been replaced."""
    if remarks := Remarks.read(folder, spec):
        replace(remarks, findings=None, confirmed=True, statistical=None).save(folder, spec)


def measure_on_whole_run(
    evolutions: Evolutions, folder: RunFolder, runner: Runner, converge: bool | None
) -> None:
    """Measure what needs all the traces, once every shard is done."""
    spec, store = evolutions.spec, evolutions.store
    remarks = Remarks.read(folder, spec)
    if not remarks or remarks.confirmed or (converge is False and not remarks.findings):
        return
    store.scan()
    whole = Evolutions(spec, evolutions.plan, store)
    if not whole.missing:
        with bench_in(folder, store, runner) as bench:
            _confirm(remarks, whole, bench)
            bench.require_nothing_waiting("nrf run")
        remarks.save(folder, spec)


def conclude(evolutions: Evolutions, folder: RunFolder, console: Console) -> None:
    """Say what is known of a run's error."""
    spec, plan, store = evolutions.spec, evolutions.plan, evolutions.store
    if not (remarks := Remarks.read(folder, spec)):
        return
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
