"""A run folder's spec and traces, for the commands that evolve nothing."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

from nrf.core.fields import Field, Trace
from nrf.core.identity import Identity
from nrf.core.messages import refuse
from nrf.core.section import plain_data
from nrf.errors import RunError
from nrf.protocols.base import Plan
from nrf.protocols.mixing import Reader
from nrf.report.table import remarks
from nrf.runs.evolutions import Evolutions
from nrf.runs.folder import RunFolder
from nrf.runs.results import Chi, Spectra
from nrf.runs.traces import TraceStore
from nrf.spec.compare import stated
from nrf.spec.parse import amended
from nrf.spec.spec import Overrides, Resolved, Spec

R = TypeVar("R", bound=Chi | Spectra)

log = logging.getLogger("nrf")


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


def require_outputs_unchanged(folder: RunFolder) -> None:
    """Refuse a stored result if the output of a job has been replaced since it was read."""
    if not folder.jobs.is_dir() or folder.is_formula:
        return
    with TraceStore(folder.traces) as store:
        if store.readings:
            spec = folder.spec()
            evolutions = Evolutions(spec, spec.plan(), store)
            if evolutions.replaced():
                evolutions.require_all(folder.how_to_finish())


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


def overrides_of(folder: RunFolder, view: Spec) -> tuple[str, ...]:
    """Return what `--set` changed: in the spec file as it was run, and then in this view of it."""
    changes = folder.spec().changes_to(view)
    later = stated({key: value for key, value in changes.items() if value is not None}, view)
    earlier = (line for line in folder.overrides() if line.partition(" =")[0] not in changes)
    return (*earlier, *(later or stated(changes, view)))


def report(found: R) -> R:
    """Tell the user what comes with a result."""
    for warning in found.warnings:
        log.warning("%s", warning)
    for note in remarks(found):
        log.info("note: %s", note)
    return found


def report_conversion(converted: Chi, stored: Chi) -> None:
    """Tell the user what a conversion has added to the warnings and notes of a result."""
    warnings = tuple(each for each in converted.warnings if each not in stored.warnings)
    notes = tuple(each for each in converted.notes if each not in stored.notes)
    report(replace(converted, warnings=warnings, notes=notes, overrides=()))
