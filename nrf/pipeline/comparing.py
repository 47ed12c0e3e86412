"""`compare_perturbative`: a run's χ against perturbation theory."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from nrf.core.arrays import Complexes, peak
from nrf.core.formula import BROADENINGS, Broadening
from nrf.core.messages import choice
from nrf.core.progress import Progress, progress
from nrf.errors import SpecError
from nrf.pipeline.assembling import load
from nrf.pipeline.result import Result
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.results import write_result
from nrf.spec.spec import Resolved

log = logging.getLogger("nrf")


@dataclass(frozen=True)
class Comparison:
    """What `nrf.compare_perturbative` returns. Errors are max|difference| / max|reference|.

    Attributes:
        broadening, max_error: the chosen convention, and the error against it.
        errors: the error against each convention.
        reference: the χ of perturbation theory, in the chosen one.

    >>> nrf.compare_perturbative(nrf.run(nrf.init("oscillator"))).max_error < 1e-3
    True
    """

    broadening: str
    max_error: float
    errors: dict[str, float]
    reference: Result


def compare_perturbative(run: AnyPath | None = None, *, broadening: str = "exact") -> Comparison:
    """Compare a run with perturbation theory, and write that to `perturbative.h5`.

    Args:
        run: a run folder or its spec; by default the latest under `runs/`.
        broadening: the convention to write: "exact", or the paper's "common" or "per-photon".
    """
    chosen, folder = choice("broadening", broadening, BROADENINGS), RunFolder.find(run)
    result, errors = load(folder.path), {}
    if outer := len(result._spec.protocol.outer_sizes()):
        log.warning("perturbation theory knows no pump, so this compares with the χ of equilibrium")
    with progress("perturbation theory", len(BROADENINGS)) as advance:
        for kind in BROADENINGS:
            chi = perturbative_chi(result._spec, kind, advance)[:, *[None] * outer]
            chi = np.broadcast_to(chi, result.chi.shape).copy()
            # A point that the run could not give counts as wholly wrong.
            difference = peak(np.nan_to_num(result.chi) - chi)
            errors[kind] = difference / (peak(chi) or peak(result.chi) or 1.0)
            if kind == chosen:
                reference = replace(result, chi=chi, warnings=(), notes=(), estimated_error=None)
    write_result(folder.perturbative, reference, folder.stamp(folder.spec()), broadening=chosen)
    return Comparison(chosen, errors[chosen], errors, reference)


def perturbative_chi(
    spec: Resolved, kind: str, progress: Progress = lambda part: None
) -> Complexes:
    """Return χ̄ with shape (components, *grid), in the broadening convention `kind`."""
    order, eta, rate = spec.response.order, spec.response.eta or 0.0, spec.window.rate or 0.0
    if not (formula := spec.solver.formula(spec.model)):
        raise SpecError(
            f'solver.kind = "{spec.solver.kind}": nrf has no perturbative formula for this system. '
            "`nrf check` estimates the error without one."
        )
    if order > formula.highest_order:
        raise SpecError(
            f"response.order = {order}: perturbation theory for this model stops at order "
            f"{formula.highest_order}. `nrf check` estimates the error without it."
        )
    if not (formula.damping or eta or (rate and order == 1)):
        raise SpecError(
            f'window.kind = "{spec.window.kind}": with no damping, this χ is broadened by its '
            "window, which perturbation theory has no counterpart for. Use response.eta instead."
        )
    broadening = Broadening(kind, formula.damping, eta, rate)
    return formula.chi(spec.components, spec.grid.frequencies(), broadening, progress)
