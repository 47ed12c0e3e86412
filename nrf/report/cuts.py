"""Straight lines and planes through the grid. They use its points only, and never interpolate."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.errors import SpecError
from nrf.protocols.grid import Grid

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_TERM = re.compile(rf"([-+]?)(?:({_NUMBER})?\*?(w)|({_NUMBER}))")


@dataclass(frozen=True)
class Cut:
    """The points of the grid at which each ω_i = slope_i·w + offset_i."""

    name: str
    arguments: str
    w: Floats
    index: tuple[Indices, ...]


@dataclass(frozen=True)
class Plane:
    """Two axes of the grid in rising order, with the others held fixed."""

    names: tuple[str, str]
    x: Floats
    y: Floats
    index: tuple[Indices | int, ...]
    fixed: dict[str, float]


def _coefficients(formula: str, line: str) -> tuple[float, float]:
    position = 0
    text = formula.replace(" ", "").replace("ω", "w").replace("−", "-").lower()
    total = [0.0, 0.0]
    while position < len(text) or not position:
        term = _TERM.match(text, position)
        if not term or (position and not term[1]):
            raise SpecError(
                f'line = "{line}": "{formula.strip()}" is not of the form a*w + b. '
                'Write each frequency so, as in "w, 0.5" or "2w, -w + 0.1".'
            )
        total[not term[3]] += float(term[1] + (term[2] or term[4] or "1"))
        position = term.end()
    return total[0], total[1]


def cut_along(grid: Grid, name: str, line: str) -> Cut:
    """Return the grid's points, perhaps none, on a line such as "w, -w + 0.1"."""
    laws = [_coefficients(formula, line) for formula in line.split(",")]
    if len(laws) != grid.order or not any(slope for slope, _ in laws):
        raise SpecError(
            f'line = "{line}": a line gives {grid.order} frequencies, separated by commas, of '
            f'which at least one depends on w, as in "{", ".join("w" * grid.order)}".'
        )
    lead = next(i for i, (slope, _) in enumerate(laws) if slope)
    w = np.sort((grid.values(lead) - laws[lead][1]) / laws[lead][0])
    index: dict[str, Indices] = {}
    on_grid = np.ones(len(w), bool)
    for i, (slope, offset) in enumerate(laws):
        values, wanted = grid.values(i), slope * w + offset
        nearest = index.setdefault(grid.ties[i][0], _nearest(values, wanted))
        on_grid &= np.abs(values[nearest] - wanted) <= 1e-9 * np.abs(values).max()
    arguments = ", ".join(f.strip().replace("w", "ω").replace("-", "−") for f in line.split(","))
    return Cut(name, arguments, w[on_grid], tuple(index[axis][on_grid] for axis in grid.axes))


def _nearest(values: Floats, wanted: Floats) -> Indices:
    order = np.argsort(values)
    midpoints = (values[order][1:] + values[order][:-1]) / 2
    return order[np.searchsorted(midpoints, wanted)]


def slice_point(grid: Grid, chi: Complexes, at: Mapping[str, float]) -> dict[str, int]:
    """Return the point that slices go through: as near `at` as the grid is, else at the peak."""
    if unknown := [name for name in at if name not in grid.axes]:
        raise SpecError(f"at {unknown[0]}: χ has no such axis. Choose from {', '.join(grid.axes)}.")
    fixed = {name: int(_nearest(grid.axes[name], np.array([at[name]]))[0]) for name in at}
    rest = np.nan_to_num(np.abs(chi[tuple(fixed.get(name, slice(None)) for name in grid.axes)]))
    free = [name for name in grid.axes if name not in fixed]
    largest = map(int, np.unravel_index(rest.argmax(), rest.shape))
    return fixed | dict(zip(free, largest, strict=True))


def standard_cuts(grid: Grid, point: Mapping[str, int], held: Collection[str] = ()) -> list[Cut]:
    """Return the harmonic and rectification lines, if on the grid, and one along an axis."""
    lines = {}
    if grid.order > 1:
        lines["harmonic"] = ", ".join("w" * grid.order)
        half = grid.order // 2  # an odd order has no zero sum; its nearest is the Kerr line
        name = "kerr" if grid.order % 2 else "rectification"
        lines[name] = ", ".join(["w"] * (grid.order - half) + ["-w"] * half)
    cuts = [cut for name, line in lines.items() if len((cut := cut_along(grid, name, line)).w) > 2]
    moving = max(reversed(grid.axes), key=lambda a: (len(grid.axes[a]) > 1, a not in held))
    there = grid.at([point[axis] for axis in grid.axes])
    line = ", ".join(
        ("w" if sign > 0 else "-w") if axis == moving else f"{there[i]:.12g}"
        for i, (axis, sign) in enumerate(grid.ties)
    )
    if line not in [lines[cut.name] for cut in cuts]:
        cuts.append(cut_along(grid, moving, line))
    return cuts


def planes(grid: Grid, point: Mapping[str, int], at: Mapping[str, float]) -> list[Plane]:
    """Return the map itself, or slices of a cube through `point`, along axes not fixed by `at`."""
    axes, found = grid.axes, []
    long = [name for name, values in axes.items() if len(values) > 1 and name not in at]
    for first, second in combinations(long, 2) if len(long) <= 3 else pairwise(long):
        x, y = np.argsort(axes[first]), np.argsort(axes[second])
        moving = {first: x[:, None], second: y[None, :]}
        index = tuple(moving.get(name, point[name]) for name in axes)
        fixed = {name: float(axes[name][point[name]]) for name in axes if name not in moving}
        found.append(Plane((first, second), axes[first][x], axes[second][y], index, fixed))
    return found
