"""`assemble`: from the traces or sums of a folder to `chi.h5`, with no solver."""

from nrf.computations.compute import kind_of
from nrf.computations.console import report
from nrf.computations.earlier_runs import with_known_faults
from nrf.pipeline.result import Result
from nrf.pipeline.scans.result import save_scan, scan_result
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.results import Stamp, holds, write_result
from nrf.runs.scan_folder import ScanFolder
from nrf.spec.spec import Overrides, Spec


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
    scan = ScanFolder.find(run)
    if scan:
        found = scan_result(scan, lambda point: assembled(point, overrides))
        save_scan(scan, found)
        return report(found)
    return report(assembled(RunFolder.find(run), overrides))


def assembled(folder: RunFolder, overrides: Overrides = None) -> Result:
    """Do what `assemble` does, without telling the warnings and notes."""
    spec = folder.stored().resolved
    stamp = folder.stamp(spec)
    view = kind_of(folder).view(folder, dict(overrides)) if overrides else spec
    result = result_for(folder, view)
    save(folder, result, stamp)
    return result


def result_for(folder: RunFolder, view: Spec) -> Result:
    chi = kind_of(folder).assemble(folder, view)
    return with_known_faults(Result(**vars(chi), _folder=folder), folder)


def save(folder: RunFolder, result: Result, stamp: Stamp) -> None:
    """Write `chi.h5`, and remove what was derived from another view."""
    is_same_view = holds(folder.chi, result._spec)
    write_result(folder.chi, result, stamp)
    if not is_same_view:
        folder.drop_other_figures(folder.chi, folder.run_hash(result._spec))
    if not holds(folder.perturbative, result._spec):
        folder.perturbative.unlink(missing_ok=True)
