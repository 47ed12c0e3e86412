"""The keys of `many-body`, and the Hamiltonian that they stand for."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from nrf.core.arrays import Floats, adjoint, peak
from nrf.core.messages import shown
from nrf.core.setting import Setting
from nrf.core.values import Name, NonNegative, Row, Rows
from nrf.models.base import CurrentUnits
from nrf.models.hoppings import LISTED, Hoppings, cell_problems, hopping_problems
from nrf.models.letters import by_letter, taken_letters
from nrf.models.many_body.base import Interacting
from nrf.models.many_body.hamiltonian import Hamiltonian
from nrf.models.many_body.peierls import Peierls
from nrf.models.many_body.phonons import cutoff_settings
from nrf.models.many_body.products import Coupling, Product, sums_of
from nrf.models.many_body.species import Matrix, Species, species_of
from nrf.models.many_body.terms import Term, Terms, hopping_terms

MOST_ORBITALS = 1024
"""A mean field of so many electrons that may pair takes hours, and 20 GB."""

_A_TERM = '[{ strength = 1, operators = "Sz", orbitals = [0] }]'


def _known_species(name: str) -> str:
    return species_of(name).name


def _fraction(value: Any) -> Any:
    match = isinstance(value, str) and re.fullmatch(r" *(\d{1,9}) */ *([1-9]\d{0,8}) *", value)
    return int(match[1]) / int(match[2]) if match else value


class ManyBody(Interacting):
    """Spins, fermions, electrons, bosons or phonons on a lattice, with any terms.

    If particles move, the field is the vector potential; if not, a magnetic field on every spin.

    Args:
        lattice, orbitals, onsite, hoppings: as for `TightBinding`.
        species: "electron", "t-j", "fermion", "spin-1/2", "spin-1", …, or "boson-3" or "phonon-3",
            which have at most three on a site; or one for each orbital.
        particles: in a cell; a number, or a fraction such as "5/6".
        terms: tables of `strength`, `operators`, `orbitals`, `cells` and `conjugate`. Each is a
            product of operators, repeated in every cell.
        couplings: other fields in place of those, as terms by letter: H − f_a Σ terms.
        observables: further observables, as terms by letter. They leave the field as it is.
        temperature: k_B T, with the number of particles fixed; by default the ground state.

    >>> bond = {"strength": 1, "operators": "Sz Sz", "orbitals": [0, 0], "cells": [[0], [1]]}
    >>> ising = ManyBody(lattice=[[1]], orbitals=[[0]], species="spin-1/2", terms=[bond])
    >>> ising.summary()
    'many-body: spin-1/2 on 1 orbital(s), with 1 term(s); the field is magnetic'
    """

    kind = "many-body"
    default_solver = "exact"

    lattice: Annotated[Rows, Field(max_length=3)]
    orbitals: Annotated[Rows, Field(max_length=MOST_ORBITALS)]
    species: Annotated[tuple[Annotated[str, Name, AfterValidator(_known_species)], ...], LISTED]
    particles: Annotated[NonNegative, BeforeValidator(_fraction)] | None = None
    onsite: Row | None = None
    hoppings: Hoppings = ()
    terms: Terms = ()
    couplings: Annotated[dict[str, Terms], by_letter(f"couplings.z = {_A_TERM}")] | None = None
    observables: Annotated[dict[str, Terms], by_letter(f"observables.m = {_A_TERM}")] | None = None

    @property
    def field_letters(self) -> str:
        return "".join(self.couplings or "xyz"[: len(self.lattice) if self._has_potential else 3])

    @property
    def observable_letters(self) -> str:
        return self.field_letters + "".join(self.observables or "")

    @property
    def current_letters(self) -> str:
        return self.field_letters

    @cached_property
    def _species(self) -> list[Species]:
        return [*map(species_of, self.species)] * (len(self.orbitals) // len(self.species))

    @cached_property
    def _named_terms(self) -> dict[str, Term]:
        lists = {"terms": self.terms}
        lists |= {f"couplings.{a}": terms for a, terms in (self.couplings or {}).items()}
        lists |= {f"observables.{a}": terms for a, terms in (self.observables or {}).items()}
        return {f"{key}[{n}]": term for key in lists for n, term in enumerate(lists[key])}

    def problems(self) -> list[str]:
        count, dimension = len(self.orbitals), len(self.lattice)
        found = cell_problems(self.lattice, self.orbitals, self.onsite)
        found += hopping_problems(self.hoppings, count, dimension)
        if len(self.species) not in (1, count):
            found.append(
                f"model.species = {shown(self.species)}: there are {count} orbital(s). Give one "
                "species for all, or one for each."
            )
        if found:
            return found
        for name, term in self._named_terms.items():
            if cause := term.cause_against(self._species, dimension):
                found.append(f"model.{name} = {shown(term.table())}: {cause}.")
        return (
            (found + self._particle_problems())[:10]
            or taken_letters("".join(self.observables or ""), self.field_letters)
            or self._unpaired_terms()[:5]
            or self._problems_of_the_sum()
        )

    def _particle_problems(self) -> list[str]:
        species, found = self._species, []
        room = sum(int(each.charges[:, 0].max()) for each in species)
        if room and self.particles is None:
            found.append(f"model.particles is missing. Give the number in a cell, up to {room}.")
        elif self.particles is not None and not (room and self.particles <= room):
            found.append(
                f"model.particles = {self.particles:g}: "
                + (
                    f"a cell holds at most {room}. Give the number in one cell, not in the cluster."
                    if room
                    else "localised spins and phonons are not counted as particles. Remove it."
                )
            )
        for number, hopping in enumerate(self.hoppings):
            one, other = species[hopping.source], species[hopping.to]
            if one.family != other.family or not one.modes:
                found.append(
                    f"model.hoppings[{number}] = {shown(hopping.table())}: nothing can hop from "
                    f'"{other.name}" to "{one.name}". Join orbitals of one kind of particle, and '
                    "couple spins or phonons by model.terms."
                )
        return found + [
            f"model.onsite = {shown(self.onsite)}: orbital {n} is a spin, which holds no particle. "
            'Give it 0; a magnetic field is a term with operators = "Sz".'
            for n, energy in enumerate(self.onsite or ())
            if energy and species[n].family == "spin"
        ]

    def _unpaired_terms(self) -> list[str]:
        """Return a problem for each set of sites on which the terms have no Hermitian sum."""
        given = [each for each in self.hamiltonian.products if each.name]
        blamed = []
        for terms in sums_of(given, self._species):
            if not _is_hermitian(terms.matrix):
                odd = (name for name in terms.names if not self._is_hermitian(name))
                blamed.append(next(odd, terms.names[-1]))
        return [
            f"model.{name} = {shown(self._named_terms[name].table())}: the sum of the terms on "
            "these sites is not Hermitian. Give it conjugate = true, or correct its strength."
            for name in dict.fromkeys(blamed)
        ]

    def _is_hermitian(self, name: str) -> bool:
        (own,) = sums_of(self._products(self._named_terms[name]), self._species)
        return _is_hermitian(own.matrix)

    def _problems_of_the_sum(self) -> list[str]:
        h = self.hamiltonian
        if not h.observable_norms[: h.fields].any():
            return [
                "model.couplings is missing or zero, and no particle moves along the lattice and "
                "there is no spin for a field to act on. Give model.hoppings or model.couplings."
            ]
        if not self.scales().top:
            return [
                "model.terms: nothing here gives the states different energies, so every one is a "
                "ground state. Add a term or a hopping."
            ]
        return []

    @cached_property
    def _has_potential(self) -> bool:
        if self.couplings:
            return False
        if self.hoppings:
            return True
        peierls = Peierls(np.array(self.lattice))
        return any(peierls.acts_on(each) for term in self.terms for each in self._products(term))

    def units(self) -> CurrentUnits | None:
        if not self._has_potential:
            return None
        has_bosons = any(each.family == "boson" for each in self._species)
        return CurrentUnits(len(self.lattice), of_electrons=not has_bosons)

    def normalisation(self) -> str:
        what = "model.couplings" if self.couplings else "the spin"
        per_volume = f"{what} per cell {CurrentUnits(len(self.lattice)).measure}"
        own = super().normalisation() if self._has_potential else per_volume
        return f"{own}, and so are model.observables" if self.observables else own

    def summary(self) -> str:
        said = (
            f"many-body: {', '.join(dict.fromkeys(self.species))} on {len(self.orbitals)} "
            f"orbital(s), with {len(self.terms)} term(s)"
        )
        if self.particles is not None:
            said += f" and {self.particles:g} particle(s) in a cell"
        field = "the vector potential" if self._has_potential else "magnetic"
        return f"{said}; the field is {'that of model.couplings' if self.couplings else field}"

    def accuracy_settings(self) -> Iterator[Setting]:
        return cutoff_settings(self.species)

    def _products(self, term: Term, name: str = "") -> list[Product]:
        return term.products(self._species, *self._geometry, name)

    @cached_property
    def _geometry(self) -> tuple[Floats, Floats]:
        return np.array(self.lattice), np.array(self.orbitals)

    def _coupled_terms(self) -> Iterator[tuple[Term, str, Coupling]]:
        """Yield every term with its name, if it was given as one, and with its coupling."""
        for hopping in self.hoppings:
            for term in hopping_terms(hopping, self._species):
                yield term, "", Coupling()
        for name, term in self._named_terms.items():
            key, _, letter = name.partition("[")[0].partition(".")
            if key == "terms":
                yield term, name, Coupling()
            elif key == "couplings":
                yield term, name, self._force(letter)
            else:
                yield term, name, Coupling(observable=self.observable_letters.index(letter))
        is_magnetic = not (self._has_potential or self.couplings)
        for orbital, own in enumerate(self._species):
            if self.onsite and self.onsite[orbital]:
                yield _on_site(self.onsite[orbital], "N", orbital), "", Coupling()
            if is_magnetic and "Sz" in own.operators:
                for axis in "xyz":
                    yield _on_site(1.0, f"S{axis}", orbital), "", self._force(axis)

    def _force(self, letter: str) -> Coupling:
        return Coupling("linear", tuple(-1.0 * (a == letter) for a in self.field_letters))

    def _hamiltonian(self) -> Hamiltonian:
        vectors, positions = self._geometry
        products = [
            each._replace(coupling=coupling)
            for term, name, coupling in self._coupled_terms()
            for each in self._products(term, name)
            if each.strength
        ]
        return Hamiltonian(
            vectors,
            positions,
            self._species,
            Peierls(vectors).with_phases(products) if self._has_potential else products,
            fields=len(self.field_letters),
            components=len(self.observable_letters),
            particles=self.particles or 0.0,
            temperature=self.temperature or 0.0,
            measure=abs(float(np.linalg.det(vectors))),
        )


def _on_site(strength: float, operator: str, orbital: int) -> Term:
    return Term(strength=(strength, 0.0), operators=operator, orbitals=(orbital,))


def _is_hermitian(matrix: Matrix) -> bool:
    return peak(matrix - adjoint(matrix)) <= 1e-10 * peak(matrix)
