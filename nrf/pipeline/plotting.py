"""`plot`: figures into the run's folder."""

import logging
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from nrf.core.atomic import replacing
from nrf.errors import RunError, SpecError
from nrf.method.protocols import plan_of
from nrf.method.sweep import Sweep
from nrf.pipeline.assembling import load
from nrf.pipeline.comparing import compare_perturbative
from nrf.pipeline.opening import reading
from nrf.report.chi_figures import ChiFigures, Figures, caption
from nrf.report.trace_figures import TraceFigures
from nrf.report.units import Quantity
from nrf.spec.messages import nearest
from nrf.storage.folder import AnyPath, RunFolder
from nrf.storage.results import Result, read_result

KINDS = ("traces", "variations", "cuts", "maps", "error")
FORMATS = ("png", "pdf")

log = logging.getLogger("nrf")


def plot(
    run: AnyPath | None = None,
    *,
    kinds: Iterable[str] = (),
    format: str = "png",
    line: str | None = None,
    at: Mapping[str, float] | None = None,
    quantity: str = "chi",
    units: str = "natural",
    charge: int = 1,
) -> list[Path]:
    """Draw the `kinds` of figure, or all that apply, into `figures/`, and return their paths.

    `line` is a cut such as "w, -w + 0.1". `at` holds axes fixed for slices, as {"omega1": 0.5}.
    `quantity`, `units` and `charge` are those of `export`.
    """
    asked = [kinds] if isinstance(kinds, str) else list(kinds)
    asked += ["cuts"] if line else []
    asked, format = [_choice("kind", kind, KINDS) for kind in asked], figure_format(format)
    folder = RunFolder.find(run)
    result = load(folder.path)
    shown = Quantity.asked(result._spec, quantity, units, charge)
    for caveat in shown.caveats(result):
        if np.isnan(shown.factor).all():
            raise SpecError(f'quantity = "{quantity}": there is nothing to draw. {caveat}')
        log.warning("%s", caveat)
    if "error" in asked and not folder.perturbative.exists():
        compare_perturbative(folder.path)
    figures = _figures(folder, result, shown, asked, line, at or {})
    paths = [save_figure(folder, figure, f"{stem}.{format}") for stem, figure in figures]
    if not paths:
        raise SpecError('kind = "maps": a map needs two axes of several points. Ask for cuts.')
    return paths


def _choice(key: str, value: str, choices: Collection[str]) -> str:
    if value.lower() not in choices:
        raise SpecError(f'{key} = "{value}": there is no such choice. {nearest(value, choices)}')
    return value.lower()


def figure_format(format: str) -> str:
    return _choice("format", format, FORMATS)


def save_figure(folder: RunFolder, figure: Figure, name: str) -> Path:
    path = folder.figures / name
    folder.note_figure(path)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:], dpi=130)
    return path


def _figures(
    folder: RunFolder,
    result: Result,
    quantity: Quantity,
    asked: list[str],
    line: str | None,
    at: Mapping[str, float],
) -> Figures:
    title = caption(folder.path.resolve().name, result.estimated_error, result.warnings)
    wanted = asked or KINDS
    reference = None
    if folder.perturbative.exists():
        theory, attributes = read_result(folder.perturbative)
        if theory._spec == result._spec:
            reference = theory, attributes.get("broadening", "")
    for number in range(len(result.components)):
        figures = ChiFigures(title, result, number, reference, at, quantity)
        yield from figures.lines(line) if "cuts" in wanted else ()
        yield from figures.maps() if "maps" in wanted else ()
        yield from figures.errors() if "error" in wanted else ()
    if not asked and not (quantity.is_plain and result._spec.response.protocol == "sweep"):
        return  # the traces are the same for every quantity, and `spectra` draws those of a scan
    try:
        yield from _trace_figures(folder, result, title, wanted)
    except RunError as error:
        if asked:
            raise
        log.warning("the traces are not drawn: %s", error.problems[-1])


def _trace_figures(
    folder: RunFolder, result: Result, title: str, wanted: Collection[str]
) -> Figures:
    if "traces" not in wanted and "variations" not in wanted:
        return
    whole = plan_of(result._spec)
    if not isinstance(whole, Sweep):
        raise SpecError("the traces of a two-pulse run are drawn by `nrf spectra`.")
    sweep = whole.part(whole.telling_lines(result.chi, 1))
    with reading(folder, sweep) as read:
        figures = TraceFigures(sweep, read)
        if "traces" in wanted:
            yield "traces", figures.traces(title)
        if "variations" in wanted:
            yield "variations", figures.variations(title)
