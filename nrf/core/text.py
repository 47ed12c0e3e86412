"""Text as people save it, and as other programs can read it."""

import json
import re
from typing import Any

UNREADABLE = "\ufffd"

# Python holds the bytes of a file name that is not UTF-8 as lone surrogates, which no text file
# can. They are stored as characters for private use.
_TO_STORED = {0xDC00 + byte: 0x10FE00 + byte for byte in range(0x80, 0x100)}
_FROM_STORED = {stored: own for own, stored in _TO_STORED.items()}


def json_text(data: Any) -> str:
    """Return valid JSON, which has no word for infinity: readers round 1e999 to it."""
    text = json.dumps(data, indent=2, default=str)
    return re.sub(r'("(?:\\.|[^"\\])*")|Infinity', lambda found: found[1] or "1e999", text)


def storable(data: Any) -> Any:
    """Return TOML data whose texts can all be written as UTF-8."""
    return _translated(data, _TO_STORED)


def restored(data: Any) -> Any:
    """Undo `storable`."""
    return _translated(data, _FROM_STORED)


def _translated(data: Any, table: dict[int, int]) -> Any:
    if isinstance(data, dict):
        return {key: _translated(value, table) for key, value in data.items()}
    if isinstance(data, list) and not {*map(type, data)} <= {int, float}:  # skips a matrix's rows
        return [_translated(value, table) for value in data]
    return data.translate(table) if isinstance(data, str) else data


def decode(data: bytes, errors: str = "replace") -> str:
    """Return the text of a file in UTF-8, -16 or -32, with `\\n` line ends and no byte-order mark.

    A legacy code page is never guessed. Its bytes become `UNREADABLE`, which is harmless in a
    comment, and which a reader must refuse anywhere else. `errors` is as for `bytes.decode`.
    """
    text = data.decode(json.detect_encoding(data), errors)
    text = text.lstrip("\ufeff").rstrip("\x1a")  # a second mark, and the Ctrl-Z of Windows' `copy`
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
