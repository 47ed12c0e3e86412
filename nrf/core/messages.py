"""The wording of errors: each sentence gives the key, the value, the cause and the fix."""

import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence, Sized
from difflib import get_close_matches
from traceback import walk_tb
from typing import Any, NamedTuple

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
"""The cause and the fix of each type of pydantic error, by its name or by the first word of it."""

_WITH_A_UNIT = re.compile(r"[-+]?[\d.]+ *(fs|ps|ns|K|m?eV|THz|1/cm)")
_WRITTEN_BY_NRF = ("fingerprint", "in_memory")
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
    name = plain_name(value)
    if name not in choices:
        fix = nearest(str(value), choices)
        raise SpecError(f"{key} = {shown(value)}: there is no such choice. {fix}")
    return str(name)


def error_text(error: BaseException, source: str = "") -> str:
    """Return an exception with the last line of the user's code that it passed through.

    The user's code is the file `source` if that is given, and else all outside nrf and NumPy.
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
    problems = list(problems)
    if problems:
        raise SpecError(*problems)


def explain(
    error: ValidationError,
    data: Any,
    table: str,
    hints: Mapping[str, str],
    keys: list[str],
    inner_keys: Sequence[str] = (),
) -> list[str]:
    """Return a sentence for each fault in the `data` of `table`, whose valid keys are `keys`.

    `hints` gives the cause and fix for keys that are unknown here but valid elsewhere.
    `inner_keys` are those of the tables within it.
    """
    alike = defaultdict(list)  # the items of one list that have the same fault
    for fault in _faults(error, data):
        detail = fault.detail
        key = table + "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in fault.path)
        subject = f"{key} = {shown(detail['input'])}:"
        if detail["type"] == "missing":
            subject = key
            cause = "is missing, and has no default. Add it."
        elif detail["type"] == "unexpected_keyword_argument":
            name = str(fault.path[-1])
            usual = [each for each in keys if each not in _WRITTEN_BY_NRF]
            inner = get_close_matches(name, inner_keys, n=1) if len(fault.path) > 1 else []
            fix = nearest(name, inner) if inner else nearest(name, usual, f"{table}.")
            cause = hints.get(name, f"there is no such key. {fix}")
        elif detail["type"] == "too_short" and _length(detail) >= detail["ctx"]["min_length"]:
            continue  # the list is short only of its invalid items, which are reported themselves
        else:
            cause = f"{_cause(detail, table)}.".replace("?.", "?")
        names = tuple(part for part in fault.path if isinstance(part, str))
        alike[names, cause].append(subject)
    sentences = []
    for (_, cause), subjects in alike.items():
        if len(subjects) > _MOST_ALIKE:
            sentences.append(f"{subjects[0]} {cause} The same holds for {len(subjects) - 1} more.")
        else:
            sentences += [f"{subject} {cause}" for subject in subjects]
    return sentences


def _cause(detail: ErrorDetails, table: str) -> str:
    kind = detail["type"]
    if kind == "float_type" and isinstance(detail["input"], complex):
        fix = "Set response.eta for ω + iη" if table.startswith("response") else "Give one"
        return f"this must be a real number. {fix}"
    if kind == "float_type" and isinstance(detail["input"], list):
        return "this must be one number, not a list. Drop a level of brackets, or a dimension"
    if kind == "float_type" and _WITH_A_UNIT.fullmatch(str(detail["input"])):
        return "this key takes no unit. Give a number in the model's unit of energy, with ħ = 1"
    cause = _CAUSES.get(kind) or _CAUSES.get(kind.split("_")[0], _UNFIT)
    if kind == "too_short" and detail["ctx"]["min_length"] > 1:
        cause = "the list is too short. Give at least {min_length} values"
    return cause.format(**detail.get("ctx", {}))


def _length(detail: ErrorDetails) -> int:
    return len(detail["input"]) if isinstance(detail["input"], Sized) else 0


class _Fault(NamedTuple):
    """One of pydantic's errors, with its place in the data."""

    detail: ErrorDetails
    path: _Path
    union: _Path | None
    """The path of the key, if that key may have several types."""
    member: str | None
    """The one of those types that pydantic tried."""

    @property
    def closeness(self) -> tuple[int, bool]:
        """How well the value fits: how deep the fault lies, and whether the type was right."""
        return len(self.path), not self.detail["type"].endswith("_type")


def _faults(error: ValidationError, data: Any) -> list[_Fault]:
    """Return the faults. Of a key that may have several types, only the closest type's are kept."""
    faults = [_located(detail, data) for detail in error.errors()]
    closest: dict[_Path | None, str | None] = {}
    for fault in sorted(faults, key=lambda fault: fault.closeness, reverse=True):
        closest.setdefault(fault.union, fault.member)
    return [fault for fault in faults if fault.member == closest[fault.union]]


def _located(detail: ErrorDetails, data: Any) -> _Fault:
    """Follow an error's location through the data. A part that is no key there names a type."""
    path: _Path = ()
    union = member = None
    for depth, part in enumerate(detail["loc"], 1):
        is_missing_key = detail["type"] == "missing" and depth == len(detail["loc"])
        if isinstance(part, int):
            if isinstance(data, list) and part < len(data):
                data = data[part]
        elif isinstance(data, dict) and part in data:
            data = data[part]
        elif not is_missing_key:
            union = union or path
            member = member or part
            continue
        path += (part,)
    return _Fault(detail, path, union, member)
