"""A run folder's spec and traces, for the commands that load no solver."""

from collections.abc import Iterator
from contextlib import contextmanager
from shlex import quote

from nrf.errors import RunError, SpecError
from nrf.method.plan import Plan, Reader
from nrf.pipeline.evolutions import Evolutions
from nrf.spec.parse import amended
from nrf.spec.reader import plain_data
from nrf.spec.schema import Overrides, Spec, settled
from nrf.storage.folder import RunFolder
from nrf.storage.traces import TraceStore

_ALWAYS_RESOLVED = (
    "response.components",
    "solver.dt",
    "pulse.tau_f",
    "pulse.difference",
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


@contextmanager
def reading(folder: RunFolder, plan: Plan) -> Iterator[Reader]:
    """Yield a reader of the plan's traces, or say how many are missing."""
    with TraceStore(folder.traces) as store:
        evolutions = Evolutions(plan, store)
        evolutions.require_all(how_to_finish(folder))
        yield evolutions.read


def viewed(spec: Spec, overrides: Overrides) -> Spec:
    """Return a stored spec with such changes as need no new evolution."""
    changes = plain_data(overrides or {})
    free = [f"response.omega{len(spec.axes)}", "window"]
    if spec.response.protocol == "two-pulse":
        free += ["response.omega1", "pulse.envelope", "pulse.tau_g"]
        changes = ({"pulse.tau_g": None} if "pulse.envelope" in changes else {}) | changes
    if refused := [
        key for key in changes if not f"{key}.".startswith(tuple(f"{f}." for f in free))
    ]:
        raise SpecError(
            *(
                f"{key}: only {', '.join(free)} can change here, since anything else needs new "
                "evolutions. Give it to `nrf run` instead."
                for key in refused
            )
        )
    changed = amended(spec, changes)
    narrowest = 2 * settled(spec.pulse.tau_f)
    gaussian = changed.pulse != spec.pulse and changed.pulse.envelope == "gaussian"
    if gaussian and (changed.pulse.tau_g or 0.0) < narrowest:
        raise SpecError(f"pulse.tau_g: the Gaussian envelope needs one of {narrowest:g} or more.")
    return changed
