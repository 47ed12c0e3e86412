"""Pydantic's findings as sentences that give key, value, cause and fix."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sized
from difflib import get_close_matches
from traceback import walk_tb
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from nrf.core.values import plain_name
from nrf.errors import SpecError

_Path = tuple[int | str, ...]

_CAUSES = {
    "float": "this must be a number. Write it with a decimal point and no quotes",
    "int": "this must be a whole number. Write it without quotes or a fraction",
    "string_type": "this must be text. Put it in quotes",
    "string_unicode": "this text is not UTF-8. Retype it",
    "string_too_short": "this text is too short. Give at least {min_length} letters",
    "bool": "this must be true or false, without quotes",
    "finite_number": "this is not a finite number. Give one",
    "greater_than": "this is too small. Give a value above {gt:g}",
    "greater_than_equal": "this is too small. Give a value of at least {ge:g}",
    "less_than": "this is too large. Give a value below {lt:g}",
    "less_than_equal": "this is past the limit. Give a value of at most {le:g}",
    "too_short": "the list is empty. Give at least one value",
    "too_long": "the list is too long. Give at most {max_length} values",
    "tuple": "this must be a list. Put it in square brackets",
    "list": "this must be a list. Put it in square brackets",
    "dict": "this must be a table of keys and values",
    "dataclass": "this must be a table of keys and values",
    "literal_error": "there is no such choice. Use {expected}",
    "value_error": "{error}",
    "assertion_error": "{error}",
}
"""By pydantic's name for a finding, or by its first word."""

_MOST_ALIKE = 3
_UNFIT = "this key does not take such a value. `help` on its class in Python says what it takes"


def shown(value: Any) -> str:
    """Return a value much as it stands in TOML, cut short if it is long."""
    if isinstance(value, dict):
        text = "{ " + ", ".join(f"{key} = {shown(item)}" for key, item in value.items()) + " }"
    elif isinstance(value, list | tuple):
        text = "[" + ", ".join(shown(item) for item in value[:40]) + "]"
    elif isinstance(value, str | bool):
        text = json.dumps(value, ensure_ascii=False)
    else:
        text = str(value)
    return text if len(text) <= 90 else text[:87] + "…"


def changes_text(changes: Mapping[str, Any]) -> str:
    """Return new values by their keys as a user would type them. None removes a key."""
    return ", ".join(
        f"no {key}" if value is None else f"{key} = {json.dumps(value)}"
        for key, value in changes.items()
    )


def nearest(word: str, choices: Iterable[str], prefix: str = "") -> str:
    """Return the fix for a misspelt word: the closest choice, or else all of them."""
    choices = list(choices)
    close = get_close_matches(word.lower(), choices, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {prefix}{close[0]}?"
    return f"Choose from {', '.join(choices)}."


def choice(key: str, value: Any, choices: Collection[str]) -> str:
    """Return a choice as the docs spell it, or raise a SpecError that names the nearest."""
    if (name := plain_name(value)) not in choices:
        fix = nearest(str(value), choices)
        raise SpecError(f"{key} = {shown(value)}: there is no such choice. {fix}")
    return str(name)


def error_text(error: BaseException, source: str = "") -> str:
    """Return an exception with the last line of the user's code that it passed through.

    That is in the file `source`, if it is known; or else anywhere outside nrf and NumPy.
    """
    places = [
        (frame.f_code.co_filename, line)
        for frame, line in walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("nrf", "numpy")
    ]
    own = [place for place in places if place[0] == source] or places
    where = " at {}, line {}".format(*own[-1]) if own else ""
    if isinstance(error, SyntaxError):
        where = f" at {error.filename}, line {error.lineno}"
    elif own and places[-1] != own[-1]:
        where += " (raised in {}, line {})".format(*places[-1])
    text = f"{type(error).__name__}{where}: {error}"
    return f"{text} ({error.__cause__})" if error.__cause__ else text


def refuse(problems: Iterable[str]) -> None:
    """Raise a SpecError if there are any problems."""
    if problems := list(problems):
        raise SpecError(*problems)


def explain(
    error: ValidationError, data: Any, table: str, hints: Mapping[str, str], keys: list[str]
) -> list[str]:
    """Return a sentence per finding in the `data` of `table`, whose valid keys are `keys`.

    `hints` gives the cause and fix for keys that are unknown here but valid elsewhere.
    """
    alike = defaultdict(list)  # the items of one list that have the same fault
    for path, detail in _findings(error, data):
        key = table + "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in path)
        stated = f"{key} = {shown(detail['input'])}:"
        if detail["type"] == "missing":
            stated, said = key, "is missing, and has no default. Add it."
        elif detail["type"] == "unexpected_keyword_argument":
            name = str(path[-1])
            said = hints.get(name, f"there is no such key. {nearest(name, keys, f'{table}.')}")
        elif detail["type"] == "too_short" and _length(detail) >= detail["ctx"]["min_length"]:
            continue  # the list is short only of its invalid items, which have their own findings
        else:
            said = f"{_cause(detail, table)}.".replace("?.", "?")
        alike[tuple(p for p in path if isinstance(p, str)), said].append(stated)
    found = []
    for (_, said), places in alike.items():
        if len(places) > _MOST_ALIKE:
            found.append(f"{places[0]} {said} The same holds for {len(places) - 1} more.")
        else:
            found += [f"{stated} {said}" for stated in places]
    return found


def _cause(detail: ErrorDetails, table: str) -> str:
    kind, value = detail["type"], detail["input"]
    if kind == "float_type" and isinstance(value, complex):
        fix = "Set response.eta for ω + iη" if table.startswith("response") else "Give one"
        return f"this must be a real number. {fix}"
    if kind == "float_type" and isinstance(value, list):
        return "this must be one number, not a list. Drop a level of brackets, or a dimension"
    cause = _CAUSES.get(kind) or _CAUSES.get(kind.split("_")[0], _UNFIT)
    if kind == "too_short" and detail["ctx"]["min_length"] > 1:
        cause = "the list is too short. Give at least {min_length} values"
    return cause.format(**detail.get("ctx", {}))


def _length(detail: ErrorDetails) -> int:
    return len(detail["input"]) if isinstance(detail["input"], Sized) else 0


def _findings(error: ValidationError, data: Any) -> list[tuple[_Path, ErrorDetails]]:
    """Return the findings with their places in `data`.

    Where a key may have several types, pydantic has findings for each, and names the type in their
    place. Only those of the type that came closest are kept.
    """
    found = []
    for detail in error.errors():
        path: _Path = ()
        value, union, choice = data, None, None
        for number, part in enumerate(detail["loc"], 1):
            if isinstance(part, int):
                value = value[part] if isinstance(value, list) and part < len(value) else value
            elif isinstance(value, dict) and part in value:
                value = value[part]
            elif detail["type"] != "missing" or number < len(detail["loc"]):
                union, choice = union or path, choice or part
                continue
            path += (part,)
        closeness = len(path), not detail["type"].endswith("_type")
        found.append((closeness, union, choice, path, detail))
    closest_first = sorted(found, key=lambda each: each[0], reverse=True)
    best = {union: choice for _, union, choice, *_ in reversed(closest_first)}
    return [(path, detail) for _, union, choice, path, detail in found if best[union] == choice]
