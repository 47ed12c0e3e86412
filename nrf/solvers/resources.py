"""What interacting solvers need of the machine: room in memory, and files for what they prepare."""

import json
import os
from collections.abc import Callable
from contextlib import suppress
from hashlib import blake2b
from pathlib import Path
from typing import Any, TypeAlias
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from nrf.core.atomic import replacing
from nrf.core.messages import shown
from nrf.models.base import Model

Arrays: TypeAlias = dict[str, NDArray[Any]]

_FORMAT = 1  # to be raised when the arrays of a ground state change their meaning
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_bytes() -> float:
    """Return the memory of this machine, or of the container on it."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=16e9)


def memory_problems(key: str, value: object, needed: float) -> list[str]:
    if needed <= 0.8 * (memory := memory_bytes()):
        return []
    return [
        f"{key} = {shown(value)}: this needs about {needed / 1e9:.3g} GB of memory, and the "
        f"machine has {memory / 1e9:.3g} GB in all. Lower {key}."
    ]


def stored_name(what: str, model: Model, settings: dict[str, Any]) -> str:
    content = json.dumps([_FORMAT, model.table(), settings], sort_keys=True)
    return f"{what}-{blake2b(content.encode(), digest_size=12).hexdigest()}"


def stored(folder: Path, name: str, find: Callable[[], Arrays]) -> Arrays:
    """Return the arrays that `folder` holds under a `stored_name`; if none, find them.

    Where several processes find them at once, all go on with those of the first to finish: a
    difference of traces that start from two slightly different states would be all noise.
    """
    path = folder / "solver" / f"{name}.npz"
    damaged = path.exists()  # unless it can be read
    if (found := read(path)) is not None:
        return found
    arrays = find()
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path, unless_there=not damaged) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]
    found = read(path)
    return arrays if found is None else found


def read(path: Path) -> Arrays | None:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, BadZipFile, NotImplementedError):
        return None
