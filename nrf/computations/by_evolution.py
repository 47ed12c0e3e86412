"""A run of `nrf run`: χ from the traces of evolutions."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from math import prod
from time import monotonic

import numpy as np

from nrf._version import __version__
from nrf.accuracy.findings import Findings
from nrf.accuracy.guess import all_but_amplitudes, first_guess
from nrf.accuracy.lines import Workplace
from nrf.accuracy.pilot import PilotFailed, with_pilot
from nrf.accuracy.report import Check, Share, share_for_height, with_share
from nrf.accuracy.sample import Sample
from nrf.accuracy.study import Study
from nrf.accuracy.warnings import expected_warnings, least_error, probe_warnings, step_warnings
from nrf.computations.base import Computation, Status, StudyRequest
from nrf.computations.continuing import resolve_in, stored_spec_for
from nrf.computations.drude import keep_drude_term, static_response
from nrf.computations.remarks import Remarks, read_check
from nrf.computations.routes import formula_note, offering_the_formula
from nrf.computations.verdict import verdict_of_run, verdict_on
from nrf.computations.views import other_view, overrides_of, reading, require_fine_enough
from nrf.core.arrays import Complexes, peak
from nrf.core.fields import Failure
from nrf.core.progress import duration, progress
from nrf.errors import RunError, SpecError
from nrf.protocols.base import Plan
from nrf.protocols.thinning import Thinning
from nrf.runs.code_check import CodeChanged, CodeCheck
from nrf.runs.evolutions import Evolutions
from nrf.runs.folder import RunFolder
from nrf.runs.results import Change, Chi
from nrf.runs.traces import TraceStore
from nrf.spec.compare import described, is_hash
from nrf.spec.components import relations
from nrf.spec.parse import amended
from nrf.spec.spec import Resolved, Spec

# The part of the peak of χ that a single line must reach, to stand for the whole.
_TYPICAL = 0.5
_TYPICAL_OF_JOBS = 0.1  # where another line would cost the user another round of jobs

log = logging.getLogger("nrf")


class ByEvolution(Computation[Resolved]):
    command = "run"
    pieces = "evolutions"

    _store: TraceStore
    _planned: tuple[Resolved, Plan] | None = None
    _waiting: Workplace | None = None
    """Where a study waits for jobs that the user runs with those of χ."""

    @cached_property
    def _code(self) -> CodeCheck:
        return CodeCheck(self.folder, self.runner, self.shard)

    def _plan(self, spec: Resolved) -> Plan:
        """Return the plan of a spec. That of a large grid takes seconds, so the last is kept."""
        if not self._planned or self._planned[0] != spec:
            self._planned = spec, self.runner.checked_plan(spec)
        return self._planned[1]

    def stored_spec(self) -> Resolved:
        return self.folder.spec()

    def first_guess(self, given: Spec) -> Resolved:
        with offering_the_formula(given):
            return first_guess(given)

    def continued(self, given: Spec) -> Resolved:
        return resolve_in(given, self.folder)

    def require_possible(self, spec: Resolved) -> None:
        self._plan(spec)

    def require_reusable(self, given: Spec) -> None:
        if given.runs_own_code:
            self._code.require_unchanged(stored_spec_for(given, self.folder))

    def has_come_to_nothing(self) -> bool:
        with TraceStore(self.folder.traces) as store:
            if len(store) or store.damaged:
                return False
            return self.stored_spec().needs_pilot or bool(store.failures)

    def begin(self, spec: Resolved, overwrite: bool) -> None:
        super().begin(spec, overwrite)
        if overwrite:
            self._code.forget_references()
        elif self.folder.references.exists():  # the folder has lost its spec.toml
            self._code.require_unchanged(spec)

    @contextmanager
    def adding_pieces(self, spec: Resolved) -> Iterator[None]:
        with TraceStore(self.folder.traces, verify=True) as self._store:
            self._store.set_damaged_aside()
            with self._code.adding_traces(spec):
                yield

    @contextmanager
    def _workplace(self, shard: tuple[int, int] | None = None) -> Iterator[Workplace]:
        with progress("study", 0) as bar:
            yield Workplace(self.runner, self.folder.path, self._store, bar, shard or (1, 1))

    @contextmanager
    def studying(
        self, guess: Resolved, request: StudyRequest
    ) -> Iterator[tuple[Resolved, Sample[Resolved]]]:
        with self._workplace(self.shard) as place:
            spec = self._piloted(place, guess, request)
            plan = self._plan(spec)
            evolving = plan.most_evolutions() * self.runner.cost(spec, plan).seconds
            note = formula_note(request.given, self.runner, evolving)
            if note:
                log.info("note: %s", note)
            self._code.add_references(spec, plan)
            if request.converge is False:
                study = Study(place, spec, plan, plan.sample_lines(None, 6))
                study.is_check = True  # it tells only what a check would take
            else:
                study = Study.of_run(place, spec, plan, bool(request.converge))
                study.given = request.given
            yield spec, study
        if study.is_single_round:
            self._waiting = place
        else:
            _require_nothing_waiting(place, "nrf run")

    def _piloted(self, place: Workplace, guess: Resolved, request: StudyRequest) -> Resolved:
        if guess.needs_pilot:
            self._code.require_same_in_workers(guess, self._plan(guess))
        try:
            return with_pilot(place, guess, request.fixed)
        except PilotFailed:
            self._code.set_new_traces_aside()  # the code is about to be mended, with no reference
            raise

    def remarks(self, spec: Resolved, request: StudyRequest, sample: Sample[Resolved]) -> Remarks:
        assert isinstance(sample, Study)
        is_skipped = request.converge is False
        has_line_of_peak = sample.fraction == 1 or not spec.gives_chi
        return Remarks(
            expected=expected_warnings(spec, request.fixed),
            notes=relations(request.given, spec),
            confirmed=is_skipped or (has_line_of_peak and not sample.thinning),
            cost=_cost_in_words(sample) if is_skipped else None,
        )

    def complete(self, spec: Resolved) -> Status:
        folder, plan = self.folder, self._plan(spec)
        self._code.add_references(spec, plan)
        evolutions = Evolutions(spec, plan, self._store, self.shard or (1, 1))
        remarks = Remarks.read(folder, spec)
        if remarks and remarks.findings and evolutions.replaced():
            # The study rests on traces that the user has replaced.
            replace(remarks, is_outdated=True).save(folder, spec)
        self._evolve(evolutions)
        if not evolutions.missing:
            self._confirm(spec)
            try:
                self._code.confirm_new_traces(spec)
            except CodeChanged:
                folder.unsettle()
                raise
        self._store.tidy()
        if self._waiting and evolutions.missing:
            evolutions.waiting |= self._waiting.waiting
        evolutions.require_all(folder.how_to_finish())
        if self._waiting:
            _require_nothing_waiting(self._waiting, "nrf run")
        self._conclude(spec)
        if not self.shard or self.shard[0] == 1:
            keep_drude_term(folder, spec, self.runner)
        return _status_of(folder, evolutions)

    def _evolve(self, evolutions: Evolutions) -> None:
        folder, stored, total = self.folder, evolutions.done, evolutions.total
        part = f", shard {self.shard[0]}/{self.shard[1]}" if self.shard else ""
        workers = self.runner.backend.workers
        folder.record(f"nrf {__version__}{part}: {stored} of {total} stored, {workers} workers")
        log.info("%d evolutions to run, %d already stored", total - stored, stored)
        if evolutions.missing:
            folder.drop_results()
            _warn_of_full_disk(folder, disk_bytes(evolutions.spec, evolutions.plan, total - stored))
        began = monotonic()
        try:
            with progress("evolving", total - stored) as advance:
                self.runner.complete(evolutions, folder.path, advance)
        finally:
            seconds = monotonic() - began
            folder.record(f"{evolutions.done} of {total} stored after {seconds:.1f} s{part}")
        for reason, count in evolutions.failures().items():
            folder.record(f"{count} failed: {reason}")

    def _confirm(self, spec: Resolved) -> None:
        """Set the study against the whole χ, once every shard is done, and widen it if need be."""
        remarks, plan = Remarks.read(self.folder, spec), self._plan(spec)
        if not remarks or not remarks.findings:
            return
        if remarks.is_outdated:
            earlier = remarks.findings
            findings = self._measured_again(spec, earlier, earlier.lines, earlier.thinning)
            confirmed = remarks.confirmed and not earlier.thinning
            remarks = replace(remarks, findings=findings, is_outdated=False, confirmed=confirmed)
            remarks.save(self.folder, spec)
        if not remarks.findings or remarks.confirmed:
            return
        self._store.scan()
        whole = Evolutions(spec, plan, self._store)
        if whole.missing:
            return
        findings = remarks.findings
        chi = plan.assemble(whole.read, lambda part: None).chi
        lines = list(dict.fromkeys(findings.lines + plan.sample_lines(chi, 1)))
        allowance = None
        if findings.thinning:
            height = findings.height_of(peak(chi))
            allowance = _allowance(spec, findings.check, height, is_bound=True)
        elif findings.is_thrifty and lines != findings.lines:
            sample = plan.part(findings.lines).plan(spec).values(whole.read)
            allowance = _allowance(spec, findings.check, peak(sample.chi) / (peak(chi) or 1.0))
        if allowance:
            findings = replace(findings, check=with_share(findings.check, allowance))
        elif findings.thinning or lines != findings.lines:
            findings = self._measured_again(spec, findings, lines) or findings
        replace(remarks, findings=findings, confirmed=True).save(self.folder, spec)

    def _measured_again(
        self, spec: Resolved, earlier: Findings, lines: list[int], thinning: Thinning | None = None
    ) -> Findings | None:
        with self._workplace() as place:
            study = Study(place, spec, self._plan(spec), lines, thinning)
            study = study.thrifty() if earlier.is_thrifty else study.with_budget()
            measured = study.measure(spec)
            findings = None if isinstance(measured, Failure) else Findings.of(study, measured)
        _require_nothing_waiting(place, "nrf run")
        return findings

    def _conclude(self, spec: Resolved) -> None:
        """Say what is known of the run's error."""
        remarks = Remarks.read(self.folder, spec)
        if not remarks:
            return
        findings = read_check(self.folder, spec) or remarks.findings
        verdict = verdict_of_run(spec, self._plan(spec), self._store, remarks, findings)
        self.console.warn(verdict.warnings)
        for note in verdict.notes:
            log.info("note: %s", note)
        if findings and findings.check.zero_within_noise:
            log.info("the study cannot tell χ from zero, so it has no relative error")
        elif findings and findings.check.estimated_error <= spec.response.tolerance:
            log.info("the measured error is %.1e of the peak", findings.check.estimated_error)

    def check(self, spec: Resolved, chi: Complexes, lines: int | None) -> Findings:
        if lines is not None and lines < 1:
            raise SpecError(
                f"lines = {lines}: at least one is needed. Leave it out for the default."
            )
        located = _located(spec, self.folder)
        self._code.require_unchanged(located)
        if self.folder.unsettled.exists():
            raise RunError(f"the run is not finished. {self.folder.how_to_finish()}")
        plan = located.plan()
        with self.adding_pieces(located), self._workplace() as place:
            study = Study(place, located, plan, plan.sample_lines(chi, lines))
            study.is_check = True
            measured = study.with_budget().measure(located)
            findings = measured if isinstance(measured, Failure) else Findings.of(study, measured)
            self._code.confirm_new_traces(located)
            self._store.tidy()
        _require_nothing_waiting(place, "nrf check")
        if isinstance(findings, Failure):
            raise RunError(f"an evolution failed: {findings.reason}", self.folder.how_to_finish())
        check = _with_errors_of_whole(findings.check, located, plan, chi)
        return replace(findings, check=check, spec=spec.toml())

    @staticmethod
    def status(folder: RunFolder) -> Status:
        spec = folder.spec()
        with TraceStore(folder.traces, verify=True) as store:
            return _status_of(folder, Evolutions(spec, spec.plan(), store))

    @staticmethod
    def view(folder: RunFolder, changes: dict[str, object]) -> Spec:
        view = other_view(folder.spec(), changes)
        require_fine_enough(folder, view)
        return view

    @staticmethod
    def assemble(folder: RunFolder, view: Spec) -> Chi:
        view = Resolved.of(view)
        if not view.gives_chi:
            raise SpecError(
                f"{folder.path} gives 2D spectra, which are projections of χ³, and no χ. "
                "`nrf spectra` assembles, draws and exports them."
            )
        plan = view.plan()
        with reading(folder, view, plan) as read, progress("assembling", 1) as advance:
            assembled = plan.assemble(read, advance)
            drude = static_response(view, read)
        verdict = verdict_on(folder, view, plan, {"": assembled})
        return Chi(
            assembled.chi,
            view.response.components,
            plan.axes,
            verdict.warnings,
            verdict.estimated_error,
            view,
            notes=verdict.notes,
            overrides=overrides_of(folder, view),
            _parts={} if drude is None else {"drude": np.broadcast_to(drude, assembled.chi.shape)},
            _change=Change(assembled.change, verdict.change_error)
            if assembled.change.size
            else None,
        )

    @staticmethod
    def require_current(folder: RunFolder) -> None:
        if not folder.jobs.is_dir():
            return
        with TraceStore(folder.traces) as store:
            if store.readings:
                spec = folder.spec()
                evolutions = Evolutions(spec, spec.plan(), store)
                if evolutions.replaced():
                    evolutions.require_all(folder.how_to_finish())


