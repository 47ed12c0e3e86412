"""`assemble` and `load`: from the traces of a folder to `chi.h5`, with no solver."""

import logging
from dataclasses import replace

import numpy as np

from nrf.core.arrays import peak
from nrf.core.messages import changes_text
from nrf.core.progress import progress
from nrf.errors import RunError, SpecError
from nrf.pipeline.continuing import resolve_in
from nrf.pipeline.drude import static_response
from nrf.pipeline.earlier_runs import with_known_faults
from nrf.pipeline.judging import verdict_on
from nrf.pipeline.ladder import finished_ladder
from nrf.pipeline.opening import (
    other_view,
    overrides_of,
    reading,
    report,
    require_outputs_unchanged,
)
from nrf.pipeline.result import Result
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.results import Change, Chi, Stamp, holds, read_result, write_result
from nrf.spec.compare import incidental_keys, spec_digest, with_keys_of
from nrf.spec.spec import Overrides, Resolved, Spec

_ROUNDING = 1e-9  # of the peak; how far two assemblies of the same traces may differ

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
    stamp = folder.stamp(spec := folder.stored().resolved)
    if overrides and folder.is_formula:
        raise SpecError(
            f"{', '.join(overrides)}: the sums of `nrf formula` hold only the frequencies that "
            "were asked for. Give these keys to `nrf formula`."
        )
    view = other_view(folder.spec(), overrides) if overrides else spec
    if overrides:
        _require_fine_enough(folder, view)
    result = _assembled(folder, view)
    _save(folder, result, stamp)
    return report(result)


def load(run: AnyPath | None = None) -> Result:
    """Return the χ of `run`, a folder or its spec.

    If `chi.h5` is missing, damaged or made from other inputs, χ is assembled first.
    """
    return report(result_of(RunFolder.find(run)))


def result_of(folder: RunFolder) -> Result:
    """Return what `load` does, without telling its warnings and notes."""
    stamp, stored = folder.stamp(spec := folder.stored().resolved), read_result(folder.chi)
    result = None
    if stored:
        require_outputs_unchanged(folder)
        view, moved = stored.result._spec, incidental_keys(spec)
        if incidental_keys(view) == moved:
            view = with_keys_of(spec, view, moved)
            view = view if folder.is_formula else Resolved.of(view)
        old = Result(**vars(replace(stored.result, _spec=view)), _folder=folder)
        old = with_known_faults(old, folder)
        if stored.stamp == stamp:
            return old
        if stored.stamp and stored.stamp.run == stamp.run:
            result = _assembled(folder, view)  # only what is said of it has changed
        elif not stored.stamp and isinstance(spec, Resolved) and _is_view(view, spec):
            # From release 0.1.0.
            try:
                result = _confirmed(old, _assembled(folder, view))
            except RunError:
                doubt = f"{folder.chi} has no checksum, and lacks the traces to confirm it."
                return replace(old, notes=(doubt,), overrides=overrides_of(folder, view))
    if not result:
        if folder.chi.exists():
            cause = "is damaged, or belongs to another run"
            log.info("note: %s %s. It is assembled again, with no --set.", folder.chi, cause)
        elif spec.gives_chi:
            log.info("assembling %s", folder.chi)
        result = _assembled(folder, spec)
    try:
        _save(folder, result, stamp)
    except (RunError, OSError):
        log.info("note: %s cannot be written, so χ is assembled in memory only.", folder.chi)
    return result


def _assembled(folder: RunFolder, view: Spec) -> Result:
    if not isinstance(view, Resolved):
        return with_known_faults(finished_ladder(folder).result(folder, view), folder)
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
    result = Result(
        assembled.chi,
        view.response.components,
        plan.axes,
        verdict.warnings,
        verdict.estimated_error,
        view,
        folder,
        notes=verdict.notes,
        overrides=overrides_of(folder, view),
        _parts={} if drude is None else {"drude": np.broadcast_to(drude, assembled.chi.shape)},
        _change=Change(assembled.change, verdict.change_error) if assembled.change.size else None,
    )
    return with_known_faults(result, folder)


def _require_fine_enough(folder: RunFolder, view: Spec) -> None:
    """Refuse frequencies for which a new run would derive a finer mesh or step than this has."""
    stored = folder.spec()
    is_wider = sum(view.grid.reach()) > sum(stored.grid.reach())
    if not (is_wider and view.solver.wider_axis_warnings(view.model)):
        return
    try:
        needed = resolve_in(replace(folder.given_spec(), axes=view.axes), folder)
    except SpecError:  # the model's files are gone, so the solver's warning has to do
        return
    finer = stored.changes_to(replace(stored, solver=needed.solver))
    if finer:
        raise SpecError(
            f"response.omega{len(view.axes)}: the settings of this run were chosen for lower "
            f"frequencies, and these need {changes_text(finer)}. Give the wider axis to `nrf run`."
        )


def _save(folder: RunFolder, result: Result, stamp: Stamp) -> None:
    same_view = holds(folder.chi, result._spec)
    write_result(folder.chi, result, stamp)
    if not same_view:
        folder.drop_other_figures(folder.chi, spec_digest(result._spec))
    if not holds(folder.perturbative, result._spec):
        folder.perturbative.unlink(missing_ok=True)


def _is_view(view: Spec, spec: Resolved) -> bool:
    try:
        return spec_digest(other_view(spec, spec.changes_to(view))) == spec_digest(view)
    except SpecError:
        return False


def _confirmed(old: Chi, new: Result) -> Result | None:
    """Return `new` with the values of a file that has no checksum, if the traces bear them out."""
    limit = _ROUNDING * peak(new.chi)
    if old.chi.shape == new.chi.shape and np.allclose(old.chi, new.chi, 0, limit, equal_nan=True):
        return replace(new, chi=old.chi)
    return None
