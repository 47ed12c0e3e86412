"""A run folder's spec, for the commands that load no solver."""

from shlex import quote

from nrf.errors import RunError
from nrf.spec.schema import Spec
from nrf.storage.folder import RunFolder

_ALWAYS_RESOLVED = (
    "response.components",
    "solver.dt",
    "pulse.tau_f",
    "pulse.f0",
    "time.start",
    "time.stop",
    "time.step",
    "window.kind",
)


def stored_spec(folder: RunFolder) -> Spec:
    spec = folder.spec()
    if absent := [key for key in _ALWAYS_RESOLVED if key not in spec.flat()]:
        raise RunError(
            f"{folder.spec_file} lacks {', '.join(absent)}, so it is not as nrf wrote it. "
            "Restore it; every file in traces/ has a copy in its attribute `spec`."
        )
    return spec


def how_to_finish(folder: RunFolder) -> str:
    return f"Finish the run with `nrf run {quote(str(folder.spec_file))}`."
