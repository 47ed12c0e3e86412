"""The one meaning of "the same settings", by which everything that a run stores is named.

Equal numbers give the same name, however they are written: 0.0 and −0.0, 1 and 1.0, or NumPy's.
"""

import json
from functools import lru_cache
from hashlib import blake2b
from typing import Any

from nrf.core.fields import Field, Shape, Times
from nrf.core.section import Section, Table


def settings_of(section: Section) -> Table:
    """Return the keys that tell a section from others: those that matter, and are off default.

    So a key that a class gains later changes no name, as long as it keeps its default.
    """
    keys = section.table(defaults=False)
    return {key: value for key, value in keys.items() if key not in section.incidental}


def identity(*sections: Section | Any) -> str:
    """Hash the settings of some sections. Plain data among them is taken as it is."""
    return _hash(*sections).hexdigest()


def _hash(*sections: Section | Any) -> blake2b:
    data = [settings_of(each) if isinstance(each, Section) else each for each in sections]
    text = json.dumps(_with_plain_zeros(data), sort_keys=True)
    return blake2b(text.encode(), digest_size=12)


def _with_plain_zeros(data: Any) -> Any:
    """Return TOML data with 0.0 in place of −0.0."""
    if isinstance(data, dict):
        return {key: _with_plain_zeros(value) for key, value in data.items()}
    if isinstance(data, list):
        return [_with_plain_zeros(value) for value in data]
    return data + 0.0 if isinstance(data, float) else data


@lru_cache(maxsize=2**15)
def _shape_text(shape: Shape) -> str:
    """Return the attributes of a shape that are off their defaults, as JSON with no braces."""
    given = {}
    for key, default in Shape._field_defaults.items():
        value = type(default)(getattr(shape, key))
        if value != default:
            given[key] = value
    return json.dumps(_with_plain_zeros(given), sort_keys=True)[1:-1]


@lru_cache(maxsize=2**13)
def field_text(field: Field) -> str:
    """Return a field as a JSON list of pulses."""
    sizes = [(shape, f'"amplitude": {float(size) + 0.0!r}') for shape, size in field.terms]
    sizes += [(shape, f'"derivatives": {count}') for shape, count in field.tangents]
    sizes += [(shape, f'"filter": {number}') for number, shape in enumerate(field.filters)]
    pulses = (f"{{{size}, {_shape_text(shape)}".rstrip(", ") + "}" for shape, size in sizes)
    return f"[{', '.join(pulses)}]"


def field_from_text(text: str) -> Field:
    """Return the field of a `field_text`."""
    parts: dict[str, list[tuple[Shape, Any]]] = {"amplitude": [], "derivatives": [], "filter": []}
    for pulse in json.loads(text):
        part = next(key for key in parts if key in pulse)
        size = pulse.pop(part)
        parts[part].append((Shape(**pulse), size))
    filters = tuple(shape for shape, _ in parts["filter"])
    return Field(tuple(parts["amplitude"]), tuple(parts["derivatives"]), filters)


class EvolutionNames:
    """Names the evolutions of one system on one set of times: its `identity`, and the field."""

    def __init__(self, model: Section, solver: Section, times: Times) -> None:
        samples = int(times.first), int(times.last), float(times.step)
        self._system = _hash(model, solver, samples)

    def __call__(self, field: Field) -> str:
        return self.of_text(field_text(field))

    def of_text(self, text: str) -> str:
        """Return the name of the evolution whose `field_text` is given."""
        name = self._system.copy()
        name.update(text.encode())
        return name.hexdigest()
