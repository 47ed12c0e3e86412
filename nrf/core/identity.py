"""The name of an evolution: a hash of its model, solver settings, times and field."""

import json
from functools import lru_cache
from hashlib import blake2b

from nrf.core.fields import Field, Shape, Times
from nrf.core.registry import System


@lru_cache(maxsize=2**15)
def _shape_text(shape: Shape) -> str:
    defaults = Shape._field_defaults
    given = {key: value for key, value in shape._asdict().items() if value != defaults[key]}
    return json.dumps(given, sort_keys=True)[1:-1]


@lru_cache(maxsize=2**13)
def field_text(field: Field) -> str:
    """Return a field as a JSON list of pulses."""
    sizes = [(shape, f'"amplitude": {amplitude!r}') for shape, amplitude in field.terms]
    sizes += [(shape, f'"derivatives": {count}') for shape, count in field.tangents]
    sizes += [(shape, f'"filter": {number}') for number, shape in enumerate(field.filters)]
    pulses = (f"{{{size}, {_shape_text(shape)}".rstrip(", ") + "}" for shape, size in sizes)
    return f"[{', '.join(pulses)}]"


class Identity:
    """Names the evolutions of one system on one set of times.

    Keys at their fixed defaults are left out, so that a key added later changes no name.
    """

    def __init__(self, model: System, solver: System, times: Times) -> None:
        sections = [
            {key: value for key, value in each.table(False).items() if key not in each.incidental}
            for each in (model, solver)
        ]
        self._context = blake2b(
            json.dumps([*sections, times], sort_keys=True).encode(), digest_size=12
        )

    def __call__(self, field: Field) -> str:
        digest = self._context.copy()
        digest.update(field_text(field).encode())
        return digest.hexdigest()
