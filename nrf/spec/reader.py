"""Spec files and `--set` options, read into TOML data."""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from nrf.core import limits
from nrf.core.section import Table
from nrf.core.text import UNREADABLE, decode
from nrf.errors import SpecError

RESOLVED_HEADING = "# Resolved by nrf "
GIVEN_HEADING = "# Given to nrf "
"""How the two specs of a run begin. They have no limit on their size, since nrf wrote them."""

_SYNTAX_HINTS = (
    (r"[“”‘’]", "Use straight quotes."),
    (r"[−–—]\s*[\d.]", "Write a minus as the plain hyphen, -."),
    (r"[\u00a0\u202f\u200b]", "The line holds a no-break or zero-width space. Retype it."),
    (r"=\s*[-+]?\d+,\d", "Write numbers with a decimal point, not a comma."),
    (r"(?<![\d\w])\.\d|\d\.(?!\d)", "A number needs a digit on both sides of its point: 0.5, 1.0."),
    (r"\d[dD][-+]?\d", "Write an exponent with e, as in 1e-3."),
    (r"=\s*-?(?!true|false|nan|inf)[A-Za-z]", "Put text in quotes."),
)


def read_tables(path: Path) -> Table:
    """Return the data of a spec file, or raise a SpecError that says why it cannot be read."""
    text = decode(_contents(path))
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise SpecError(_syntax_problem(path, text, str(error))) from None
    if UNREADABLE in repr(tables):
        word = next(word for word in repr(tables).split(" ") if UNREADABLE in word)
        raise SpecError(
            f"{path} has a key or value in an unknown code page, shown as {UNREADABLE} in "
            f"{word} Save the file as UTF-8."
        )
    return tables


def _contents(path: Path) -> bytes:
    own_headings = RESOLVED_HEADING.encode(), GIVEN_HEADING.encode()
    data = bytearray()
    try:
        with path.open("rb") as file:
            while piece := file.read(2**16):
                data += piece
                if len(data) > limits.SPEC_BYTES and not data.startswith(own_headings):
                    raise SpecError(
                        f"{path} is over {limits.SPEC_BYTES:,} bytes, too large for a spec."
                    )
    except OSError as error:
        raise SpecError(
            f"cannot read the spec {path}: {error.strerror}. "
            "Check the path, or write an example with `nrf init`."
        ) from None
    return bytes(data)


def _syntax_problem(path: Path, text: str, message: str) -> str:
    """Return tomllib's message with the line that it speaks of, and the likely fix."""
    lines = text.rstrip().split("\n")
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", message)
    number = min(int(place[1]), len(lines)) if place and place[1] else len(lines)
    line = lines[number - 1]
    hints = (hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line.split("#")[0]))
    cause = message[: place.start()] if place else message
    quoted = "".join(c if c.isprintable() else " " for c in line.strip()[:90])
    return (
        f"{path}, line {number}: `{quoted}` is not valid TOML ({cause}). "
        f"{next(hints, 'Write each key once, as `key = value` under its [section].')}"
    )


def read_settings(settings: Iterable[str]) -> dict[str, Any]:
    """Return the keys and values of `--set section.key=value` options."""
    changes = {}
    for setting in settings:
        key, equals, value = (part.strip() for part in setting.partition("="))
        if not equals or not re.fullmatch(r"[\w-]+(\.[\w-]+)+", key):
            raise SpecError(
                f"--set {setting}: this is not section.key=value. Write it as in solver.nk=400."
            )
        try:
            (changes[key],) = tomllib.loads(f"value = {value}").values()
        except (ValueError, RecursionError):
            changes[key] = value  # a word whose quotes the shell has taken
    return changes
