"""What a user asks to run, and how it fits the folder that it is to run in."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from nrf.core.messages import shown
from nrf.core.section import plain_data
from nrf.errors import SpecError
from nrf.protocols.axes import AXIS_KEY
from nrf.runs.folder import AnyPath, RunFolder
from nrf.spec.parse import overridden, parse
from nrf.spec.reader import read_tables
from nrf.spec.spec import Overrides, Spec

Source: TypeAlias = AnyPath | Mapping[str, Any]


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


def views(spec: Spec) -> dict[str, Any]:
    """Return the keys that only say which part of χ is wanted, rather than how it is computed."""
    return {
        key: value
        for key, value in spec.flat().items()
        if AXIS_KEY.fullmatch(key.removeprefix("response."))
        or key in ("response.components", *spec.protocol.view_keys)
        or key.startswith("window.")
    }


def incidental(spec: Spec) -> set[str]:
    return {
        f"{each.heading}.{key}" for each in (spec.model, spec.solver) for key in each.incidental
    }


def differences(given: Spec, folder: RunFolder) -> list[str]:
    """Return the keys by which `given` is other physics or other numerics than the folder's."""
    first, stored = folder.given_spec(), folder.spec().flat()
    new, old = given.flat(), first.flat()
    free = {*views(given), *views(first), *incidental(given)}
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


def refuse_mixing(folder: RunFolder, changed: list[str]) -> SpecError:
    return SpecError(
        f"{folder.path} holds a run of another spec, which differs in {'; '.join(changed)}. "
        "Choose a new folder with --out, or discard the old run with --overwrite."
    )
