"""A lattice from a list of hoppings."""

import re
from abc import abstractmethod
from typing import Annotated, Any

import numpy as np
from pydantic import AliasChoices, BeforeValidator, Field

from nrf.core.arrays import adjoint
from nrf.core.messages import nearest, shown
from nrf.core.section import Section, Table
from nrf.core.values import Number, Row, Rows, listed
from nrf.errors import SpecError
from nrf.models.base import CurrentUnits
from nrf.models.tight_binding.crystal import BandModel, Crystal
from nrf.models.tight_binding.lattice import (
    MOST_BANDS,
    MOST_ELEMENTS,
    Lattice,
    spans_space,
    summed_by_cell,
)

FARTHEST_CELL = 1000

_KEYS = ("from", "to", "cell", "amplitude")

_Orbital = Annotated[int, Field(strict=True, ge=0)]
_Offset = Annotated[int, Field(strict=True, ge=-FARTHEST_CELL, le=FARTHEST_CELL)]
_LISTED = BeforeValidator(listed)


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


class Hopping(Section):
    """⟨from, 0|H|to, cell⟩. Its Hermitian conjugate is implied."""

    source: Annotated[_Orbital, Field(validation_alias=AliasChoices("from", "source"))]
    to: _Orbital
    cell: Annotated[tuple[_Offset, ...], _LISTED]
    amplitude: Annotated[tuple[Number, Number], BeforeValidator(_real_and_imaginary)]

    def table(self, defaults: bool = True) -> Table:
        amplitude = list(self.amplitude) if self.amplitude[1] else self.amplitude[0]
        return dict(zip(_KEYS, (self.source, self.to, list(self.cell), amplitude), strict=True))


def _known_keys(table: Any) -> Any:
    for key in table if isinstance(table, dict) else ():
        if key not in (*_KEYS, "source"):
            raise ValueError(f"a hopping has no key {key}. {nearest(key, _KEYS)}".rstrip("."))
    return table


_Hoppings = Annotated[tuple[Annotated[Hopping, BeforeValidator(_known_keys)], ...], _LISTED]


class TightBinding(Crystal):
    """Independent electrons with ⟨from, 0|H|to, cell⟩ = amplitude, and the conjugate of each.

    Args:
        lattice: one to three vectors, one in each row.
        orbitals: a position for each orbital, in lattice vectors.
        onsite: an energy for each orbital; zero by default.
        hoppings: tables of `from`, `to`, `cell` and `amplitude`, with orbitals counted from 0.
        filled_bands: how many bands are full; or else `fermi_level` and `temperature` (k_B T).
        spin_factor: multiplies the current.
        scissor: lifts the empty bands by so much.
        thickness: of a sheet, whose response is then per volume.
        symmetry: false to make no use of any.

    >>> hoppings = [{"from": 0, "to": 0, "cell": [1], "amplitude": -1.0}]
    >>> filling = {"fermi_level": 0.0, "temperature": 0.1}
    >>> TightBinding(lattice=[[1]], orbitals=[[0]], hoppings=hoppings, **filling).summary()
    'tight-binding: 1 band(s), 0.500 filled at the Fermi level 0'
    """

    kind = "tight-binding"

    lattice: Annotated[Rows, Field(max_length=3)]
    orbitals: Annotated[Rows, Field(max_length=MOST_BANDS)]
    onsite: Row | None = None
    hoppings: Annotated[_Hoppings, Field(min_length=1)]

    @property
    def dimension(self) -> int:
        return len(self.lattice)

    @property
    def field_letters(self) -> str:
        return "xyz"[: self.dimension]

    def problems(self) -> list[str]:
        dimension, bands, found = self.dimension, len(self.orbitals), super().problems()
        if any(len(row) != dimension for row in self.lattice):
            return [
                f"model.lattice = {shown(self.lattice)}: there must be as many components in each "
                "row as there are rows. Give one vector in each row, as in [[1, 0], [0, 1]].",
                *found,
            ]
        if not spans_space(self.lattice):
            found.append(
                f"model.lattice = {shown(self.lattice)}: these vectors enclose no volume. Give "
                "independent ones; a two-dimensional model has two rows of two numbers."
            )
        if any(len(row) != dimension for row in self.orbitals):
            found.append(
                f"model.orbitals = {shown(self.orbitals)}: an orbital has a reduced coordinate "
                f"for each lattice vector. Give rows of {dimension}."
            )
        if self.onsite is not None and len(self.onsite) != bands:
            found.append(
                f"model.onsite = {shown(self.onsite)}: there are {bands} orbital(s). Give an "
                "energy for each."
            )
        if not any(any(hopping.amplitude) for hopping in self.hoppings):
            found.append("model.hoppings: all are zero, so there is no current. Make one nonzero.")
        if 2 * (cells := len({each.cell for each in self.hoppings})) * bands**2 > MOST_ELEMENTS:
            found.append(
                f"model.hoppings: {bands} orbitals in {cells} cells and their opposites are past "
                f"the limit of {MOST_ELEMENTS:,} matrix elements. Leave out the farthest cells."
            )
        return found + self._thickness_problems(dimension) + self._hopping_problems()

    def units(self) -> CurrentUnits:
        return self._current_units(self.dimension)

    def _hopping_problems(self) -> list[str]:
        orbitals, dimension, found = len(self.orbitals), self.dimension, []
        seen: dict[tuple[int, int, tuple[int, ...]], int] = {}
        for number, hopping in enumerate(self.hoppings):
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
                    f"model.hoppings[{twin}] is the same bond, and nrf adds each conjugate "
                    "itself, so it would count twice. List each bond once"
                )
            else:
                continue
            found.append(f"model.hoppings[{number}] = {shown(hopping.table())}: {cause}.")
        return found[:10]

    def _lattice(self) -> Lattice:
        bands, vectors = len(self.orbitals), np.array(self.lattice)
        hoppings = [hopping for hopping in self.hoppings if any(hopping.amplitude)]
        places = {cell: place for place, cell in enumerate({each.cell for each in hoppings})}
        forward = np.zeros((len(places), bands, bands), complex)
        for hopping in hoppings:
            forward[places[hopping.cell], hopping.source, hopping.to] = complex(*hopping.amplitude)
        cells, forward = summed_by_cell(np.array(list(places)), forward)
        matrices = forward + adjoint(forward[::-1])
        matrices[len(cells) // 2] += np.diag(self.onsite or np.zeros(bands))
        centres = np.array(self.orbitals) @ vectors
        filling, thickness = self.filling, self.thickness or 1.0
        return Lattice(
            vectors, centres, cells, matrices, filling, self.spin_factor, thickness=thickness
        )


class TightBindingPreset(BandModel):
    """A tight-binding model with keys of its own, as `RiceMele` is. It is one-dimensional unless
    it says otherwise in `field_letters`.
    """

    @abstractmethod
    def tight_binding(self) -> TightBinding:
        """Return the model that these keys stand for."""

    def _lattice(self) -> Lattice:
        if (model := self.tight_binding()).field_letters != self.field_letters:
            raise SpecError(
                f'model.kind = "{self.kind}": its lattice has {model.dimension} dimension(s). '
                f'Set field_letters = "{model.field_letters}" in its class.'
            )
        return model.bands

    def units(self) -> CurrentUnits:
        return self.tight_binding().units()._replace(spin_factor=None)
