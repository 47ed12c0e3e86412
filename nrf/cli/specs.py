"""The commands that write or take a spec."""

import json
from pathlib import Path
from typing import Annotated

import typer

import nrf
from nrf.cli import output
from nrf.cli.options import (
    Dask,
    Json,
    Mpi,
    Out,
    Overwrite,
    Settings,
    Shard,
    SpecFile,
    Strict,
    Workers,
    overrides_of,
    shard_of,
)
from nrf.cli.results import assembler, is_scan, print_result
from nrf.errors import RunError


def init(
    example: Annotated[str | None, typer.Argument(help="Leave out to list them.")] = None,
    file: Annotated[Path | None, typer.Argument(help="By default EXAMPLE.toml.")] = None,
) -> None:
    """Write an example spec, or list them."""
    if example is None:
        from nrf.pipeline.init import summaries

        output.print_table(summaries().items())
        output.print_next("init", "EXAMPLE")
        return
    path = nrf.init(example, file)
    print(f"wrote {path}")
    output.print_next("plan", path)


def plan(
    spec: SpecFile,
    out: Out = None,
    settings: Settings = None,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Show the evolutions, defaults and cost of a spec."""
    from nrf.core.progress import duration

    found = nrf.plan(spec, out=out, overrides=overrides_of(settings), workers=workers)
    if as_json:
        output.print_json(found)
        return
    if found.points > 1:
        print(f"{found.points} points, counted from a few of them; the defaults are of the first")
    print(f"{found.evolutions} evolutions of {found.samples} samples")
    print(
        f"about {duration(found.seconds)} on {found.workers} core(s), "
        f"and {output.size(found.disk_bytes)} on disk"
    )
    if not found.time_is_known:
        print("(the time is a rough guess, since nrf does not know how fast your code is)")
    if found.study_seconds is not None:
        print(
            f"that includes {duration(found.study_seconds)} for one round of the study, which "
            f"measures the error by about {found.study_evolutions} evolutions"
        )
    if found.formula_seconds is not None:
        print(f"`nrf formula` gives the same χ in about {duration(found.formula_seconds)}")
    if found.defaults:
        kind = "defaults" if found.study_seconds is None else "defaults, before the study,"
        print(f"{kind} for response.tolerance = {found.spec['response']['tolerance']:g}:")
        output.print_table((key, json.dumps(value)) for key, value in found.defaults.items())
    if found.advice:
        print(f"note: {found.advice}")
    options = [word for setting in settings or [] for word in ("--set", setting)]
    if out:
        options += ["--out", str(out)]
    if workers:
        options += ["--workers", str(workers)]
    output.print_next(found.command, spec, *options)


def run(
    spec: SpecFile,
    out: Out = None,
    settings: Settings = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    shard: Shard = None,
    dask: Dask = None,
    mpi: Mpi = False,
    converge: Annotated[
        bool | None,
        typer.Option(
            help="Let the study refine the settings at far more cost; or skip it, and measure "
            "no error.",
            show_default=False,
        ),
    ] = None,
) -> None:
    """Settle the settings, and run the evolutions that are still missing."""
    state = nrf.run(
        spec,
        out=out,
        overrides=overrides_of(settings),
        workers=workers,
        overwrite=overwrite,
        shard=shard_of(shard),
        dask=dask,
        mpi=mpi,
        converge=converge,
    )
    whose = f" of shard {shard}" if shard else ""
    what, place = ("points", "points") if is_scan(state.folder) else ("evolutions", "traces")
    print(f"{state.done} of {state.total} {what}{whose} are in {state.folder / place}")
    why = "once all shards are done" if shard else ""
    output.print_next(assembler(state.folder), state.folder, why=why)


def formula(
    spec: SpecFile,
    out: Out = None,
    settings: Settings = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    shard: Shard = None,
    dask: Dask = None,
    mpi: Mpi = False,
    converge: Annotated[
        bool | None,
        typer.Option(
            help="Go on to finer meshes whatever they cost; or sum one mesh, and measure no error.",
            show_default=False,
        ),
    ] = None,
    linear: Annotated[
        bool,
        typer.Option(
            "--linear",
            help="Give the linear response of the spec's system, whose imaginary part is its "
            "absorption, in a folder of its own.",
        ),
    ] = False,
    strict: Strict = False,
) -> None:
    """Compute chi by perturbation theory alone, with no evolution."""
    found = nrf.formula(
        spec,
        out=out,
        overrides=overrides_of(settings),
        workers=workers,
        overwrite=overwrite,
        shard=shard_of(shard),
        dask=dask,
        mpi=mpi,
        converge=converge,
        linear=linear,
    )
    if isinstance(found, nrf.Result):
        print_result(Path(found), found, strict)
        if isinstance(found, nrf.ScanResult) and found.failures:
            raise RunError(f"{len(found.failures)} point(s) failed, and the others are saved.")
        return
    if is_scan(found.folder):
        print(f"{found.done} of {found.total} points of shard {shard} are done")
        output.print_next("assemble", found.folder, why="once all shards are done")
        return
    print(f"{found.done} of {found.total} pieces so far are in {found.folder / 'sums'}")
    output.print_next("formula", found.folder / "spec.toml", why="once all shards are done")


def ground_state(spec: SpecFile, settings: Settings = None, as_json: Json = False) -> None:
    """Show the ground state of an interacting system."""
    found = nrf.ground_state(spec, overrides=overrides_of(settings))
    if as_json:
        output.print_json(found)
        return
    rows = [("energy per site", f"{found.energy:.9g}")]
    for name, values in found.sites.items():
        rounded = (round(x, 7) + 0.0 for x in values)  # so that what symmetry forbids shows as 0
        rows.append((f"{name} (by orbital)", ", ".join(f"{x:.7f}" for x in rounded)))
    output.print_table(rows + [(name, f"{value:.7g}") for name, value in found.details.items()])
