"""Where known programs take their field and leave their trace, and with what sign and factor.

Fields and traces are in atomic units. For Octopus, SALMON and Elk the field is the vector potential
A with E = −∂A/∂t, and the observable the charge current. For NWChem and GPAW they are E and the
dipole moment.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from math import pi
from pathlib import Path

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.fields import Field
from nrf.solvers.outside import layouts
from nrf.solvers.outside.layouts import Layout
from nrf.solvers.outside.titles import Title

SPEED_OF_LIGHT = 137.035999


@dataclass(frozen=True)
class Drive:
    """One job's field, on the program's clock: the spec's t = 0 is at `centre`."""

    field: Field
    letters: str
    centre: float
    t: Floats
    values: Floats  # (times, components)

    @property
    def cartesian(self) -> Floats:
        """The values with all three components."""
        return self._along_xyz(self.values)

    def at(self, t: Floats) -> Floats:
        """Return all three components at any times."""
        return self._along_xyz(self.field.at(t - self.centre, len(self.letters)))

    def _along_xyz(self, values: Floats) -> Floats:
        columns = np.zeros((len(values), 3))
        columns[:, ["xyz".index(letter) for letter in self.letters]] = values
        return columns


def table_text(*columns: Floats) -> str:
    rows = np.column_stack(columns)
    line = " ".join(["% .16e"] * rows.shape[1]) + "\n"
    return (line * len(rows)) % tuple(rows.ravel().tolist())


def _octopus(drive: Drive) -> dict[str, str]:
    """One `tdf_from_file` table per component. Octopus's A is Gaussian, so it carries a c.

    `hamiltonian_elec.F90` of 12.2 multiplies ψ by exp[−i(k − A/c)·r] before it differentiates, so
    its electrons couple as p + A/c.
    """
    return {
        f"octopus_{letter}.dat": table_text(drive.t, SPEED_OF_LIGHT * column)
        for letter, column in zip(drive.letters, drive.values.T, strict=True)
    }


def _salmon(drive: Drive) -> dict[str, str]:
    """The table for `file_input1`: t, and all three components of what SALMON calls A/c."""
    return {"salmon.dat": table_text(drive.t, drive.cartesian)}


def _elk(drive: Drive) -> dict[str, str]:
    """What task 450 would write. By `genhmlt.f90` of 8.4, electrons couple as p − A/c."""
    rows = table_text(drive.t, -SPEED_OF_LIGHT * drive.cartesian).splitlines()
    lines = (f"{number} {row}\n" for number, row in enumerate(rows, 1))
    return {"AFIELDT.OUT": f"{len(rows)} : number of time steps\n" + "".join(lines)}


def _nwchem(drive: Drive) -> dict[str, str]:
    """An `rt_tddft` block to include.

    From `src/nwdft/rt_tddft/` of NWChem 7.0.2. The carrier is sin(frequency·t + phase), by
    `rt_tddft_excite.F`. An electron has the energy E·r (`rt_tddft_cs_tdfock.F`), averaged over both
    ends of a step (`prop_magnus_ord2_interpol.F`). The dipole is that of the charge, at the row's
    own time; `rt_tddft_os_prop.F` prints it for each spin, and then the total.
    """
    lines = [f"tmax {drive.t[-1]:.12f}", f"dt {drive.t[1]:.12f}", "nprints *", "print dipole"]
    for number, (shape, amplitude) in enumerate(drive.field.terms):
        centre = drive.centre + shape.centre
        phase = (0.0 if shape.sine else pi / 2) - shape.omega * centre
        lines += [
            f'field "pulse{number}"',
            "  type gaussian",
            f"  polarization {drive.letters[shape.component]}",
            f"  max {amplitude:.16e}",
            f"  center {centre:.16e}",
            f"  width {shape.width:.16e}",
            f"  frequency {shape.omega:.16e}",
            f"  phase {phase % (2 * pi):.16e}",
            "end",
            f'excite "system" with "pulse{number}"',
        ]
    return {"pulses.nw": "\n  ".join(["rt_tddft", *lines]) + "\nend\n"}


@dataclass(frozen=True)
class Preset:
    file: str = "trace.dat"
    time_column: int = 1
    x_column: int | None = None
    """Followed by y and z."""
    pattern: str | None = None
    inputs: Callable[[Drive], dict[str, str]] | None = None
    input_name: str | None = None
    """A glob for the files of `inputs`."""
    gaussian_only: bool = False
    field_kind: str | None = None
    observable_kind: str | None = None
    has_molecules: bool = False
    """Whether its file may hold a dipole instead, as the `layout` then tells."""
    order: int = 2
    """The power of the step in the error."""
    of_whole_cell: bool = False
    """Whether the trace is the current of the cell, and not its density."""
    layout: Callable[[Path, Mapping[int, Title]], Layout] = lambda path, titles: Layout()
    """Tells what a file holds, from its titles and the files beside it."""


_current = partial(Preset, field_kind="A", observable_kind="current")
_dipole = partial(Preset, field_kind="E", observable_kind="dipole")

PRESETS = {
    None: Preset(),
    "octopus": _current(
        "td.general/total_current",
        time_column=2,
        x_column=3,
        inputs=_octopus,
        input_name="octopus_?.dat",
        of_whole_cell=True,
        layout=layouts.octopus,
    ),
    # SALMON, by default, and Elk take each step in the Kohn–Sham potential of its beginning.
    "salmon": _current(
        "*_rt.data",
        x_column=14,
        inputs=_salmon,
        input_name="salmon.dat",
        has_molecules=True,
        order=1,
        layout=layouts.salmon,
    ),
    "elk": _current(
        "[CJ][UT]*T_TD.OUT",
        x_column=2,
        inputs=_elk,
        input_name="AFIELDT.OUT",
        order=1,
        layout=layouts.elk,
    ),
    "gpaw": _dipole("dm.dat", x_column=3, layout=layouts.gpaw),
    "nwchem": _dipole(
        "stdout.txt",
        x_column=2,
        pattern=(
            r"<rt_tddft>:\s*(\S+)\s+(\S+)\s+(\S+)\s+(\S+)\s+"
            r"# Dipole moment \[system\](?! \((?:alpha|beta) spin\))"
        ),
        inputs=_nwchem,
        input_name="pulses.nw",
        gaussian_only=True,
    ),
}
