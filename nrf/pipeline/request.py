"""What a user asks to run, and how it fits the folder that it is to run in."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from nrf.errors import SpecError
from nrf.execution.backend import Backend
from nrf.method.diagnostics import probe_warnings
from nrf.method.protocols import plan_of
from nrf.pipeline.opening import stored_spec
from nrf.pipeline.resolve import filled, resolve, time_problems
from nrf.solvers import make_solver
from nrf.spec.axes import AXIS_KEY
from nrf.spec.messages import shown
from nrf.spec.parse import amended, overridden, parse
from nrf.spec.reader import plain_data, read_tables
from nrf.spec.schema import Overrides, Spec, settled
from nrf.storage.folder import AnyPath, RunFolder

Source: TypeAlias = AnyPath | Mapping[str, Any]

_SLACK = 1.25  # how much coarser than a fresh default a stored setting may be, and still serve


@dataclass(frozen=True)
class Request:
    given: Spec
    folder: RunFolder | None
    """None for a spec that comes with neither a file name nor a folder."""


def read_request(source: Source, out: AnyPath | None, overrides: Overrides) -> Request:
    folder, base = None, Path.cwd()
    if isinstance(source, Mapping):
        tables = plain_data(source)
    else:
        path = Path(source)
        path = RunFolder(path).spec_file if RunFolder(path).exists() else path
        tables, folder, base = read_tables(path), RunFolder.for_spec(path), path.absolute().parent
    given = parse(overridden(tables, plain_data(overrides or {})))
    given = located(given, base)
    return Request(given, folder if out is None else RunFolder(Path(out)))


def located(spec: Spec, base: Path) -> Spec:
    """Return a spec with absolute paths, and with fingerprints of its files as they are now."""
    files = {
        f"{name}.{key}": value
        for name, section in (("model", spec.model), ("solver", spec.solver))
        for key, value in section.located(base).items()
    }
    return amended(spec, files) if files else spec


def _is_view(key: str) -> bool:
    """Whether a key only says which part of χ is wanted, rather than how it is computed."""
    name = key.removeprefix("response.")
    return (
        bool(AXIS_KEY.fullmatch(name))
        or name in ("components", "pump.delays")
        or key.startswith("window.")
    )


def _incidental(spec: Spec) -> set[str]:
    return {f"model.{key}" for key in spec.model.incidental} | {
        f"solver.{key}" for key in spec.solver.incidental
    }


def differences(given: Spec, folder: RunFolder) -> list[str]:
    """Return the keys by which `given` is other physics or other numerics than the folder's."""
    new, old, stored = given.flat(), folder.given_spec().flat(), folder.spec().flat()
    changed = [
        key
        for key in {**old, **new}
        if not _is_view(key)
        and key not in _incidental(given)
        and new.get(key) not in (old.get(key), stored.get(key))
    ]
    return [
        f"{key} (the source files have been edited)"
        if key.endswith(".fingerprint")
        else f"{key} = {shown(new.get(key, 'default'))} (there: {shown(stored.get(key, 'none'))})"
        for key in changed
    ]


def resolve_in(given: Spec, folder: RunFolder, backend: Backend | None = None) -> Spec:
    """Resolve a spec that continues a folder, keeping the stored settings where they serve."""
    new, old = given.flat(), folder.given_spec().flat()
    moved = {key: new.get(key) for key in _incidental(given) if key in new or key in old}
    stored = amended(stored_spec(folder), moved)
    views = {key: value for key, value in new.items() if _is_view(key)}
    if views == {k: v for k, v in old.items() if _is_view(k)}:
        return stored
    given = filled(given, {"pulse.difference": stored.pulse.difference})
    if not make_solver(given).arithmetics() and _driven(given) <= _driven(stored):
        piloted = ("pulse.f0", "pulse.epsilon", "solver.noise")  # no need for another pilot
        given = filled(
            given, {key: value for key, value in stored.flat().items() if key in piloted}
        )
    fresh = resolve(given, backend)
    kept = replace(stored, axes=fresh.axes, window=fresh.window, pump=fresh.pump)
    kept = amended(kept, {"response.components": fresh.response.components})
    return kept if _serves(kept, fresh) else fresh


def _driven(spec: Spec) -> set[str]:
    names = spec.response.components or ["_" + spec.model.field_letters[0]]
    return {letter for name in names for letter in name[1:]}


def _serves(kept: Spec, fresh: Spec) -> bool:
    old, new = kept.flat(), fresh.flat()
    growing = [key for key in ("solver.nk", "time.start", "time.stop") if key in new]
    return (
        all(np.all(_SLACK * np.abs(old[key]) >= np.abs(new[key])) for key in growing)
        and settled(kept.solver.dt) <= _SLACK * settled(fresh.solver.dt)
        and settled(kept.pulse.tau_f) <= 2 * settled(fresh.pulse.tau_f)
        and len(old.get("pulse.f0", ())) >= len(new.get("pulse.f0", ()))
        and old.get("solver.precision") in (new.get("solver.precision"), "double-double")
        and not probe_warnings(plan_of(kept))
        and not time_problems(kept)
    )


def refuse_mixing(folder: RunFolder, changed: list[str]) -> SpecError:
    return SpecError(
        f"{folder.path} holds a run of another spec, which differs in {'; '.join(changed)}. "
        "Choose a new folder with --out, or discard the old run with --overwrite."
    )
