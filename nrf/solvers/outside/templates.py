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
_MOST_PROBLEMS = 20
# A name in braces. Spaces round it, a format or an index are matched only to be refused.
_BRACED = r"\{ *(?P<name>[\w.-]+)(?:[:!\[][^\s{}]*)? *\}"
_PLACEHOLDER = re.compile(rf"(?<!\$)(?P<doubled>\{{)?(?P<braced>{_BRACED})(?(doubled)\}})")


def target_name(template: str) -> str:
    return Path(template).name.removesuffix(".template")


def read_templates(
    templates: Sequence[str], directory: Path, taken: Sequence[str]
) -> dict[str, str]:
    """Return their texts, by their names in a job's folder. Other files there have `taken` some."""
    texts: dict[str, str] = {}
    for template in templates:
        path = directory / template
        name = target_name(template)
        stated = f"solver.templates has {shown(template)}"
        if name in (*texts, *taken, ""):
            raise SpecError(f"{stated}: a job has another file named {shown(name)}. Rename it.")
        try:
            with path.open("rb") as file:
                data = file.read(_LARGEST + 1)
            texts[name] = decode(data, "surrogateescape")  # a job gets legacy bytes as they are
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
    """Return the names that stand in single braces."""
    return {found["name"] for found in _PLACEHOLDER.finditer(text) if not found["doubled"]}


def placeholder_problems(text: str, names: Collection[str], fix: str) -> dict[str, str]:
    """Return each placeholder that would stay unfilled, with the cause and the fix.

    A program may read such a placeholder as 0, or take its default. `fix` is for an unknown name.
    """
    spellings = {name.lower(): name for name in names}
    problems: dict[str, str] = {}
    for found in _PLACEHOLDER.finditer(text):
        name, braced = found["name"], found["braced"]
        if found["doubled"] or braced in problems:
            continue
        is_bare = braced == f"{{{name}}}"
        if name in names and not is_bare:
            problem = f"a value is filled in only for a bare name. Write {{{name}}}."
        elif name not in names and is_bare and _is_word(name):
            close = get_close_matches(name.lower(), spellings, n=1, cutoff=0.75)
            advice = f"Did you mean {{{spellings[close[0]]}}}?" if close else fix
            problem = f"there is no value of that name to fill in. {advice}"
        else:
            continue
        problems[braced] = f"{problem} If the braces are the program's own, write {{{braced}}}."
        if len(problems) == _MOST_PROBLEMS:
            break
    return problems


def _is_word(name: str) -> bool:
    """Whether it can be meant as a name, unlike the contents of {3}, {1..9} and {1e-3}."""
    return any(map(str.isalpha, name)) and not re.fullmatch(r"-?[\d.]+[deDE]-?\d+", name)


def flattened(parameters: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in parameters.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def filled(text: str, values: Mapping[str, Any]) -> str:
    """Return the text with each {name} replaced, in one pass. {{name}} gives {name}."""

    def replacement(found: re.Match[str]) -> str:
        if found["doubled"] or found["name"] not in values:
            return found["braced"]
        return _text(values[found["name"]])

    return _PLACEHOLDER.sub(replacement, text)


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ("\n" if value and isinstance(value[0], list) else " ").join(map(_text, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
