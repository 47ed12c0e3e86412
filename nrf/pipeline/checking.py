"""`check`: a convergence study that puts an error on χ."""

from dataclasses import replace

import numpy as np

from nrf.accuracy.defaults import all_but_amplitudes
from nrf.accuracy.estimate import Check, Share
from nrf.accuracy.findings import Findings
from nrf.accuracy.warnings import least_error, probe_warnings, step_warnings
from nrf.core.arrays import Complexes
from nrf.core.fields import Failure
from nrf.errors import RunError, SpecError
from nrf.pipeline.assembling import result_of
from nrf.pipeline.bench import bench_in, scratch_folder
from nrf.pipeline.earlier_runs import require_extendable
from nrf.pipeline.opening import report
from nrf.pipeline.remarks import save_check
from nrf.pipeline.result import Result
from nrf.pipeline.studying import Sampled
from nrf.pipeline.summing import check_sums
from nrf.protocols.base import Plan
from nrf.runs.code_check import CodeCheck, on_faithful_workers
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.results import Chi
from nrf.runs.runner import Runner, runner_on
from nrf.runs.traces import TraceStore
from nrf.spec.compare import described, is_hash
from nrf.spec.parse import amended
from nrf.spec.spec import Resolved


def check(
    run: AnyPath | None = None,
    *,
    lines: int | None = None,
    workers: int | None = None,
    dask: str | None = None,
    mpi: bool = False,
) -> Check:
    """Estimate the error of a run by refining each setting, and write that to `check.json`.

    Args:
        run: a run folder or its spec; by default the latest under `runs/`.
        lines: how many test frequencies to study; by default 5 or 8.
        workers, dask, mpi: where the evolutions run, as for `run`. They are stored with the run's.
    """
    with runner_on(workers, dask, mpi) as runner:
        folder = RunFolder.find(run)
        require_extendable(folder)
        if not (stored := folder.stored().resolved).gives_chi:
            return _study(Resolved.of(stored), np.zeros(0, complex), folder, lines, runner)
        result = result_of(folder)
        # Its notes on what was not measured are about to be out of date.
        earlier = result.estimated_error
        notes = (f"this check replaces the earlier estimate, {earlier:.1e}.",) if earlier else ()
        report(replace(result, notes=notes))
        return _checked(result, folder, lines, runner)


def check_result(
    result: Result, folder: RunFolder | None, lines: int | None, workers: int | None
) -> Check:
    """Check a result in its folder. If it has none, what is studied is computed again."""
    with runner_on(workers) as runner:
        if folder and _is_result_of(result, folder):
            require_extendable(folder)
            return _checked(result, folder, lines, runner)
        with scratch_folder() as scratch:
            if result._references:
                scratch.references.write_bytes(result._references)
            return _checked(result, scratch, lines, runner)


def _is_result_of(result: Result, folder: RunFolder) -> bool:
    """Whether a folder still holds the system of a result. Another run may have replaced that."""
    if not folder.exists() or result._references not in (b"", folder.references_text()):
        return False
    spec, stored = result._spec, folder.stored().resolved
    if isinstance(spec, Resolved):
        return isinstance(stored, Resolved) and spec.model == stored.model
    return spec == stored


def _checked(result: Chi, folder: RunFolder, lines: int | None, runner: Runner) -> Check:
    if isinstance(result._spec, Resolved):
        return _study(result._spec, result.chi, folder, lines, runner)
    if lines is not None:
        raise SpecError(f"lines = {lines}: a formula is checked at all frequencies. Leave it out.")
    return check_sums(result, folder, runner.backend)


def _study(
    checked: Resolved, whole: Complexes, folder: RunFolder, lines: int | None, runner: Runner
) -> Check:
    if lines is not None and lines < 1:
        raise SpecError(f"lines = {lines}: at least one is needed. Leave it out for the default.")
    spec = checked.located(folder.path.absolute())
    keys = [key for key in checked.changes_to(spec) if is_hash(key)]
    if edited := described(keys, spec, checked):
        raise SpecError(
            f"{edited[0]}: new evolutions could not be compared with the stored ones. Undo the "
            "edit, or run afresh."
        )
    plan = spec.plan()
    parts = plan.telling_parts(whole, lines)
    findings = on_faithful_workers(runner, lambda: _findings(spec, plan, parts, folder, runner))
    if isinstance(findings, Failure):
        raise RunError(f"an evolution failed: {findings.reason}", folder.how_to_finish())
    found = findings.check
    if np.isnan(whole).any() and probe_warnings(plan):
        found = _with_unprobed_frequencies(found, spec)
    if whole.size and (least := least_error(plan, whole)) > found.estimated_error:
        cause = "lines outside the sample break the exchange symmetry; try more --lines"
        found = _with_share(found, Share("response", cause, least - found.estimated_error, {}))
    doubts = step_warnings(spec, found)
    found = replace(found, passed=found.passed and not doubts)
    save_check(folder, replace(findings, check=found, spec=checked.toml()))
    folder.record(f"check: error {found.estimated_error:.1e}, limited by {found.limited_by}")
    return replace(found, warnings=found.warnings + doubts)


def _findings(
    spec: Resolved, plan: Plan, parts: list[int], folder: RunFolder, runner: Runner
) -> Findings | Failure:
    code = CodeCheck(folder, runner)
    code.require_unchanged(spec)
    if folder.unsettled.exists():
        raise RunError(f"the run is not finished. {folder.how_to_finish()}")
    with TraceStore(folder.traces, verify=True) as store, bench_in(folder, store, runner) as bench:
        store.set_damaged_aside()
        with code.adding_traces(spec):
            findings = Sampled(spec, plan, parts, bench, is_check=True).findings()
            code.confirm_new_traces(spec)
        store.tidy()
        bench.require_nothing_waiting("nrf check")
    return findings


def _with_unprobed_frequencies(found: Check, spec: Resolved) -> Check:
    """Return a check that counts as wholly wrong where the probe has no weight."""
    free = amended(spec, dict.fromkeys(("pulse.tau_f", "time.step", "solver.dt")))
    advice = spec.changes_to(all_but_amplitudes(free)[0])
    return _with_share(found, Share("pulse.tau_f", "no weight at some frequencies", 1.0, advice))


def _with_share(found: Check, share: Share) -> Check:
    """Add an error that the whole χ shows, and the sample did not."""
    error, shares = found.estimated_error + share.error, [*found.shares, share]
    passed = found.passed and error <= found.tolerance
    found = replace(found, estimated_error=error, passed=passed, shares=shares)
    if share.error < min(1.0, max(each.error for each in shares)):
        return found
    return replace(found, limited_by=share.key, advice=share.advice)
