"""The list of commands. Each imports what it needs when it runs, so that `--help` is quick."""

from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import nrf
from nrf.cli import results, specs
from nrf.errors import RunError


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        """Explain an EOFError. typer would take it for Ctrl-D at a prompt, and say "Aborted!"."""
        try:
            return super().invoke(ctx)
        except EOFError as error:
            from nrf.core.messages import error_text

            raise RunError(
                f"a file or a stream ended early ({error_text(error)}). If it is one of your "
                "inputs, it is empty or cut short: write or copy it again."
            ) from None


app = typer.Typer(
    cls=_Commands,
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
    results.zone,
    results.export,
    specs.ground_state,
):
    app.command()(command)
