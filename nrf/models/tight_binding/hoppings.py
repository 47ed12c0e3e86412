"""The entries of `model.hoppings`."""

import re
from typing import Annotated, Any

from pydantic import AliasChoices, BeforeValidator, Field

from nrf.core.messages import nearest, shown
from nrf.core.section import Section, Table
from nrf.core.values import Number, listed

FARTHEST_CELL = 1000

_KEYS = ("from", "to", "cell", "amplitude")


def _real_and_imaginary(value: Any) -> Any:
    if isinstance(value, dict) and value and set(value) <= {"re", "im"}:
        return value.get("re", 0.0), value.get("im", 0.0)
    if isinstance(value, str):
        try:
            value = complex(re.sub(r"\s*([-+])\s*", r"\1", value).replace("i", "j"))
        except ValueError:
            value = None
    if isinstance(value, complex):
        return value.real, value.imag
    if isinstance(value, int | float):
        return value, 0.0
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("this is no amplitude. Give a number, or a complex one as [re, im]")
    return value


_Orbital = Annotated[int, Field(strict=True, ge=0)]
_Offset = Annotated[int, Field(strict=True, ge=-FARTHEST_CELL, le=FARTHEST_CELL)]


class Hopping(Section):
    """⟨from, 0|H|to, cell⟩. Its Hermitian conjugate is implied."""

    source: Annotated[_Orbital, Field(validation_alias=AliasChoices("from", "source"))]
    to: _Orbital
    cell: Annotated[tuple[_Offset, ...], BeforeValidator(listed)]
    amplitude: Annotated[tuple[Number, Number], BeforeValidator(_real_and_imaginary)]

    def table(self, defaults: bool = True) -> Table:
        amplitude = list(self.amplitude) if self.amplitude[1] else self.amplitude[0]
        return dict(zip(_KEYS, (self.source, self.to, list(self.cell), amplitude), strict=True))


def _known_keys(table: Any) -> Any:
    for key in table if isinstance(table, dict) else ():
        if key not in (*_KEYS, "source"):
            raise ValueError(f"a hopping has no key {key}. {nearest(key, _KEYS)}".rstrip("."))
    return table


Hoppings = Annotated[
    tuple[Annotated[Hopping, BeforeValidator(_known_keys)], ...],
    BeforeValidator(listed),
    Field(min_length=1),
]


def hopping_problems(hoppings: tuple[Hopping, ...], orbitals: int, dimension: int) -> list[str]:
    found = []
    seen: dict[tuple[int, int, tuple[int, ...]], int] = {}
    for number, hopping in enumerate(hoppings):
        m, n, cell = hopping.source, hopping.to, hopping.cell
        twin = seen.get((m, n, cell), seen.get((n, m, tuple(-step for step in cell))))
        seen.setdefault((m, n, cell), number)
        if max(m, n) >= orbitals:
            cause = f"there is no orbital {max(m, n)}. Count them from 0 to {orbitals - 1}"
        elif len(cell) != dimension:
            cause = f"a cell has a whole number for each lattice vector. Give {dimension}"
        elif m == n and not any(cell):
            cause = "this is an on-site energy. Move it to model.onsite"
        elif twin is not None:
            cause = (
                f"model.hoppings[{twin}] is the same bond, and nrf adds each conjugate itself, so "
                "it would count twice. List each bond once"
            )
        else:
            continue
        found.append(f"model.hoppings[{number}] = {shown(hopping.table())}: {cause}.")
    return found[:10]
