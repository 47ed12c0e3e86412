"""`[scan]`: one spec for each combination of some values of its keys and parameters."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import isfinite, prod
from typing import Any, NamedTuple

import numpy as np

from nrf.core import limits
from nrf.core.arrays import Floats
from nrf.core.energy_units import number_and_unit
from nrf.core.messages import nearest, shown
from nrf.core.section import Table
from nrf.errors import SpecError
from nrf.protocols.axes import Range
from nrf.spec.parse import overridden

_SHAPING = re.compile(r"response\.(order|components|protocol|waiting|omega\d+)|pump\.delays")
_TAKEN = re.compile(r"component|omega(\d+|_tau|_t)|delay|waiting|term|dataset|chi|error|re|im")


class ScanAxis(NamedTuple):
    name: str
    """A parameter, or a key such as "solver.nk"."""
    values: Sequence[Any]
    unit: str = ""
    """That of values which were written as in "77 K"."""

    @property
    def is_numeric(self) -> bool:
        return all(type(each) in (int, float) for each in self.values)

    @property
    def coordinates(self) -> Floats | tuple[str, ...]:
        if self.is_numeric:
            return np.array(self.values, float)
        return tuple(map(self.text, range(len(self.values))))

    def value(self, number: int) -> Any:
        """Return one of its values as the spec takes it."""
        return f"{self.values[number]} {self.unit}" if self.unit else self.values[number]

    def text(self, number: int) -> str:
        value = self.values[number]
        if type(value) in (int, float):
            return f"{value:.12g} {self.unit}".rstrip()
        return value if isinstance(value, str) else shown(value)

    def nearest(self, wanted: Any) -> int:
        """Return the number of the value that is nearest a number, or of one that is a text."""
        if self.is_numeric and not isinstance(wanted, str):
            low, high = min(self.values), max(self.values)
            margin = (high - low) / len(self.values) + 1e-9 * abs(high)
            if not low - margin <= wanted <= high + margin:
                raise SpecError(
                    f"{self.name} = {wanted:g}: the scan goes only from {low:g} to {high:g}. Give "
                    "a value within that."
                )
            return int(np.abs(np.array(self.values) - wanted).argmin())
        texts = [*map(self.text, range(len(self.values)))]
        text = ScanAxis(self.name, [wanted]).text(0)
        if text not in texts:
            raise SpecError(
                f"{self.name} = {text}: the scan has no such value. {nearest(text, texts)}"
            )
        return texts.index(text)


Index = tuple[int, ...]


@dataclass(frozen=True)
class Scan:
    axes: Sequence[ScanAxis]

    @classmethod
    def of(cls, tables: Table) -> "Scan":
        """Return the scan of a spec, or refuse it."""
        if not isinstance(tables["scan"], dict) or not tables["scan"]:
            raise SpecError("[scan] is empty. Give it a key with its values, or remove it.")
        keys = dict(_dotted(tables["scan"]))
        sizes = [
            _range(name, each).size if isinstance(each, dict) else 1 for name, each in keys.items()
        ]
        _require_few(prod(sizes))
        for name in keys:
            _check_name(name, tables.get("parameters"))
        scan = cls([_axis(name, values) for name, values in keys.items()])
        _require_few(scan.size)
        return scan

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes)

    @property
    def size(self) -> int:
        return prod(self.shape)

    def indices(self) -> list[Index]:
        return list(product(*map(range, self.shape)))

    def label(self, index: Index) -> str:
        pairs = zip(self.axes, index, strict=True)
        return ", ".join(f"{axis.name} = {axis.text(number)}" for axis, number in pairs)

    def index_at(self, values: Mapping[str, Any]) -> Index:
        """Return the point nearest some values. An axis that is not named is at its first."""
        return tuple(
            axis.nearest(values[axis.name]) if axis.name in values else 0 for axis in self.axes
        )

    def tables_at(self, tables: Table, index: Index) -> Table:
        """Return the ordinary spec of one point."""
        changes = {
            axis.name if "." in axis.name else f"parameters.{axis.name}": axis.value(number)
            for axis, number in zip(self.axes, index, strict=True)
        }
        return overridden({name: tables[name] for name in tables if name != "scan"}, changes)


def _dotted(table: Table, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads a key with dots and no quotes as nested tables."""
    for name, value in table.items():
        if isinstance(value, dict) and (name == "time" or not {"start", "stop"} & value.keys()):
            yield from _dotted(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}".removeprefix("parameters."), value


def _require_few(points: int) -> None:
    if points > limits.SCAN_POINTS:
        raise SpecError(
            f"[scan] has {points:,} points, and the limit is {limits.SCAN_POINTS:,}. Give fewer "
            "values, or split it into several scans."
        )


def _check_name(name: str, parameters: Any) -> None:
    if _SHAPING.fullmatch(name):
        raise SpecError(
            f'scan."{name}": all points must have the same axes and components. Give these values '
            "in their own section, or make a run for each."
        )
    if "." not in name and name not in (parameters if isinstance(parameters, dict) else ()):
        raise SpecError(
            f"scan.{name}: [parameters] has no {name}. Add it there; or name a key with its "
            f'section, as in "model.{name}" or "response.eta".'
        )
    if _TAKEN.fullmatch(name):
        raise SpecError(f"scan.{name}: a result has an axis or a column of that name. Rename it.")


def _in_one_unit(values: Sequence[Any]) -> tuple[list[Any], str]:
    """Return the numbers and the unit of texts such as "77 K"; other values stay as they are."""
    quantities = [each for each in map(number_and_unit, values) if each]
    units = {unit for _, unit in quantities}
    if len(units) != 1 or len(quantities) + list(values).count(0) != len(values):
        return list(values), ""
    return [(number_and_unit(each) or (0.0, ""))[0] for each in values], units.pop()


def _range(name: str, table: Table) -> Range:
    ends = [key for key in table if key != "num"]
    numbers, _ = _in_one_unit([table[key] for key in ends])
    try:
        return Range.from_table(table | dict(zip(ends, numbers, strict=True)))
    except SpecError as error:
        raise SpecError(*(f"scan.{name}: {why.lstrip('.')}" for why in error.problems)) from None


def _axis(name: str, given: Any) -> ScanAxis:
    if isinstance(given, dict):
        _, unit = _in_one_unit([given[key] for key in given if key != "num"])
        given = _range(name, given).values().tolist()
    else:
        given, unit = _in_one_unit(given if isinstance(given, list) else [given])
    # A value is the same point however a range has come to it.
    values = [float(f"{each:.12g}") + 0.0 if isinstance(each, float) else each for each in given]
    axis = ScanAxis(name, values, unit)
    is_finite = all(isfinite(each) for each in values if isinstance(each, float))
    if not values or not is_finite or len({*map(axis.text, range(len(values)))}) < len(values):
        raise SpecError(f"scan.{name} = {shown(given)}: give one or more finite values, each once.")
    return axis
