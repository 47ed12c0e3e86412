"""A whole spec, checked and typed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import tomli_w

from nrf.spec.axes import Axis, axis_to_toml
from nrf.spec.method import Pulse, Pump, Response, Time, Window
from nrf.spec.systems import Model, Solver

Tables: TypeAlias = dict[str, Any]
Overrides: TypeAlias = Mapping[str, Any] | None
"""Values by keys such as `solver.nk`."""
T = TypeVar("T")

SECTIONS = ("model", "solver", "response", "pulse", "time", "window", "pump")


@dataclass(frozen=True)
class Spec:
    model: Model
    solver: Solver
    response: Response
    axes: tuple[Axis, ...]
    pulse: Pulse
    time: Time
    window: Window
    pump: Pump | None

    def tables(self) -> Tables:
        """Return the spec as TOML data, without the keys that are still to be derived."""
        tables = {
            name: section.model_dump(mode="json", exclude_none=True)
            for name in SECTIONS
            if (section := getattr(self, name)) is not None
        }
        for position, axis in enumerate(self.axes, 1):
            tables["response"][f"omega{position}"] = axis_to_toml(axis)
        return {name: table for name, table in tables.items() if table}

    @property
    def projected(self) -> bool:
        """Whether the run gives only the third-order spectra of two pulses, and no χ."""
        return self.response.protocol == "two-pulse" and self.response.order == 3

    def flat(self) -> dict[str, Any]:
        """Return the same values under keys such as `solver.nk`."""
        tables = self.tables()
        return {f"{name}.{key}": value for name in tables for key, value in tables[name].items()}

    def toml(self) -> str:
        return tomli_w.dumps(self.tables())


def settled(value: T | None) -> T:
    """Return a key of a resolved spec, in which nothing is left to derive."""
    if value is None:
        raise ValueError("the spec has not been resolved")
    return value
