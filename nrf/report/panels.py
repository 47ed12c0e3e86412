"""The panels from which figures are made, and their labels.

Figures are built without pyplot, so they need no display and leave its state alone.
"""

from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.energy_units import femtoseconds, symbol
from nrf.protocols.grid import Grid

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
"""The palette of Okabe and Ito, which colour-blind readers can tell apart."""

PARTS = ("real", "imag", "abs")

_DECADES = 4
_SYMBOLS = {"chi": r"\bar\chi", "conductivity": r"\sigma", "susceptibility": r"\chi"}
_SYMBOLS |= {"d": "d", "shift": r"\sigma", "injection": r"\eta"}
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹", "^")


def new_figure(
    columns: int, rows: int = 1, title: str = "", size: float = 0.0, **kind: str
) -> tuple[Figure, list[Axes]]:
    """A `size` in inches makes the panels square, and leaves room for one colour bar."""
    width, height = (size * columns + 1.5, size * rows) if size else (4.4 * columns, 3.6 * rows)
    figure = Figure(figsize=(max(width, 6.4), height + 0.3), layout="constrained")
    if title:
        # Matplotlib's own wrapping would parse a user's $…$ as a formula after all.
        lines = (fill(line, int(11 * figure.get_figwidth())) for line in title.split("\n"))
        figure.suptitle("\n".join(lines), parse_math=False, fontsize="medium")
    panels = list(figure.subplots(rows, columns, squeeze=False, subplot_kw=kind).flat)
    for panel in panels:
        panel.set_prop_cycle(color=COLOURS)
    return figure, panels


def axis_label(name: str) -> str:
    return rf"$\omega_{{{name.removeprefix('omega')}}}$"


def off_axis(label: str, eta: float, symbol: str = "ω") -> str:
    """Return the label of a frequency axis whose values are taken above it, at ω + iη."""
    return f"{label}, at {symbol} + {eta:.4g}i" if eta else label


def chi_label(grid: Grid, component: str, arguments: str = "", quantity: str = "chi") -> str:
    arguments = arguments or ", ".join(
        "−" * (sign < 0) + axis_label(name) for name, sign in grid.ties
    )
    above = {"d": "", "shift": r"\rm shift", "injection": ""}.get(quantity, f"({grid.order})")
    return rf"${_SYMBOLS[quantity]}^{{{above}}}_{{{component}}}$({arguments})"


def with_unit(label: str, unit: str) -> str:
    return f"{label} [{unit.translate(_SUPERSCRIPTS)}]" if unit else label


def draw_signed(
    panel: Axes, x: Floats, y: Floats, values: Floats, label: str, **style: Any
) -> None:
    """Draw values[x, y] on a diverging scale that is centred on zero."""
    limit = peak(values) or 1.0
    _draw_map(panel, x, y, values, label, {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} | style)


def draw_logarithm(
    panel: Axes, x: Floats, y: Floats, values: Floats, label: str, **style: Any
) -> None:
    """Draw the decimal logarithm of values[x, y] ≥ 0, over its top decades."""
    top = peak(values) or 1.0
    # A sharp peak may tower over all else, so the scale reaches well below the typical value.
    typical = max(float(np.median(np.nan_to_num(values))), 1e-7 * top)
    decades = max(_DECADES, np.log10(top / typical) + 1.5)
    logarithm = np.log10(np.maximum(values, top * 10.0**-decades))
    label, high = rf"$\log_{{10}}$ {label}", np.log10(top)
    _draw_map(
        panel,
        x,
        y,
        logarithm,
        label,
        {"cmap": "viridis", "vmin": high - decades, "vmax": high} | style,
    )


def part_label(part: str, symbol: str, unit: str = "") -> str:
    return with_unit(f"|{symbol}|" if part == "abs" else f"{part[:2].title()} {symbol}", unit)


def draw_part(
    panel: Axes,
    part: str,
    x: Floats,
    y: Floats,
    values: Complexes,
    symbol: str,
    unit: str = "",
    **style: Any,
) -> None:
    """Draw a map of one of the `PARTS` of values[x, y]."""
    title = style.pop("label", part_label(part, symbol, unit))
    draw = draw_logarithm if part == "abs" else draw_signed
    draw(panel, x, y, getattr(np, part)(values), title, **style)


def _draw_map(
    panel: Axes, x: Floats, y: Floats, values: Floats, label: str, scale: dict[str, Any]
) -> None:
    mesh = panel.pcolormesh(x, y, values.T, rasterized=True, **scale)
    panel.set_facecolor("0.6")  # shows where χ is NaN
    panel.set_title(label)
    panel.figure.colorbar(mesh, ax=panel)


def draw_curve(
    panel: Axes, x: Floats, values: Complexes, error: Floats | float, part: str, **style: Any
) -> Any:
    """Draw one of the `PARTS` in a band of ± `error`, and return its colour."""
    y = getattr(np, part)(values)
    usual: dict[str, Any] = {"marker": "o" if len(x) < 30 else "", "markersize": 4}
    (line,) = panel.plot(x, y, **usual | normalize_kwargs(style, Line2D))
    if np.any(error):
        panel.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.25, linewidth=0)
    return line.get_color()


def draw_complex(
    panel: Axes,
    x: Floats,
    values: Complexes,
    error: Floats | float = 0.0,
    part: str | None = None,
    **style: Any,
) -> None:
    """Draw one part, or both. With a label or a style, both have one colour and Im is dashed."""
    style = normalize_kwargs(style, Line2D)
    if part:
        draw_curve(panel, x, values, error, part, **{"label": part_label(part, "χ")} | style)
    elif style:
        label = style.pop("label", "")
        colour = draw_curve(panel, x, values, error, "real", label=f"Re {label}", **style)
        dashed = style | {"color": colour, "linestyle": "--"}
        draw_curve(panel, x, values, error, "imag", label=f"Im {label}", **dashed)
    else:
        draw_curve(panel, x, values, error, "real", label="Re", color=COLOURS[0])
        draw_curve(panel, x, values, error, "imag", label="Im", color=COLOURS[1])
    panel.axhline(0, color="0.7", linewidth=0.6, zorder=0)


def draw_reference(panel: Axes, x: Floats, values: Complexes, label: str) -> None:
    marker = "x" if len(x) < 30 else ""
    lines = panel.plot(x, values.real, "k--", x, values.imag, "k--", linewidth=0.8, marker=marker)
    lines[0].set_label(label)


def in_energy_unit(label: str, energy_unit: str | None) -> str:
    return with_unit(label, symbol(energy_unit)) if energy_unit else label


def time_axis(times: Floats, label: str, energy_unit: str | None) -> tuple[Floats, str]:
    """Return some times and their label; in fs, if the unit of energy is known."""
    if not energy_unit:
        return times, label
    return times * femtoseconds(energy_unit), with_unit(label, "fs")


def time_text(time: float, energy_unit: str | None) -> str:
    return f"{time * femtoseconds(energy_unit):.6g} fs" if energy_unit else f"{time:.6g}"
