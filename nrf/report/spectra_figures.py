"""Figures of 2D spectra. One that is zero within its noise gets no panel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nrf.core.arrays import Floats, peak
from nrf.report import panels
from nrf.report.chi_figures import Figures
from nrf.runs.results import Spectra

_VISIBLE = 0.02  # of the signal's peak; later times are left out of the figure
_MOST_COLUMNS, _MOST_PEAKS, _CONTOURS = 5, 6, 10


def spectra_figures(found: Spectra, is_zero: Sequence[Sequence[bool]], title: str) -> Figures:
    """`is_zero` is by term and component. Three pulses have a single term."""
    for number, name in enumerate(found.components):
        if not (rows := [row for row, zeros in enumerate(is_zero) if not zeros[number]]):
            continue
        if found.terms:
            yield f"spectra-{name}", _two_pulse_figure(found, number, rows, title)
            continue
        yield f"spectra-{name}", _three_pulse_figure(found, number, title)
        if len(found.waiting) > 2:
            yield f"spectra-{name}-waiting", _waiting_figure(found, number, title)


def _label(panel: Axes, found: Spectra, x: str, y: str) -> None:
    x, y = (panels.off_axis(each, found.eta) for each in (x, y))
    unit = found.energy_unit
    panel.set(xlabel=panels.in_energy_unit(x, unit), ylabel=panels.in_energy_unit(y, unit))


def _two_pulse_figure(found: Spectra, number: int, rows: list[int], title: str) -> Figure:
    """Return a row for each term of a component: the signal, then Re, Im and |χ̃|."""
    title += "\nthe third-order terms are projections of χ³" * (len(found.terms) > 1)
    if zeros := [f"({term})" for row, term in enumerate(found.terms) if row not in rows]:
        title += f"; {' and '.join(zeros)} is zero within its noise, and not drawn"
    columns = 3 + bool(found.signal.size)
    figure, cells = panels.new_figure(columns, len(rows), title)
    across, up = np.argsort(found.omega_t), np.argsort(found.omega_tau)
    for place, row in enumerate(rows):
        own = cells[columns * place : columns * (place + 1)]
        name = rf"\chi^{{({found.terms[row]})}}_{{{found.components[number]}}}"
        if found.signal.size:
            size = np.nan_to_num(np.abs(signal := found.signal[number, row]))
            taus, ts = (int(each.max()) + 2 for each in np.nonzero(size >= _VISIBLE * size.max()))
            label = rf"${name}(t, \tau)$"
            t, t_label = panels.time_axis(found.t[:ts], "$t$", found.energy_unit)
            tau, tau_label = panels.time_axis(found.tau[:taus], r"$\tau$", found.energy_unit)
            panels.draw_signed(own[0], t, tau, signal[:taus, :ts].T, label)
            own[0].set(xlabel=t_label, ylabel=tau_label)
        values = found.spectrum[number, row][np.ix_(up, across)].T
        x, y, label = found.omega_t[across], found.omega_tau[up], rf"$\tilde{name}$"
        for panel, part in zip(own[-3:], panels.PARTS, strict=True):
            panels.draw_part(panel, part, x, y, values, label)
            _label(panel, found, r"$\omega_t$", r"$\omega_\tau$")
    return figure


def _three_pulse_figure(found: Spectra, number: int, title: str) -> Figure:
    """Return the three named spectra in rows, at a few waiting times, on one scale."""
    order = np.argsort(found.waiting)
    times = order[np.unique(np.linspace(0, len(order) - 1, _MOST_COLUMNS).round().astype(int))]
    shown = {
        "rephasing": -found.rephasing[number].imag,
        "non-rephasing": -found.non_rephasing[number].imag,
        "absorptive": found.absorptive[number],
    }
    figure, cells = panels.new_figure(
        len(times), len(shown), f"{title}\n{found.components[number]}", size=3.1
    )
    limit = max(peak(values[times]) for values in shown.values()) or 1.0
    levels = limit * np.linspace(-1, 1, 4 * _CONTOURS)  # none at zero, where it would trace noise
    grid = np.reshape(np.array(cells, object), (len(shown), -1))
    for row, (name, values) in zip(grid, shown.items(), strict=True):
        for panel, time in zip(row, times, strict=True):
            filled = _draw_contours(panel, found.excitation, found.detection, values[time], levels)
            waiting = panels.time_text(found.waiting[time], found.energy_unit)
            panel.set_title(f"{name}, T = {waiting}", fontsize="medium")
            _label(panel, found, r"excitation $|\omega_\tau|$", r"detection $\omega_t$")
            panel.label_outer()
    ticks = MaxNLocator(7, symmetric=True)
    figure.colorbar(filled, ax=cells, label="−Im S; a bleach is positive", ticks=ticks, shrink=0.6)
    return figure


def _draw_contours(panel: Axes, x: Floats, y: Floats, values: Floats, levels: Floats) -> Any:
    filled = panel.contourf(x, y, values.T, levels, cmap="RdBu_r")
    lines = np.r_[levels[: 2 * _CONTOURS : 2], levels[2 * _CONTOURS + 1 :: 2]]
    if len(lines := lines[(lines > np.nanmin(values)) & (lines < np.nanmax(values))]):
        panel.contour(x, y, values.T, lines, colors="0.15", linewidths=0.4)
    panel.axline((x[0], x[0]), slope=1, color="0.2", linewidth=0.7, linestyle="--")
    panel.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]), facecolor="0.6", box_aspect=1)
    panel.locator_params(nbins=4)
    return filled


def _waiting_figure(found: Spectra, number: int, title: str) -> Figure:
    """Return the absorptive spectrum against the waiting time, at its highest peaks."""
    from scipy.ndimage import maximum_filter

    order, values = np.argsort(found.waiting), np.nan_to_num(found.absorptive[number])
    sizes = np.sqrt((values**2).mean(axis=0))
    peaks = np.argwhere((sizes == maximum_filter(sizes, 3)) & (sizes >= 0.03 * sizes.max()))
    figure, (panel,) = panels.new_figure(1, title=f"{title}\n{found.components[number]}")
    error = (found.estimated_error or 0.0) * peak(found.spectrum) * 2
    x, x_label = panels.time_axis(found.waiting[order], "waiting time T", found.energy_unit)
    for i, j in sorted(peaks.tolist(), key=lambda place: -sizes[*place])[:_MOST_PEAKS]:
        y = values[order, i, j]
        label = f"({found.excitation[i]:.6g}, {found.detection[j]:.6g})"
        (line,) = panel.plot(x, y, marker="o", markersize=3, label=label)
        panel.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.25, linewidth=0)
    panel.axhline(0, color="0.7", linewidth=0.6, zorder=0)
    panel.set(xlabel=x_label, ylabel="absorptive")
    panel.legend(
        title=panels.in_energy_unit("(excitation, detection)", found.energy_unit),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize="small",
    )
    return figure
