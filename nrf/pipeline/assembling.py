"""`assemble` and `load`: from the traces of a folder to `chi.h5`, with no solver."""

import logging
from dataclasses import replace

from nrf.errors import NrfError, SpecError
from nrf.method import assembly
from nrf.method.diagnostics import result_warnings
from nrf.method.sweep import Sweep
from nrf.pipeline.evolutions import Evolutions
from nrf.pipeline.opening import how_to_finish, stored_spec
from nrf.progress import progress
from nrf.spec.parse import amended
from nrf.spec.reader import plain_data
from nrf.spec.schema import Overrides, Spec
from nrf.storage.folder import AnyPath, RunFolder
from nrf.storage.results import Result, read_result, write_result
from nrf.storage.traces import TraceStore

log = logging.getLogger("nrf")


def assemble(run: AnyPath | None = None, *, overrides: Overrides = None) -> Result:
    """Turn the traces of a run into χ, write it to `chi.h5`, and return it.

    `overrides` may change the last frequency axis and the window, which need no new evolution.
    """
    folder = RunFolder.find(run)
    spec = _viewed(stored_spec(folder), plain_data(overrides or {}))
    sweep = Sweep(spec)
    with TraceStore(folder.traces) as store:
        evolutions = Evolutions(sweep, store)
        evolutions.require_all(how_to_finish(folder))
        with progress("assembling", sum(map(len, sweep.lines.values()))) as advance:
            assembled = assembly.assemble(sweep, evolutions.read, advance)
    warnings = tuple(result_warnings(sweep, assembled))
    estimate = folder.estimate(spec)
    result = Result(assembled.chi, sweep.components, sweep.grid.axes, warnings, estimate, spec)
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


def _viewed(spec: Spec, changes: dict[str, object]) -> Spec:
    last = f"response.omega{spec.response.order}"
    if refused := [key for key in changes if not f"{key}.".startswith((f"{last}.", "window."))]:
        raise SpecError(
            *(
                f"{key}: assemble can change only {last} and the window, since anything else "
                "needs new evolutions. Give it to `nrf run` instead."
                for key in refused
            )
        )
    return amended(spec, changes)
