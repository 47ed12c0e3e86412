"""Text as people save it, and as other programs can read it."""

import codecs
import json
import re
from typing import Any

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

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
    if isinstance(data, list):
        return [_translated(value, table) for value in data]
    return data.translate(table) if isinstance(data, str) else data


def decode(data: bytes) -> str:
    """Return the text of a file, with `\\n` line ends and no byte-order mark.

    Bytes of a legacy code page become `UNREADABLE`. That is harmless in a comment; a reader must
    refuse it anywhere else, since the code page cannot be known.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:200]
    if encoding == "utf-8" and head.count(0) > len(head) // 4:  # UTF-16 with no mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    text = data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