def disk_bytes(spec: Resolved, plan: Plan, evolutions: int) -> int:
    """Return the size of so many traces, and of χ."""
    value = 16 if spec.pulse.is_tangent else spec.solver.bytes_per_value  # a tangent is complex
    trace = value * len(spec.letters[0]) * plan.times.size
    points = len(spec.response.components) * prod(map(len, plan.axes.values()))
    return evolutions * (trace + 400) + 16 * points


def _warn_of_full_disk(folder: RunFolder, needed: int) -> None:
    free = shutil.disk_usage(folder.path).free
    if needed > free:
        log.warning(
            "this run needs about %.3g MB more, and the disk of %s has %.3g MB free. Make room, or "
            "choose another with --out. What is saved by then is kept.",
            needed / 1e6,
            folder.path,
            free / 1e6,
        )


def _status_of(folder: RunFolder, evolutions: Evolutions) -> Status:
    damaged = [path for path in evolutions.store.damaged if path.exists()]
    failures = evolutions.failures()
    return Status(
        folder.path, evolutions.done, evolutions.total, failures, damaged, folder.chi.exists()
    )


def _require_nothing_waiting(place: Workplace, command: str) -> None:
    if place.waiting:
        what = next(iter(place.waiting.values()))
        raise RunError(
            f"the study needs {len(place.waiting)} more job(s): {what} Then repeat `{command}`."
        )


