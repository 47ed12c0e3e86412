"""A run's `spec.toml`: the resolved spec, under a heading that says how it was asked for.

The heading holds what was given, what `--set` changed, the hash that the run's results carry, and a
checksum. So one write settles them all, and no kill can part them.
"""

import json
import re
import tomllib
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from nrf._version import __version__
from nrf.core.releases import THIS_RELEASE, Release, release_of
from nrf.core.section import Table
from nrf.core.text import decode
from nrf.errors import SpecError
from nrf.runs.sealed import digest
from nrf.spec.compare import incidental_keys, same_system
from nrf.spec.parse import amended, parse
from nrf.spec.reader import GIVEN_HEADING, RESOLVED_HEADING, read_tables
from nrf.spec.spec import Resolved, Spec

GIVEN = "spec.given.toml"

_VERSION = re.compile(rf"{RESOLVED_HEADING}(\d+\.\d+)")
_SEAL = re.compile(r"^# record (\S*) ?(.*)$", re.MULTILINE)


class Origin(NamedTuple):
    """What `--set` changed in a spec file, and the hash of the file's own tables."""

    overrides: Table
    source: str = ""


@dataclass(frozen=True)
class Record:
    resolved: Spec
    """For `nrf formula`, which needs no pulses and no times, it is no `Resolved`."""
    given: Spec
    origin: Origin
    run_hash: str
    """What the run's results carry: the spec's identity, unless an earlier release hashed it."""
    release: Release = field(default=THIS_RELEASE, compare=False)
    """The release that wrote the file."""

    @property
    def is_formula(self) -> bool:
        return not isinstance(self.resolved, Resolved)

    def text(self) -> str:
        facts = {"given": self.resolved.changes_to(self.given), **self.origin._asdict()}
        facts["run_hash"] = self.run_hash
        if self.is_formula:
            facts["formula"] = True
        command = "formula" if self.is_formula else "run"
        line = json.dumps(facts, default=str)
        body = self.resolved.toml()
        return (
            f"{RESOLVED_HEADING}{__version__}. `nrf {command}` on this file repeats the run. "
            "Edit only a copy.\n"
            f"# record {digest(line, tomllib.loads(body))} {line}\n\n{body}"
        )

    def given_text(self) -> str:
        return f"{GIVEN_HEADING}{__version__}, with no derived keys.\n\n{self.given.toml()}"


def has_heading(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(RESOLVED_HEADING)) == RESOLVED_HEADING.encode()
    return False


def read_record(path: Path) -> Record:
    text = decode(path.read_bytes())
    tables = _tables(path, text)
    resolved, facts = _spec_and_facts(path, text, tables)
    version = _VERSION.match(text)
    release = release_of(version[1]) if version else THIS_RELEASE
    run_hash = facts.get("run_hash") or _hash_before_identities(tables, resolved)
    if facts:
        origin = Origin(facts["overrides"], facts["source"])
        return Record(resolved, amended(resolved, facts["given"]), origin, run_hash, release)
    given = read_copy(path.with_name(GIVEN))  # release 0.1 has no facts, and only this copy
    if not given or not same_system(given, resolved):
        given = resolved
    return Record(resolved, given, Origin({}), run_hash, release)


def _hash_before_identities(tables: Table, spec: Spec) -> str:
    """Return the hash on the results of release 0.2: that of the keys which it wrote."""
    keys = {f"{name}.{key}": value for name in tables for key, value in tables[name].items()}
    return digest({key: keys[key] for key in keys.keys() - incidental_keys(spec)})


def read_copy(path: Path) -> Spec | None:
    """Return the spec in a `spec.given.toml`, unless that is missing or damaged."""
    try:
        return parse(read_tables(path))
    except SpecError:
        return None


def _tables(path: Path, text: str) -> Table:
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError):
        raise _damaged(path, "it is not TOML") from None
    if not tables:
        raise _damaged(path, "it has no keys")
    return tables


def _spec_and_facts(path: Path, text: str, tables: Table) -> tuple[Spec, dict[str, Any]]:
    """Return the resolved spec and what its heading says, or refuse a file that is damaged."""
    seal = _SEAL.search(text)
    is_whole = not seal or seal[1] == digest(seal[2], tables)
    try:
        spec = parse(tables)
    except SpecError as error:
        if not is_whole:
            raise SpecError(*error.problems, *_damaged(path).problems) from None
        fix = "Restore it or the package of its kinds, or begin the run again with --overwrite."
        raise SpecError(*error.problems, f"That is in the run's own {path}. {fix}") from None
    if not is_whole:
        raise _damaged(path)
    facts = json.loads(seal[2]) if seal else {}
    if facts.get("formula"):
        return spec, facts
    try:
        resolved = Resolved.of(spec)
    except SpecError as error:
        raise SpecError(*error.problems, *_damaged(path, "it lacks keys").problems) from None
    if resolved.solver.dt is None:
        raise _damaged(path, "it lacks solver.dt")
    return resolved, facts


def _damaged(path: Path, cause: str = "it does not match its checksum") -> SpecError:
    return SpecError(
        f"the run's own {path} is damaged or has been edited: {cause}. Restore it; or remove it "
        f"and repeat `nrf run` with your spec, or with the {GIVEN} beside it and --out. That "
        "keeps the traces."
    )
