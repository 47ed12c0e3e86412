"""Write docs/keys.md, the list of every key, from the classes that check a spec."""

import inspect
import json
import re
from dataclasses import MISSING, fields
from pathlib import Path

from pydantic import TypeAdapter

from nrf.models.base import MODELS
from nrf.models.hoppings import Hopping
from nrf.models.levels.baths import Bath, CoupledBath
from nrf.models.many_body.terms import Term
from nrf.models.tight_binding.interactions import Coulomb, Interaction
from nrf.models.tight_binding.observables import Observable
from nrf.protocols import Pulse, Pump, Time, Window
from nrf.protocols.axes import Range
from nrf.protocols.base import PROTOCOLS
from nrf.protocols.settings import Response
from nrf.solvers.base import SOLVERS
from nrf.solvers.outside.reading import TraceFormat

PAGE = Path(__file__).parent.parent / "keys.md"
HEAD = """\
# Every key

<!-- `make docs` writes this page from the classes. Edit their docstrings instead. -->

[The spec](spec.md) says how these fit together. A default of "–" means that the key may be left
out: nrf then derives it, or does without it. Wherever a list is taken, a single value stands for a
list of one. Every model and solver also has `fingerprint` and `in_memory`, which nrf writes.
"""
TABLES = {
    Hopping: "A hopping",
    Interaction: "An interaction",
    Term: "A term",
    Observable: "An observable of bands",
    Bath: "A bath of an aggregate",
    CoupledBath: "A bath of levels",
    Coulomb: "[model.coulomb]",
    TraceFormat: "[solver.trace]",
    Range: "A range",
}
WORDS = {"object": "table", "string": "text", "boolean": "true or false"}
# Of two bounds on one side, pydantic names the narrower in its own way.
BOUNDS = (
    {"ge": "≥", "gt": ">", "minimum": "≥", "exclusiveMinimum": ">"},
    {"le": "≤", "lt": "<", "maximum": "≤", "exclusiveMaximum": "<"},
)


def own(registry):
    classes = (each for each in registry.defined().values() if each.__module__.startswith("nrf."))
    return sorted(classes, key=lambda each: each.kind)


def meaning(cls, key):
    """Return the entry under `Args:` of a class or of its bases, following any "as for"."""
    for base in cls.__mro__:
        block = inspect.cleandoc(base.__doc__ or "").partition("Args:\n")[2].partition("\n\n")[0]
        for entry in re.split(r"\n(?=    \w)", block):
            names, _, text = " ".join(entry.split()).partition(": ")
            if key not in names.split(", "):
                continue
            if other := re.fullmatch(r"as for `(\w+)`\.", text):
                kinds = (
                    each for each in (*own(MODELS), *own(SOLVERS)) if each.__name__ == other[1]
                )
                return meaning(next(kinds), key)
            if names == key:
                return text
    raise LookupError(f"the docstring of {cls.__name__} has no entry of its own for {key}")


def bounds(schema):
    for side in BOUNDS:
        if (name := next(filter(schema.__contains__, side), None)) and abs(schema[name]) < 1e9:
            yield f"{side[name]} {schema[name]:g}"


def values(schema, plural=""):
    """Return what a JSON schema admits, in words."""
    if "$ref" in schema:
        title = next(t for cls, t in TABLES.items() if schema["$ref"].endswith(f"/{cls.__name__}"))
        anchor = re.sub(r"[^\w-]", "", title.lower().replace(" ", "-"))
        return f"[table{plural}](#{anchor})"
    if "anyOf" in schema:
        choices = (values(each, plural) for each in schema["anyOf"] if each.get("type") != "null")
        return " or ".join(dict.fromkeys(choices))
    if "enum" in schema or "const" in schema:
        return ", ".join(
            f"`{json.dumps(each)}`" for each in schema.get("enum") or [schema["const"]]
        )
    if count := len(schema.get("prefixItems", ())):
        return "number or [re, im]" if count == 2 else f"{count} numbers"
    if schema.get("type") == "array":
        items = values(schema["items"], "s") if schema.get("items") else ""
        return f"list{plural}" + f" of {items}" * bool(items)
    if schema.get("type") in ("number", "integer"):
        limits = "" if plural else ", ".join(bounds(schema))
        return f"{'whole ' * (schema['type'] == 'integer')}number{plural} {limits}".strip()
    return WORDS.get(schema.get("type"), "matrix")


def rows(cls):
    schemas = TypeAdapter(cls).json_schema(by_alias=False)["properties"]
    for key in (each for each in fields(cls) if each.name not in ("fingerprint", "in_memory")):
        default = key.default
        if default is MISSING and key.default_factory is MISSING:
            shown = "required"
        elif isinstance(default, bool | int | float) or (isinstance(default, tuple) and default):
            shown = f"`{json.dumps(default)}`"
        else:
            shown = "–"
        name = "from" if key.name == "source" else key.name
        yield name, values(schemas[key.name]), shown, meaning(cls, key.name)


def section(title, cls, level=3, more=()):
    lead = inspect.cleandoc(cls.__doc__).partition("\n\n")[0].replace("\n", " ")
    lines = [f"{'#' * level} {title}", "", *([lead, ""] if cls is not Response else [])]
    if table := sorted([*rows(cls), *more], key=lambda row: row[2] != "required"):
        lines += ["| key | takes | default | meaning |", "| --- | --- | --- | --- |"]
        lines += [
            "| " + " | ".join(cell.replace("|", r"\|") for cell in (f"`{name}`", *rest)) + " |"
            for name, *rest in table
        ]
    return "\n".join(lines).rstrip() + "\n"


def text():
    kinds = ", ".join(f'`"{each.kind}"`' for each in own(PROTOCOLS))
    axes = "number, list, [table](#a-range) or text"
    tie = 'the frequencies; text ties one to an earlier axis, as "omega1" or "-omega1" does.'
    shared = [
        ("omega1` … `omegaN", axes, "required", tie),
        ("protocol", kinds, '`"sweep"`', "which pulses are applied."),
    ]
    parts = [HEAD, section("[response]", Response, 2, shared)]
    parts += [section(f"`{each.kind}`", each) for each in own(PROTOCOLS) if each.key_names()]
    for registry, heading in ((MODELS, "model"), (SOLVERS, "solver")):
        parts += [f"## [{heading}]\n\n`kind` is one of the following.\n"]
        parts += [section(f"{heading.title()} `{each.kind}`", each) for each in own(registry)]
    parts += [section(f"[{each.heading}]", each, 2) for each in (Pulse, Time, Window, Pump)]
    parts += ["## Tables within keys\n", *(section(title, cls) for cls, title in TABLES.items())]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
