"""What the trace of a known program holds: its columns, units, sign and timing.

The header and the files beside it give columns and units. Sign and timing are from each program's
source, since a header may mislead.
"""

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
    sign: float = 1.0
    """−1 for the current of particles, which for electrons is minus that of charge."""
    lead: float = 0.0
    """A row holds the response at a time that is so many of the program's steps past its own."""
    diamagnetic: Mapping[int, tuple[int, float]] = {}
    """By column, the axis and the factor of a term in A that does not share the `lead`."""
    warnings: tuple[str, ...] = ()


def salmon(path: Path, titles: Mapping[int, Title]) -> Layout:
    """A crystal has the current, in two parts if it is spin-polarised; a molecule, the dipole.

    From `src/rt/` of SALMON 2.2. By `time_evolution_step.f90`, a crystal takes each step in the
    mean of A at its ends, and `Jm` is the density of particle current at the end.

    A molecule's `ddm_e` is −∫r·δn by `dip.f90`, so it is the dipole of the charge already. The step
    that ends at t is taken in the field −[A(t + dt) − A(t)]/dt (`initialization_rt.f90`, and
    `calcVbox` in `em_field.f90`), which is that of the next step.
    """
    if not titles:
        return Layout(sign=-1.0)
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

    current = Layout(observable_kind="current", sign=-1.0)
    dipole = Layout(observable_kind="dipole", lead=1.0)
    for names, layout in (
        (["Jm_x"], current),
        (["Jm_u_x", "Jm_d_x"], current),
        (["ddm_e_x"], dipole),
    ):
        if {"Time", *names} <= set(columns):
            return layout._replace(
                x_columns=tuple(columns[name] for name in names),
                time_scale=unit("Time"),
                scale=unit(names[0]),
                echo=(columns["Ac_ext_x"], unit("Ac_ext_x")) if "Ac_ext_x" in columns else None,
            )
    raise TraceError(path, None, _UNKNOWN.format("Jm_x, Jm_u_x or ddm_e_x"))


def octopus(path: Path, titles: Mapping[int, Title]) -> Layout:
    """The header has no units, so they are those that the log of the parser or the input gives.

    From Octopus 12.2. `td_write_total_current` in `td_write.F90` integrates the particle current
    Im ψ*∇ψ of `current.F90` over the cell, sums the spins, and divides by no volume. By `td.F90`, a
    row holds the state at its own time.
    """
    for source in (path, path.parent.parent / "exec" / "parser.log", path.parent.parent / "inp"):
        with suppress(OSError), source.open("rb") as file:
            pattern = rb"(?mi)^\s*Units(Output)?\s*=\s*(1|ev_angstrom)\b|^#.*hbar/eV"
            if re.search(pattern, file.read(2**20)):
                return Layout(time_scale=1 / _EV, scale=_ANGSTROM * _EV, sign=-1.0)
    return Layout(sign=-1.0)


def elk(path: Path, titles: Mapping[int, Title]) -> Layout:
    """The file has no header, and holds the particle current of the whole cell.

    From Elk 8.4. By `tddft.f90` and `timestep.f90`, the row of the time t holds ⟨p⟩ after the step
    from t to t + dt, which is taken in A(t). That is the response at t + dt/2. To it is added the
    diamagnetic current of A(t) itself, for all electrons but the static charge of `CHGSTAT.OUT`.
    """
    volume = _numbers_after("Unit cell volume", path.with_name("LATTICE.OUT"))
    if len(volume) != 1 or not volume[0]:
        raise TraceError(
            path, None, "no LATTICE.OUT with the cell's volume is beside it. Copy it there"
        )
    layout = Layout(scale=1 / volume[0], sign=-1.0)
    if path.name.startswith("MOMENT"):  # a magnetisation, which has no term in A
        return layout._replace(lead=0.5)
    if electrons := _moving_electrons(path.parent):
        diamagnetic = {2 + axis: (axis, count) for axis, count in enumerate(electrons)}
        return layout._replace(lead=0.5, diamagnetic=diamagnetic)
    # Differences between shifted and unshifted traces would be meaningless.
    if any(map(_moving_electrons, path.parent.parent.iterdir())):
        cause = "other jobs have Elk's INFO.OUT and CHGSTAT.OUT, and this has not. Copy them there"
        raise TraceError(path, None, cause)
    return layout._replace(warnings=(_UNSHIFTED,))


def _moving_electrons(job: Path) -> list[float]:
    """Return Elk's `chgtot − chgstot` along each axis, or nothing if its files do not tell."""
    static = _numbers_after("Total static charge", job / "CHGSTAT.OUT")
    total = _numbers_after("Total electronic charge", job / "INFO.OUT")
    return [total[0] - each for each in static] if len(static) == 3 and total else []


def _numbers_after(label: str, path: Path) -> list[float]:
    """Return the numbers in the first line of the form `label : …`, if there is one."""
    with suppress(OSError):
        if found := re.search(rf"{label} *:(.*)", path.read_text(errors="replace")):
            return [value for value in map(number, found[1].split()) if value is not None]
    return []


def gpaw(path: Path, titles: Mapping[int, Title]) -> Layout:
    """The dipole of the charge, of both spins, at the row's own time.

    From GPAW 22.8: `lcaotddft/dipolemomentwriter.py` writes −∫r·n. An electron has the energy E·r
    by `external.py`, and the default propagator takes the mean of that at both ends of a step.
    """
    columns = {title.name: column for column, title in titles.items()}
    if titles and "dmx" not in columns:
        raise TraceError(path, None, _UNKNOWN.format("dmx"))
    return Layout((columns["dmx"],) if titles else ())


_UNSHIFTED = (
    "Elk's current is partly half a step early, and without INFO.OUT and CHGSTAT.OUT beside it nrf "
    "cannot undo that, so the error of solver.dt is far larger than it need be. Put those files "
    "into the jobs of a new run folder; the same outputs will do."
)
_UNKNOWN = (
    "its header names no column {}, so it is not the file that the preset knows. Remove "
    "solver.trace.format, and give the columns"
)
