"""`ScanResult`: χ against the axes of a scan."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nrf.accuracy.report import Check
from nrf.core.arrays import Floats
from nrf.core.messages import choice
from nrf.errors import SpecError
from nrf.pipeline.result import Result, new_panel
from nrf.pipeline.scans.gathering import Gathered, of_points
from nrf.report.table import remarks
from nrf.runs.folder import RunFolder
from nrf.runs.results import write_scan
from nrf.runs.scan_folder import ScanFolder
from nrf.spec.scan import Index, Scan

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nrf.report.scan_figures import ScanFigures


@dataclass(repr=False, eq=False)
class ScanResult(Result):
    """The `Result` of a scan. Its axes come after the components, and before the frequencies.

    Where a point is missing, `chi` is NaN. `estimated_error` is the largest of any point.

    >>> model = nrf.models.Oscillator(gamma=0.1)
    >>> found = nrf.response(model, 0.0, scan={"model.omega0": [1.0, 2.0]})
    >>> found.chi.real.round(2).ravel(), found.at({"model.omega0": 2}).chi.shape
    (array([1.  , 0.25]), (1, 1))
    """

    _gathered: Gathered[Result] = field(kw_only=True)
    _path: Path | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, gathered: Gathered[Result], path: Path | None) -> ScanResult:
        first = gathered.first
        return cls(
            chi=gathered.stacked(lambda point: point.chi),
            components=gathered.components,
            axes=gathered.coordinates | first.axes,
            _spec=first._spec,
            method=first.method,
            _gathered=gathered,
            _path=path,
            **gathered.remarks,
        )

    def _for_each(self, change: Callable[[Result], Result]) -> ScanResult:
        points = {index: change(point) for index, point in self._gathered.points.items()}
        return self.of(replace(self._gathered, points=points), self._path)

    @property
    def errors(self) -> Floats:
        """The estimated error of each point, relative to its own peak, over the scan's axes."""
        return self._gathered.errors

    @property
    def failures(self) -> dict[str, str]:
        """Why each missing point is missing, by its values."""
        scan = self._gathered.scan
        return {scan.label(index): why for index, why in self._gathered.missing.items()}

    def at(self, values: Mapping[str, Any]) -> Result:
        """Return the ordinary result of the point that is nearest some values of all its axes."""
        scan = self._gathered.scan
        names = [axis.name for axis in scan.axes]
        if {*values} != {*names}:
            raise SpecError(f"at: give a value for each axis of the scan: {', '.join(names)}.")
        index = scan.index_at(values)
        if index in self._gathered.missing:
            raise SpecError(f"at {scan.label(index)}, {self._gathered.missing[index]}")
        return self._gathered.points[index]

    @property
    def unit(self) -> str:
        return self._gathered.first.unit

    @property
    def error_bars(self) -> Floats | None:
        if self.estimated_error is None:
            return None
        return self._gathered.stacked(lambda point: np.asarray(point.error_bars))

    @property
    def change(self) -> ScanResult:
        return self._for_each(lambda point: point.change)

    def convert(
        self, quantity: str = "chi", units: str = "natural", charge: int | None = None
    ) -> ScanResult:
        return self._for_each(lambda point: point.convert(quantity, units, charge))

    def __fspath__(self) -> str:
        if not self._path:
            raise SpecError("this result has no run folder. Give `out` to keep one.")
        return str(self._path)

    def _heading(self) -> tuple[str, list[str]]:
        first = self._gathered.first
        name, lines = first._heading()
        of_point = ("warning:", "note:", "estimated error:", "error of the ")
        lines = [line for line in lines if not line.startswith(of_point)]
        if self.estimated_error is not None:
            lines.append(f"estimated error: at most {self.estimated_error:.2e} of a point's peak")
        for axis in self._gathered.scan.axes:
            if axis.unit:
                lines.append(f"{axis.name} is in {axis.unit}")
        lines += [f"warning: {each}" for each in self.warnings]
        return name, lines + [f"note: {each}" for each in remarks(self)]

    def _figures(self, title: str, component: str, at: Mapping[str, Any]) -> ScanFigures:
        from nrf.report.scan_figures import ScanFigures

        self._require_component(component)
        having = {i: p for i, p in self._gathered.points.items() if component in p.components}
        figures = {i: partial(point._chi_figures, component) for i, point in having.items()}
        return ScanFigures(title, self._gathered.scan, figures, at)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        component: str | None = None,
        part: str | None = None,
        line: str | None = None,
        at: Mapping[str, Any] | None = None,
        label: str | None = None,
        **style: Any,
    ) -> Axes:
        """Draw a cut for each value of the first free axis of the scan, and return the axes.

        At a single frequency, χ is drawn against that axis. The arguments are those of
        `Result.plot`, and `at` holds axes of the scan too; any other is at its first value.
        """
        from nrf.report.panels import PARTS

        figures = self._figures("", component or self.components[0], at or {})
        ax = ax or new_panel()
        figures.draw(ax, line, choice("part", part or "real", PARTS), label, style)
        return ax

    def check(self, *, lines: int | None = None, workers: int | None = 1) -> Check:
        """Check every point, and return the check of the worst."""
        points = self._gathered.points
        checks = {index: each.check(lines=lines, workers=workers) for index, each in points.items()}
        self.estimated_error = self._gathered.remarks["estimated_error"]
        return worst_check(self._gathered.scan, checks, self._gathered.missing)


def worst_check(scan: Scan, checks: Mapping[Index, Check], missing: Mapping[Index, str]) -> Check:
    """Return the check with the largest error, which passes only if every point does."""
    index = max(checks, key=lambda each: (not checks[each].passed, checks[each].estimated_error))
    worst = checks[index]
    warnings = [*worst.warnings, *(f"at {scan.label(i)}, {why}" for i, why in missing.items())]
    passed = worst.passed and not missing
    return replace(worst, passed=passed, warnings=warnings, point=scan.label(index))


def scan_result(folder: ScanFolder, read: Callable[[RunFolder], Result]) -> ScanResult:
    """Return the χ of a scan from that of each point."""
    points, missing = of_points(folder, "assembling", read)
    first = next(iter(points.values()))
    for index, point in list(points.items()):
        if not _have_same_axes(point, first):
            missing[index] = "it has been assembled on other axes. Run `nrf assemble` on the scan."
            del points[index]
    return ScanResult.of(
        Gathered(folder.scan, points, missing, folder.record.overrides), folder.path
    )


def _have_same_axes(one: Result, other: Result) -> bool:
    same_names = list(one.axes) == list(other.axes)
    return same_names and all(np.array_equal(one.axes[name], other.axes[name]) for name in one.axes)


def save_scan(folder: ScanFolder, result: ScanResult) -> None:
    arrays: dict[str, Any] = {"chi": result.chi}
    error_bars = result.error_bars
    if error_bars is not None:
        arrays["error"] = error_bars
    if result._gathered.first._change:
        arrays["change"] = result.change.chi
    write_scan(folder.chi, result, arrays, result._gathered.scan, result.errors)
