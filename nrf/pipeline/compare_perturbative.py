"""`compare_perturbative`: a run's χ against perturbation theory."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nrf.computations.console import report
from nrf.core.arrays import Complexes, peak
from nrf.core.formula import BROADENINGS, Summation
from nrf.core.messages import choice
from nrf.core.progress import Progress, progress
from nrf.pipeline.load import load
from nrf.pipeline.result import Result
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.results import write_result
from nrf.spec.query import formula_query
from nrf.spec.spec import Spec

_NO_PUMP = "perturbation theory knows no pump, so this compares with the χ of equilibrium"
_QUICK = 60.0  # seconds of one core
_MUCH_DEARER = 3.0


@dataclass(frozen=True)
class Comparison:
    """What `nrf.compare_perturbative` returns. Errors are max|difference| / max|reference|.

    Attributes:
        broadening, max_error: the chosen convention, and the error against it.
        errors: the error against each convention, but for any that is far dearer than the chosen.
        reference: the χ of perturbation theory, in the chosen one.
        warnings: what limits the comparison. `reference` has them too.

    >>> nrf.compare_perturbative(nrf.run(nrf.init("oscillator"))).max_error < 1e-3
    True
    """

    broadening: str
    max_error: float
    errors: dict[str, float]
    reference: Result
    warnings: tuple[str, ...] = ()


def compare_perturbative(run: AnyPath | None = None, *, broadening: str = "exact") -> Comparison:
    """Compare a run with perturbation theory, and write that to `perturbative.h5`.

    Args:
        run: a run folder or its spec; by default the latest under `runs/`.
        broadening: the convention to write: "exact", or the paper's "common" or "per-photon".
    """
    chosen = choice("broadening", broadening, BROADENINGS)
    folder = RunFolder.find(run)
    spec = folder.spec()
    result = load(folder.path)
    outer_axes = len(result._spec.protocol.outer_sizes())
    warnings = (_NO_PUMP,) if outer_axes else ()
    sums = {kind: _summation(result._spec, kind) for kind in BROADENINGS}
    affordable = max(_QUICK, _MUCH_DEARER * sums[chosen].seconds)
    kinds = [kind for kind, each in sums.items() if each.seconds <= affordable]
    sums[chosen].prepare(folder.path)  # so that it takes the run's own ground state
    errors, references = {}, {}
    with progress("perturbation theory", len(kinds)) as advance:
        for kind in kinds:
            chi = perturbative_chi(result._spec, kind, advance, folder.path)
            chi = chi[:, *[None] * outer_axes]
            references[kind] = np.broadcast_to(chi, result.chi.shape)
            # A point that the run could not give counts as wholly wrong.
            difference = peak(np.nan_to_num(result.chi) - chi)
            errors[kind] = difference / (peak(chi) or peak(result.chi) or 1.0)
    reference = replace(
        result,
        chi=references[chosen].copy(),
        warnings=warnings,
        notes=(),
        estimated_error=None,
        method="formula",
        _change=None,
    )
    write_result(folder.perturbative, reference, folder.stamp(spec), broadening=chosen)
    report(replace(reference, overrides=()))
    return Comparison(chosen, errors[chosen], errors, reference, warnings)


def _summation(spec: Spec, kind: str) -> Summation:
    formula, query = formula_query(spec, kind)
    return formula.summation(query)


def perturbative_chi(
    spec: Spec, kind: str, progress: Progress = lambda part: None, folder: Path | None = None
) -> Complexes:
    """Return χ̄ with shape (components, *grid), in the broadening convention `kind`."""
    formula, query = formula_query(spec, kind)
    if formula.chi:
        return formula.chi(query.components, query.omegas, query.broadening, progress)
    summation = formula.summation(query)
    summation.prepare(folder)
    total = np.zeros((), complex)
    for piece in range(summation.pieces):
        total = total + summation(piece)[0]
        progress(1 / summation.pieces)
    return total
