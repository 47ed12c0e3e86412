"""The commands that take a run folder."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

import nrf
from nrf.cli import output
from nrf.cli.options import (
    Charge,
    Dask,
    Format,
    Json,
    Mpi,
    Quantity,
    Run,
    Settings,
    Strict,
    Units,
    Workers,
    direction,
    fixed_axis,
    folder_of,
    overrides_of,
)
from nrf.errors import RunError, SpecError


def assembler(folder: Path) -> str:
    """Return the command that turns this run's traces into results."""
    from nrf.runs.folder import RunFolder
    from nrf.runs.scan_folder import ScanFolder

    runs = ScanFolder(folder).all_points() if is_scan(folder) else [RunFolder(folder)]
    return "assemble" if all(each.stored().resolved.gives_chi for each in runs[:1]) else "spectra"


def is_scan(folder: Path) -> bool:
    from nrf.runs.scan_folder import ScanFolder

    return ScanFolder(folder).exists()


def _refuse_warnings(strict: bool, warnings: tuple[str, ...]) -> None:
    if strict and warnings:
        raise RunError(f"{len(warnings)} warning(s), and --strict was given.")


def print_result(folder: Path, result: "nrf.Result", strict: bool) -> None:
    sizes = ", ".join(f"{name}: {len(values)}" for name, values in result.axes.items())
    print(f"wrote {folder / 'chi.h5'} ({' '.join(result.components)}; {sizes})")
    _refuse_warnings(strict, result.warnings)
    if result.estimated_error is None:
        output.print_next("check", folder, why="to estimate the error; or plot, or export")
    else:
        print(f"estimated error: {result.estimated_error:.1e} of the peak of χ")
        output.print_next("plot", folder, why="or export")


def status(run: Run = None, as_json: Json = False) -> None:
    """Show the progress and failures of a run."""
    from nrf.runs.folder import RunFolder
    from nrf.runs.scan_folder import ScanFolder

    state = nrf.status(run)
    folder = RunFolder(state.folder)
    if as_json:
        output.print_json(state)
        return
    scan = ScanFolder.find(state.folder)
    what = "points" if scan else "pieces" if folder.is_formula else "evolutions"
    print(f"{state.folder}: {state.done} of {state.total} {what} done")
    for reason, count in list(state.failures.items())[:10]:
        print(f"{count} failed: {reason}")
    if len(state.failures) > 10:
        print(f"and {len(state.failures) - 10} more reasons, which --json lists")
    for path in state.damaged:
        print(f"damaged: {path}")
    if scan and state.done + len(state.failures) < state.total:
        print(f"next: finish it with {scan.record.resume}")
    elif not scan and (state.done < state.total or (folder.is_formula and not state.assembled)):
        output.print_next(folder.command, state.folder / "spec.toml")
    else:
        output.print_next("plot" if state.assembled else assembler(state.folder), state.folder)


def assemble(run: Run = None, settings: Settings = None, strict: Strict = False) -> None:
    """Turn the traces into chi.h5.

    --set may change the last frequency axis and the window, which need no new evolution; after
    two pulses, also the first axis and the envelope.
    """
    folder = folder_of(run)
    if assembler(folder) == "spectra":
        print("delayed pulses at third order give 2D spectra, which are projections, and no chi.h5")
        spectra(folder, settings, strict=strict)
        return
    print_result(folder, nrf.assemble(folder, overrides=overrides_of(settings)), strict)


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
        if found.point:
            print(f"the worst point is {found.point}:")
        output.print_table([("setting", "error / peak", "cause, if that is large"), *rows, total])
        for key, why in found.untested.items():
            print(f"not tested: {key}, as {why}")
        fix = "; no change that was tried helps" * (found.estimated_error > found.tolerance)
        fix = f"; to lower it, try {changes_text(found.advice)}" if found.advice else fix
        print(f"limited by {found.limited_by}{fix}")
        print(f"wrote {folder / ('points/*/check.json' if found.point else 'check.json')}")
        if found.passed:
            output.print_next("spectra" if assembler(folder) == "spectra" else "plot", folder)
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
    charge: Charge = None,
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


def zone(
    run: Run = None,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="AXIS=VALUE", help="The frequency; by default that of the peak."),
    ] = None,
    quantity: Quantity = "chi",
    units: Units = "natural",
    charge: Charge = None,
    file_format: Format = "png",
) -> None:
    """Resolve a crystal's chi by k point, and draw it over the Brillouin zone."""
    fixed: dict[str, Any] = dict(map(fixed_axis, at or []))
    folder = folder_of(run)
    found = nrf.zone(
        folder, at=fixed, quantity=quantity, units=units, charge=charge, format=file_format
    )
    for path in found.files:
        print(f"wrote {path}")
    output.print_next("plot", folder)


def export(
    csv: Annotated[Path, typer.Option(metavar="FILE", help="The table to write.")],
    run: Run = None,
    quantity: Quantity = "chi",
    units: Units = "natural",
    charge: Charge = None,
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
