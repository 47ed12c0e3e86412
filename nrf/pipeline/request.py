"""What a user asks to run, and the folder that it is to run in."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from nrf.core.section import plain_data
from nrf.errors import SpecError
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.record import Origin
from nrf.runs.sealed import digest
from nrf.spec.parse import overridden, parse
from nrf.spec.reader import read_tables
from nrf.spec.spec import Overrides, Spec

Source: TypeAlias = AnyPath | Mapping[str, Any]


def read_request(
    source: Source, out: AnyPath | None, overrides: Overrides
) -> tuple[Spec, RunFolder | None]:
    """Return the spec, and its folder unless it comes with neither a file name nor `out`."""
    changes = plain_data(overrides or {})
    if isinstance(source, Mapping):
        given = parse(overridden(plain_data(source), changes)).located(Path.cwd())
        return given, None if out is None else RunFolder(Path(out))
    path = Path(source)
    named = RunFolder(path)
    if named.exists():
        named.stored()  # which refuses one that is damaged
        path = named.spec_file
    home = RunFolder.for_spec(path)
    try:
        tables = read_tables(path)
        given = parse(overridden(tables, changes))
    except SpecError:
        if home.spec_file == path:
            home.stored()  # which says more of a run's own spec
        raise
    place = home.path if out is None else Path(out)
    in_place = home.spec_file == path and place.resolve() == home.path.resolve()
    origin = Origin(changes, digest(tables) if changes else "")
    return given.located(path.absolute().parent), RunFolder(place, origin, in_place)


def check_shard(shard: tuple[int, int] | None, overwrite: bool) -> None:
    if shard and not 1 <= shard[0] <= shard[1] <= 10**9:
        raise SpecError(f"--shard {shard[0]}/{shard[1]}: I/N needs I from 1 to N. Count from 1.")
    if shard and overwrite:
        raise SpecError(
            "--overwrite with --shard: the shards would remove each other's work. "
            "Give them a new folder with --out."
        )
