"""The list of commands. Each imports what it needs when it runs, so that `--help` is quick."""

from typing import Annotated

import typer

import nrf
from nrf.cli import results, specs

app = typer.Typer(
    help="Nonlinear response functions from real-time simulations. Start with `nrf init`.",
    epilog="Exit status: 0 success, 1 a failed or incomplete run or check, 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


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


for command in (
    specs.init,
    specs.plan,
    specs.run,
    specs.formula,
    results.status,
    results.assemble,
    results.spectra,
    results.compare_perturbative,
    results.check,
    results.plot,
    results.export,
    specs.ground_state,
):
    app.command()(command)
