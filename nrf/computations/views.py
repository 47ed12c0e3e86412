"""Views of a run: other frequencies or another window, from the traces that it has."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from nrf.computations.continuing import resolve_in
from nrf.core.fields import Field, Trace
from nrf.core.identity import EvolutionNames
from nrf.core.messages import changes_text, refuse
from nrf.core.section import plain_data
from nrf.errors import RunError, SpecError
from nrf.protocols.base import Plan
from nrf.protocols.mixing import Reader
from nrf.runs.evolutions import Evolutions
from nrf.runs.folder import RunFolder
from nrf.runs.traces import TraceStore
from nrf.spec.compare import stated
from nrf.spec.parse import amended
from nrf.spec.spec import Overrides, Resolved, Spec


@contextmanager
def reading(folder: RunFolder, spec: Resolved, plan: Plan) -> Iterator[Reader]:
    """Yield a reader of the plan's traces. At one that is missing, it says how many are."""
    if folder.unsettled.exists():
        with TraceStore(folder.traces) as store:
            Evolutions(spec, plan, store).require_all(folder.how_to_finish())
        raise RunError(f"the study of the settings is not finished. {folder.how_to_finish()}")
    name_of = EvolutionNames(spec.model, spec.solver, plan.times)

    def read(field: Field) -> Trace:
        name = name_of(field)
        if name not in store:
            Evolutions(spec, plan, store).require_all(folder.how_to_finish())
        return store.read(name)

    with TraceStore(folder.traces) as store:
        yield read


def other_view(spec: Resolved, overrides: Overrides) -> Resolved:
    """Return a stored spec with such changes as need no new evolution."""
    changes = plain_data(overrides or {})
    if not changes:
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
    if "pulse.envelope" in changes:  # the old envelope's width means nothing to the new one
        changes = {"pulse.tau_g": None} | changes
    changed = amended(spec, changes)
    window = replace(changed.window, kind=changed.window.kind or "none")
    view = Resolved.of(replace(changed, window=window))
    refuse(view.plan().time_problems(view.dt))
    return view


def overrides_of(folder: RunFolder, view: Spec) -> tuple[str, ...]:
    """Return what `--set` changed: in the spec file as it was run, and then in this view of it."""
    changes = folder.spec().changes_to(view)
    later = stated({key: value for key, value in changes.items() if value is not None}, view)
    earlier = (line for line in folder.overrides() if line.partition(" =")[0] not in changes)
    return (*earlier, *(later or stated(changes, view)))


def require_fine_enough(folder: RunFolder, view: Spec) -> None:
    """Refuse frequencies for which a new run would derive a finer mesh or step than this has."""
    stored = folder.spec()
    is_wider = sum(view.grid.reach()) > sum(stored.grid.reach())
    if not (is_wider and view.solver.frequency_bound_keys(view.model)):
        return
    try:
        needed = resolve_in(replace(folder.given_spec(), axes=view.axes), folder)
    except SpecError:  # the model's files are gone, so the solver's warning has to do
        return
    finer = stored.changes_to(replace(stored, solver=needed.solver))
    if finer:
        raise SpecError(
            f"response.omega{len(view.axes)}: the settings of this run were chosen for lower "
            f"frequencies, and these need {changes_text(finer)}. Give the wider axis to `nrf run`."
        )
