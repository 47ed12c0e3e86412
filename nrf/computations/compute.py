"""The pipeline: admit a spec to a folder, settle its settings, and compute what is missing."""

import logging
from dataclasses import replace
from typing import NamedTuple

from nrf.accuracy.converge import converge
from nrf.accuracy.findings import Findings
from nrf.accuracy.measurement import UNRELIABLE_ABOVE, S
from nrf.accuracy.pilot import PilotFailed
from nrf.accuracy.report import Check
from nrf.accuracy.sample import CHEAP_SECONDS, Sample
from nrf.accuracy.warnings import step_warnings
from nrf.computations.base import Computation, Status, StudyRequest
from nrf.computations.by_evolution import ByEvolution
from nrf.computations.by_formula import ByFormula
from nrf.computations.console import Console
from nrf.computations.continuing import differences
from nrf.computations.earlier_runs import require_extendable
from nrf.computations.remarks import Pending, Remarks, read_check, save_check
from nrf.core.arrays import Complexes
from nrf.core.fields import Failure
from nrf.core.messages import changes_text
from nrf.core.setting import Role
from nrf.errors import SpecError
from nrf.runs.code_check import on_faithful_workers
from nrf.runs.folder import RunFolder, own_trace_files
from nrf.runs.runner import Runner
from nrf.spec.spec import Resolved, Spec

log = logging.getLogger("nrf")


def kind_of(folder: RunFolder) -> type[ByEvolution | ByFormula]:
    return ByFormula if folder.is_formula else ByEvolution


class Options(NamedTuple):
    """How a spec is to be run."""

    overwrite: bool = False
    converge: bool | None = None
    shard: tuple[int, int] | None = None


def compute(
    kind: type[Computation[S]],
    given: Spec,
    folder: RunFolder,
    runner: Runner,
    console: Console,
    options: Options,
) -> Status:
    """Compute all that a folder lacks for a spec, or one shard's part of that."""

    def attempt() -> Status:
        computation = kind(folder, runner, console, options.shard)
        _admit(computation, given, options.overwrite, options.converge)
        with computation.adding_pieces(computation.stored_spec()):
            return computation.complete(_settled(computation, given))

    is_settled = folder.exists() and not options.overwrite and not folder.unsettled.exists()
    earlier = folder.stored() if is_settled else None
    try:
        return on_faithful_workers(runner, attempt)
    except PilotFailed:
        if earlier and own_trace_files(folder.traces):
            folder.restore(earlier)  # the run that this spec was to extend
        raise


def checked(
    folder: RunFolder, runner: Runner, spec: Spec, chi: Complexes, lines: int | None
) -> Check:
    """Measure the error of a result, whose `spec` may be a view of the folder's, and store it."""

    def measure() -> Findings:
        if isinstance(spec, Resolved):
            return ByEvolution(folder, runner).check(spec, chi, lines)
        return ByFormula(folder, runner).check(spec, chi, lines)

    findings = on_faithful_workers(runner, measure)
    save_check(folder, findings)
    check = findings.check
    folder.record(f"check: error {check.estimated_error:.1e}, limited by {check.limited_by}")
    return replace(check, warnings=check.warnings + step_warnings(spec, check))


def _admit(
    computation: Computation[S], given: Spec, overwrite: bool, converge: bool | None
) -> None:
    """Make a spec the folder's. One that is refused changes nothing."""
    folder = computation.folder
    continues = folder.exists() and not overwrite
    if continues and not _goes_on(computation, given):
        continues, overwrite = False, True
    spec = computation.continued(given) if continues else computation.first_guess(given)
    warnings = computation.console.introduce(spec)
    computation.require_possible(spec)
    pending: Pending | None = Pending(converge, warnings)
    if not continues:
        computation.begin(spec, overwrite)
    elif computation.stored_spec().identity == spec.identity:
        pending = _still_pending(folder, converge, warnings)
    folder.prepare(given, spec, replace=continues, unsettled=pending.text() if pending else "")
    if not continues and folder.stored().resolved != spec:  # another shard came first
        _admit(computation, given, False, converge)


