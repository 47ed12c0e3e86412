"""The options that several commands share, and the values that options stand for."""

import re
from contextlib import suppress
from math import isfinite
from pathlib import Path
from typing import Annotated, Any

import typer

from nrf.errors import SpecError

SpecFile = Annotated[Path, typer.Argument(metavar="SPEC", help="A TOML spec.", show_default=False)]
Run = Annotated[
    Path | None,
    typer.Argument(
        metavar="[RUN]", help="A run folder or its spec; by default the latest in runs/."
    ),
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The run folder; by default runs/<spec's stem>.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a key; may be repeated."),
]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Cores to use; by default all.")]
Dask = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler.")]
Mpi = Annotated[bool, typer.Option("--mpi", help="Use the ranks of mpiexec or srun.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="First remove what nrf wrote in the run folder.")
]
Shard = Annotated[
    str | None, typer.Option(metavar="I/N", help="Run the Ith of N parts, counted from 1.")
]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with 1 on any warning.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Format = Annotated[str, typer.Option("--format", help="png or pdf.")]
Quantity = Annotated[
    str,
    typer.Option(
        help="chi, conductivity or susceptibility; at second order also d, shift or injection."
    ),
]
Units = Annotated[
    str, typer.Option(help="natural, or si for a model in eV and Angstrom or with a unit_system.")
]
Charge = Annotated[
    int | None,
    typer.Option(
        help="The sign of the carriers' charge; by default -1 for electrons in SI units, else 1."
    ),
]


def overrides_of(settings: list[str] | None) -> dict[str, Any]:
    from nrf.spec.reader import read_settings

    return read_settings(settings or [])


def folder_of(run: Path | None) -> Path:
    from nrf.runs.folder import RunFolder
    from nrf.runs.scan_folder import ScanFolder

    return (ScanFolder.find(run) or RunFolder.find(run)).path


def fixed_axis(item: str) -> tuple[str, float | str]:
    name, _, value = item.partition("=")
    with suppress(ValueError):
        if isfinite(float(value)):
            return name.strip(), float(value)
    if "." in name and value.strip():  # a key of a scan, whose values may be texts
        return name.strip(), value.strip()
    raise SpecError(
        f"--at {item}: this is not axis=number. Write it as in omega1=0.5; or give the whole key "
        "of a scan, as in solver.kind=heom."
    )


def shard_of(text: str | None) -> tuple[int, int] | None:
    part = re.fullmatch(r"\s*([0-9]{1,12})\s*/\s*([0-9]{1,12})\s*", text or "")
    if text is not None and not part:
        raise SpecError(f"--shard {text}: this is not I/N. Write it as in 2/8.")
    return (int(part[1]), int(part[2])) if part else None


def direction(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise SpecError(f"--normal {text}: this is not x,y,z. Write it as in 1,1,1.") from None
