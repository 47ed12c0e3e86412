"""The command that describes a chain's ground state."""

import nrf
from nrf.cli import output
from nrf.cli.options import Json, Settings, SpecFile, overrides_of


def ground_state(spec: SpecFile, settings: Settings = None, as_json: Json = False) -> None:
    """Show the ground state of an interacting chain."""
    found = nrf.ground_state(spec, overrides=overrides_of(settings))
    if as_json:
        output.print_json(found)
        return
    output.print_table(
        [
            ("energy per site", f"{found.energy:.9g}"),
            *(
                # Rounded first, so that what symmetry forbids shows as 0.
                (f"{name} (even, odd site)", ", ".join(f"{round(x, 7) + 0.0:.7f}" for x in pair))
                for name, pair in found.sites.items()
            ),
            *((name, f"{value:.7g}") for name, value in found.details.items()),
        ]
    )
