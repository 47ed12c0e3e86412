"""What interacting solvers need of the machine: room in memory, and files for what they prepare."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias
from zipfile import ZipFile
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from nrf.core.atomic import replacing
from nrf.core.identity import identity, settings_of
from nrf.core.messages import shown
from nrf.core.process import memory_bytes
from nrf.core.section import Section, Table
from nrf.errors import RunError
from nrf.models.base import Model

Arrays: TypeAlias = dict[str, NDArray[Any]]

_FORMAT = 1  # to be raised when the arrays of a ground state change their meaning
_ALWAYS_NAMED = ("hx", "spin", "field", "hoppings", "terms", "twists")
"""The names of released states hold these keys even at their defaults. Never add one."""
_CHECKSUMS = "checksums"
_END_BYTES = 2**20  # in much more, four given bytes would occur by chance


def memory_problems(key: str, value: object, needed: float) -> list[str]:
    if needed <= 0.8 * (memory := memory_bytes()):
        return []
    return [
        f"{key} = {shown(value)}: this needs about {needed / 1e9:.3g} GB of memory, and the "
        f"machine has {memory / 1e9:.3g} GB in all. Lower {key}."
    ]


def naming_keys(section: Section) -> Table:
    """Return the settings of a model or a solver, as the name of a stored state holds them."""
    keys = section.table()
    return settings_of(section) | {key: keys[key] for key in _ALWAYS_NAMED if key in keys}


def stored_name(what: str, model: Model, solver_keys: Table) -> str:
    """Return the name of a model's state, which depends on only some of a solver's keys."""
    return f"{what}-{identity(_FORMAT, naming_keys(model), solver_keys)}"


def stored(folder: Path, name: str, find: Callable[[], Arrays]) -> Arrays:
    """Return the arrays that `folder` holds under a `stored_name`; if none, find them.

    Where several processes find them at once, all go on with those of the first to finish: a
    difference of traces that start from two slightly different states would be all noise. For the
    same reason, a damaged file under stored traces is replaced only by the very same arrays.
    """
    path = folder / "solver" / f"{name}.npz"
    is_damaged = path.exists()  # unless it can be read
    if (found := read(path)) is not None:
        return found
    arrays = find()
    checksums = np.array([_checksum(array) for array in arrays.values()], "<u4")
    if is_damaged and any(folder.glob("traces/*.h5")) and not _once_held(path, checksums):
        raise RunError(
            f"{path} is damaged. nrf has computed it again, but cannot confirm that it is the very "
            "state from which the stored traces start, and the least difference would spoil χ. "
            "Restore the file from a copy, or run your spec again with --overwrite."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path, unless_there=not is_damaged) as file:
        # The checksums come first, where they outlast a truncation.
        np.savez(file, **{_CHECKSUMS: checksums}, **arrays)  # type: ignore[arg-type]
    found = read(path)
    return arrays if found is None else found


def read(path: Path) -> Arrays | None:
    """Return the arrays of a `.npz` file, or None unless all of them are there and intact."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(path.open("rb"))
            if not _is_intact(file):
                return None
        except Exception:  # what `zipfile` raises depends on which bit is wrong
            return None
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            return {name: archive[name] for name in archive if name != _CHECKSUMS}


def _is_intact(file: BinaryIO) -> bool:
    """Whether a zip file lists as many members as its last record says, each with a right CRC.

    NumPy checks neither: it may stop short of a member's end, where the CRC is compared.
    """
    file.seek(-12, os.SEEK_END)
    count = int.from_bytes(file.read(2), "little")
    with ZipFile(file) as archive:
        return min(len(archive.namelist()), 0xFFFF) == count and archive.testzip() is None


def _checksum(array: NDArray[Any]) -> int:
    """Return the CRC that an array has as a member of a `.npz` file."""
    member = BytesIO()
    np.save(member, array)
    return crc32(member.getbuffer())


def _once_held(damaged: Path, checksums: NDArray[np.uint32]) -> bool:
    """Whether a damaged file still names all these checksums, at its beginning or at its end."""
    data = damaged.read_bytes()
    ends = data[:_END_BYTES] + data[-_END_BYTES:]
    return all(int(checksum).to_bytes(4, "little") in ends for checksum in checksums)
