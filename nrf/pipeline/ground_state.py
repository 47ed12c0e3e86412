"""`ground_state`: the state from which the evolutions of a chain start."""

from collections.abc import Mapping
from pathlib import Path

from nrf.errors import SpecError
from nrf.models.ground import GroundState, HasGroundState
from nrf.pipeline.request import Source, read_request
from nrf.solvers import make_solver
from nrf.spec import chains
from nrf.spec.reader import read_tables
from nrf.spec.schema import Overrides
from nrf.storage.folder import RunFolder

_ANY_RESPONSE = {"order": 1, "omega1": 0.0}


def ground_state(spec: Source, *, overrides: Overrides = None) -> GroundState:
    """Return the energy per site, the on-site figures and the solver's own details of a chain.

    `spec` is a TOML file, a run folder or tables, and needs only [model] and [solver].
    `overrides` maps keys such as "model.u" to values. Nothing is written.
    """
    if not isinstance(spec, Mapping):
        folder = RunFolder(Path(spec))
        spec = read_tables(folder.spec_file if folder.exists() else Path(spec))
    given = read_request({"response": _ANY_RESPONSE, **spec}, None, overrides).given
    # Any other solver is not even built, since that might execute code that its spec names.
    solver = make_solver(given) if given.solver.kind in chains.SOLVERS else None
    if not isinstance(solver, HasGroundState):
        raise SpecError(
            f'solver.kind = "{given.solver.kind}": ground-state figures come only from the solvers '
            f"of interacting chains. Use a model for one of {', '.join(chains.SOLVERS)}."
        )
    return solver.ground_state()
