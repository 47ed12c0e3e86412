"""A term as users give it, and what is refused of one."""

import re
from collections.abc import Sequence
from math import prod
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from nrf.core.messages import shown
from nrf.core.section import Section, Table
from nrf.models.hoppings import LISTED, Amplitude, Offset, Orbital, only_keys
from nrf.models.many_body.hamiltonian import Coupling, Product, Site
from nrf.models.many_body.species import OPERATORS, Species

MOST_JOINED = 1024
"""States of the sites that one term, or one gate, acts on."""

_SPELLINGS = {name.lower(): name for name in OPERATORS} | {"s+": "Sp", "s-": "Sm"}
_CONJUGATES = {"Sp": "Sm", "Sm": "Sp"}


def _joined(value: Any) -> Any:
    is_list = isinstance(value, list | tuple) and all(isinstance(each, str) for each in value)
    return " ".join(value) if is_list else value


def _known_operators(text: str) -> str:
    words = re.findall(r"[^\s,*]+", text)
    if unknown := [word for word in words or [""] if word.lower() not in _SPELLINGS]:
        raise ValueError(
            f"there is no operator {shown(unknown[0])}. Use {', '.join(OPERATORS)}, with spaces "
            'between them, as in "Sz Sz". Particles move by model.hoppings'
        )
    return " ".join(_SPELLINGS[word.lower()] for word in words)


class Term(Section):
    """A product of operators on some orbitals, repeated in every cell.

    Args:
        strength: a number, or a complex one as [re, im].
        operators: a product of N, Nu, Nd, Sx, Sy, Sz, Sp and Sm, as in "Sp Sm".
        orbitals: the orbital of each operator, counted from 0.
        cells: the cell of each operator; by default the home cell.
    """

    strength: Amplitude
    operators: Annotated[str, BeforeValidator(_joined), AfterValidator(_known_operators)]
    orbitals: Annotated[tuple[Orbital, ...], LISTED]
    cells: Annotated[tuple[Annotated[tuple[Offset, ...], LISTED], ...], LISTED] | None = None

    def table(self, defaults: bool = True) -> Table:
        strength = list(self.strength) if self.strength[1] else self.strength[0]
        return super().table(defaults) | {"strength": strength}

    def sites(self, dimension: int) -> tuple[Site, ...]:
        cells = self.cells or [(0,) * dimension] * len(self.orbitals)
        return tuple(zip(cells, self.orbitals, strict=True))

    def conjugate(self) -> Table:
        names = [_CONJUGATES.get(name, name) for name in reversed(self.operators.split())]
        table = {key: value[::-1] for key, value in self.table().items() if key != "strength"}
        real, imaginary = self.strength
        strength = [real, -imaginary] if imaginary else real
        return {"strength": strength} | table | {"operators": " ".join(names)}

    def cause_against(self, species: Sequence[Species], dimension: int) -> str | None:
        """Return why it does not fit a model, and the fix."""
        names, count = self.operators.split(), len(species)
        if len(self.orbitals) != len(names):
            return f"it has {len(names)} operator(s). Give an orbital for each, repeated if need be"
        if self.cells is not None and [*map(len, self.cells)] != [dimension] * len(names):
            return (
                f"it has {len(names)} operator(s). Give a cell for each, with {dimension} whole "
                f"number(s), as in cells = {shown([[0] * dimension] * len(names))}"
            )
        if max(self.orbitals) >= count:
            return f"there is no orbital {max(self.orbitals)}. Count them from 0 to {count - 1}"
        for name, orbital in zip(names, self.orbitals, strict=True):
            if name not in (own := species[orbital]).operators:
                return (
                    f'orbital {orbital} is "{own.name}", which has no operator {name}. Use '
                    f"{', '.join(own.operators)}, or change model.species"
                )
        states = prod(species[orbital].dimension for _, orbital in set(self.sites(dimension)))
        if states > MOST_JOINED:
            return f"its sites have {states} states, and the limit is {MOST_JOINED}. Join fewer"
        return None

    def product(
        self, species: Sequence[Species], dimension: int, coupling: Coupling, name: str
    ) -> Product:
        pairs = zip(self.orbitals, self.operators.split(), strict=True)
        matrices = tuple(species[orbital].operators[each] for orbital, each in pairs)
        strength = complex(*self.strength)
        return Product(strength, self.sites(dimension), matrices, coupling, name=name)


Terms = Annotated[
    tuple[Annotated[Term, only_keys("term", Term.key_names())], ...],
    LISTED,
    Field(max_length=10_000),
]
