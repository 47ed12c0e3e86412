"""`assemble` and `load`: from the traces of a folder to `chi.h5`, with no solver."""

import logging
from dataclasses import replace

from nrf.core.progress import progress
from nrf.errors import NrfError, SpecError
from nrf.method.diagnostics import result_warnings
from nrf.method.grid import Grid
from nrf.method.protocols import plan_of
from nrf.pipeline.opening import reading, stored_spec, viewed
from nrf.spec.schema import Overrides, Spec
from nrf.storage.folder import AnyPath, RunFolder
from nrf.storage.results import Result, read_result, write_result

log = logging.getLogger("nrf")


def assemble(run: AnyPath | None = None, *, overrides: Overrides = None) -> Result:
    """Turn the traces of a run into χ, write it to `chi.h5`, and return it.

    `overrides` may change the last frequency axis and the window, which need no new evolution;
    after two pulses, also the first axis and the envelope.
    """
    folder = RunFolder.find(run)
    stored = stored_spec(folder)
    spec = viewed(stored, overrides)
    if spec.projected:
        raise SpecError(
            f"{folder.path} is a third-order two-pulse run, which gives projections and no χ. "
            "`nrf spectra` assembles, draws and exports them."
        )
    plan = plan_of(spec)
    with reading(folder, plan) as read, progress("assembling", 1) as advance:
        assembled = plan.assemble(read, advance)
    warnings = (*result_warnings(plan, assembled), *_mesh_warnings(stored, spec))
    estimate = folder.estimate(spec)
    result = Result(assembled.chi, plan.components, plan.axes, warnings, estimate, spec)
    if spec != _compared_spec(folder):
        folder.perturbative.unlink(missing_ok=True)  # it was for other frequencies
    write_result(folder.chi, result)
    return _warned(result)


def load(run: AnyPath | None = None) -> Result:
    """Return the χ of a run, assembling it first if that has not been done."""
    folder = RunFolder.find(run)
    if not folder.chi.exists():
        result = assemble(folder.path)
        log.info("assembled %s", folder.chi)
        return result
    result, _ = read_result(folder.chi)
    return _warned(replace(result, estimated_error=folder.estimate(result._spec)))


def _warned(result: Result) -> Result:
    for warning in result.warnings:
        log.warning("%s", warning)
    return result


def _compared_spec(folder: RunFolder) -> Spec | None:
    try:
        return read_result(folder.perturbative)[0]._spec
    except NrfError:
        return None


def _mesh_warnings(stored: Spec, spec: Spec) -> list[str]:
    """In two or three dimensions, the default mesh serves only the frequencies it was made for."""
    before, now = (Grid.of(each.axes).reach() for each in (stored, spec))
    if len(spec.model.field_letters) == 1 or spec.solver.kind != "bloch" or sum(now) <= sum(before):
        return []
    return [
        f"solver.nk = {spec.flat()['solver.nk']} was chosen for lower frequencies, and may be too "
        "coarse for these. Run `nrf check`, or give the wider axis to `nrf run`."
    ]
