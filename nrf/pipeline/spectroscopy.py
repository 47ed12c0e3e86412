"""`spectra`: a two-pulse run as two-dimensional coherent spectroscopy."""

import logging

from nrf.core.messages import choice
from nrf.core.progress import progress
from nrf.errors import RunError, SpecError
from nrf.pipeline.exporting import table_path, write_table
from nrf.pipeline.judging import verdict_on
from nrf.pipeline.opening import other_view, overrides_of, reading, report
from nrf.pipeline.plotting import FORMATS, save_figures
from nrf.protocols.base import Assembly
from nrf.report.chi_figures import caption, spectra_figure
from nrf.report.table import spectra_table
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.results import Spectra, write_spectra
from nrf.spec.spec import Overrides

log = logging.getLogger("nrf")


def spectra(
    run: AnyPath | None = None,
    *,
    overrides: Overrides = None,
    format: str | None = "png",
    csv: AnyPath | None = None,
) -> Spectra:
    """Write the 2D spectra of a two-pulse run to `spectra.h5`, draw them, and return them.

    Args:
        run: a run folder or its spec; by default the latest under `runs/`.
        overrides: may change omega1, which is ω_τ here, omega2, which is ω_t, and the window.
        format: "png" or "pdf"; None for no figure.
        csv: a table to write too.
    """
    format = format and choice("format", format, FORMATS)
    table, folder = table_path(csv) if csv else None, RunFolder.find(run)
    stamp = folder.stamp(stored := folder.spec())
    spec = other_view(stored, overrides)
    plan = spec.protocol.spectra(spec)
    if len(plan.grid.axes) < 2 or (format and min(plan.grid.shape) < 2):
        raise SpecError(
            "response.omega1 and response.omega2 are ω_τ and ω_t here, and a 2D spectrum needs a "
            "range of each. Give them with --set, which takes no new evolution."
        )
    with reading(folder, spec, plan) as read, progress("assembling", 1) as advance:
        assembled, signal = plan.spectra(read, advance)
    chi, noise, cut_off = assembled.chi, assembled.noise, assembled.cut_off
    terms = {
        f"term {term}: ": Assembly(chi[:, j], noise[:, j], cut_off[:, j], jump=assembled.jump)
        for j, term in enumerate(plan.names)
    }
    verdict = verdict_on(folder, spec, plan, terms)
    found = Spectra(
        components=spec.response.components,
        terms=plan.names,
        spectrum=assembled.chi,
        omega_tau=plan.grid.values(0),
        omega_t=plan.grid.values(1),
        signal=signal.values,
        tau=signal.tau,
        t=signal.t,
        warnings=verdict.warnings,
        estimated_error=verdict.estimated_error,
        files=[],
        notes=verdict.notes,
        overrides=overrides_of(folder, spec),
    )
    report(found)
    title, names = caption(folder.path.resolve().name, found), found.components if format else ()
    figures = ((f"spectra-{n}", spectra_figure(found, j, title)) for j, n in enumerate(names))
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
        found.files.append(write_table(table, spectra_table(found)))
    return found
