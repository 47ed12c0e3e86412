"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import json
from pathlib import Path
from typing import Annotated

import typer

import nrf
from nrf.cli import output
from nrf.cli.options import (
    Charge,
    Dask,
    Format,
    Json,
    Mpi,
    Out,
    Overwrite,
    Quantity,
    Run,
    Settings,
    Shard,
    SpecFile,
    Strict,
    Units,
    Workers,
    direction,
    fixed_axis,
    folder_of,
    overrides_of,
    shard_of,
)
from nrf.errors import RunError, SpecError

app = typer.Typer(
    help="Nonlinear response functions from real-time simulations. Start with `nrf init`.",
    epilog="Exit status: 0 success, 1 a failed or incomplete run or check, 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _assembler(folder: Path) -> str:
    """Return the command that turns this run's traces into results."""
    from nrf.runs.folder import RunFolder

    return "assemble" if RunFolder(folder).stored().resolved.gives_chi else "spectra"


def _refuse_warnings(strict: bool, warnings: tuple[str, ...]) -> None:
    if strict and warnings:
        raise RunError(f"{len(warnings)} warning(s), and --strict was given.")


def _print_result(folder: Path, result: "nrf.Result", strict: bool) -> None:
    sizes = ", ".join(f"{name}: {len(values)}" for name, values in result.axes.items())
    print(f"wrote {folder / 'chi.h5'} ({' '.join(result.components)}; {sizes})")
    _refuse_warnings(strict, result.warnings)
    if result.estimated_error is None:
        output.print_next("check", folder, why="to estimate the error; or plot, or export")
    else:
        print(f"estimated error: {result.estimated_error:.1e} of the peak of χ")
        output.print_next("plot", folder, why="or export")


def _version(asked: bool) -> None:
    if asked:
        print(f"nrf {nrf.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def init(
    example: Annotated[str | None, typer.Argument(help="Leave out to list them.")] = None,
    file: Annotated[Path | None, typer.Argument(help="By default EXAMPLE.toml.")] = None,
) -> None:
    """Write an example spec, or list them."""
    if example is None:
        from nrf.pipeline.examples import summaries

        output.print_table(summaries().items())
        output.print_next("init", "EXAMPLE")
        return
    path = nrf.init(example, file)
    print(f"wrote {path}")
    output.print_next("plan", path)


@app.command()
def plan(spec: SpecFile, out: Out = None, settings: Settings = None, as_json: Json = False) -> None:
    """Show the evolutions, defaults and cost of a spec."""
    from nrf.core.progress import duration

    found = nrf.plan(spec, out=out, overrides=overrides_of(settings))
    if as_json:
        output.print_json(found)
        return
    print(f"{found.evolutions} evolutions of {found.samples} samples")
    print(
        f"about {duration(found.seconds)} on {found.workers} core(s), "
        f"and {output.size(found.disk_bytes)} on disk"
    )
    if not found.time_is_known:
        print("(the time is a rough guess, since nrf does not know how fast your code is)")
    if found.study_seconds is None:
        print("no study will measure the error, unless you give `nrf run` --converge")
    else:
        print("that includes one round of the study, which measures the error")
    if found.defaults:
        kind = "defaults" if found.study_seconds is None else "defaults, before the study,"
        print(f"{kind} for response.tolerance = {found.spec['response']['tolerance']:g}:")
        output.print_table((key, json.dumps(value)) for key, value in found.defaults.items())
    if found.advice:
        print(f"note: {found.advice}")
    options = [word for setting in settings or [] for word in ("--set", setting)]
    output.print_next("run", spec, *options, *(["--out", str(out)] if out else []))


@app.command()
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
            help="Force or skip the study that refines the settings and measures the error. By "
            "default it runs where it is cheap.",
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
    print(f"{state.done} of {state.total} evolutions{whose} are in {state.folder / 'traces'}")
    why = "once all shards are done" if shard else ""
    output.print_next(_assembler(state.folder), state.folder, why=why)


@app.command()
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
    )
    if isinstance(found, nrf.Result):
        _print_result(Path(found), found, strict)
        return
    print(f"{found.done} of {found.total} pieces so far are in {found.folder / 'sums'}")
    output.print_next("formula", found.folder / "spec.toml", why="once all shards are done")


