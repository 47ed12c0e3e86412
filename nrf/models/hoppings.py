"""The keys that all lattice models share: a cell, its orbitals, and hoppings between them."""

import re
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import AliasChoices, BeforeValidator, Field

from nrf.core.messages import nearest, shown
from nrf.core.section import Section, Table
from nrf.core.values import Number, Row, Rows, listed
from nrf.models.tight_binding.lattice import MOST_ELEMENTS, spans_space

FARTHEST_CELL = 1000

_KEYS = ("from", "to", "cell", "amplitude")

Orbital = Annotated[int, Field(strict=True, ge=0)]
Offset = Annotated[int, Field(strict=True, ge=-FARTHEST_CELL, le=FARTHEST_CELL)]
LISTED = BeforeValidator(listed)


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


Amplitude = Annotated[tuple[Number, Number], BeforeValidator(_real_and_imaginary)]


class Bond(Section):
    """Two orbitals, and the cells between them.

    Args:
        source: an orbital in the home cell, counted from 0. In a spec its name is `from`.
        to: an orbital in `cell`.
        cell: a whole number for each lattice vector.
    """

    source: Annotated[Orbital, Field(validation_alias=AliasChoices("from", "source"))]
    to: Orbital
    cell: Annotated[tuple[Offset, ...], LISTED]


class Hopping(Bond):
    """⟨from, 0|H|to, cell⟩. Its Hermitian conjugate is implied.

    Args:
        amplitude: a number, or a complex one as [re, im].
    """

    amplitude: Amplitude

    def table(self, defaults: bool = True) -> Table:
        amplitude = list(self.amplitude) if self.amplitude[1] else self.amplitude[0]
        return dict(zip(_KEYS, (self.source, self.to, list(self.cell), amplitude), strict=True))


def only_keys(thing: str, keys: Sequence[str], *others: str) -> BeforeValidator:
    """Return the check that a table in a list has no other keys."""

    def checked(table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in (*keys, *others):
                raise ValueError(f"a {thing} has no key {key}. {nearest(key, keys)}".rstrip("."))
        return table

    return BeforeValidator(checked)


Hoppings = Annotated[tuple[Annotated[Hopping, only_keys("hopping", _KEYS, "source")], ...], LISTED]


def cell_problems(lattice: Rows, orbitals: Rows, onsite: Row | None) -> list[str]:
    dimension, found = len(lattice), []
    if any(len(row) != dimension for row in lattice):
        return [
            f"model.lattice = {shown(lattice)}: there must be as many components in each "
            "row as there are rows. Give one vector in each row, as in [[1, 0], [0, 1]]."
        ]
    if not spans_space(lattice):
        found.append(
            f"model.lattice = {shown(lattice)}: these vectors enclose no volume. Give "
            "independent ones; a two-dimensional model has two rows of two numbers."
        )
    if any(len(row) != dimension for row in orbitals):
        found.append(
            f"model.orbitals = {shown(orbitals)}: an orbital has a reduced coordinate "
            f"for each lattice vector. Give rows of {dimension}."
        )
    if onsite is not None and len(onsite) != len(orbitals):
        found.append(
            f"model.onsite = {shown(onsite)}: there are {len(orbitals)} orbital(s). Give an "
            "energy for each."
        )
    return found


def bond_problems(
    key: str,
    bonds: Sequence[Bond],
    orbitals: int,
    dimension: int,
    repeated: str,
    with_itself: str = "",
) -> list[str]:
    """Return what is wrong with the list `model.<key>`.

    `repeated` is said of a bond that has come before, and `with_itself` of one that leads nowhere.
    """
    found = []
    seen: dict[tuple[int, int, tuple[int, ...]], int] = {}
    for number, bond in enumerate(bonds):
        m, n, cell = bond.source, bond.to, bond.cell
        twin = seen.get((m, n, cell), seen.get((n, m, tuple(-step for step in cell))))
        seen.setdefault((m, n, cell), number)
        if max(m, n) >= orbitals:
            cause = f"there is no orbital {max(m, n)}. Count them from 0 to {orbitals - 1}"
        elif len(cell) != dimension:
            cause = f"a cell has a whole number for each lattice vector. Give {dimension}"
        elif with_itself and m == n and not any(cell):
            cause = with_itself
        elif twin is not None:
            cause = f"model.{key}[{twin}] {repeated}"
        else:
            continue
        found.append(f"model.{key}[{number}] = {shown(bond.table())}: {cause}.")
    return found[:10]


def hopping_problems(hoppings: Sequence[Hopping], orbitals: int, dimension: int) -> list[str]:
    repeated = (
        "is the same bond, and nrf adds each conjugate itself, so it would count twice. List each "
        "bond once"
    )
    on_site = "this is an on-site energy. Move it to model.onsite"
    return bond_problems("hoppings", hoppings, orbitals, dimension, repeated, on_site)


def matrix_size_problems(key: str, bonds: Sequence[Bond], orbitals: int) -> list[str]:
    cells = len({bond.cell for bond in bonds})
    return [
        f"model.{key}: {orbitals} orbitals in {cells} cells and their opposites are past the limit "
        f"of {MOST_ELEMENTS:,} matrix elements. Leave out the farthest cells."
    ] * (2 * cells * orbitals**2 > MOST_ELEMENTS)
