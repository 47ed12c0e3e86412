"""How far a result can be trusted: its warnings, its notes and its measured error."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from nrf.accuracy.findings import Findings
from nrf.accuracy.report import Share, share_for_height, with_share
from nrf.accuracy.warnings import (
    least_error,
    measured_warnings,
    noise_fix,
    noise_of,
    probe_warnings,
    step_warnings,
    trace_warnings,
    width_warnings,
)
from nrf.computations.remarks import Remarks, read_check
from nrf.core.arrays import peak
from nrf.core.identity import EvolutionNames
from nrf.core.messages import changes_text
from nrf.core.setting import Changes
from nrf.errors import NrfError
from nrf.protocols.base import Assembly, Plan
from nrf.protocols.trials import BLURS
from nrf.runs.evolutions import Evolutions
from nrf.runs.folder import RunFolder
from nrf.runs.traces import TraceStore
from nrf.spec.parse import amended
from nrf.spec.spec import Resolved


class Verdict(NamedTuple):
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    """What should be known, but is no sign of a fault."""
    estimated_error: float | None
    is_zero: Sequence[list[bool]] = ()
    """For each assembly, whether each component is zero within its noise."""
    change_error: float | None = None
    """That of what a pump changes, relative to its own peak."""


def study_verdict(
    remarks: Remarks, findings: Findings | None, fix: str
) -> tuple[list[str], list[str]]:
    """Return the warnings and the notes that come of a study, or of there having been none."""
    if not findings:
        cost = f"would take {remarks.cost}" if remarks.cost else "measures it"
        return [], [f"the error was not measured. `nrf check` {cost}."]
    untested = findings.check.untested.items()
    notes = [f"the error leaves out {key}, as {reason}" for key, reason in untested]
    return measured_warnings(findings.check, fix), notes


def verdict_of_run(
    spec: Resolved,
    plan: Plan,
    store: TraceStore,
    remarks: Remarks,
    findings: Findings | None,
    fix: str = "",
) -> Verdict:
    """Return what is known of a run of evolutions before it is assembled."""
    check = findings.check if findings else None
    has_passed = bool(check and check.passed)
    warnings = list(remarks.warnings)
    if store.warnings:
        warnings += Evolutions(spec, plan, store).warnings
    if not (check and (check.passed or check.zero_within_noise)):  # a zero has its own warning
        warnings += remarks.expected
    warnings += probe_warnings(plan, only_gaps=has_passed)
    if remarks.cut_short and findings is remarks.findings:
        fix = "`nrf run --converge` refines further, at more cost."
    fix = fix or (noise_fix(spec, check) if check else "")
    if findings and findings.thinning:
        fix = f"{fix} That error is a bound from a few delays; `nrf check` takes all.".strip()
    measured, notes = study_verdict(remarks, findings, fix)
    warnings += measured
    if check:
        warnings += step_warnings(spec, check)
    else:
        pulse_width = remarks.partial.pulse_width
        warnings += width_warnings(spec, plan.width_error() if pulse_width is None else pulse_width)
        scatter = remarks.partial.statistical
        if scatter is not None:
            said = f"the statistical error alone is about {scatter:.1e} of the peak"
            notes[0] = f"{said}, but in all {notes[0]}"
            if scatter > spec.response.tolerance:
                warnings.append(f"{said}, above response.tolerance. Raise solver.samples.")
    error = check.estimated_error if check else None
    notes += [*remarks.notes, *spec.solver.notes(), *plan.notes()]
    return Verdict(tuple(warnings), tuple(notes), error)


def verdict_on(
    folder: RunFolder, view: Resolved, plan: Plan, assemblies: Mapping[str, Assembly]
) -> Verdict:
    """Judge what was assembled for `view`, which is the folder's spec or another view of it.

    The `assemblies` are by what their warnings are to begin with. Beside those, it depends only on
    the traces, `folder.check` and `folder.remarks`. It writes nothing, and runs no solver.
    """
    stored = folder.spec()
    remarks = Remarks.read(folder, stored) or _lost_remarks(folder)
    findings = read_check(folder, view) or read_check(folder, stored) or remarks.findings
    if remarks.is_outdated and findings is remarks.findings:
        findings = None
    # The study of two pulses at second order is of χ, from which the same traces give 2D spectra.
    is_other_result = type(plan) is not type(view.plan())
    fix, change_error = "", None
    with TraceStore(folder.traces) as store:
        if findings and (is_other_result or not findings.is_for(view)):
            findings = _for_view(findings, view, plan, store)
            if findings and findings.thinning:
                findings = _relative_to_whole(findings, assemblies)
            fix = _fix_for_view(findings)
        if findings and is_other_result:
            findings = _with_pulse_width(findings, plan)
            if findings.check.limited_by == "pulse.tau_f":
                fix = "Run it with a shorter pulse.tau_f."
        if findings and any(each.change.size for each in assemblies.values()):
            of_change = _for_view(findings, view, plan, store, of_change=True)
            change_error = of_change.check.estimated_error if of_change else None
        verdict = verdict_of_run(view, plan, store, remarks, findings, fix)
    warnings, error, is_zero = list(verdict.warnings), verdict.estimated_error, []
    for number, (label, assembly) in enumerate(assemblies.items()):
        if not findings and remarks.partial.noise_ratio:
            assembly = replace(assembly, noise=2 * remarks.partial.noise_ratio * assembly.noise)
        # Of several terms, the first is of a lower order than the study's.
        known = findings if number or len(assemblies) == 1 else None
        warnings += [label + each for each in trace_warnings(view, plan, assembly, known)]
        is_zero.append(noise_of(assembly, known)[1])
        if known and error is not None:  # the study saw only a sample
            error = max(error, least_error(plan, assembly.chi))
    if not findings and sum(view.grid.reach()) > sum(stored.grid.reach()):
        warnings += _wider_axis_warnings(view)
    return Verdict(tuple(dict.fromkeys(warnings)), verdict.notes, error, is_zero, change_error)


def _relative_to_whole(findings: Findings, assemblies: Mapping[str, Assembly]) -> Findings:
    """Return the findings of a thinned scan, with errors relative to the peak of the whole."""
    first, *others = assemblies.values()  # of several terms, the first is of a lower order
    height = findings.height_of(max(peak(each.chi) for each in others or [first]))
    share = share_for_height(findings.check, height)
    return replace(findings, check=with_share(findings.check, share))


def _wider_axis_warnings(view: Resolved) -> list[str]:
    keys = view.solver.frequency_bound_keys(view.model)
    if not keys:
        return []
    values = view.flat()
    return [
        f"{changes_text({key: values[key] for key in keys})}: this was chosen for lower "
        "frequencies, and may be too coarse for these. Run `nrf check`, or give the wider axis to "
        "`nrf run`."
    ]


def _lost_remarks(folder: RunFolder) -> Remarks:
    if not folder.remarks.exists():
        return Remarks()
    return Remarks(["run.json is damaged, so the run's warnings are lost. Repeat `nrf run`."])


def _for_view(
    findings: Findings, view: Resolved, plan: Plan, store: TraceStore, of_change: bool = False
) -> Findings | None:
    """Return a study's findings for another view, if all its traces are still there."""

    def values(changes: Changes) -> Assembly:
        spec = Resolved.of(amended(view, changes))
        lines = plan.part(findings.lines).thinned(findings.thinning).plan(spec)
        name_of = EvolutionNames(spec.model, spec.solver, lines.times)
        found = lines.values(lambda field: store.read(name_of(field)))
        return replace(found, chi=found.change, nearby=found.change[:0]) if of_change else found

    try:
        return findings.for_view(view, values) if findings.settings else None
    except (KeyError, IndexError, NrfError):
        return None


def _fix_for_view(findings: Findings | None) -> str:
    if findings and findings.check.limited_by in BLURS:
        return f"Raise {findings.check.limited_by}."
    return "Give these keys to `nrf run`, which refines the settings for them."


def _with_pulse_width(findings: Findings, plan: Plan) -> Findings:
    """Add the distance from instant kicks, which χ does not have, and no trial has measured."""
    cause = "these are the spectra of pulses, which may differ by so much from those of kicks"
    share = Share("pulse.tau_f", cause, plan.width_error(), {})
    return replace(findings, check=with_share(findings.check, share))