def _allowance(spec: Resolved, check: Check, height: float, is_bound: bool = False) -> Share | None:
    """Return what to add to the error of a line that reaches a part `height` of the peak of χ.

    Nearer a resonance the errors are larger. If the line is too low to stand for the whole, or the
    allowance would decide whether the tolerance is met, there is none: the peak must be measured.
    For a thinned scan it is χ that reaches a part of the sample's peak. The sum then `is_bound`,
    which serves however loose it is, if it meets the tolerance.
    """
    least = _TYPICAL if spec.solver.profile(spec.model).can_pilot else _TYPICAL_OF_JOBS
    error = check.estimated_error
    is_proved = is_bound and error <= height * check.tolerance
    if not is_proved and (height < least or error <= check.tolerance < error / height):
        return None
    return share_for_height(check, height)


def _cost_in_words(study: Study) -> str:
    evolutions = f"about {study.evolutions():,} evolutions"
    if study.place.runner.cost(study.spec, study.plan(study.spec)).guessed:
        return evolutions
    return f"{evolutions}, or {duration(max(1, study.measurement_seconds()))} of one core"


def _located(spec: Resolved, folder: RunFolder) -> Resolved:
    """Return a stored spec with its files found, unless those have been edited."""
    located = spec.located(folder.path.absolute())
    edited = described(filter(is_hash, spec.changes_to(located)), located, spec)
    if edited:
        raise SpecError(
            f"{edited[0]}: new evolutions could not be compared with the stored ones. Undo the "
            "edit, or run afresh."
        )
    return located


def _with_errors_of_whole(check: Check, spec: Resolved, plan: Plan, chi: Complexes) -> Check:
    """Add to the check of a sample what only the whole χ shows, and fail it for a step left out."""
    if np.isnan(chi).any() and probe_warnings(plan):
        free = amended(spec, dict.fromkeys(("pulse.tau_f", "time.step", "solver.dt")))
        advice = spec.changes_to(all_but_amplitudes(free)[0])
        check = with_share(
            check, Share("pulse.tau_f", "no weight at some frequencies", 1.0, advice)
        )
    excess = least_error(plan, chi) - check.estimated_error if chi.size else 0.0
    if excess > 0:
        cause = "lines outside the sample break the exchange symmetry; try more --lines"
        check = with_share(check, Share("response", cause, excess, {}))
    return replace(check, passed=check.passed and not step_warnings(spec, check))
