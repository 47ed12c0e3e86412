"""The settings with which a spec goes on in a folder that holds a run of it."""

from dataclasses import replace
from math import inf

import numpy as np

from nrf.accuracy.guess import first_guess
from nrf.accuracy.warnings import probe_warnings
from nrf.runs.folder import RunFolder
from nrf.spec.compare import incidental_keys, needing_new_run, views
from nrf.spec.parse import amended
from nrf.spec.spec import Resolved, Spec

_SLACK = 1.25  # how much coarser than a fresh default a stored setting may be, and still serve


def differences(given: Spec, folder: RunFolder) -> list[str]:
    """Return the keys or files by which `given` is other physics or numerics than the folder's."""
    record = folder.stored()
    keys = needing_new_run(given, record.given, record.resolved)
    return folder.described(keys, given)


def stored_spec_for(given: Spec, folder: RunFolder) -> Resolved:
    """Return a folder's spec with the incidental keys of `given`, such as where its files are."""
    new = given.flat()
    incidental = incidental_keys(given) | given.solver.reading_keys
    moved = incidental & {*new, *folder.given_spec().flat()}
    return Resolved.of(amended(folder.spec(), {key: new.get(key) for key in moved}))


def resolve_in(given: Spec, folder: RunFolder) -> Resolved:
    """Resolve a spec that continues a folder, keeping the stored settings where they serve."""
    first, stored = folder.given_spec(), stored_spec_for(given, folder)
    if views(given) in (views(first), views(stored)):
        return stored
    pulse, solver = replace(given.pulse, difference=stored.pulse.difference), given.solver
    if stored.solver.noise is not None and _driven(given) <= _driven(stored):  # no second pilot
        pulse = replace(pulse, f0=stored.pulse.f0, epsilon=stored.pulse.epsilon)
        solver = replace(solver, noise=stored.solver.noise)
    fresh = first_guess(replace(given, pulse=pulse, solver=solver))
    if fresh.pulse.is_kick and not stored.pulse.is_kick:
        # It goes on with the finite pulses that it has.
        pulse = replace(pulse, tau_f=stored.pulse.tau_f)
        fresh = first_guess(replace(given, pulse=pulse, solver=solver))
    kept = replace(
        stored,
        protocol=fresh.protocol,
        response=fresh.response,
        axes=fresh.axes,
        window=fresh.window,
    )
    return kept if _serves(kept, fresh) and not fresh.needs_pilot else fresh


def _driven(spec: Spec) -> set[str]:
    """Return the letters of the fields that a spec applies."""
    if spec.wants_all:
        return set(spec.model.field_letters)
    return {spec.model.field_letters[a] for each in spec.components or [(0, 0)] for a in each[1:]}


def _serves(kept: Resolved, fresh: Resolved) -> bool:
    """Whether the stored traces are accurate enough for a request whose first guess is `fresh`."""
    old, new = kept.solver.table(), fresh.solver.table()
    # Each pair is a stored measure of fineness, and the one that is needed.
    fineness = [
        (kept.time.stop, fresh.time.stop),
        (-kept.time.start, -fresh.time.start),
        (1 / kept.dt, 1 / fresh.dt),
    ]
    for key in new.keys() - kept.solver.incidental:
        is_count = new[key] != old.get(key) and np.array(new[key]).dtype == int
        if is_count:
            fineness.append((old.get(key, 0), new[key]))
    plan = kept.plan()
    return (
        all(np.all(_SLACK * np.array(own) >= needed) for own, needed in fineness)
        and kept.pulse.tau_f <= 2 * fresh.pulse.tau_f
        and 2 * (kept.pulse.bandwidth or inf) >= (fresh.pulse.bandwidth or inf)
        and len(kept.pulse.ladder) >= len(fresh.pulse.ladder)
        and kept.solver.serves(fresh.solver)
        and not probe_warnings(plan)
        and not plan.time_problems(kept.dt)
    )
