"""Many small trace files into a few large ones.

The merged file is complete on disk before its parts are removed. So a kill, or another process
merging the same files, can leave a trace twice but never lose it.
"""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from nrf.runs.folder import new_trace_name
from nrf.runs.hdf5 import UNREADABLE, new_hdf5, open_hdf5

_MERGED_BYTES = 32 * 2**20


def merge(paths: Iterable[Path]) -> None:
    groups: dict[Any, list[tuple[Path, int]]] = defaultdict(list)
    for path in paths:
        with suppress(*UNREADABLE):  # gone or damaged, so it is left as it is
            if (size := path.stat().st_size) < _MERGED_BYTES / 2:
                with open_hdf5(path) as file:
                    layout = tuple((name, data.shape[1:]) for name, data in sorted(file.items()))
                    groups[file.attrs["spec"], layout].append((path, size))
    for (spec, _), members in groups.items():
        parts: list[Path] = []
        total = 0
        for path, size in members:
            if total + size > _MERGED_BYTES:
                _join(parts, spec)
                parts, total = [], 0
            parts, total = [*parts, path], total + size
        _join(parts, spec)


def _join(parts: list[Path], spec: str) -> None:
    if len(parts) < 2:
        return
    rows: dict[str, list[Any]] = defaultdict(list)
    try:
        for path in parts:
            with open_hdf5(path) as file:
                for name, data in file.items():
                    rows[name].append(data[()])
    except UNREADABLE:
        return
    with new_hdf5(parts[0].with_name(new_trace_name()), spec) as merged:
        merged["time"] = rows.pop("time")[0]
        for name in list(rows):
            merged[name] = np.concatenate(rows.pop(name))
    for path in parts:
        path.unlink(missing_ok=True)
