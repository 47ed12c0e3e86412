"""The commands that draw and export a result."""

from math import isfinite
from pathlib import Path
from typing import Annotated

import typer

import nrf
from nrf.cli import output
from nrf.cli.options import Run, folder_of
from nrf.errors import SpecError

Quantity = Annotated[str, typer.Option(help="chi, conductivity or susceptibility.")]
Units = Annotated[str, typer.Option(help="natural, or si for a lattice model in eV and Angstrom.")]
Charge = Annotated[
    int, typer.Option(help="The sign of the carriers' charge: 1, or -1 for electrons.")
]


def _fixed_axes(at: list[str]) -> dict[str, float]:
    held = {}
    for item in at:
        name, _, value = item.partition("=")
        try:
            held[name.strip()] = float(value)
        except ValueError:
            held[name.strip()] = float("nan")
        if not isfinite(held[name.strip()]):
            raise SpecError(f"--at {item}: this is not axis=number. Write it as in omega1=0.5.")
    return held


def plot(
    run: Run = None,
    kind: Annotated[
        list[str] | None,
        typer.Option(
            help="traces, variations, cuts, maps or error; may be repeated. Default: all."
        ),
    ] = None,
    file_format: Annotated[str, typer.Option("--format", help="png or pdf.")] = "png",
    line: Annotated[
        str | None, typer.Option(help='A cut of your own, as in "w, -w + 0.1".')
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="AXIS=VALUE", help="Where to slice a cube; by default at the peak."),
    ] = None,
    quantity: Quantity = "chi",
    units: Units = "natural",
    charge: Charge = 1,
) -> None:
    """Draw figures into the run's figures/."""
    held, folder = _fixed_axes(at or []), folder_of(run)
    paths = nrf.plot(
        folder,
        kinds=kind or (),
        format=file_format,
        line=line,
        at=held,
        quantity=quantity,
        units=units,
        charge=charge,
    )
    for path in paths:
        print(f"wrote {path}")
    output.print_next("export", folder, "--csv", "chi.csv")


def export(
    csv: Annotated[Path, typer.Option(metavar="FILE", help="The table to write.")],
    run: Run = None,
    quantity: Quantity = "chi",
    units: Units = "natural",
    charge: Charge = 1,
) -> None:
    """Write the result as a long CSV table."""
    folder = folder_of(run)
    print(f"wrote {nrf.export(folder, csv=csv, quantity=quantity, units=units, charge=charge)}")
    output.print_next("plot", folder)
