"""Figures of χ: cuts, maps, and the error against perturbation theory."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from textwrap import shorten
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nrf.core.arrays import Complexes, Floats, peak
from nrf.errors import SpecError
from nrf.report import cuts, panels
from nrf.report.units import Quantity
from nrf.runs.results import Chi, Spectra

Figures: TypeAlias = Iterator[tuple[str, Figure]]

_CAPTION_LETTERS = 110


def caption(name: str, found: Chi | Spectra) -> str:
    """Return a title that says how far the result can be trusted, and what `--set` changed."""
    error, warnings, changed = found.estimated_error, found.warnings, "; ".join(found.overrides)
    name = name.encode(errors="replace").decode()  # a font has no glyph for an undecodable byte
    if changed:
        name += f" (--set {shorten(changed, _CAPTION_LETTERS, placeholder=' …')})"
    trust = "error not measured (nrf check: not run)"
    if error is not None:
        trust = f"estimated error {error:.1e} of the peak"
    if warnings:
        first = shorten(warnings[0], _CAPTION_LETTERS // 2, placeholder=" …")
        trust += f"; {len(warnings)} warning(s): {first}"
    return f"{name}: {trust}"


class Curve(NamedTuple):
    """A cut, with what labels it."""

    x: Floats
    values: Complexes
    errors: Floats
    xlabel: str
    symbol: str
    unit: str


class ChiFigures:
    """The figures of one component, as (file stem, figure)."""

    def __init__(
        self,
        title: str,
        result: Chi,
        number: int,
        reference: tuple[Chi, str] | None,
        at: Mapping[str, float],
        quantity: Quantity,
        is_change: bool = False,
    ) -> None:
        self.quantity, self.prefix, self.held, self.is_change = quantity, "", set(at), is_change
        bars = quantity.error_bars(result)
        error = 0.0 if bars is None else bars[number, *[0] * ("delay" in result.axes)]
        if not quantity.is_plain:
            sign = "+" if quantity.charge > 0 else "−"
            title += " of χ" * title.endswith("of the peak") + f"\n{quantity.name}, q = {sign}e"
            if "error" in result._parts and quantity.name != "chi" and bars is not None:
                title += f"; its own error is {quantity.relative_error(result):.1e} of its peak"
            self.prefix = quantity.file_prefix
            if reference:
                drude = {"drude": result._parts.get("drude", np.zeros(()))}
                exact = replace(reference[0], _parts={**reference[0]._parts, **drude})
                reference = quantity.of(exact), reference[1]
            result = quantity.of(result)
        self.title, self.grid = title, result._spec.grid
        self.energy_unit = result._spec.model.unit_of_energy
        self.component, self.chi = result.components[number], result.chi[number]
        self.reference = reference[0].chi[number] if reference else None
        self.delays, self.transient, self.base_title = result.axes.get("delay"), self.chi, title
        if self.delays is not None:  # every figure but the transient one shows a single delay
            nearest = int(np.abs(self.delays - at.get("delay", 0.0)).argmin())
            at = {name: value for name, value in at.items() if name != "delay"}
            delay = panels.time_text(self.delays[nearest], self.energy_unit)
            self.chi, self.title = self.chi[nearest], f"{title}\ndelay = {delay}"
            self.reference = None if self.reference is None else self.reference[nearest]
        self.error = np.broadcast_to(np.nan_to_num(error), self.chi.shape)
        self.broadening = reference[1] if reference else ""
        self.scale = (peak(reference[0].chi) if reference else 0.0) or 1.0
        self.point = cuts.slice_point(self.grid, self.chi, at)
        self.planes = cuts.planes(self.grid, self.point, at)

    def _symbol(self, arguments: str = "") -> str:
        symbol = panels.chi_label(self.grid, self.component, arguments, self.quantity.name)
        return "Δ" * self.is_change + symbol

    def _frequency(self, axis: str | None = None) -> str:
        """Return the label of an axis of the grid, or else of the ω of a cut."""
        (prefix, unit), shifts = self.quantity.frequency, self.quantity.spec.imaginary_parts
        symbol = panels.axis_label(axis) if axis else "ω"
        label = panels.with_unit(prefix + symbol, unit) if self.quantity.units == "si" else symbol
        own = [j for j, (name, _) in enumerate(self.grid.ties) if axis in (name, None)]
        if len({shifts[j] for j in own}) > 1:  # an exponential window shifts only the last
            label = panels.off_axis(label, shifts[own[0]])
            label = panels.off_axis(label, shifts[-1], panels.axis_label(str(len(shifts))))
        else:
            label = panels.off_axis(label, shifts[own[0]])
        return panels.in_energy_unit(label, self.energy_unit)

    def _labels(self, plane: cuts.Plane) -> dict[str, str]:
        x, y = map(self._frequency, plane.names)
        return {"xlabel": x, "ylabel": y}

    def _title(self, plane: cuts.Plane) -> str:
        fixed = ", ".join(f"{name} = {value:.6g}" for name, value in plane.fixed.items())
        return f"{self.title}\nslice at {fixed}" if fixed else self.title

    def stem(self, kind: str, *names: str) -> str:
        return self.prefix + "change-" * self.is_change + "-".join([kind, self.component, *names])

    def _cuts(self, line: str | None = None) -> list[cuts.Cut]:
        if not line:
            return cuts.standard_cuts(self.grid, self.point)
        if len((cut := cuts.cut_along(self.grid, "line", line)).w) < 2:
            raise SpecError(
                f'line = "{line}": it passes through fewer than two points of the grid, and a cut '
                "is never interpolated. Choose offsets that are multiples of the grid's step."
            )
        return [cut]

    def main_cut(self, line: str | None) -> cuts.Cut:
        """Return the cut along a line, or else that along the last axis which is not held."""
        return (self._cuts(line) if line else cuts.standard_cuts(self.grid, self.point, self.held))[
            -1
        ]

    def free_cut(self, line: str | None) -> cuts.Cut:
        """Return the `main_cut`; or only its one point, if every axis is held."""
        cut = self.main_cut(line)
        if line or any(
            len(axis) > 1 and name not in self.held for name, axis in self.grid.axes.items()
        ):
            return cut
        index = tuple(np.array([self.point[name]]) for name in self.grid.axes)
        is_there = np.all(np.equal(cut.index, index), axis=0)
        return replace(cut, w=cut.w[is_there], index=index)

    def curve(self, cut: cuts.Cut) -> Curve:
        labels = self._frequency(), self._symbol(cut.arguments), self.quantity.unit
        return Curve(cut.w, self.chi[cut.index], self.error[cut.index], *labels)

    def draw(
        self, panel: Axes, line: str | None, part: str | None, style: Mapping[str, Any]
    ) -> None:
        """Draw the cut along a `line`; or else a cut or one `part` of a map over the free axes."""
        title, unit = self.title, self.quantity.unit
        if self.planes and not line:
            plane, title = self.planes[0], self._title(self.planes[0])
            values = self.chi[plane.index]
            panels.draw_part(
                panel, part or "real", plane.x, plane.y, values, self._symbol(), unit, **style
            )
            panel.set(**self._labels(plane))
        elif line or self.delays is None or len(self.delays) < 2 or "delay" in self.held:
            self._draw_cut(panel, self.main_cut(line), part, **style)
        elif any(len(axis) > 1 and name not in self.held for name, axis in self.grid.axes.items()):
            cut, title = cuts.standard_cuts(self.grid, self.point, self.held), self.base_title
            delays, values = self._by_delay(cut[-1].index)
            symbol = self._symbol(cut[-1].arguments)
            panels.draw_part(
                panel, part or "real", cut[-1].w, delays, values, symbol, unit, **style
            )
            panel.set(xlabel=self._frequency(), ylabel=self._delay)
        else:
            index, title = [self.point[name] for name in self.grid.axes], self.base_title
            arguments = ", ".join(f"{w:.6g}" for w in self.grid.at(index))
            self._draw_transient(panel, index, arguments, part, **style)
        if fixed := title.split("\n")[1:]:
            panel.set_title(f"{panel.get_title()}\n{', '.join(fixed)}".strip())

    def _by_delay(self, index: Sequence[Any]) -> tuple[Floats, Complexes]:
        assert self.delays is not None
        order = np.argsort(self.delays)
        delays, _ = panels.time_axis(self.delays[order], "", self.energy_unit)
        return delays, self.transient[order][:, *index].T

    @property
    def _delay(self) -> str:
        return panels.time_axis(np.zeros(0), "delay", self.energy_unit)[1]

    def _draw_transient(
        self,
        panel: Axes,
        index: Sequence[int],
        arguments: str,
        part: str | None = None,
        **style: Any,
    ) -> None:
        panels.draw_complex(panel, *self._by_delay(index), 0.0, part, **style)
        symbol = self._symbol(arguments)
        panel.set(xlabel=self._delay, ylabel=panels.with_unit(symbol, self.quantity.unit))
        panel.legend()

    def _draw_cut(self, panel: Axes, cut: cuts.Cut, part: str | None = None, **style: Any) -> None:
        panels.draw_complex(panel, *self.curve(cut)[:3], part, **style)
        if self.reference is not None:
            label = f"perturbative, {self.broadening}"
            panels.draw_reference(panel, cut.w, self.reference[cut.index], label)
        ylabel = panels.with_unit(self._symbol(cut.arguments), self.quantity.unit)
        panel.set(xlabel=self._frequency(), ylabel=ylabel)
        panel.legend()

    def lines(self, line: str | None) -> Figures:
        for cut in self._cuts(line):
            if not line and np.isnan(self.chi[cut.index]).all() and not self.quantity.is_plain:
                continue  # such as a susceptibility along the line on which the sum is zero
            figure, (panel,) = panels.new_figure(1, title=self.title)
            self._draw_cut(panel, cut)
            yield self.stem("cut", cut.name), figure

    def maps(self) -> Figures:
        for plane in self.planes:
            title, values, labels = self._title(plane), self.chi[plane.index], self._labels(plane)
            figure = self._map(title, plane.x, plane.y, values, self._symbol(), **labels)
            yield self.stem("map", *(plane.names if plane.fixed else ())), figure
        if self.delays is None or len(self.delays) < 2:
            return
        if len((cut := self._cuts()[-1]).w) > 1:
            labels = {"xlabel": self._frequency(), "ylabel": self._delay}
            (delays, values), symbol = self._by_delay(cut.index), self._symbol(cut.arguments)
            figure = self._map(self.base_title, cut.w, delays, values, symbol, **labels)
        else:
            figure, (panel,) = panels.new_figure(1, title=f"{self.base_title}\nω = {cut.w[0]:.6g}")
            self._draw_transient(panel, [int(each[0]) for each in cut.index], cut.arguments)
        yield self.stem("transient"), figure

    def _map(
        self, title: str, x: Floats, y: Floats, values: Complexes, symbol: str, **labels: str
    ) -> Figure:
        figure, maps = panels.new_figure(3, title=title)
        for panel, part in zip(maps, panels.PARTS, strict=True):
            panels.draw_part(panel, part, x, y, values, symbol, self.quantity.unit)
            panel.set(**labels)
        return figure

    def errors(self) -> Figures:
        if self.reference is None:
            return
        error = np.abs(self.chi - self.reference) / self.scale
        name = "χ" if self.quantity.name == "chi" else self.quantity.name
        label = f"|{name} − perturbative ({self.broadening})| / peak"
        for plane in self.planes:
            figure, (panel,) = panels.new_figure(1, title=self._title(plane))
            panels.draw_logarithm(panel, plane.x, plane.y, error[plane.index], label)
            panel.set(**self._labels(plane))
            yield self.stem("error", *(plane.names if plane.fixed else ())), figure
        if not self.planes:
            cut = self._cuts()[-1]
            figure, (panel,) = panels.new_figure(1, title=self.title)
            panel.semilogy(cut.w, np.maximum(error[cut.index], 1e-17), marker=".")
            panel.set(xlabel=self._frequency(), ylabel=label, title=self._symbol(cut.arguments))
            yield self.stem("error"), figure
