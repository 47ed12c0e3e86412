"""`check`: a convergence study that puts an error on χ."""

import logging
from collections import defaultdict
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from nrf.core.arrays import Complexes
from nrf.errors import RunError, SpecError
from nrf.execution.backend import Backend
from nrf.method.convergence import AMPLITUDE_KEYS, Share, Study, Subject
from nrf.method.defaults import Defaults
from nrf.method.mixing import peak
from nrf.method.plan import Assembly, Sample, sample_times
from nrf.method.protocols import plan_of
from nrf.pipeline.assembling import load
from nrf.pipeline.evolutions import Evolutions
from nrf.pipeline.opening import how_to_finish, stored_spec
from nrf.pipeline.request import located
from nrf.pipeline.resolve import amplitude_settings, filled, in_solver
from nrf.pipeline.running import backend_for, complete, set_damaged_aside
from nrf.solvers import make_solver
from nrf.solvers.base import substeps
from nrf.spec.parse import amended
from nrf.spec.schema import Spec, settled
from nrf.storage.folder import AnyPath, RunFolder
from nrf.storage.traces import TraceStore

log = logging.getLogger("nrf")


@dataclass(frozen=True)
class Check:
    """What a convergence study found. Errors are relative to the peak of χ."""

    estimated_error: float
    """The sum of the shares."""
    tolerance: float
    passed: bool
    limited_by: str
    """The spec key with the largest share."""
    advice: dict[str, Any]
    """The values to try against that share; None removes a key."""
    shares: list[Share]
    zero_within_noise: bool
    frequencies: list[list[float]]
    """The test frequencies that were studied, each with the whole last axis."""


def check(
    run: AnyPath | None = None,
    *,
    lines: int | None = None,
    workers: int | None = None,
    dask: str | None = None,
    mpi: bool = False,
) -> Check:
    """Estimate the error of a run by refining each setting on a few `lines` of its grid.

    The evolutions are stored with the run's own, and the estimate in `check.json`.
    """
    if lines is not None and lines < 1:
        raise SpecError(f"lines = {lines}: at least one is needed. Leave it out for the default.")
    with backend_for(workers, dask, mpi) as backend:
        folder = RunFolder.find(run)
        stored = stored_spec(folder)
        result = None if stored.projected else load(folder.path)
        checked, whole = (result._spec, result.chi) if result else (stored, np.zeros(0, complex))
        spec = _with_unchanged_files(checked, folder)
        sample = plan_of(spec).sample(whole, lines)
        with TraceStore(folder.traces, verify=True) as store:
            set_damaged_aside(store)
            trials = _Trials(sample, folder, store, backend)
            own = settled(trials.values(spec, required=True))
            chi, swamped = own.chi, bool(peak(own.chi) <= own.noise)
            study = Study(_subject(spec, trials, chi, swamped), chi)
            shares = study.shares()
            store.tidy()
    if trials.waiting:
        raise RunError(
            f"the study needs {len(trials.waiting)} more job(s): "
            f"{trials.waiting.popitem()[1]} Then repeat `nrf check`."
        )
    zero = swamped and peak(study.chi) <= 10 * study.noise
    if np.isnan(whole).any():
        advice = {key: study.ideal[key] for key in ("pulse.tau_f", "time.step", "solver.dt")}
        shares.append(Share("pulse.tau_f", "no weight at some frequencies", 1.0, advice))
    report = _report(spec, shares, zero, sample.frequencies)
    folder.save_estimate(checked, asdict(report))
    folder.record(f"check: error {report.estimated_error:.1e}, limited by {report.limited_by}")
    return report


def _with_unchanged_files(spec: Spec, folder: RunFolder) -> Spec:
    now = located(spec, folder.path.absolute())
    for key in ("model.fingerprint", "solver.fingerprint"):
        if now.flat().get(key) != spec.flat().get(key):
            raise SpecError(
                f"{key}: the source files have been edited since this run, so new evolutions "
                "could not be compared with the stored ones. Undo the edit, or run afresh."
            )
    return now


@dataclass
class _Trials:
    """The sampled lines under other settings, run if they are not stored yet."""

    sample: Sample
    folder: RunFolder
    store: TraceStore
    backend: Backend
    waiting: dict[str, str] = field(default_factory=dict)

    def values(self, spec: Spec, required: bool = False) -> Assembly | None:
        evolutions = Evolutions(self.sample.plan(spec), self.store)
        complete(evolutions, self.folder, self.backend, "refining")
        self.waiting |= evolutions.waiting
        if required:
            evolutions.require_all(how_to_finish(self.folder))
        for reason in list(evolutions.failures())[:1]:
            log.warning("a refined evolution failed, which counts as a large error: %s", reason)
        return None if evolutions.missing else self.sample.values(evolutions.plan, evolutions.read)


def _subject(spec: Spec, trials: _Trials, chi: Complexes, swamped: bool) -> Subject:
    def evaluate(variant: Spec) -> Complexes | None:
        if found := trials.values(variant):
            return found.chi
        return chi if trials.waiting else None  # go on, so that all jobs are asked for at once

    solver = make_solver(spec)
    scales = solver.scales()
    damping = scales.decay + (spec.response.eta or 0.0)
    released = ["solver.dt", "time.step", "time.start"]
    released += ["time.stop", "pulse.tau_g", "pulse.envelope"] if damping else []
    changes: dict[str, Any] = dict.fromkeys(released)
    if damping and spec.window.kind == "gaussian":
        changes["window.kind"] = "plateau"
    defaults = Defaults(amended(spec, changes), scales)
    ideal = defaults.settings(solver.longest_step(defaults.needs))
    ideal["pulse.tau_f"] = Defaults(amended(spec, {"pulse.tau_f": None}), scales).tau_f

    # A pilot that has chosen the amplitudes once would only choose them again.
    settled_amplitudes = not solver.arithmetics() and not (
        solver.can_pilot and trials.folder.given_spec().pulse.f0
    )
    tied = {"pulse.epsilon"} if spec.response.protocol == "two-pulse" else set()
    free = spec if settled_amplitudes else amended(spec, dict.fromkeys(set(AMPLITUDE_KEYS) - tied))
    preferred = make_solver(free).preferences(free, Defaults)
    free = filled(free, preferred)
    ideal |= {key: value for key, value in preferred.items() if key in ideal}
    ideal |= amplitude_settings(free, make_solver(free), defaults, trials.backend)[0]
    count = substeps(sample_times(spec), settled(spec.solver.dt))
    refinements = in_solver(solver.refinements(defaults.needs))
    return Subject(spec, evaluate, ideal, refinements, count, solver.order, damping, swamped)


def _report(spec: Spec, shares: list[Share], zero: bool, frequencies: list[list[float]]) -> Check:
    by_key: dict[str, float] = defaultdict(float)
    for share in shares:
        by_key[share.key] += share.error
    limit = max(shares, key=lambda share: (by_key[share.key], share.error))
    total = sum(share.error for share in shares)
    if zero:
        total, limit = max(total, 1.0), shares[0]
    tolerance = spec.response.tolerance
    return Check(
        total, tolerance, total <= tolerance, limit.key, limit.advice, shares, zero, frequencies
    )
