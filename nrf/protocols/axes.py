"""A frequency axis: a range, a list, a number, or a tie to an earlier axis."""

import re
from fractions import Fraction
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import BeforeValidator, Field, TypeAdapter

from nrf.core.arrays import Floats
from nrf.core.section import Section
from nrf.core.values import Count, Number, Positive, listed

AXIS_KEY = re.compile(r"omega([1-9][0-9]{0,3})")


class Range(Section):
    """Evenly spaced values that include both ends.

    Args:
        start: the first value.
        stop: the last value.
        step: their spacing, which must divide the range.
        num: in place of `step`, how many there are.
    """

    start: Number
    stop: Number
    step: Positive | None = None
    num: Count | None = None

    def problems(self) -> list[str]:
        if (self.step is None) == (self.num is None):
            return ["a range takes exactly one of `step` and `num`. Give one of them"]
        if self.stop < self.start:
            return ["the range runs backward. Swap `start` and `stop`"]
        if self.num is not None and (self.num == 1) != (self.start == self.stop):
            return [f"{self.num} point(s) cannot span these ends. Change `num`, or give a number"]
        steps = self._steps()
        if abs(steps - round(steps)) > 1e-6:
            return [
                "both ends are included, but `step` does not divide the range. Move `stop` to "
                f"{self.start + int(steps) * (self.step or 0):.12g}, or give `num` instead"
            ]
        return []

    def _steps(self) -> float:
        return (self.stop - self.start) / self.step if self.step else (self.num or 1) - 1

    @property
    def size(self) -> int:
        return round(self._steps()) + 1

    def values(self) -> Floats:
        # Exact decimal arithmetic gives 0.3 rather than 0.30000000000000004, and mirrors ±ω.
        start = Fraction(repr(self.start))
        stop = Fraction(repr(self.stop))
        step = (stop - start) / max(self.size - 1, 1)
        denominator = start.denominator * step.denominator
        origin = int(start * denominator)
        stride = int(step * denominator)
        values = ((origin + j * stride) / denominator for j in range(self.size))
        return np.fromiter(values, float, self.size)


Axis: TypeAlias = Range | tuple[float, ...] | str

_VALUES: TypeAdapter[tuple[float, ...]] = TypeAdapter(
    Annotated[tuple[Number, ...], BeforeValidator(listed), Field(min_length=1)]
)
_RANGE = TypeAdapter(Range)


def parse_axis(raw: Any) -> Axis:
    """Convert a TOML value to an axis; raises pydantic's ValidationError."""
    if isinstance(raw, str):
        return raw.replace(" ", "").replace("−", "-").lower()
    if isinstance(raw, dict):
        return _RANGE.validate_python(raw)
    return _VALUES.validate_python(raw)


def axis_problems(axis: Axis, position: int) -> list[str]:
    """Return what is wrong with the axis `omega<position>`."""
    if isinstance(axis, Range):
        return axis.problems()
    if isinstance(axis, str):
        tie = AXIS_KEY.fullmatch(axis.removeprefix("-"))
        if not tie or int(tie[1]) >= position:
            return [
                'text must name an earlier axis, as in omega2 = "omega1" or "-omega1". '
                "Write numbers without quotes, and a range as { start = 0, stop = 2, step = 0.1 }"
            ]
    elif len(set(axis)) < len(axis):
        return ["a value is repeated. List each once, with a decimal point, not a comma"]
    return []


def axis_size(axis: Axis) -> int:
    """Return the factor by which the axis multiplies the grid."""
    if isinstance(axis, str):
        return 1
    return axis.size if isinstance(axis, Range) else len(axis)


def axis_values(axis: Range | tuple[float, ...]) -> Floats:
    return axis.values() if isinstance(axis, Range) else np.array(axis)


def axis_to_toml(axis: Axis) -> Any:
    if isinstance(axis, Range):
        return axis.table()
    if isinstance(axis, str):
        return axis
    return axis[0] if len(axis) == 1 else list(axis)
