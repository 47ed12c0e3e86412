"""`ground_state`: the state from which the evolutions of an interacting system start."""

import logging
from collections.abc import Mapping
from pathlib import Path

from nrf.pipeline.request import Source, read_request
from nrf.runs.folder import RunFolder
from nrf.solvers.base import GroundState
from nrf.spec.reader import read_tables
from nrf.spec.spec import Overrides

log = logging.getLogger("nrf")

_ANY_RESPONSE = {"order": 1, "omega1": 0.0}
_OTHER_SECTIONS = ("response", "pulse", "time", "window", "pump", "scan")


def ground_state(spec: Source, *, overrides: Overrides = None) -> GroundState:
    """Return the ground state of an interacting system. Nothing is written.

    Args:
        spec: a TOML file, a run folder or tables. It needs only [model] and [solver].
        overrides: values by keys such as "model.u".
    """
    if not isinstance(spec, Mapping):
        folder = RunFolder(Path(spec))
        spec = folder.spec().tables() if folder.exists() else read_tables(Path(spec))
    system = {name: table for name, table in spec.items() if name not in _OTHER_SECTIONS}
    given, _ = read_request({"response": _ANY_RESPONSE, **system}, None, overrides)
    state = given.solver.ground_state(given.model)
    for warning in state.warnings:
        log.warning("%s", warning)
    return state
