"""A term as users give it, and what is refused of one."""

import re
from collections import Counter
from collections.abc import Sequence
from math import prod
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from nrf.core.arrays import Floats
from nrf.core.messages import shown
from nrf.core.section import Section, Table
from nrf.core.values import Flag
from nrf.models.hoppings import LISTED, Amplitude, Hopping, Offset, Orbital, only_keys
from nrf.models.many_body.products import Product, Site
from nrf.models.many_body.species import OPERATORS, Species

MOST_JOINED = 1024
"""States of the sites that one term, or one gate, acts on."""

_SPELLINGS = {name.lower(): name for name in OPERATORS} | {"s+": "Sp", "s-": "Sm"}


def _joined(value: Any) -> Any:
    is_list = isinstance(value, list | tuple) and all(isinstance(each, str) for each in value)
    return " ".join(value) if is_list else value


def _known_operators(text: str) -> str:
    words = re.findall(r"[^\s,*]+", text.replace("†", "+"))
    if unknown := [word for word in words or [""] if word.lower() not in _SPELLINGS]:
        raise ValueError(
            f"there is no operator {shown(unknown[0])}. Use {', '.join(OPERATORS)}, with spaces "
            'between them, as in "Sz Sz" or "Cu+ Cd"'
        )
    return " ".join(_SPELLINGS[word.lower()] for word in words)


class Term(Section):
    """A product of operators on some orbitals, repeated in every cell.

    Args:
        strength: a number, or a complex one as [re, im].
        operators: a product, as in "Sp Sm" or "Cu+ Cd", of N, Nu, Nd, Sx, Sy, Sz, Sp and Sm, the
            annihilators C, Cu, Cd and B, and the creators C+, Cu+, Cd+ and B+.
        orbitals: the orbital of each operator, counted from 0.
        cells: the cell of each operator; by default the home cell.
        conjugate: true adds its Hermitian conjugate.
    """

    strength: Amplitude
    operators: Annotated[str, BeforeValidator(_joined), AfterValidator(_known_operators)]
    orbitals: Annotated[tuple[Orbital, ...], LISTED]
    cells: Annotated[tuple[Annotated[tuple[Offset, ...], LISTED], ...], LISTED] | None = None
    conjugate: Flag | None = None

    def table(self, defaults: bool = True) -> Table:
        strength = list(self.strength) if self.strength[1] else self.strength[0]
        return super().table(defaults) | {"strength": strength}

    def sites(self, dimension: int) -> tuple[Site, ...]:
        cells = self.cells or [(0,) * dimension] * len(self.orbitals)
        return tuple(zip(cells, self.orbitals, strict=True))

    def _factors(self, species: Sequence[Species]) -> list[tuple[Species, str]]:
        pairs = zip(self.orbitals, self.operators.split(), strict=True)
        return [(species[orbital], name) for orbital, name in pairs]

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
        return _cause_against_charge(self._factors(species))

    def products(
        self, species: Sequence[Species], vectors: Floats, positions: Floats, name: str
    ) -> list[Product]:
        """Return it, and any conjugate. The `positions` of the orbitals are in lattice vectors."""
        factors = self._factors(species)
        sites = self.sites(len(vectors))
        matrices = tuple(own.operators[operator] for own, operator in factors)
        created = tuple(own.created_by(operator) for own, operator in factors)
        gains = Counter[Site]()
        for site, count in zip(sites, created, strict=True):
            gains[site] += count
        distance = None
        if any(gains.values()):
            moved = sum(n * (positions[orbital] + cell) for (cell, orbital), n in gains.items())
            distance = -(moved @ vectors)
        own = Product(
            complex(*self.strength), sites, matrices, created, distance=distance, name=name
        )
        return [own, own.adjoint()] if self.conjugate else [own]


def _cause_against_charge(factors: Sequence[tuple[Species, str]]) -> str | None:
    created = sum(own.created_by(name) for own, name in factors)
    if created:
        fix = "Give it as many creators as annihilators"
        if any(own.family == "boson" for own, _ in factors):
            fix += '; or use the species "phonon-3", whose number is free'
        return f"it changes the number of particles by {created:+}, and that is fixed. {fix}"
    if sum(own.created_by(name) for own, name in factors if own.is_fermion) % 2:
        return "it has an odd number of fermions' operators. Give it an even number"
    return None


def hopping_terms(hopping: Hopping, species: Sequence[Species]) -> list[Term]:
    """Return a hopping as a term for each direction of spin."""
    return [
        Term(
            strength=hopping.amplitude,
            operators=f"{mode}+ {mode}",
            orbitals=(hopping.source, hopping.to),
            cells=((0,) * len(hopping.cell), hopping.cell),
            conjugate=True,
        )
        for mode in species[hopping.source].modes
    ]


Terms = Annotated[
    tuple[Annotated[Term, only_keys("term", Term.key_names())], ...],
    LISTED,
    Field(max_length=10_000),
]
