"""The frequencies at which χ is wanted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nrf.core.arrays import Floats
from nrf.protocols.axes import Axis, axis_values


@dataclass(frozen=True)
class Grid:
    """The untied axes by name, and for each ω_i the axis that it follows, with its sign."""

    axes: dict[str, Floats]
    ties: tuple[tuple[str, int], ...]

    @staticmethod
    def of(spec_axes: Sequence[Axis]) -> Grid:
        axes: dict[str, Floats] = {}
        ties: list[tuple[str, int]] = []
        for position, axis in enumerate(spec_axes, 1):
            if isinstance(axis, str):
                name, sign = ties[int(axis.removeprefix("-").removeprefix("omega")) - 1]
                ties.append((name, -sign if axis.startswith("-") else sign))
            else:
                name = f"omega{position}"
                axes[name] = axis_values(axis)
                ties.append((name, 1))
        return Grid(axes, tuple(ties))

    @property
    def order(self) -> int:
        return len(self.ties)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    @property
    def last_is_free(self) -> bool:
        """Whether the probe's frequency has an axis of its own."""
        return f"omega{self.order}" in self.axes

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of the axes that set the test frequencies; each of its points is a row."""
        return self.shape[:-1] if self.last_is_free else self.shape

    def values(self, i: int) -> Floats:
        """Return the values that ω_(i+1) takes along its axis."""
        name, sign = self.ties[i]
        return sign * self.axes[name] + 0.0

    def reach(self) -> list[float]:
        """Return the largest |ω_i| for each i."""
        return [float(np.abs(self.values(i)).max()) for i in range(self.order)]

    def frequencies(self) -> list[Floats]:
        """Return ω1 … ωn, each shaped to broadcast against the grid."""
        return [
            self.values(i).reshape([-1 if axis == name else 1 for axis in self.axes])
            for i, (name, _) in enumerate(self.ties)
        ]

    def at(self, index: Sequence[int]) -> list[float]:
        """Return ω1 … ωn at a point of the grid, or at a row those that the row fixes."""
        place = dict(zip(self.axes, index, strict=False))
        return [
            sign * float(self.axes[name][place[name]]) + 0.0
            for name, sign in self.ties
            if name in place
        ]

    def probed(self, row: Sequence[int]) -> Floats:
        """Return the values of ωn in a row."""
        return self.values(-1) if self.last_is_free else np.array(self.at(row)[-1:])
