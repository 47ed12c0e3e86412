"""`inputs.json`: the files that a user's code has read for a run, beyond those that a spec names.

They are known only once the code has run, so they cannot be part of the spec's fingerprint. Their
names are relative to the spec's directory, which lets a project be moved.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from nrf.core.atomic import write_text
from nrf.core.sources import fingerprint
from nrf.core.watching import SCRATCH, UNREAD
from nrf.errors import SpecError
from nrf.spec.spec import Spec

INPUTS = "inputs.json"


def _directory(spec: Spec) -> str:
    keys = spec.flat()
    return str(keys.get("model.directory") or keys.get("solver.directory") or "/")


def _stored(folder: Path) -> dict[str, str]:
    try:
        return {
            str(name): each for name, each in json.loads((folder / INPUTS).read_bytes()).items()
        }
    except FileNotFoundError:
        return {}
    except (ValueError, AttributeError):
        raise SpecError(
            f"{folder / INPUTS} is damaged. If no file that your code reads has changed since "
            "this run, remove it; otherwise run afresh with --overwrite."
        ) from None


def note_inputs(folder: Path, spec: Spec, read: Mapping[str, str]) -> list[str]:
    """Store the hashes of files that were `read`, and warn of each that has changed."""
    if not read:
        return []
    stored, directory = _stored(folder), _directory(spec)
    new = {os.path.relpath(file, directory): each for file, each in read.items()}
    merged = new | stored | {name: each for name, each in new.items() if each == SCRATCH}
    if merged != stored:
        write_text(folder / INPUTS, json.dumps(merged, indent=2))
    return [
        f"{file} has been edited, and your function has not read it again, so it may hold the old "
        "values. Clear its cache or restart Python, and run afresh."
        if each == UNREAD
        else f"{file}, which your code reads, changed during the run, so χ mixes two systems. "
        "Run afresh with --overwrite."
        for file, (name, each) in zip(read, new.items(), strict=True)
        if each == UNREAD or merged[name] not in (each, SCRATCH)
    ]


def edited_inputs(folder: Path, spec: Spec) -> list[str]:
    """Say which of a run's files are now different, for a spec that has been located."""
    if not (stored := _stored(folder)):
        return []
    directory = _directory(spec)
    files = {os.path.normpath(Path(directory, name)): each for name, each in stored.items()}
    return [
        f"{file} (your code reads it, and it has been edited; if that changes no result, remove "
        f"{folder / INPUTS})"
        for file, each in files.items()
        if each != SCRATCH and os.path.isfile(file) and fingerprint([Path(file)]) != each  # noqa: PTH113
    ]
