"""Figures of χ over the Brillouin zone."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Polygon

from nrf.core.arrays import Floats, peak
from nrf.report import panels
from nrf.report.chi_figures import Figures
from nrf.runs.results import Zone
from nrf.spec.spec import Spec


def zone_figures(found: Zone, spec: Spec, title: str) -> Figures:
    """Yield a figure for each component. That of a bulk is a mean along its last vector."""
    axes = [axis for axis, size in enumerate(found.values.shape[1:]) if size > 1] or [0]
    if len(axes) > 2:
        title += "\nthe mean along the third reciprocal vector"
    hidden = tuple(axis for axis in range(len(found.reciprocal)) if axis not in axes[:2])
    arguments = ", ".join(f"{each:.4g}" for each in found.frequencies)
    for name, whole in zip(found.components, found.values, strict=True):
        values = whole.mean(axis=hidden)
        symbol = panels.chi_label(spec.grid, name, arguments, found.quantity)
        if values.ndim == 1:
            figure, (panel,) = panels.new_figure(1, title=title)
            k = np.fft.fftshift(np.fft.fftfreq(len(values))) * np.linalg.norm(
                found.reciprocal[axes[0]]
            )
            panels.draw_complex(panel, k, np.fft.fftshift(values))
            panel.set(xlabel="$k$", ylabel=panels.with_unit(symbol, found.unit))
            panel.legend()
        else:
            figure, both = panels.new_figure(2, title=title)
            for panel, part in zip(both, ("real", "imag"), strict=True):
                _draw_plane(
                    panel,
                    _in_plane(found.reciprocal, axes),
                    getattr(values, part),
                    peak(values) or 1.0,
                )
                panel.set_title(panels.part_label(part, symbol, found.unit))
                names = (
                    ("$k_x$", "$k_y$") if len(found.reciprocal) == 2 else ("$k$ along $b_1$", "")
                )
                panel.set(xlabel=names[0], ylabel=names[1] or "$k$ across $b_1$")
        yield f"zone-{name}", figure


def _in_plane(reciprocal: Floats, axes: list[int]) -> Floats:
    """Return the two vectors that are drawn, in the plane across any third."""
    if len(reciprocal) == 2:
        return reciprocal
    _, triangle = np.linalg.qr(reciprocal[axes[2:] + axes[:2]].T)
    return np.asarray((triangle.T * np.sign(triangle.diagonal()))[-2:, -2:])


def _draw_plane(panel: Axes, vectors: Floats, values: Floats, limit: float) -> None:
    """Draw the mesh in the four cells round Γ, and outline the first zone."""
    from scipy.spatial import ConvexHull, Voronoi

    edges = [(np.arange(2 * size + 1) - 0.5) / size - 1 for size in values.shape]
    corners = np.stack(np.meshgrid(*edges, indexing="ij"), axis=-1) @ vectors
    x, y = np.moveaxis(corners, -1, 0)
    scale: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    mesh = panel.pcolormesh(x, y, np.tile(values, (2, 2)), rasterized=True, **scale)
    panel.figure.colorbar(mesh, ax=panel, shrink=0.8)
    lattice = np.array([*product(range(-3, 4), repeat=2)]) @ vectors
    cells = Voronoi(lattice)
    outline = cells.vertices[cells.regions[cells.point_region[len(lattice) // 2]]]
    panel.add_patch(Polygon(outline[ConvexHull(outline).vertices], fill=False, linewidth=0.7))
    width, height = 1.15 * np.abs(outline).max(axis=0)
    panel.set(xlim=(-width, width), ylim=(-height, height), aspect="equal")
