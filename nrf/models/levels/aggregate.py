"""The keys of `aggregate`: coupled molecules, as spectroscopists give them."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from math import comb, exp, inf, sqrt
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
from pydantic import BeforeValidator

from nrf.core.arrays import Floats
from nrf.core.messages import shown
from nrf.core.values import Count, NonNegative, Number, Row, Rows, listed
from nrf.errors import SpecError
from nrf.models.levels.base import OpenModel
from nrf.models.levels.baths import Bath
from nrf.models.matrices import MOST_ROWS, Matrix, array_of, hermitian_problems, is_file, read_one

if TYPE_CHECKING:
    from nrf.models.levels.system import OpenSystem

MOST_SITES = 128

_COLD = 1e-2  # the thermal weight of the lowest exciton, up to which it may be left out


class Aggregate(OpenModel):
    """Sites with two levels each, or vibrations, that exchange their excitations.

    A key of the sites takes one number for all, or a list with one for each.

    Args:
        hamiltonian: of one excitation, with the vertical energies and the couplings.
        dipoles: the transition dipole of each site, as [x, y, z].
        anharmonicity: makes the sites vibrations, whose second step is lower by this much.
        bath: each site has its own, coupled to its number of excitations. Several add up.
        temperature: k·T of the baths. The aggregate starts with no excitation.
        disorder: the standard deviation of each site's energy.
        dephasing: what pure dephasing adds to the half-width of a site's line.
        decay_rate: the inverse lifetime of a site's excitation.
        excitations: the most that are kept; by default as many as the order needs.
        interactions: written by nrf: the order of the response.
        energy_unit: lets times be given in fs and temperatures in K, and labels the figures.

    >>> pigment = Aggregate(hamiltonian=[15000], dipoles=[[1, 0, 0]], dephasing=50)
    >>> nrf.response(pigment, 15000, components="xx").chi.imag.round(4)
    array([[0.02]])
    """

    kind = "aggregate"

    hamiltonian: Matrix
    dipoles: Rows
    anharmonicity: Number | Row | None = None
    bath: Annotated[tuple[Bath, ...], BeforeValidator(listed)] = ()
    disorder: NonNegative | tuple[NonNegative, ...] = 0.0
    dephasing: NonNegative | tuple[NonNegative, ...] = 0.0
    decay_rate: NonNegative | tuple[NonNegative, ...] = 0.0
    excitations: Count | None = None
    interactions: Count | None = None

    @property
    def field_letters(self) -> str:
        return "xyz"

    @property
    def named_baths(self) -> dict[str, Bath]:
        if len(self.bath) == 1:
            return {"model.bath": self.bath[0]}
        return {f"model.bath[{number}]": each for number, each in enumerate(self.bath)}

    def normalisation(self) -> str:
        return "the dipole of one aggregate"

    def problems(self) -> list[str]:
        found = super().problems()
        sites = len(self.dipoles)
        if any(len(dipole) != 3 for dipole in self.dipoles) or not np.any(self.dipoles):
            found.append(
                f"model.dipoles = {shown(self.table()['dipoles'])}: give [x, y, z] for each site, "
                "and not all zero."
            )
        if sites > MOST_SITES:
            found.append(f"model.dipoles: these are {sites} sites, and the limit is {MOST_SITES}.")
        for key in ("anharmonicity", "disorder", "dephasing", "decay_rate"):
            values = getattr(self, key)
            if isinstance(values, tuple) and len(values) != sites:
                found.append(
                    f"model.{key} = {shown(list(values))}: model.dipoles has {sites} sites. Give "
                    "one number for all, or one for each."
                )
        if is_file(self.hamiltonian):
            return found  # the rest follows once it is read
        return found + self._hamiltonian_problems()

    def _hamiltonian_problems(self) -> list[str]:
        matrix = array_of(self.hamiltonian)
        if len(matrix) != len(self.dipoles):
            return [
                f"model.hamiltonian has {len(matrix)} sites, and model.dipoles has "
                f"{len(self.dipoles)}. Give a dipole for each site, and omit the ground state."
            ]
        lowest = np.linalg.eigvalsh(matrix)[0]
        if lowest > 0 and self.temperature and exp(-lowest / self.temperature) > _COLD:
            return [
                f"model.temperature = {self.temperature:.6g}: this k·T would excite the lowest "
                f'exciton, at {lowest:.6g}. For kelvin, write it as in "300 K"; give '
                'model.hamiltonian with no offset taken off; or for a warm mode, use "levels".'
            ]
        if lowest <= 0:
            return [
                f"model.hamiltonian: its lowest exciton lies at {lowest:.6g}, so the aggregate "
                "would not rest in its ground state. Give whole transition energies, with no "
                "offset taken off."
            ]
        return hermitian_problems("hamiltonian", matrix)

    def located(self, base: Path) -> Self:
        """Return this with its file read into it, so that a run folder does not need that."""
        hamiltonian = read_one("hamiltonian", self.hamiltonian, base)
        return replace(super().located(base), hamiltonian=hamiltonian)

    def for_order(self, order: int | None) -> Self:
        if order is None and not self.excitations:
            raise SpecError(
                "model.excitations is missing: a pump reaches any number of them. Give the most "
                "to keep, and raise it until the result stays."
            )
        return replace(self, interactions=order)

    def on_sites(self, key: str) -> Floats:
        return np.broadcast_to(np.array(getattr(self, key) or 0.0, float), len(self.dipoles))

    @property
    def most_excitations(self) -> int:
        """After n interactions, a dipole shows only what has had at most (n + 1)/2 of them."""
        most = self.excitations or ((self.interactions or 3) + 1) // 2
        return min(most, len(self.dipoles)) if self.anharmonicity is None else most

    @property
    def system(self) -> OpenSystem:
        return _system(self.located(Path.cwd()) if is_file(self.hamiltonian) else self)


@lru_cache(maxsize=2)
def _system(model: Aggregate) -> OpenSystem:
    from nrf.models.levels.excitons import Excitons  # loads SciPy
    from nrf.models.levels.system import Contact, OpenSystem

    sites = len(model.dipoles)
    most = model.most_excitations
    if model.anharmonicity is None:
        states = sum(comb(sites, count) for count in range(most + 1))
    else:
        states = comb(sites + most, most)
    if states > MOST_ROWS:
        raise SpecError(
            f"model.hamiltonian: {sites} sites with up to {most} excitations have {states:,} "
            f"levels, and the limit is {MOST_ROWS:,}. Use fewer sites, or a lower order."
        )
    excitons = Excitons(sites, most, are_vibrations=model.anharmonicity is not None)
    numbers = [excitons.number(site) for site in range(sites)]
    dipoles = [excitons.dipole(along) for along in np.transpose(model.dipoles)]
    jumps = [
        sqrt(2 * rate) * n for rate, n in zip(model.on_sites("dephasing"), numbers, strict=True)
    ]
    for rate, lowering in zip(model.on_sites("decay_rate"), excitons.lowering, strict=True):
        jumps.append(sqrt(rate) * lowering)
    shifts = (model.on_sites("disorder") * excitons.occupations).T
    return OpenSystem(
        excitons.hamiltonian(array_of(model.hamiltonian), model.on_sites("anharmonicity")),
        couplings=dipoles,
        observables=dipoles,
        jumps=[each for each in jumps if each.count_nonzero()],
        contacts=[Contact(number, bath) for number in numbers for bath in model.bath],
        temperature=model.temperature or 0.0,
        excitations=excitons.occupations.sum(axis=1),
        interactions=model.interactions or inf,
        disorder=[each for each in shifts if each.any()],
    )
