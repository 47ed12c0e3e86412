"""How far a result can be trusted: its warnings, its notes and its measured error."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from nrf.accuracy.findings import Findings
from nrf.accuracy.trials import BLURS
from nrf.accuracy.warnings import (
    least_error,
    measured_warnings,
    noise_of,
    probe_warnings,
    result_warnings,
    step_warnings,
)
from nrf.core.identity import Identity
from nrf.errors import NrfError
from nrf.pipeline.remarks import Remarks, read_check
from nrf.protocols.base import Assembly, Plan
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


def verdict_of_run(spec: Resolved, plan: Plan, remarks: Remarks, store: TraceStore) -> Verdict:
    """Return what is known of a run before it is assembled."""
    warnings, findings = list(remarks.warnings), remarks.findings
    told = (*remarks.notes, *plan.notes())
    warnings += Evolutions(spec, plan, store).warnings if store.warnings else ()
    passed = bool(findings and findings.check.passed)
    is_zero = bool(findings and findings.check.zero_within_noise)  # which has its own warning
    warnings += [] if passed or is_zero else remarks.expected
    warnings += probe_warnings(plan, only_gaps=passed)
    if not findings:
        cost = f"would take {remarks.cost}" if remarks.cost else "measures it"
        note = f"the error was not measured. `nrf check` {cost}."
        if (scatter := remarks.statistical) is not None:
            said = f"the statistical error is about {scatter:.1e} of the peak"
            note = f"{said}. The other errors were not measured. `nrf check` {cost}."
            if scatter > (tolerance := spec.response.tolerance):
                warnings.append(
                    f"{said}, above response.tolerance = {tolerance}. Raise solver.samples; it "
                    "falls as their root."
                )
        return Verdict((*warnings, *plan.warnings(remarks.pulse_width)), (note, *told), None)
    further = "`nrf run --converge` refines further, at more cost." * remarks.cut_short
    warnings += measured_warnings(spec, findings.check, further)
    warnings += step_warnings(spec, findings.check)
    notes = [
        f"the error leaves out {key}, as {why}" for key, why in findings.check.untested.items()
    ]
    return Verdict(tuple(warnings), (*notes, *told), findings.check.estimated_error)


def verdict_on(
    folder: RunFolder, view: Resolved, plan: Plan, assemblies: Mapping[str, Assembly]
) -> Verdict:
    """Judge what was assembled for `view`, which is the folder's spec or another view of it.

    The `assemblies` are by what their warnings are to begin with. Beside those, it depends only on
    the traces, `folder.check` and `folder.remarks`. It writes nothing, and runs no solver.
    """
    stored = folder.spec()
    lost = ["run.json is damaged, so the run's warnings are lost. Repeat `nrf run`."]
    remarks = Remarks.read(folder, stored) or Remarks(lost * folder.remarks.exists())
    earlier = read_check(folder, stored) or remarks.findings
    findings = read_check(folder, view) or (earlier if earlier and earlier.is_for(view) else None)
    if type(plan) is not type(view.plan()):  # the study was of χ, and these are 2D spectra
        findings = earlier = remarks.cost = None
    remarks.cut_short &= findings is remarks.findings
    remarks.findings = findings
    with TraceStore(folder.traces) as store:
        warnings, notes, error, *_ = verdict_of_run(view, plan, remarks, store)
        is_pumped = any(each.change.size for each in assemblies.values())
        own = (
            _repeated(findings, view, plan, store, of_change=True)
            if findings and is_pumped
            else None
        )
        if not findings and earlier and (findings := _repeated(earlier, view, plan, store)):
            fix = "Give these keys to `nrf run`, which refines the settings for them."
            if (key := findings.check.limited_by) in BLURS:
                fix = f"Raise {key}."
            warnings += (*measured_warnings(view, findings.check, fix, "suggested"),)
            notes = (
                "the error was not measured for what --set changed. The study's traces suggest "
                f"{findings.check.estimated_error:.1e} of the peak; `nrf check` measures it.",
                *remarks.notes,
                *plan.notes(),
            )
    is_zero = []
    for number, (label, assembly) in enumerate(assemblies.items()):
        if not findings and remarks.noise_ratio:
            assembly = replace(assembly, noise=2 * remarks.noise_ratio * assembly.noise)
        # Of several terms, the first is of a lower order than the study's.
        known = findings if number or len(assemblies) == 1 else None
        warnings += (*(label + each for each in result_warnings(view, plan, assembly, known)),)
        is_zero.append(noise_of(assembly, known)[1])
        if known and error is not None:  # the study saw only a sample
            error = max(error, least_error(plan, assembly.chi))
    if not findings and sum(view.grid.reach()) > sum(stored.grid.reach()):
        warnings += (*view.solver.wider_axis_warnings(view.model),)
    change_error = own.check.estimated_error if own else None
    return Verdict(tuple(dict.fromkeys(warnings)), notes, error, is_zero, change_error)


def _repeated(
    findings: Findings, view: Resolved, plan: Plan, store: TraceStore, of_change: bool = False
) -> Findings | None:
    """Return a study's findings for another view, if all its traces are still there."""

    def values(changes: dict[str, Any]) -> Assembly:
        spec = Resolved.of(amended(view, changes))
        part = sample.plan(spec)
        name_of = Identity(spec.model, spec.solver, part.times)
        found = part.values(lambda field: store.read(name_of(field)))
        return replace(found, chi=found.change, nearby=found.change[:0]) if of_change else found

    with suppress(KeyError, IndexError, NrfError):
        sample = plan.sample(findings.parts)
        return findings.repeated(values, view) if findings.trials else None
    return None
