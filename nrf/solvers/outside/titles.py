"""The names and units of a file's columns, from the lines above its numbers."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_NUMBERED = re.compile(r"(?<!\S)(\d+):\s*([^\s\[]+)(?:\[([^\]]*)\])?")
_WITH_UNIT = re.compile(r"(.+?)(?:\s*\[([^\]]*)\]|\s+\(([^)]*)\))?")


class Title(NamedTuple):
    name: str
    unit: str = ""


def titles_in(lines: Sequence[str], width: int) -> dict[int, Title]:
    """Return them by column, from 1: from the last line that numbers them, or has them all."""
    for line in reversed(lines):
        text = line.strip().lstrip("#!%@\"' \t")
        if not any(map(str.isalpha, text)):  # a rule under the titles
            continue
        if len(numbered := _NUMBERED.findall(text)) > 1:
            return {int(column): Title(name, unit) for column, name, unit in numbered}
        spaced = re.findall(r"\S+(?:\s+(?:\[[^\]]*\]|\([^)]*\)))?", text)
        for cells in (*(text.rstrip(mark).split(mark) for mark in ";,|\t"), spaced):
            found = [_WITH_UNIT.fullmatch(cell.strip("\"' \t")) for cell in cells]
            if len(found) == width and all(found):
                return {j: Title(m[1], m[2] or m[3] or "") for j, m in enumerate(found, 1) if m}
    return {}
