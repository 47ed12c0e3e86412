"""`plot`: figures into the run's folder."""

import logging
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

import numpy as np

from nrf.errors import RunError, SpecError
from nrf.method.sampling import sample_lines
from nrf.method.sweep import Sweep
from nrf.pipeline.assembling import load
from nrf.pipeline.comparing import compare_perturbative
from nrf.pipeline.evolutions import Evolutions
from nrf.pipeline.opening import how_to_finish
from nrf.report.chi_figures import ChiFigures, Figures, caption
from nrf.report.trace_figures import TraceFigures
from nrf.report.units import Quantity
from nrf.spec.messages import nearest
from nrf.storage.files import replacing
from nrf.storage.folder import AnyPath, RunFolder
from nrf.storage.results import Result, read_result
from nrf.storage.traces import TraceStore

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
    for key, values, choices in (("kind", asked, KINDS), ("format", [format.lower()], FORMATS)):
        if unknown := [value for value in values if value not in choices]:
            raise SpecError(
                f'{key} = "{unknown[0]}": there is no such choice. {nearest(unknown[0], choices)}'
            )
    folder = RunFolder.find(run)
    result = load(folder.path)
    shown = Quantity.asked(result._spec, quantity, units, charge)
    for caveat in shown.caveats(result):
        if np.isnan(shown.factor).all():
            raise SpecError(f'quantity = "{quantity}": there is nothing to draw. {caveat}')
        log.warning("%s", caveat)
    if "error" in asked and not folder.perturbative.exists():
        compare_perturbative(folder.path)
    paths: list[Path] = []
    for stem, figure in _figures(folder, result, shown, asked, line, at or {}):
        paths.append(folder.figures / f"{stem}.{format.lower()}")
        folder.note_figure(paths[-1])
        with replacing(paths[-1]) as file:
            figure.savefig(file, format=format.lower(), dpi=130)
    if not paths:
        raise SpecError('kind = "maps": a map needs two axes of several points. Ask for cuts.')
    return paths


def _figures(
    folder: RunFolder,
    result: Result,
    quantity: Quantity,
    asked: list[str],
    line: str | None,
    at: Mapping[str, float],
) -> Figures:
    title, wanted = caption(folder.path.resolve().name, result), asked or KINDS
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
    if not (asked or quantity.is_plain):
        return  # the traces are the same for every quantity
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
    sweep = Sweep(result._spec, sample_lines(Sweep(result._spec), result.chi, 1))
    ((line, rows),) = sweep.lines.items()
    with TraceStore(folder.traces) as store:
        evolutions = Evolutions(sweep, store)
        evolutions.require_all(how_to_finish(folder))
        figures = TraceFigures(sweep, evolutions.read, line, rows[0])
        if "traces" in wanted:
            yield "traces", figures.traces(title)
        if "variations" in wanted:
            yield "variations", figures.variations(title)
