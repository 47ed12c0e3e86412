"""JSON files with a checksum, by which a damaged one is noticed."""

import json
from hashlib import blake2b
from pathlib import Path
from typing import Any


def digest(*data: Any) -> str:
    """Return a checksum of plain data, whatever the order of its keys."""
    text = json.dumps(data, sort_keys=True, default=str)
    return blake2b(text.encode(), digest_size=8).hexdigest()


def sealed(data: dict[str, Any]) -> str:
    return json.dumps(data | {"checksum": digest(data)}, indent=2)


def read_sealed(path: Path) -> dict[str, Any] | None:
    """Return what `sealed` wrote; None if the file is missing or damaged."""
    try:
        data: dict[str, Any] = json.loads(path.read_bytes())
        return data if data.pop("checksum") == digest(data) else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
