"""Figures of χ against the axes of a scan."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from nrf.core.arrays import Floats, peak
from nrf.errors import SpecError
from nrf.report import panels
from nrf.report.chi_figures import ChiFigures, Curve, Figures
from nrf.spec.scan import Index, Scan, ScanAxis

_MOST_IN_A_LEGEND = len(panels.COLOURS)


class ScanFigures:
    """The figures of one component. `points` make those of each point, given what `at` holds."""

    def __init__(
        self,
        title: str,
        scan: Scan,
        points: Mapping[Index, Callable[[Mapping[str, float]], ChiFigures]],
        at: Mapping[str, Any],
    ) -> None:
        self.title = title
        self.scan = scan
        self.held = scan.index_at(at)
        names = [axis.name for axis in scan.axes]
        free = [
            n for n, axis in enumerate(scan.axes) if len(axis.values) > 1 and axis.name not in at
        ]
        if {*names} <= {*at}:
            raise SpecError(
                f"at {', '.join(names)}: that leaves one point of the scan. Plot its own folder "
                "under points/, or in Python `result.at(…)`."
            )
        self.free = free or [next(n for n, name in enumerate(names) if name not in at)]
        frequencies = {name: value for name, value in at.items() if name not in names}
        self.points = {index: make(frequencies) for index, make in points.items()}
        self.highest = max(self.points.values(), key=lambda each: peak(each.chi))
        """The point with the largest χ, through whose peak the cuts of all points go."""

    def _along(self, number: int, line: str | None, held: Index) -> tuple[Curve, Curve]:
        """Return one cut for its labels, and all cuts along an axis as (values, frequencies)."""
        cut = self.highest.free_cut(line)
        example = self.highest.curve(cut)
        shape = self.scan.shape[number], len(example.x)
        values = np.full(shape, complex(np.nan, np.nan))
        errors = np.zeros(shape)
        for place in range(shape[0]):
            point = self.points.get((*held[:number], place, *held[number + 1 :]))
            if point:
                values[place], errors[place] = point.curve(cut)[1:3]
        return example, example._replace(values=values, errors=errors)

    def _fixed(self, *numbers: int) -> str:
        """Return the values of the axes other than some."""
        pairs = enumerate(zip(self.scan.axes, self.held, strict=True))
        return ", ".join(
            f"{axis.name} = {axis.text(i)}" for n, (axis, i) in pairs if n not in numbers
        )

    def draw(
        self, panel: Axes, line: str | None, part: str, label: str | None, style: Mapping[str, Any]
    ) -> None:
        self._draw(panel, self.free[0], line, part, label, style)
        panel.set_title(self._fixed(*self._shown_axes(self.free[0], line)), parse_math=False)

    def _shown_axes(self, number: int, line: str | None) -> list[int]:
        """At a single frequency, there is room for a second axis of the scan."""
        is_single = len(self.highest.free_cut(line).w) == 1
        return [number, *[n for n in self.free if n != number][: int(is_single)]]

    def _draw(
        self,
        panel: Axes,
        number: int,
        line: str | None,
        part: str,
        label: str | None,
        style: Mapping[str, Any],
    ) -> None:
        axis = self.scan.axes[number]
        example, every = self._along(number, line, self.held)
        if len(example.x) > 1:
            family = zip(every.values, every.errors, strict=True)
            curves = [example._replace(values=values, errors=errors) for values, errors in family]
            _draw_family(panel, axis, curves, part, label, style)
            panel.set_xlabel(example.xlabel)
            panel.set_ylabel(panels.part_label(part, example.symbol, example.unit))
            return
        self._draw_against(panel, self._shown_axes(number, line), line, part, label, style)
        symbol = f"{example.symbol} at ω = {example.x[0]:.6g}"
        panel.set_ylabel(panels.part_label(part, symbol, example.unit))

    def _draw_against(
        self,
        panel: Axes,
        numbers: list[int],
        line: str | None,
        part: str,
        label: str | None,
        style: Mapping[str, Any],
    ) -> None:
        """Draw χ at one frequency against an axis, for each value of any second one."""
        number, *others = numbers
        axis = self.scan.axes[number]
        x = _positions(axis)
        rising = np.argsort(x)

        def against(held: Index) -> Curve:
            every = self._along(number, line, held)[1]
            return every._replace(
                x=x[rising], values=every.values[rising, 0], errors=every.errors[rising, 0]
            )

        if others:
            (other,) = others
            places = range(self.scan.shape[other])
            curves = [against((*self.held[:other], i, *self.held[other + 1 :])) for i in places]
            _draw_family(panel, self.scan.axes[other], curves, part, label, style)
        else:
            panels.draw_curve(panel, *against(self.held)[:3], part, label=label, **style)
            if label:
                panel.legend()
        _label_axis(panel.xaxis, axis)

    def figures(self, line: str | None, kinds: list[str]) -> Figures:
        """Yield for each free axis the family of cuts, and the map against it and the frequency."""
        for number in self.free:
            axis = self.scan.axes[number]
            name = axis.name.rpartition(".")[2]
            title = f"{self.title}\n{self._fixed(*self._shown_axes(number, line))}".strip()
            example, every = self._along(number, line, self.held)
            if "cuts" in kinds:
                figure, both = panels.new_figure(2, title=title)
                both[1].sharey(both[0])
                for panel, part in zip(both, ("real", "imag"), strict=True):
                    self._draw(panel, number, line, part, None, {})
                kind = "scan-cuts" if len(example.x) > 1 else "scan-against"
                yield self.highest.stem(kind, name), figure
            if "maps" in kinds and len(example.x) > 1 and len(axis.values) > 2:
                figure, maps = panels.new_figure(3, title=title)
                y = _positions(axis)
                values = every.values[np.argsort(y)].T
                for panel, part in zip(maps, panels.PARTS, strict=True):
                    panels.draw_part(
                        panel, part, example.x, np.sort(y), values, example.symbol, example.unit
                    )
                    panel.set_xlabel(example.xlabel)
                    _label_axis(panel.yaxis, axis)
                yield self.highest.stem("scan-map", name), figure


def _positions(axis: ScanAxis) -> Floats:
    return np.array(axis.values if axis.is_numeric else range(len(axis.values)), float)


def _label_axis(drawn: Any, axis: ScanAxis) -> None:
    drawn.set_label_text(panels.with_unit(axis.name, axis.unit), parse_math=False)
    if not axis.is_numeric:
        drawn.set_ticks(_positions(axis), axis.coordinates, parse_math=False)


def _draw_family(
    panel: Axes,
    axis: ScanAxis,
    curves: list[Curve],
    part: str,
    label: str | None,
    style: Mapping[str, Any],
) -> None:
    """Draw a curve for each value of an axis: a few with a legend, and many with a colour bar."""
    if axis.is_numeric and len(curves) > _MOST_IN_A_LEGEND:
        colours = ScalarMappable(
            Normalize(min(axis.values), max(axis.values)), colormaps["viridis"]
        )
        for value, curve in zip(axis.values, curves, strict=True):
            own: dict[str, Any] = {"color": colours.to_rgba(value), "marker": ""}
            panels.draw_curve(panel, *curve[:3], part, **own | dict(style))
        _label_axis(panel.figure.colorbar(colours, ax=panel).ax.yaxis, axis)
        return
    for number, curve in enumerate(curves):
        name = f"{label}, {axis.text(number)}" if label else axis.text(number)
        if np.isnan(curve.values).all():
            name += " (no result)"
        panels.draw_curve(panel, *curve[:3], part, label=name.replace("$", r"\$"), **style)
    panel.legend(title=axis.name)
