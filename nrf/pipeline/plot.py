"""`plot`: figures into the run's folder."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from nrf.computations.console import report_conversion
from nrf.computations.views import reading
from nrf.core.atomic import replacing
from nrf.core.messages import choice
from nrf.errors import RunError, SpecError
from nrf.pipeline.compare_perturbative import compare_perturbative
from nrf.pipeline.load import load
from nrf.pipeline.result import Result
from nrf.pipeline.scans.result import ScanResult
from nrf.report.chi_figures import ChiFigures, Figures, caption
from nrf.report.polar import polar_figure
from nrf.report.trace_figures import TraceFigures
from nrf.report.units import Quantity
from nrf.runs.figures import note_figure
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.results import Chi, read_result
from nrf.runs.scan_folder import ScanFolder
from nrf.spec.spec import Resolved, Spec

KINDS = ("traces", "variations", "cuts", "maps", "error", "change", "polar")
FORMATS = ("png", "pdf")

log = logging.getLogger("nrf")


def plot(
    run: AnyPath | None = None,
    *,
    kinds: Iterable[str] = (),
    format: str = "png",
    line: str | None = None,
    at: Mapping[str, Any] | None = None,
    quantity: str = "chi",
    units: str = "natural",
    charge: int | None = None,
    normal: Sequence[float] | None = None,
) -> list[Path]:
    """Draw figures into the run's `figures/`, and return their paths.

    Args:
        run: a run folder or its spec; by default the latest under `runs/`.
        kinds: of "traces", "variations", "cuts", "maps", "error" and, under a pump, "change"; by
            default all that apply.
            "polar" is a harmonic against the polarisation, at the peak or `at` a frequency.
        format: "png" or "pdf".
        line, at: as for `Result.plot`.
        quantity, units, charge: as for `Result.convert`.
        normal: of the surface for "polar", as x, y and z; by default z.

    >>> nrf.plot(nrf.run(nrf.init("oscillator")), kinds=["traces"])[0].name
    'traces.png'
    """
    asked = [kinds] if isinstance(kinds, str) else list(kinds)
    asked += ["cuts"] if line else []
    asked += ["polar"] if normal is not None else []
    asked = [choice("kind", kind, KINDS) for kind in asked]
    format = choice("format", format, FORMATS)
    scan = ScanFolder.find(run)
    if scan:
        whole = load(scan.path)
        of_scan = whole.convert(quantity, units, charge)
        assert isinstance(of_scan, ScanResult)
        report_conversion(of_scan, whole)
        return _saved(
            scan.figures, _scan_figures(scan, of_scan, asked, line, at or {}), format, "scan"
        )
    folder = RunFolder.find(run)
    result = load(folder.path)
    converted = result.convert(quantity, units, charge)
    shown = converted._stored[1]
    if np.isnan(shown.factor).all():
        cause = shown.caveats(result)[0]
        raise SpecError(f'quantity = "{quantity}": there is nothing to draw. {cause}')
    report_conversion(converted, result)
    if not (reference := _reference(folder, result)) and "error" in asked:
        compared = compare_perturbative(folder.path)
        reference = compared.reference, compared.broadening
    title = caption(folder.path.resolve().name, result)
    figures = _figures(folder, result, title, reference, shown, asked, line, at or {})
    if "polar" in asked:
        surface = (0, 0, 1) if normal is None else normal
        figures = chain([polar_figure(title, result, shown, at or {}, surface)], figures)
    paths = save_figures(folder, folder.chi, result._spec, figures, format)
    if not paths:
        raise SpecError('kind = "maps": a map needs two axes of several points. Ask for cuts.')
    return paths


def save_figures(
    folder: RunFolder, source: Path, view: Spec, figures: Figures, format: str
) -> list[Path]:
    """Save figures of the result in the file `source`, and remove those of an earlier one."""
    stamp = folder.run_hash(view) + folder.stamp(folder.stored().resolved).inputs
    folder.drop_other_figures(source, stamp)
    return _saved(folder.figures, figures, format, stamp)


def _saved(place: Path, figures: Figures, format: str, stamp: str) -> list[Path]:
    paths = []
    for stem, figure in figures:
        note_figure(path := place / f"{stem}.{format}", stamp)
        with replacing(path) as file:
            figure.savefig(file, format=format, dpi=130)
        paths.append(path)
    return paths


def _scan_figures(
    folder: ScanFolder,
    result: ScanResult,
    asked: list[str],
    line: str | None,
    at: Mapping[str, Any],
) -> Figures:
    of_one_point = {*asked} - {"cuts", "maps", "change"}
    if of_one_point:
        raise SpecError(
            f'kind = "{min(of_one_point)}": this is a figure of one run. Name the folder of a '
            f"point, under {folder.path / 'points'}."
        )
    if "change" in asked:
        result = result.change
    title = caption(folder.path.resolve().name, result)
    kinds = [kind for kind in asked if kind != "change"] or ["cuts", "maps"]
    for component in result.components:
        yield from result._figures(title, component, at).figures(line, kinds)


def _reference(folder: RunFolder, result: Result) -> tuple[Chi, str] | None:
    """Return the stored perturbation theory and its broadening, if they belong to `result`."""
    stored = read_result(folder.perturbative)
    if stored and stored.result._spec.identity == result._spec.identity:
        return stored.result, stored.broadening
    if folder.perturbative.exists():
        log.warning(
            "%s is damaged, or belongs to another result, and is not drawn. Write it again with "
            "`nrf compare-perturbative`.",
            folder.perturbative,
        )
    return None


def _figures(
    folder: RunFolder,
    result: Result,
    title: str,
    reference: tuple[Chi, str] | None,
    quantity: Quantity,
    asked: list[str],
    line: str | None,
    at: Mapping[str, float],
) -> Figures:
    wanted = asked or KINDS
    for number in range(len(result.components)):
        figures = ChiFigures(title, result, number, reference, at, quantity)
        yield from figures.lines(line) if "cuts" in wanted else ()
        yield from figures.maps() if "maps" in wanted else ()
        yield from figures.errors() if "error" in wanted else ()
    if "change" in asked or (result._change and not asked):
        yield from _change_figures(folder, result.change, quantity, line, at)
    if not ({"traces", "variations"} & {*wanted} and (asked or quantity.is_plain)):
        return  # the traces are the same for every quantity
    if folder.is_formula and not asked:
        return
    spec = result._spec if isinstance(result._spec, Resolved) else folder.spec()  # which refuses
    if not (example := spec.plan().trace_of_peak(result.chi)):
        if asked:
            raise SpecError("the traces of a scan of delays are drawn by `nrf spectra`.")
        return
    try:
        with reading(folder, spec, example[0]) as read:
            traces = TraceFigures(*example, read)
            yield from [("traces", traces.traces(title))] if "traces" in wanted else ()
            yield from [("variations", traces.variations(title))] if "variations" in wanted else ()
    except RunError as error:
        if asked:
            raise
        log.warning("the traces are not drawn: %s", error.problems[-1])


def _change_figures(
    folder: RunFolder, change: Result, quantity: Quantity, line: str | None, at: Mapping[str, float]
) -> Figures:
    if not change.chi.any() or (change.estimated_error or 0.0) > 0.5:
        log.info("note: the change that the pump makes is zero within its error, and is not drawn.")
        return
    title = caption(f"{folder.path.resolve().name}, the change that the pump makes", change)
    for number in range(len(change.components)):
        figures = ChiFigures(title, change, number, None, at, quantity, is_change=True)
        yield from figures.lines(line)
        yield from figures.maps()
