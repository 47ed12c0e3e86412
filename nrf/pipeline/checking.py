"""`check`: a convergence study that puts an error on χ."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from nrf.arrays import Complexes
from nrf.errors import SpecError
from nrf.method.assembly import Assembly, assemble_rows, peak
from nrf.method.convergence import Share, Study, Subject
from nrf.method.defaults import Defaults
from nrf.method.sampling import sample_lines
from nrf.method.sweep import Sweep
from nrf.pipeline.assembling import load
from nrf.pipeline.evolutions import Evolutions
from nrf.pipeline.opening import how_to_finish
from nrf.pipeline.resolve import amplitude_settings, filled, in_solver
from nrf.pipeline.running import complete, set_damaged_aside, worker_count
from nrf.solvers import make_solver
from nrf.solvers.base import substeps
from nrf.spec.parse import amended
from nrf.spec.schema import Spec, settled
from nrf.storage.folder import AnyPath, RunFolder
from nrf.storage.traces import TraceStore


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
    run: AnyPath | None = None, *, lines: int | None = None, workers: int | None = None
) -> Check:
    """Estimate the error of a run by refining each setting on a few `lines` of its grid.

    The evolutions are stored with the run's own, and the estimate in `check.json`.
    """
    if lines is not None and lines < 1:
        raise SpecError(f"lines = {lines}: at least one is needed. Leave it out for the default.")
    folder, cores = RunFolder.find(run), worker_count(workers)
    result = load(folder.path)
    spec = result._spec
    sample = sample_lines(Sweep(spec), result.chi, lines)
    with TraceStore(folder.traces, verify=True) as store:
        set_damaged_aside(store)

        def rows(variant: Spec) -> tuple[Evolutions, list[Assembly]]:
            evolutions = Evolutions(Sweep(variant, sample), store)
            complete(evolutions, make_solver(variant), folder, cores, "refining")
            evolutions.refresh()
            assembled = (
                [] if evolutions.missing else assemble_rows(evolutions.sweep, evolutions.read)
            )
            return evolutions, [row for _, row in assembled]

        def evaluate(variant: Spec) -> Complexes | None:
            found = rows(variant)[1]
            return np.concatenate([row.chi for row in found]) if found else None

        evolutions, own = rows(spec)
        evolutions.require_all(how_to_finish(folder))
        chi = np.concatenate([row.chi for row in own])
        swamped = bool(peak(chi) <= max(row.noise for row in own))
        study = Study(_subject(spec, evaluate, swamped), chi)
        shares = study.shares()
    zero = swamped and peak(study.chi) <= 10 * study.noise
    if np.isnan(result.chi).any():
        ideal = study.ideal
        advice = {key: ideal[key] for key in ("pulse.tau_f", "time.step", "solver.dt")}
        shares.append(Share("pulse.tau_f", "no weight at some frequencies", 1.0, advice))
    report = _report(spec, shares, zero, [[omega for _, omega in line.tones] for line in sample])
    folder.save_estimate(spec, asdict(report))
    folder.record(f"check: error {report.estimated_error:.1e}, limited by {report.limited_by}")
    return report


def _subject(spec: Spec, evaluate: Callable[[Spec], Complexes | None], swamped: bool) -> Subject:
    solver = make_solver(spec)
    scales = solver.scales()
    damping = scales.decay + (spec.response.eta or 0.0)
    released = ["solver.dt", "time.step", "time.start", "pulse.f0", "pulse.epsilon"]
    released += ["time.stop", "pulse.tau_g", "pulse.envelope"] if damping else []
    changes: dict[str, Any] = dict.fromkeys(released)
    if damping and spec.window.kind == "gaussian":
        changes["window.kind"] = "plateau"
    defaults = Defaults(amended(spec, changes), scales)
    ideal = defaults.settings(solver.longest_step(defaults.needs))
    ideal["pulse.tau_f"] = Defaults(amended(spec, {"pulse.tau_f": None}), scales).tau_f
    free = amended(spec, {"pulse.f0": None, "pulse.epsilon": None, "solver.precision": None})
    preferred = make_solver(free).preferences(free)
    free = filled(free, preferred)
    ideal |= {key: value for key, value in preferred.items() if key in ideal}
    ideal |= amplitude_settings(free, make_solver(free), defaults)[0]
    count = substeps(Sweep(spec, {}).times, settled(spec.solver.dt))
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
