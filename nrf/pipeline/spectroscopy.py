"""`spectra`: a two-pulse run as two-dimensional coherent spectroscopy."""

import logging

from nrf.core.progress import progress
from nrf.errors import SpecError
from nrf.method.diagnostics import blur_warnings, result_warnings
from nrf.method.plan import Assembly
from nrf.method.projections import Projections
from nrf.pipeline.exporting import table_path, write_table
from nrf.pipeline.opening import reading, stored_spec, viewed
from nrf.pipeline.plotting import figure_format, save_figure
from nrf.report.chi_figures import caption
from nrf.report.spectra import spectra_figure, spectra_rows
from nrf.spec.schema import Overrides
from nrf.storage.folder import AnyPath, RunFolder
from nrf.storage.spectra import Spectra, write_spectra

log = logging.getLogger("nrf")


def spectra(
    run: AnyPath | None = None,
    *,
    overrides: Overrides = None,
    format: str | None = "png",
    csv: AnyPath | None = None,
) -> Spectra:
    """Write the 2D spectra of a two-pulse run to `spectra.h5`, draw them, and return them.

    Their axes are omega1 for ω_τ and omega2 for ω_t, which `overrides` may change, like the window.
    With `format` None no figure is drawn. `csv` names a table to write.
    """
    format, table = format and figure_format(format), table_path(csv) if csv else None
    folder = RunFolder.find(run)
    spec = stored_spec(folder)
    if spec.response.protocol != "two-pulse":
        raise SpecError(
            f'{folder.path} is a sweep. 2D spectra need response.protocol = "two-pulse".'
        )
    plan = Projections(spec := viewed(spec, overrides))
    if len(plan.grid.axes) < 2 or (format and min(plan.grid.shape) < 2):
        raise SpecError(
            "response.omega1 and response.omega2 are ω_τ and ω_t here, and a 2D spectrum needs a "
            "range of each. Give them with --set, which takes no new evolution."
        )
    with reading(folder, plan) as read, progress("assembling", 1) as advance:
        assembled, signal = plan.spectra(read, advance)
    warnings = blur_warnings(plan)
    for j, term in enumerate(plan.names):
        part = Assembly(assembled.chi[:, j], assembled.noise[:, j], assembled.cut_off[:, j])
        warnings += [f"term {term}: {warning}" for warning in result_warnings(plan, part)]
    found = Spectra(
        components=plan.components,
        terms=plan.names,
        spectrum=assembled.chi,
        omega_tau=plan.grid.values(0),
        omega_t=plan.grid.values(1),
        signal=signal.values,
        tau=signal.tau,
        t=signal.t,
        warnings=tuple(warnings),
        estimated_error=folder.estimate(spec) if spec.projected else None,
        files=[folder.spectra],
    )
    for warning in warnings:
        log.warning("%s", warning)
    write_spectra(folder.spectra, spec, found)
    title = caption(folder.path.resolve().name, found.estimated_error, found.warnings)
    for number, name in enumerate(plan.components if format else ()):
        figure = spectra_figure(found, number, title)
        found.files.append(save_figure(folder, figure, f"spectra-{name}.{format}"))
    if table:
        found.files.append(write_table(table, spectra_rows(found)))
    return found
