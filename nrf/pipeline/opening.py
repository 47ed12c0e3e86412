"""A run folder's spec and traces, for the commands that evolve nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from nrf.core.fields import Field, Trace
from nrf.core.identity import Identity
from nrf.core.messages import refuse
from nrf.core.section import plain_data
from nrf.errors import RunError
from nrf.protocols.base import Plan
from nrf.protocols.mixing import Reader
from nrf.runs.evolutions import Evolutions
from nrf.runs.folder import RunFolder
from nrf.runs.traces import TraceStore
from nrf.spec.parse import amended
from nrf.spec.spec import Overrides, Resolved


@contextmanager
def reading(folder: RunFolder, spec: Resolved, plan: Plan) -> Iterator[Reader]:
    """Yield a reader of the plan's traces. At one that is missing, it says how many are."""
    if folder.unsettled.exists():
        with TraceStore(folder.traces) as store:
            Evolutions(spec, plan, store).require_all(folder.how_to_finish())
        raise RunError(f"the study of the settings is not finished. {folder.how_to_finish()}")
    name_of = Identity(spec.model, spec.solver, plan.times)

    def read(field: Field) -> Trace:
        if (name := name_of(field)) not in store:
            Evolutions(spec, plan, store).require_all(folder.how_to_finish())
        return store.read(name)

    with TraceStore(folder.traces) as store:
        yield read


def other_view(spec: Resolved, overrides: Overrides) -> Resolved:
    """Return a stored spec with such changes as need no new evolution."""
    if not (changes := plain_data(overrides or {})):
        return spec
    plan = spec.plan()
    free = [f"response.omega{axis % len(spec.axes) + 1}" for axis in plan.probed_axes]
    free += ["window", *plan.free_keys]
    refuse(
        f"{key}: only {', '.join(free)} can change here, since anything else needs new "
        "evolutions. Give it to `nrf run` instead."
        for key in changes
        if not f"{key}.".startswith(tuple(f"{each}." for each in free))
    )
    changed = amended(
        spec, ({"pulse.tau_g": None} if "pulse.envelope" in changes else {}) | changes
    )
    view = Resolved.of(
        replace(changed, window=replace(changed.window, kind=changed.window.kind or "none"))
    )
    refuse(view.plan().time_problems(view.dt))
    return view