def _goes_on(computation: Computation[S], given: Spec) -> bool:
    """Whether a spec continues the folder's run. Another is refused, unless that has no result."""
    folder, kind = computation.folder, kind_of(computation.folder)
    require_extendable(folder)
    if not isinstance(computation, kind):
        raise SpecError(
            f"{folder.path} holds the {kind.pieces} of `nrf {kind.command}`. Give `nrf "
            f"{computation.command}` another folder with --out, or discard them with --overwrite."
        )
    try:
        changed = differences(given, folder)
        if changed:
            raise SpecError(
                f"{folder.path} holds a run of another spec, which differs in "
                f"{'; '.join(changed)}. Choose a new folder with --out, or discard the old run "
                "with --overwrite."
            )
        computation.require_reusable(given)
    except SpecError:
        if computation.has_come_to_nothing():
            return False
        raise
    return True


def _still_pending(folder: RunFolder, converge: bool | None, warnings: list[str]) -> Pending | None:
    """Return what is left to settle in a folder whose spec is run again."""
    earlier = Pending.read(folder)
    if earlier:
        return Pending(earlier.converge if converge is None else converge, warnings)
    spec = folder.stored().resolved
    remarks = Remarks.read(folder, spec)
    is_damaged = folder.remarks.exists() and not remarks
    is_unmeasured = remarks and not (remarks.findings or read_check(folder, spec))
    if converge or is_damaged or (is_unmeasured and converge is None):
        return Pending(converge, warnings)
    return None


def _settled(computation: Computation[S], given: Spec) -> S:
    """Return the folder's spec, after its study if that is still to come."""
    folder, guess = computation.folder, computation.stored_spec()
    pending = Pending.read(folder)
    earlier = None if not pending or pending.converge else Remarks.read(folder, guess)
    if not pending or (earlier and (earlier.findings or pending.converge is False)):
        folder.unsettled.unlink(missing_ok=True)
        return guess
    authored = folder.given_spec()
    # A run's own spec gives every key, and fixes none but those of its author.
    fixed = {*authored.flat(), *(() if folder.in_place else given.flat())}
    if earlier:  # a run that skipped its study keeps its work, and only has its error measured
        fixed = {*guess.flat()}
    request = StudyRequest(authored, fixed, pending.converge)
    with computation.studying(guess, request) as (spec, sample):
        is_skipped = request.converge is False and not computation.is_free_to_measure(spec)
        findings = None
        if not is_skipped:
            spec, findings = _studied(sample, spec, request)
        remarks = computation.remarks(spec, request, sample) if findings or is_skipped else None
    if not folder.unsettled.exists():  # another shard has finished first
        return computation.stored_spec()
    if remarks:
        cut_short = bool(earlier) or (sample.budget.is_exhausted and not request.converge)
        remarks = replace(
            remarks, warnings=pending.warnings, findings=findings, cut_short=cut_short
        )
        remarks.save(folder, spec)
    folder.prepare(authored, spec, replace=True)
    if remarks:
        folder.unsettled.unlink(missing_ok=True)
    return spec


def _studied(sample: Sample[S], guess: S, request: StudyRequest) -> tuple[S, Findings | None]:
    """Return the best settings and their error; or the guess, if a piece fails or is waiting."""
    history = converge(sample, guess, request.fixed)
    if isinstance(history, Failure):
        return guess, None
    best, budget = history.best, sample.budget
    was_cut_short = budget.is_exhausted
    if best.relative(best.size - best.size_of(Role.STATISTICAL)) < UNRELIABLE_ABOVE:
        # The laws tell such an error well enough, so the search for advice gets little time.
        budget.seconds = min(budget.seconds, budget.spent + CHEAP_SECONDS / 8)
    findings = Findings.of(sample, best, history.steps)
    budget.is_exhausted = was_cut_short  # that search changes no setting
    if sample.is_waiting:
        return guess, None
    changes = guess.changes_to(best.spec)
    if changes:
        log.info("the study has set %s", changes_text(changes))
    return best.spec, findings