@app.command()
def status(run: Run = None, as_json: Json = False) -> None:
    """Show the progress and failures of a run."""
    from nrf.runs.folder import RunFolder

    state = nrf.status(run)
    folder = RunFolder(state.folder)
    if as_json:
        output.print_json(state)
        return
    what = "pieces" if folder.is_formula else "evolutions"
    print(f"{state.folder}: {state.done} of {state.total} {what} done")
    for reason, count in list(state.failures.items())[:10]:
        print(f"{count} failed: {reason}")
    if len(state.failures) > 10:
        print(f"and {len(state.failures) - 10} more reasons, which --json lists")
    for path in state.damaged:
        print(f"damaged: {path}")
    if state.done < state.total or (folder.is_formula and not state.assembled):
        output.print_next(folder.command, state.folder / "spec.toml")
    else:
        output.print_next("plot" if state.assembled else _assembler(state.folder), state.folder)


@app.command()
def assemble(run: Run = None, settings: Settings = None, strict: Strict = False) -> None:
    """Turn the traces into chi.h5.

    --set may change the last frequency axis and the window, which need no new evolution; after
    two pulses, also the first axis and the envelope.
    """
    folder = folder_of(run)
    if _assembler(folder) == "spectra":
        print("delayed pulses at third order give 2D spectra, which are projections, and no chi.h5")
        spectra(folder, settings, strict=strict)
        return
    _print_result(folder, nrf.assemble(folder, overrides=overrides_of(settings)), strict)


@app.command()
def spectra(
    run: Run = None,
    settings: Settings = None,
    file_format: Format = "png",
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="A table to write too.")] = None,
    strict: Strict = False,
) -> None:
    """Write and draw the 2D spectra of two or three pulses.

    omega1 is the frequency of the first delay, and omega2 that of the time after the last pulse.
    --set may change both, and the window.
    """
    folder = folder_of(run)
    found = nrf.spectra(folder, overrides=overrides_of(settings), format=file_format, csv=csv)
    for path in found.files:
        print(f"wrote {path}")
    _refuse_warnings(strict, found.warnings)
    if found.estimated_error is None:
        output.print_next("check", folder, why="to estimate the error")
    else:
        print(f"estimated error: {found.estimated_error:.1e} of the peak")
        output.print_next("spectra", folder, "--csv", "spectra.csv", why="for a table")


