"""`assemble` and `load`: from the traces of a folder to `chi.h5`, with no solver."""

import logging

from nrf.core.progress import progress
from nrf.errors import NrfError, SpecError
from nrf.pipeline.judging import estimate, verdict_on
from nrf.pipeline.opening import other_view, reading
from nrf.pipeline.result import Result
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.results import read_result, write_result
from nrf.spec.spec import Overrides, Resolved

log = logging.getLogger("nrf")


def assemble(run: AnyPath | None = None, *, overrides: Overrides = None) -> Result:
    """Turn the traces of a run into χ, write it to `chi.h5`, and return it.

    Args:
        run: a run folder or its spec; by default the latest under `runs/`.
        overrides: may change the last frequency axis and the window, which need no new evolution;
            after two pulses, also the first axis and the envelope.

    >>> run = nrf.run(nrf.init("oscillator"))
    >>> nrf.assemble(run, overrides={"response.omega2": 1}).axes["omega2"]
    array([1.])
    """
    folder = RunFolder.find(run)
    spec = other_view(folder.spec(), overrides)
    if not spec.gives_chi:
        raise SpecError(
            f"{folder.path} is a third-order two-pulse run, which gives projections and no χ. "
            "`nrf spectra` assembles, draws and exports them."
        )
    plan = spec.plan()
    with reading(folder, spec, plan) as read, progress("assembling", 1) as advance:
        assembled = plan.assemble(read, advance)
    warnings, notes, error = verdict_on(folder, spec, plan, assembled)
    names = spec.response.components
    result = Result(assembled.chi, names, plan.axes, warnings, error, spec, folder, notes=notes)
    if spec != _compared_spec(folder):
        folder.perturbative.unlink(missing_ok=True)  # it was for other frequencies
    write_result(folder.chi, result)
    return _with_warnings_logged(result)


def load(run: AnyPath | None = None) -> Result:
    """Return the χ of `run`, a folder or its spec, assembling it first if need be."""
    folder = RunFolder.find(run)
    if not folder.chi.exists():
        log.info("assembling %s", folder.chi)
        return assemble(folder.path)
    stored, _ = read_result(folder.chi)
    stored.estimated_error = estimate(folder, stored._spec)
    return _with_warnings_logged(Result(**vars(stored), _folder=folder))


def _with_warnings_logged(result: Result) -> Result:
    for warning in result.warnings:
        log.warning("%s", warning)
    return result


def _compared_spec(folder: RunFolder) -> Resolved | None:
    try:
        return read_result(folder.perturbative)[0]._spec
    except NrfError:
        return None
