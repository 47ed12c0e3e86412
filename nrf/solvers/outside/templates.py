"""A program's input files, with the settings of each job written into them."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from nrf.core.messages import shown
from nrf.core.text import decode
from nrf.errors import SpecError

_LARGEST = 2**24
_PLACEHOLDER = re.compile(r"(?<!\$)\{(\{[\w.-]+\}|[\w.-]+)\}")


def target_name(template: str) -> str:
    return Path(template).name.removesuffix(".template")


def read_templates(
    templates: Sequence[str], directory: Path, taken: Sequence[str]
) -> dict[str, str]:
    """Return their texts, by their names in a job's folder. Other files there have `taken` some."""
    texts: dict[str, str] = {}
    for template in templates:
        path, name, stated = (
            directory / template,
            target_name(template),
            f"solver.templates has {shown(template)}",
        )
        if name in (*texts, *taken, ""):
            raise SpecError(f"{stated}: a job has another file named {shown(name)}. Rename it.")
        try:
            with path.open("rb") as file:
                texts[name] = decode(data := file.read(_LARGEST + 1))
        except (OSError, ValueError) as error:
            why = getattr(error, "strerror", error)
            raise SpecError(
                f"{stated}: cannot read {path}: {why}. Paths are relative to the spec."
            ) from None
        if len(data) > _LARGEST or "\0" in texts[name]:
            raise SpecError(
                f"{stated}: this is no text of up to {_LARGEST // 2**20} MB. Name such a file in "
                "the template instead, as {spec_dir}/name."
            )
    return texts


def names_in(text: str) -> set[str]:
    return set(_PLACEHOLDER.findall(text))


def lookalikes(text: str, replaced: Collection[str], known: Collection[str]) -> dict[str, str]:
    """Return the names in braces that are not `replaced`, each with a `known` one like it."""
    spelt = {name.lower(): name for name in known}
    return {
        name: spelt[close]
        for name in sorted(names_in(text).difference(replaced))
        if not name.startswith("{")
        for close in get_close_matches(name.lower(), spelt, n=1, cutoff=0.75)
    }


def flattened(parameters: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in parameters.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def filled(text: str, values: Mapping[str, Any]) -> str:
    """Return it with each {name} replaced, in one pass. {{name}} gives {name}."""

    def replacement(found: re.Match[str]) -> str:
        if found[1].strip("{}") not in values:
            return found[0]
        return found[1] if found[1].startswith("{") else _text(values[found[1]])

    return _PLACEHOLDER.sub(replacement, text)


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ("\n" if value and isinstance(value[0], list) else " ").join(map(_text, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
