"""`compare_perturbative`: a run's χ against perturbation theory."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from nrf.core.progress import progress
from nrf.errors import SpecError
from nrf.method.grid import Grid
from nrf.method.mixing import peak
from nrf.perturbative.reference import reference_chi
from nrf.perturbative.subsets import BROADENINGS
from nrf.pipeline.assembling import load
from nrf.spec import limits
from nrf.spec.messages import nearest
from nrf.spec.values import plain_name
from nrf.storage.folder import AnyPath, RunFolder
from nrf.storage.results import Result, write_result

log = logging.getLogger("nrf")


@dataclass(frozen=True)
class Comparison:
    """Errors are max|difference| / max|reference|, over all components."""

    broadening: str
    max_error: float
    """Against the chosen broadening."""
    errors: dict[str, float]
    """Against each broadening."""
    reference: Result


def compare_perturbative(run: AnyPath | None = None, *, broadening: str = "exact") -> Comparison:
    """Compare a run with each broadening convention, and write one to `perturbative.h5`."""
    if (chosen := plain_name(broadening)) not in BROADENINGS:
        mend = nearest(chosen, BROADENINGS)
        raise SpecError(f'broadening = "{broadening}": there is no such convention. {mend}')
    folder = RunFolder.find(run)
    result = load(folder.path)
    spec = result._spec
    if spec.response.order > limits.DIFFERENCED_ORDER and spec.model.kind != "oscillator":
        raise SpecError(
            f"response.order = {spec.response.order}: perturbation theory for this model stops at "
            f"order {limits.DIFFERENCED_ORDER}. `nrf check` estimates the error without it."
        )
    if spec.pump:
        log.warning("perturbation theory knows no pump, so this compares with the χ of equilibrium")
    omegas, errors = Grid.of(spec.axes).frequencies(), {}
    with progress("perturbation theory", len(BROADENINGS)) as advance:
        for kind in BROADENINGS:
            chi = reference_chi(spec, omegas, kind, advance)
            if spec.pump:
                chi = np.repeat(chi[:, None], spec.pump.count, axis=1)
            # A point that the run could not give counts as wholly wrong.
            difference = peak(np.nan_to_num(result.chi) - chi)
            errors[kind] = difference / (peak(chi) or peak(result.chi) or 1.0)
            if kind == chosen:
                reference = replace(result, chi=chi, warnings=(), estimated_error=None)
    write_result(folder.perturbative, reference, broadening=chosen)
    return Comparison(chosen, errors[chosen], errors, reference)
