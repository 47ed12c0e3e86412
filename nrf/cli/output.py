"""How results are printed."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from shlex import join
from typing import Any

from nrf.core.text import json_text


def print_json(report: Any) -> None:
    print(json_text(asdict(report)))


def print_table(rows: Iterable[Sequence[str]]) -> None:
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(("  " + "  ".join(map(str.ljust, row, widths))).rstrip())


def print_next(*words: str | Path, why: str = "") -> None:
    """Print the command to run next, quoted so that it can be pasted into a shell."""
    print(f"next: {join(['nrf', *map(str, words)])}{f'   # {why}' if why else ''}")


def size(count: float) -> str:
    for unit, length in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= length:
            return f"{count / length:.1f} {unit}"
    return f"{count / 1e3:.0f} kB"
