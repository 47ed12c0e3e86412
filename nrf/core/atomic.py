"""Files that appear whole or not at all."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

from nrf.errors import RunError

TEMPORARY = re.compile(r"\.nrf-[0-9a-f]{32}\.tmp")


@contextmanager
def replacing(path: Path, *, unless_there: bool = False) -> Iterator[BinaryIO]:
    """Yield a temporary file that is synced and renamed to `path` once it is complete.

    With `unless_there`, of several processes that write `path` at once the first one wins.
    """
    temporary = path.with_name(f".nrf-{uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if unless_there:
            _link_unless_there(temporary, path)
        else:
            temporary.replace(path)
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror}. Nothing already saved is lost; "
            "fix that, then repeat the command."
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _link_unless_there(temporary: Path, path: Path) -> None:
    try:
        os.link(temporary, path)
    except OSError:  # it is there, or this file system has no hard links
        if not path.exists():
            temporary.replace(path)


def write_text(path: Path, text: str, *, unless_there: bool = False) -> None:
    """Write a whole text as UTF-8, by `replacing`."""
    with replacing(path, unless_there=unless_there) as file:
        file.write(text.encode(errors="backslashreplace"))
