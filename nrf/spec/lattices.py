"""The sections of free electrons on a lattice."""

import os
from math import prod
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, ValidatorFunctionWrapHandler, WrapValidator

from nrf.spec import limits, wannier_paths
from nrf.spec.hoppings import Hopping, hopping_problems
from nrf.spec.messages import shown
from nrf.spec.systems import Model, Precision, Solver
from nrf.spec.values import Count, NonNegative, Number, Positive, listed, plain_name

MOST_BANDS = 128
MOST_ELEMENTS = 20_000_000
"""Of the Hamiltonian, over all cells."""
HIGHEST_EXPANSION = 16

_HOTTEST = 2.0  # eV


class RiceMele(Model):
    solvers = ("bloch",)

    hx: Number = 1.0
    hy: Number
    hz: Number

    def problems(self) -> list[str]:
        values = f"model.hx = {self.hx}, model.hy = {self.hy}, model.hz = {self.hz}"
        if self.hx == self.hy == 0:
            return [f"{values}: with no hopping there is no current. Make hx or hy nonzero."]
        if self.hz == 0 and 0 in (self.hx, self.hy):
            return [
                f"{values}: the chain has no gap, so its ground state is undefined where the "
                "bands touch. Make hz nonzero, or both hx and hy."
            ]
        return []


class Crystal(Model):
    """A band structure of the user's own, and how it is filled."""

    solvers = ("bloch",)

    filled_bands: Count | None = None
    fermi_level: Number | None = None
    temperature: NonNegative | None = None
    """k_B T, in the unit of the Hamiltonian."""
    spin_factor: Positive = 1.0

    @property
    def observable_letters(self) -> str:
        return self.field_letters

    def problems(self) -> list[str]:
        if self.filled_bands is None and self.fermi_level is None:
            return [
                "model.filled_bands is missing: nothing says which states are occupied. Give it, "
                "or model.fermi_level with model.temperature."
            ]
        if self.filled_bands is not None and self.fermi_level is not None:
            return [
                f"model.filled_bands = {self.filled_bands}, model.fermi_level = "
                f"{self.fermi_level}: each of them sets the filling. Remove one."
            ]
        if self.filled_bands is not None and self.temperature:
            return [
                f"model.temperature = {self.temperature}: filled bands have no temperature. "
                "Give model.fermi_level in place of model.filled_bands."
            ]
        return []


_Row = Annotated[tuple[Number, ...], BeforeValidator(listed)]
_Rows = Annotated[tuple[_Row, ...], BeforeValidator(listed), Field(min_length=1)]


class TightBinding(Crystal):
    lattice: Annotated[_Rows, Field(max_length=3)]
    orbitals: Annotated[_Rows, Field(max_length=MOST_BANDS)]
    onsite: _Row | None = None
    hoppings: Annotated[tuple[Hopping, ...], BeforeValidator(listed), Field(min_length=1)]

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
        return found + hopping_problems(self.hoppings, bands, dimension)


def spans_space(vectors: Any) -> bool:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return bool(lengths.all() and abs(np.linalg.det(vectors / lengths)) > 1e-6)


def _british(value: Any) -> Any:
    return "centres" if plain_name(value) == "centers" else plain_name(value)


class Wannier90(Crystal):
    incidental = frozenset({"file"})

    file: Annotated[str, Field(strict=True)]
    position: Annotated[Literal["full", "centres"], BeforeValidator(_british)] | None = None
    dimension: Annotated[Count, Field(le=3)] | None = None
    """How many of the lattice vectors count. By default, all that are not zero."""
    fingerprint: str | None = None

    @property
    def field_letters(self) -> str:
        return "xyz"[: self.dimension]

    def located(self, base: Path) -> dict[str, Any]:
        file = base / os.path.expanduser(self.file)  # noqa: PTH111, as Path's fails on ~nobody
        return {"file": str(file), "fingerprint": wannier_paths.fingerprint(file)}

    def problems(self) -> list[str]:
        if self.temperature and self.temperature > _HOTTEST:
            return [
                f"model.temperature = {self.temperature}: this is k_B T in eV, and no solid "
                f"survives above {_HOTTEST:g}. For {self.temperature:g} K, give "
                f"{self.temperature * 8.617333e-5:.4g}."
            ]
        return super().problems()


def _one_or_each(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    """Keep a single count as a number, and word one finding where a union would make two."""
    single = value[0] if isinstance(value, list | tuple) and len(value) == 1 else value
    try:
        counts = validate(single)
    except ValueError:
        counts = ()
    if not 1 <= len(listed(counts)) <= 3:
        raise ValueError(
            "this is no mesh. Give a whole number of at least 1, or one for each lattice vector"
        )
    if prod(listed(counts)) > limits.K_POINTS:
        raise ValueError(f"this is past the limit. Give at most {limits.K_POINTS:,} k points")
    return counts


def _degree_or_none(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    try:
        return validate(plain_name(value))
    except ValueError:
        raise ValueError(
            f'this is no degree. Give a whole number from 1 to {HIGHEST_EXPANSION}, or "none"'
        ) from None


_Degree = Annotated[Count, Field(le=HIGHEST_EXPANSION)]


class Bloch(Solver):
    nk: Annotated[Count | tuple[Count, ...], WrapValidator(_one_or_each)] | None = None
    gamma: NonNegative = 0.0
    precision: Precision | None = None
    expansion: Annotated[_Degree | Literal["none"], WrapValidator(_degree_or_none)] | None = None
    """The highest power of A that is kept."""


MODELS: dict[str, type[Model]] = {
    "rice-mele": RiceMele,
    "tight-binding": TightBinding,
    "wannier90": Wannier90,
}
SOLVERS: dict[str, type[Solver]] = {"bloch": Bloch}
