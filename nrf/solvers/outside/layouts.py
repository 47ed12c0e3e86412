"""What the trace of a known program holds, as its header and the files beside it say."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from nrf.core.numbers import number
from nrf.solvers.outside.table import TraceError
from nrf.solvers.outside.titles import Title

# In atomic units, by CODATA 2018.
_FS, _ANGSTROM, _EV = 41.341373335, 1.8897261246, 1 / 27.211386246
_SALMON_UNITS = {
    "a.u.": 1.0,
    "au": 1.0,
    "fs": _FS,
    "Angstrom": _ANGSTROM,
    "1/fs*Angstrom^2": 1 / (_FS * _ANGSTROM**2),
    "fs*V/Angstrom": _FS * _EV / _ANGSTROM,
}


class Layout(NamedTuple):
    x_columns: tuple[int, ...] = ()
    """Each is followed by y and z, and all are summed. With none, the preset's own holds."""
    time_scale: float = 1.0
    scale: float = 1.0
    """These two lead to atomic units."""
    observable_kind: str | None = None
    echo: tuple[int, float] | None = None
    """The column along x of the field as the program applied it, and its unit."""


def salmon(path: Path, titles: Mapping[int, Title]) -> Layout:
    """A crystal has the current, in two parts if it is spin-polarised; a molecule, the dipole."""
    if not titles:
        return Layout()
    columns = {title.name: column for column, title in titles.items()}

    def unit(name: str) -> float:
        if (text := titles[columns[name]].unit) not in _SALMON_UNITS:
            raise TraceError(
                path,
                None,
                f"{name} is in {text!r}, which nrf does not know. Set unit_system = 'au' in "
                "SALMON's input",
            )
        return _SALMON_UNITS[text]

    for names, kind in (
        (["Jm_x"], "current"),
        (["Jm_u_x", "Jm_d_x"], "current"),
        (["ddm_e_x"], "dipole"),
    ):
        if {"Time", *names} <= set(columns):
            echo = (columns["Ac_ext_x"], unit("Ac_ext_x")) if "Ac_ext_x" in columns else None
            return Layout(
                tuple(columns[n] for n in names), unit("Time"), unit(names[0]), kind, echo
            )
    raise TraceError(path, None, _UNKNOWN.format("Jm_x, Jm_u_x or ddm_e_x"))


def octopus(path: Path, titles: Mapping[int, Title]) -> Layout:
    """Its header has no units, so they are those that the log of its parser or its input gives."""
    for source in (path, path.parent.parent / "exec" / "parser.log", path.parent.parent / "inp"):
        with suppress(OSError), source.open("rb") as file:
            pattern = rb"(?mi)^\s*Units(Output)?\s*=\s*(1|ev_angstrom)\b|^#.*hbar/eV"
            if re.search(pattern, file.read(2**20)):
                return Layout(time_scale=1 / _EV, scale=_ANGSTROM * _EV)
    return Layout()


def elk(path: Path, titles: Mapping[int, Title]) -> Layout:
    """It has no header, and gives the current of the whole cell."""
    with suppress(OSError):
        text = path.with_name("LATTICE.OUT").read_text(errors="replace")
        if (found := re.search(r"Unit cell volume\s*:\s*(\S+)", text)) and (
            volume := number(found[1])
        ):
            return Layout(scale=1 / volume)
    raise TraceError(
        path, None, "no LATTICE.OUT with the cell's volume is beside it. Copy it there"
    )


def gpaw(path: Path, titles: Mapping[int, Title]) -> Layout:
    columns = {title.name: column for column, title in titles.items()}
    if titles and "dmx" not in columns:
        raise TraceError(path, None, _UNKNOWN.format("dmx"))
    return Layout((columns["dmx"],) if titles else ())


_UNKNOWN = (
    "its header names no column {}, so it is not the file that the preset knows. Remove "
    "solver.trace.format, and give the columns"
)
