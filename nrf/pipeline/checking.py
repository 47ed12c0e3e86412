"""`check`: a convergence study that puts an error on χ."""

import json
import logging
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from nrf.accuracy.study import Share, Study
from nrf.core.arrays import Complexes, peak
from nrf.core.atomic import write_text
from nrf.errors import RunError, SpecError
from nrf.pipeline.assembling import load
from nrf.runs.evolutions import Evolutions
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.results import Chi
from nrf.runs.runner import Runner, runner_on
from nrf.runs.traces import TraceStore
from nrf.spec.spec import Resolved

log = logging.getLogger("nrf")


@dataclass(frozen=True)
class Check:
    """What `nrf.check` returns. Errors are relative to the peak of χ.

    Attributes:
        estimated_error: the sum of the `shares`, one for each setting that was refined.
        tolerance, passed: `response.tolerance`, and whether the estimate is within it.
        limited_by: the spec key with the largest share.
        advice: the values to try against that share, by key; None removes a key.
        zero_within_noise: whether χ cannot be told from zero, and so has no relative error.
        frequencies: the test frequencies that were studied, each with the whole last axis.

    >>> model = nrf.models.Oscillator(gamma=0.1)
    >>> found = nrf.response(model, [0.5, 1.0], time={"stop": 20}).check()
    >>> found.passed, found.limited_by
    (False, 'time.stop')
    """

    estimated_error: float
    tolerance: float
    passed: bool
    limited_by: str
    advice: dict[str, Any]
    shares: list[Share]
    zero_within_noise: bool
    frequencies: list[list[float]]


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
        if (stored := folder.spec()).gives_chi:
            return _study((result := load(folder.path))._spec, result.chi, folder, lines, runner)
        return _study(stored, np.zeros(0, complex), folder, lines, runner)


def check_result(
    result: Chi, folder: RunFolder | None, lines: int | None, workers: int | None
) -> Check:
    """Check a result in its folder. If it has none, the lines that are studied run again."""
    with runner_on(workers) as runner, ExitStack() as stack:
        if not (folder and folder.exists() and folder.spec().model == result._spec.model):
            folder = RunFolder(Path(stack.enter_context(TemporaryDirectory(prefix="nrf-"))))
            folder.traces.mkdir()
        return _study(result._spec, result.chi, folder, lines, runner)


def _study(
    checked: Resolved, whole: Complexes, folder: RunFolder, lines: int | None, runner: Runner
) -> Check:
    if lines is not None and lines < 1:
        raise SpecError(f"lines = {lines}: at least one is needed. Leave it out for the default.")
    spec = checked.located(folder.path.absolute())
    if edited := [key for key in checked.changes_to(spec) if key.endswith(".fingerprint")]:
        raise SpecError(
            f"{edited[0]}: the source files have been edited since this run, or a value that they "
            "use has changed, so new evolutions could not be compared with the stored ones. Undo "
            "that, or run afresh."
        )
    sample, waiting = spec.plan().sample(whole, lines), dict[str, str]()

    def completed(variant: Resolved) -> Evolutions:
        evolutions = Evolutions(variant, sample.plan(variant), store)
        runner.complete(evolutions, folder.path, "refining")
        waiting.update(evolutions.waiting)
        return evolutions

    def evaluate(variant: Resolved) -> Complexes | None:
        if not (evolutions := completed(variant)).missing:
            return evolutions.plan.values(evolutions.read).chi
        for reason in list(evolutions.failures())[:1]:
            log.warning("a refined evolution failed, which counts as a large error: %s", reason)
        return own.chi if waiting else None  # go on, so that all jobs are asked for at once

    with TraceStore(folder.traces, verify=True) as store:
        store.set_damaged_aside()
        (evolutions := completed(spec)).require_all(folder.how_to_finish())
        own = evolutions.plan.values(evolutions.read)
        study = Study(spec, own.chi, bool(peak(own.chi) <= own.noise), evaluate, runner.piloting)
        shares = study.shares()
        store.tidy()
    if waiting:
        what = waiting.popitem()[1]
        raise RunError(
            f"the study needs {len(waiting) + 1} more job(s): {what} Then repeat `nrf check`."
        )
    shares += [study.probe_share()] if np.isnan(whole).any() else []
    zero = study.below_noise and peak(study.chi) <= 10 * study.noise
    report = _report(spec, shares, zero, sample.frequencies)
    write_text(folder.check, json.dumps(asdict(report) | {"spec": checked.toml()}, indent=2))
    folder.record(f"check: error {report.estimated_error:.1e}, limited by {report.limited_by}")
    return report


def _report(
    spec: Resolved, shares: list[Share], zero: bool, frequencies: list[list[float]]
) -> Check:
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
