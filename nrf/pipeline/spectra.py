"""`spectra`: a run of delayed pulses as two-dimensional coherent spectroscopy."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nrf.computations.console import report
from nrf.computations.earlier_runs import with_known_faults
from nrf.computations.verdict import verdict_on
from nrf.computations.views import other_view, overrides_of, reading
from nrf.core.arrays import Floats, Indices
from nrf.core.messages import choice
from nrf.core.progress import progress
from nrf.errors import RunError, SpecError
from nrf.pipeline.export import table_path, write_table
from nrf.pipeline.plot import FORMATS, save_figures
from nrf.pipeline.scans.gathering import Gathered, of_points
from nrf.protocols.base import Assembly, Signal, SpectralPlan
from nrf.report.chi_figures import caption
from nrf.report.spectra_figures import spectra_figures
from nrf.report.table import scan_table, spectra_heading, spectra_table
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.results import Spectra, Stamp, write_spectra
from nrf.runs.scan_folder import ScanFolder
from nrf.spec.spec import Overrides

log = logging.getLogger("nrf")


def spectra(
    run: AnyPath | None = None,
    *,
    overrides: Overrides = None,
    format: str | None = "png",
    csv: AnyPath | None = None,
) -> Spectra:
    """Write the 2D spectra of two or three pulses to `spectra.h5`, draw them, and return them.

    Args:
        run: a run folder or its spec; by default the latest under `runs/`.
        overrides: may change omega1, which is ω_τ here, omega2, which is ω_t, and the window.
        format: "png" or "pdf"; None for no figure.
        csv: a table to write too.
    """
    format = format and choice("format", format, FORMATS)
    table = table_path(csv) if csv else None
    scan = ScanFolder.find(run)
    if scan:
        return _of_scan(scan, overrides, format, table)
    return _of_run(RunFolder.find(run), overrides, format, table)


def _of_scan(
    folder: ScanFolder, overrides: Overrides, format: str | None, table: Path | None
) -> Spectra:
    """Each point gets its own figures. Their signals differ in length, and stay with them."""
    points, missing = of_points(
        folder, "assembling", lambda each: _of_run(each, overrides, format, None)
    )
    gathered = Gathered(folder.scan, points, missing, folder.record.overrides)
    first = gathered.first
    arrays: dict[str, Any] = {"spectrum": gathered.stacked(lambda point: point.spectrum)}
    if not first.terms:
        arrays["rephasing"] = gathered.stacked(lambda point: point.rephasing)
        arrays["non_rephasing"] = gathered.stacked(lambda point: point.non_rephasing)
    figures = [path for point in points.values() for path in point.files[1:]]
    found = replace(
        first,
        components=gathered.components,
        signal=np.zeros(0),
        files=[folder.spectra, *figures],
        scan=gathered.coordinates,
        **arrays | gathered.remarks,
    )
    spec = other_view(folder.point(folder.scan, next(iter(points))).spec(), overrides)
    write_spectra(folder.spectra, spec, found, Stamp("", ""))
    if table:
        tables = {index: spectra_table(point, spec) for index, point in points.items()}
        whole = scan_table(spectra_heading(found, spec), folder.scan, tables)
        found.files.append(write_table(table, whole))
    return report(found)


def _of_run(
    folder: RunFolder, overrides: Overrides, format: str | None, table: Path | None
) -> Spectra:
    stored = folder.spec()
    stamp = folder.stamp(stored)
    spec = other_view(stored, overrides)
    plan = spec.protocol.spectra(spec)
    if len(plan.grid.axes) < 2 or (format and plan.names and min(plan.grid.shape) < 2):
        raise SpecError(
            "response.omega1 and response.omega2 are ω_τ and ω_t here, and a 2D spectrum needs a "
            "range of each. Give them with --set, which takes no new evolution."
        )
    with reading(folder, spec, plan) as read, progress("assembling", 1) as advance:
        assembled, signal = plan.spectra(read, advance)
    verdict = verdict_on(folder, spec, plan, _judged(plan, assembled))
    omega_tau, omega_t = plan.grid.values(0), plan.grid.values(1)
    nothing = np.zeros(0)
    signal = signal or Signal(nothing, nothing, np.zeros((*assembled.chi.shape[:2], 0, 0)))
    found = Spectra(
        components=spec.response.components,
        terms=plan.names,
        spectrum=assembled.chi[..., : len(omega_tau), : len(omega_t)],
        omega_tau=omega_tau,
        omega_t=omega_t,
        signal=signal.values,
        tau=signal.tau,
        t=signal.t,
        warnings=verdict.warnings,
        estimated_error=verdict.estimated_error,
        files=[],
        notes=verdict.notes,
        overrides=overrides_of(folder, spec),
        eta=spec.imaginary_parts[-1],
        energy_unit=spec.model.unit_of_energy,
    )
    if plan.waiting is not None:
        found = _with_rephasing(found, plan, assembled)
    found = report(with_known_faults(found, folder))
    can_draw = min(plan.grid.shape if plan.names else found.rephasing.shape[2:]) > 1
    if format and not can_draw:
        log.info("note: a figure needs several frequencies along each axis, so none is drawn.")
    title = caption(folder.path.resolve().name, found)
    if spec.response.isotropic:
        title += "; the mean over all orientations"
    figures = spectra_figures(found, verdict.is_zero, title) if format and can_draw else iter(())
    try:
        write_spectra(folder.spectra, spec, found, stamp)
    except RunError:
        if format and not table:
            raise
        log.info("note: %s cannot be written, so nothing is stored or drawn.", folder.spectra)
    else:
        drawn = save_figures(folder, folder.spectra, spec, figures, format or "")
        found.files.extend([folder.spectra, *drawn])
    if table:
        found.files.append(write_table(table, spectra_table(found, spec)))
    return found


def _judged(plan: SpectralPlan, whole: Assembly) -> dict[str, Assembly]:
    """Return each term of two pulses, as their units differ; or all waiting times as one."""
    if not plan.names:
        return {
            "": replace(whole, noise=whole.noise.max(axis=1), cut_off=whole.cut_off.max(axis=1))
        }
    return {
        f"term {term}: ": Assembly(
            whole.chi[:, j], whole.noise[:, j], whole.cut_off[:, j], jump=whole.jump
        )
        for j, term in enumerate(plan.names)
    }


def _with_rephasing(found: Spectra, plan: SpectralPlan, whole: Assembly) -> Spectra:
    """Return the spectra of three pulses with their rephasing and non-rephasing parts."""

    def places(axis: int, values: Floats) -> Indices:
        order = np.argsort(plan.omegas[axis])
        return order[np.searchsorted(plan.omegas[axis][order], values)]

    assert plan.waiting is not None
    excitation, detection = (np.unique(np.abs(plan.grid.values(axis))) for axis in (0, 1))
    # A phase-matched plan has a point just below ω_τ = 0, for the rephasing pathways.
    negative = np.minimum(-excitation, np.nextafter(0, -1))
    detected = whole.chi.take(places(1, detection), -1)
    rephasing = detected.take(places(0, negative), -2)
    non_rephasing = detected.take(places(0, excitation), -2)
    return replace(
        found,
        waiting=plan.waiting,
        excitation=excitation,
        detection=detection,
        rephasing=rephasing,
        non_rephasing=non_rephasing,
    )