@app.command()
def compare_perturbative(
    run: Run = None,
    broadening: Annotated[
        str, typer.Option(metavar="KIND", help="exact, common or per-photon: the one to write.")
    ] = "exact",
    max_error: Annotated[
        float | None, typer.Option(metavar="X", help="Exit with 1 if its error is above X.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Compare chi with perturbation theory."""
    if max_error is not None and not max_error >= 0:
        raise SpecError(f"--max-error {max_error}: an error cannot be below this. Give 0 or more.")
    folder = folder_of(run)
    found = nrf.compare_perturbative(folder, broadening=broadening)
    if as_json:
        report = {"broadening": found.broadening, "max_error": found.max_error}
        print(json.dumps(report | {"errors": found.errors}, indent=2))
    else:
        rows = [(kind, f"{error:.2e}") for kind, error in found.errors.items()]
        output.print_table([("broadening", "max|difference| / max|reference|"), *rows])
        print(f"wrote {folder / 'perturbative.h5'} ({found.broadening})")
        output.print_next("plot", folder)
    if max_error is not None and not found.max_error <= max_error:
        raise RunError(
            f"the error against `{found.broadening}` is {found.max_error:.2e}, above --max-error "
            f"{max_error:g}. `nrf check` finds the setting at fault."
        )


@app.command()
def check(
    run: Run = None,
    lines: Annotated[
        int | None, typer.Option(metavar="N", help="Test frequencies to study; by default 5 or 8.")
    ] = None,
    workers: Workers = None,
    dask: Dask = None,
    mpi: Mpi = False,
    as_json: Json = False,
) -> None:
    """Estimate the error by refining each setting in turn."""
    from nrf.core.messages import changes_text

    folder = folder_of(run)
    found = nrf.check(folder, lines=lines, workers=workers, dask=dask, mpi=mpi)
    if as_json:
        output.print_json(found)
    else:
        rows = [(share.key, f"{share.error:.1e}", share.cause) for share in found.shares]
        total = ("total", f"{found.estimated_error:.1e}", f"the tolerance is {found.tolerance:g}")
        output.print_table([("setting", "error / peak", "source"), *rows, total])
        for key, why in found.untested.items():
            print(f"not tested: {key}, as {why}")
        fix = "; no change that was tried helps" * (found.estimated_error > found.tolerance)
        fix = f"; to lower it, try {changes_text(found.advice)}" if found.advice else fix
        print(f"limited by {found.limited_by}{fix}")
        print(f"wrote {folder / 'check.json'}")
        if found.passed:
            output.print_next("spectra" if _assembler(folder) == "spectra" else "plot", folder)
        elif found.advice:
            print("next: change that in the spec, and run it with --overwrite or a new --out")
    if found.zero_within_noise:
        raise RunError(
            "χ is zero within its noise, even at the best amplitudes: it has no relative error."
        )
    if not found.passed and found.estimated_error <= found.tolerance:
        raise RunError(*found.warnings)
    if not found.passed:
        raise RunError(
            *found.warnings,
            f"the estimated error, {found.estimated_error:.1e}, is above response.tolerance = "
            f"{found.tolerance:g}. It is limited by {found.limited_by}.",
        )


@app.command()
def plot(
    run: Run = None,
    kind: Annotated[
        list[str] | None,
        typer.Option(
            help="traces, variations, cuts, maps, error, change or polar; may be repeated. "
            "Default: all but polar."
        ),
    ] = None,
    file_format: Format = "png",
    line: Annotated[
        str | None, typer.Option(help='A cut of your own, as in "w, -w + 0.1".')
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(
            metavar="AXIS=VALUE",
            help="Where to slice a cube or draw a polar plot; by default at the peak.",
        ),
    ] = None,
    quantity: Quantity = "chi",
    units: Units = "natural",
    charge: Charge = 1,
    normal: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="The surface of a polar plot; by default z.")
    ] = None,
) -> None:
    """Draw figures into the run's figures/."""
    fixed, folder = dict(map(fixed_axis, at or [])), folder_of(run)
    paths = nrf.plot(
        folder,
        kinds=kind or (),
        format=file_format,
        line=line,
        at=fixed,
        quantity=quantity,
        units=units,
        charge=charge,
        normal=direction(normal),
    )
    for path in paths:
        print(f"wrote {path}")
    output.print_next("export", folder, "--csv", "chi.csv")


@app.command()
def export(
    csv: Annotated[Path, typer.Option(metavar="FILE", help="The table to write.")],
    run: Run = None,
    quantity: Quantity = "chi",
    units: Units = "natural",
    charge: Charge = 1,
    error_bars: Annotated[
        bool, typer.Option("--error-bars", help="Add a column with the error of each value.")
    ] = False,
    change: Annotated[
        bool, typer.Option("--change", help="Write what the pump changes, in place of chi.")
    ] = False,
) -> None:
    """Write the result as a long CSV table."""
    folder = folder_of(run)
    table = nrf.export(
        folder,
        csv=csv,
        quantity=quantity,
        units=units,
        charge=charge,
        error_bars=error_bars,
        change=change,
    )
    print(f"wrote {table}")
    output.print_next("plot", folder)


@app.command()
def ground_state(spec: SpecFile, settings: Settings = None, as_json: Json = False) -> None:
    """Show the ground state of an interacting system."""
    found = nrf.ground_state(spec, overrides=overrides_of(settings))
    if as_json:
        output.print_json(found)
        return
    rows = [("energy per site", f"{found.energy:.9g}")]
    for name, pair in found.sites.items():
        rounded = (round(x, 7) + 0.0 for x in pair)  # so that what symmetry forbids shows as 0
        rows.append(
            (
                f"{name} ({'even, odd site' if len(pair) == 2 else 'by site'})",
                ", ".join(f"{x:.7f}" for x in rounded),
            )
        )
    output.print_table(rows + [(name, f"{value:.7g}") for name, value in found.details.items()])
