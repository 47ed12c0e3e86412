"""What a user asks to run, and how it fits the folder that it is to run in."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from nrf.accuracy.defaults import resolve
from nrf.accuracy.warnings import probe_warnings
from nrf.core.messages import shown
from nrf.core.section import plain_data
from nrf.errors import SpecError
from nrf.protocols.axes import AXIS_KEY
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.runner import Runner
from nrf.spec.parse import amended, overridden, parse
from nrf.spec.reader import read_tables
from nrf.spec.spec import Overrides, Resolved, Spec

Source: TypeAlias = AnyPath | Mapping[str, Any]

_SLACK = 1.25  # how much coarser than a fresh default a stored setting may be, and still serve


def read_request(
    source: Source, out: AnyPath | None, overrides: Overrides
) -> tuple[Spec, RunFolder | None]:
    """Return the spec, and its folder unless it comes with neither a file name nor `out`."""
    folder, base = None, Path.cwd()
    if isinstance(source, Mapping):
        tables = plain_data(source)
    else:
        path = Path(source)
        path = RunFolder(path).spec_file if RunFolder(path).exists() else path
        tables, folder, base = read_tables(path), RunFolder.for_spec(path), path.absolute().parent
    given = parse(overridden(tables, plain_data(overrides or {}))).located(base)
    return given, folder if out is None else RunFolder(Path(out))


def _views(spec: Spec) -> dict[str, Any]:
    """Return the keys that only say which part of χ is wanted, rather than how it is computed."""
    return {
        key: value
        for key, value in spec.flat().items()
        if AXIS_KEY.fullmatch(key.removeprefix("response."))
        or key in ("response.components", *spec.protocol.view_keys)
        or key.startswith("window.")
    }


def _incidental(spec: Spec) -> set[str]:
    return {
        f"{each.heading}.{key}" for each in (spec.model, spec.solver) for key in each.incidental
    }


def differences(given: Spec, folder: RunFolder) -> list[str]:
    """Return the keys by which `given` is other physics or other numerics than the folder's."""
    first, stored = folder.given_spec(), folder.spec().flat()
    new, old = given.flat(), first.flat()
    free = {*_views(given), *_views(first), *_incidental(given)}
    changed = [
        key
        for key in old | new
        if key not in free and new.get(key) not in (old.get(key), stored.get(key))
    ]
    return [
        f"{key} (the source files have been edited, or a value that they use has changed)"
        if key.endswith(".fingerprint")
        else f"{key} = {shown(new.get(key, 'default'))} (there: {shown(stored.get(key, 'none'))})"
        for key in changed
    ]


def resolve_in(given: Spec, folder: RunFolder, runner: Runner) -> Resolved:
    """Resolve a spec that continues a folder, keeping the stored settings where they serve."""
    first, new = folder.given_spec(), given.flat()
    moved = {key: new.get(key) for key in _incidental(given) & {*new, *first.flat()}}
    stored = Resolved.of(amended(folder.spec(), moved))
    if _views(given) == _views(first):
        return stored
    pulse, solver = replace(given.pulse, difference=stored.pulse.difference), given.solver
    if stored.solver.noise is not None and _driven(given) <= _driven(stored):  # no second pilot
        pulse = replace(pulse, f0=stored.pulse.f0, epsilon=stored.pulse.epsilon)
        solver = replace(solver, noise=stored.solver.noise)
    fresh = resolve(replace(given, pulse=pulse, solver=solver), runner.piloting)
    kept = replace(
        stored,
        protocol=fresh.protocol,
        response=fresh.response,
        axes=fresh.axes,
        window=fresh.window,
    )
    return kept if _serves(kept, fresh) else fresh


def _driven(spec: Spec) -> set[str]:
    names = spec.response.components or ["_" + spec.model.field_letters[0]]
    return {letter for name in names for letter in name[1:]}


def _serves(kept: Resolved, fresh: Resolved) -> bool:
    """Whether stored settings are about as fine as fresh ones. A solver's larger count is finer."""
    old, new, plan = kept.solver.table(), fresh.solver.table(), kept.plan()
    sizes = [
        (kept.time.stop, fresh.time.stop),
        (-kept.time.start, -fresh.time.start),
        (fresh.dt, kept.dt),
    ]
    changed = (key for key in new.keys() - kept.solver.incidental if new[key] != old.get(key))
    sizes += [(old.get(key, 0), new[key]) for key in changed if np.array(new[key]).dtype == int]
    return (
        all(np.all(_SLACK * np.array(own) >= needed) for own, needed in sizes)
        and kept.pulse.tau_f <= 2 * fresh.pulse.tau_f
        and len(kept.pulse.f0 or ()) >= len(fresh.pulse.f0 or ())
        and old.get("precision") in (new.get("precision"), "double-double")
        and not probe_warnings(plan)
        and not plan.time_problems(kept.dt)
    )


def refuse_mixing(folder: RunFolder, changed: list[str]) -> SpecError:
    return SpecError(
        f"{folder.path} holds a run of another spec, which differs in {'; '.join(changed)}. "
        "Choose a new folder with --out, or discard the old run with --overwrite."
    )
