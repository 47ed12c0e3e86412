"""Numbers in decimal digits: as C, Fortran and spreadsheets print them, and as nrf rounds them."""

import re
from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from math import isfinite

from nrf.core.scales import Noise

# Fortran may write D for E, and drops the letter before a three-digit exponent: 0.12345678-100.
_NUMBER = re.compile(
    r"(?ai:([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([-+]?\d+)|([-+]\d{3})(?![\d.]))?)"
)
_NUMBERS = re.compile(rf"(?:(?>{_NUMBER.pattern})(?:\s+|$|(?=-)))+")  # a minus may part two


def _value(match: re.Match[str]) -> float:
    return float(f"{match[1]}e{match[2] or match[3] or 0}")


def number(cell: str) -> float | None:
    """Return the value of a cell, or None if it is not a number in digits."""
    match = _NUMBER.fullmatch(cell)
    return _value(match) if match else None


def numbers(text: str) -> list[float] | None:
    """Return the finite numbers in `text`, or None if it holds anything else."""
    values = [_value(match) for match in _NUMBER.finditer(text)]
    return values if _NUMBERS.fullmatch(text.strip()) and all(map(isfinite, values)) else None


def layout(cell: str) -> tuple[int, int]:
    """Return how many digits a number has after its point, and how many in its exponent."""
    match = _NUMBER.fullmatch(cell)
    if not match:
        return 0, 0
    decimals = match[1].partition(".")[2]
    exponent = (match[2] or match[3] or "").lstrip("+-")
    return len(decimals), len(exponent)


def last_digit(cells: Iterable[str]) -> Noise:
    """Return the size of one unit in the last printed place of a column.

    It is absolute for a fixed number of decimals, and otherwise relative to each value.
    """
    matches = list(filter(None, map(_NUMBER.fullmatch, cells)))
    layouts = {layout(match[0]) for match in matches}
    if len(layouts) == 1:
        decimals, exponent = layouts.pop()
        if not exponent:
            return Noise(absolute=10.0**-decimals)
    digits = max(len(match[1].replace(".", "").lstrip("+-0")) for match in matches)
    return Noise(relative=10.0 ** (1 - digits) if digits else 0.0)


def rounded_down(value: float) -> float:
    """Round down to two digits, so that a derived setting is easy to read."""
    return float(Context(prec=2, rounding=ROUND_FLOOR).create_decimal(f"{value:.12g}"))


def rounded_up(value: float) -> float:
    """Round up to three digits, so that a derived setting is easy to read."""
    return float(Context(prec=3, rounding=ROUND_CEILING).create_decimal(f"{value:.12g}"))
