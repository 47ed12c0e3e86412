"""`load`: the χ of a folder, from its `chi.h5` as long as that belongs to its inputs."""

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nrf.computations.compute import kind_of
from nrf.computations.console import report
from nrf.computations.earlier_runs import with_known_faults
from nrf.computations.views import other_view, overrides_of
from nrf.core.arrays import peak
from nrf.errors import RunError, SpecError
from nrf.pipeline.assemble import result_for, save
from nrf.pipeline.result import Result
from nrf.pipeline.scans.result import save_scan, scan_result
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.results import Chi, read_result
from nrf.runs.scan_folder import ScanFolder
from nrf.spec.compare import incidental_keys, with_keys_of
from nrf.spec.spec import Resolved, Spec

_ROUNDING = 1e-9  # of the peak; how far two assemblies of the same traces may differ

log = logging.getLogger("nrf")


def load(run: AnyPath | None = None) -> Result:
    """Return the χ of `run`, a folder or its spec.

    If `chi.h5` is missing, damaged or made from other inputs, χ is assembled first.
    """
    scan = ScanFolder.find(run)
    if not scan:
        return report(loaded(RunFolder.find(run)))
    found = scan_result(scan, loaded)
    with suppress(RunError, OSError):  # a folder that cannot be written can still be read
        save_scan(scan, found)
    return report(found)


def loaded(folder: RunFolder) -> Result:
    """Do what `load` does, without telling the warnings and notes."""
    spec = folder.stored().resolved
    stamp = folder.stamp(spec)
    stored = read_result(folder.chi)
    result = None
    if stored:
        kind_of(folder).require_current(folder)
        old = _as_result(stored.result, folder)
        if stored.stamp == stamp:
            return old
        if stored.stamp and stored.stamp.run == stamp.run:
            result = result_for(folder, old._spec)  # only what is said of it has changed
        elif not stored.stamp and _is_view(old._spec, spec):  # release 0.1 wrote no stamp
            try:
                result = _confirmed(old, result_for(folder, old._spec))
            except RunError:
                doubt = f"{folder.chi} has no checksum, and lacks the traces to confirm it."
                return replace(old, notes=(doubt,), overrides=overrides_of(folder, old._spec))
    if not result:
        if folder.chi.exists():
            cause = "is damaged, or belongs to another run"
            log.info("note: %s %s. It is assembled again, with no --set.", folder.chi, cause)
        elif spec.gives_chi:
            log.info("assembling %s", folder.chi)
        result = result_for(folder, spec)
    try:
        save(folder, result, stamp)
    except (RunError, OSError):
        log.info("note: %s cannot be written, so χ is assembled in memory only.", folder.chi)
    return result


def _as_result(stored: Chi, folder: RunFolder) -> Result:
    """Return a stored χ, whose spec looks for its files where the folder's now does."""
    spec, view = folder.stored().resolved, stored._spec
    if incidental_keys(view) == incidental_keys(spec):
        view = with_keys_of(spec, view, incidental_keys(spec))
        view = Resolved.of(view) if isinstance(stored._spec, Resolved) else view
    return with_known_faults(Result(**vars(replace(stored, _spec=view)), _folder=folder), folder)


def _is_view(view: Spec, spec: Spec) -> bool:
    try:
        same = other_view(Resolved.of(spec), spec.changes_to(view))
    except SpecError:
        return False
    return same.identity == view.identity


def _confirmed(old: Chi, new: Result) -> Result | None:
    """Return `new` with the values of a file that has no checksum, if the traces bear them out."""
    limit = _ROUNDING * peak(new.chi)
    if old.chi.shape == new.chi.shape and np.allclose(old.chi, new.chi, 0, limit, equal_nan=True):
        return replace(new, chi=old.chi)
    return None
