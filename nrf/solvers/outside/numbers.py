"""Numbers as C, Fortran and spreadsheets print them, and the rounding that their digits show."""

import re
from collections.abc import Iterable

from nrf.core.scales import Noise

# Fortran may write D for E, and drops the letter before a three-digit exponent.
_NUMBER = re.compile(
    r"[-+]?(?=\.?\d)(\d*)(?:\.(\d*))?(?:[eEdDqQ]([-+]?\d+)|([-+]\d{3}))?", re.ASCII
)


def number(cell: str) -> float | None:
    """Return the value of a cell, or None if it is not a number in digits."""
    match = _NUMBER.fullmatch(cell)
    if match is None:
        return None
    mantissa = cell[: match.end(2) if match[2] is not None else match.end(1)]
    return float(f"{mantissa}e{match[3] or match[4] or 0}")


def layout(cell: str) -> tuple[int, int]:
    """Return the digits after the point, and those of the exponent."""
    match = _NUMBER.fullmatch(cell)
    return (
        (len(match[2] or ""), len((match[3] or match[4] or "").lstrip("+-"))) if match else (0, 0)
    )


def last_digit(cells: Iterable[str]) -> Noise:
    """Return the size of one unit in the last printed place of a column.

    It is absolute for a fixed number of decimals, and otherwise relative to each value.
    """
    matches = [match for cell in cells if (match := _NUMBER.fullmatch(cell))]
    layouts = {layout(match[0]) for match in matches}
    if len(layouts) == 1 and not (only := layouts.pop())[1]:
        return Noise(absolute=10.0 ** -only[0])
    digits = max(len((match[1] + (match[2] or "")).lstrip("0")) for match in matches)
    return Noise(relative=10.0 ** (1 - digits) if digits else 0.0)
