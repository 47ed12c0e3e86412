"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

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
Strict = Annotated[bool, typer.Option("--strict", help="Exit with 1 on any warning.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def overrides_of(settings: list[str] | None) -> dict[str, Any]:
    from nrf.spec.reader import read_settings

    return read_settings(settings or [])


def folder_of(run: Path | None) -> Path:
    from nrf.runs.folder import RunFolder

    return RunFolder.find(run).path
