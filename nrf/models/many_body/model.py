"""The keys of `many-body`, and the Hamiltonian that they stand for."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from nrf.core.messages import shown
from nrf.core.values import Name, NonNegative, Row, Rows
from nrf.models.base import CurrentUnits
from nrf.models.hoppings import LISTED, Hoppings, cell_problems, hopping_problems
from nrf.models.many_body.base import Interacting
from nrf.models.many_body.hamiltonian import Coupling, Hamiltonian, Product
from nrf.models.many_body.species import Species, species_of
from nrf.models.many_body.terms import Term, Terms

MOST_ORBITALS = 1024
"""A mean field of so many electrons that may pair takes hours, and 20 GB."""


def _known_species(name: str) -> str:
    return species_of(name).name


def _by_letter(couplings: dict[str, Any]) -> dict[str, Any]:
    if not couplings or not all(re.fullmatch("[A-Za-z]", a) and couplings[a] for a in couplings):
        raise ValueError(
            "each field needs one letter, and a list of terms. Write it as in "
            'couplings.z = [{ strength = 1, operators = "Sz", orbitals = [0] }]'
        )
    return dict(sorted(couplings.items()))


def _fraction(value: Any) -> Any:
    match = isinstance(value, str) and re.fullmatch(r" *(\d{1,9}) */ *([1-9]\d{0,8}) *", value)
    return int(match[1]) / int(match[2]) if match else value


class ManyBody(Interacting):
    """Spins, fermions, electrons or bosons on a lattice, with any interactions.

    With hoppings, the field is the vector potential; without, a magnetic field on every spin.

    Args:
        lattice, orbitals, onsite, hoppings: as for `TightBinding`.
        species: "electron", "fermion", "spin-1/2", "spin-1", … or "boson-3", which has at most
            three on a site; or one for each orbital.
        particles: in a cell; a number, or a fraction such as "5/6".
        terms: tables of `strength`, `operators`, `orbitals` and `cells`. Each is a product of N,
            Nu, Nd, Sx, Sy, Sz, Sp or Sm, repeated in every cell. No conjugate is implied.
        couplings: other fields in place of those, as terms by letter: H − f_a Σ terms.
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
    couplings: Annotated[dict[str, Terms], AfterValidator(_by_letter)] | None = None

    @property
    def field_letters(self) -> str:
        return "".join(self.couplings or "xyz"[: len(self.lattice) if self.hoppings else 3])

    @cached_property
    def _species(self) -> list[Species]:
        return [*map(species_of, self.species)] * (len(self.orbitals) // len(self.species))

    def _named_terms(self) -> Iterator[tuple[str, Term, Coupling]]:
        yield from ((f"terms[{n}]", term, Coupling()) for n, term in enumerate(self.terms))
        for letter, terms in (self.couplings or {}).items():
            coupling = Coupling("linear", tuple(-1.0 * (a == letter) for a in self.field_letters))
            yield from ((f"couplings.{letter}[{n}]", t, coupling) for n, t in enumerate(terms))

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
        for name, term, _ in self._named_terms():
            if cause := term.cause_against(self._species, dimension):
                found.append(f"model.{name} = {shown(term.table())}: {cause}.")
        return (found + self._particle_problems())[:10] or self._problems_of_the_sum()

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
                    else "localised spins are not counted as particles. Remove it."
                )
            )
        for number, hopping in enumerate(self.hoppings):
            one, other = species[hopping.source], species[hopping.to]
            if one.family != other.family or not one.annihilators:
                found.append(
                    f"model.hoppings[{number}] = {shown(hopping.table())}: nothing can hop from "
                    f'"{other.name}" to "{one.name}". Join orbitals of one kind of particle, and '
                    "couple spins by model.terms."
                )
        return found + [
            f"model.onsite = {shown(self.onsite)}: orbital {n} is a spin, which holds no particle. "
            'Give it 0; a magnetic field is a term with operators = "Sz".'
            for n, energy in enumerate(self.onsite or ())
            if energy and not species[n].annihilators
        ]

    def _problems_of_the_sum(self) -> list[str]:
        terms, found = {name: term for name, term, _ in self._named_terms()}, []
        for names in self.hamiltonian.unpaired()[:5]:
            odd = next(n for n in names if not self._is_hermitian(terms[n]) or n == names[-1])
            found.append(
                f"model.{odd} = {shown(terms[odd].table())}: the sum of the terms on these sites "
                "is not Hermitian, and no conjugate is implied. Add "
                f"{shown(terms[odd].conjugate())}, or correct its strength."
            )
        if found:
            return found
        if not self.hamiltonian.largest_observable:
            return [
                "model.couplings is missing or zero, and no particle moves along the lattice and "
                "there is no spin for a field to act on. Give model.hoppings or model.couplings."
            ]
        return [
            "model.terms: nothing here gives the states different energies, so every one is a "
            "ground state. Add a term or a hopping."
        ] * (not self.scales().top)

    def _is_hermitian(self, term: Term) -> bool:
        own = term.product(self._species, len(self.lattice), Coupling(), "")
        sites = sorted(set(own.sites))
        matrix = own.dense([*map(sites.index, own.sites)], [self._species[o] for _, o in sites])
        return bool(np.allclose(matrix, matrix.conj().T, rtol=1e-10, atol=0))

    @property
    def _has_potential(self) -> bool:
        return bool(self.hoppings) and not self.couplings

    def units(self) -> CurrentUnits | None:
        if not self._has_potential:
            return None
        has_bosons = any(each.family == "boson" for each in self._species)
        return CurrentUnits(len(self.lattice), of_electrons=not has_bosons)

    def normalisation(self) -> str:
        what = "model.couplings" if self.couplings else "the spin"
        per_volume = f"{what} per cell {CurrentUnits(len(self.lattice)).measure}"
        return super().normalisation() if self._has_potential else per_volume

    def summary(self) -> str:
        field = "the vector potential" if self.hoppings else "magnetic"
        return (
            f"many-body: {', '.join(dict.fromkeys(self.species))} on {len(self.orbitals)} "
            f"orbital(s), with {len(self.terms)} term(s)"
            + f" and {self.particles or 0:g} particle(s) in a cell" * (self.particles is not None)
            + f"; the field is {'that of model.couplings' if self.couplings else field}"
        )

    def _hops(self) -> Iterator[Product]:
        """Yield h·exp(−iA·d) + h.c. = (h + h†) cos A·d − i(h − h†) sin A·d for each hop h."""
        vectors, positions, home = np.array(self.lattice), np.array(self.orbitals), (0,)
        rates: dict[tuple[float, ...], tuple[float, ...]] = {}
        for hopping in (each for each in self.hoppings if any(each.amplitude)):
            m, n, amplitude = hopping.source, hopping.to, complex(*hopping.amplitude)
            distance = (hopping.cell + positions[n] - positions[m]) @ vectors
            rounded = (distance / np.abs(vectors).max()).round(12) + 0.0
            parts = {Coupling(): 1 + 0j}
            if self._has_potential and rounded.any():
                sign = float(np.sign(rounded[rounded != 0][0]))  # so that equal bonds share one
                own = tuple((sign * distance * (rounded != 0) + 0.0).tolist())
                rate = rates.setdefault(tuple(sign * rounded + 0.0), own)
                parts = {Coupling("cos", rate): 1 + 0j, Coupling("sin", rate): -1j * sign}
            sites = (home * len(vectors), m), (hopping.cell, n)
            pairs = zip(self._species[m].annihilators, self._species[n].annihilators, strict=True)
            for c, other in pairs:
                for coupling, factor in parts.items():
                    strength = factor * amplitude
                    yield Product(strength, sites, (c.T, other), coupling, distance)
                    yield Product(
                        strength.conjugate(), sites[::-1], (other.T, c), coupling, -distance
                    )

    def _hamiltonian(self) -> Hamiltonian:
        species, dimension, products = self._species, len(self.lattice), [*self._hops()]
        products += [t.product(species, dimension, c, name) for name, t, c in self._named_terms()]
        for orbital, own in enumerate(species):
            site = (((0,) * dimension, orbital),)
            if self.onsite and self.onsite[orbital]:
                products.append(Product(self.onsite[orbital], site, (own.operators["N"],)))
            if "Sz" in own.operators and not (self.hoppings or self.couplings):
                for name, rate in zip(("Sx", "Sy", "Sz"), np.eye(3).tolist(), strict=True):
                    coupling = Coupling("linear", tuple(rate))
                    products.append(Product(-1.0, site, (own.operators[name],), coupling))
        vectors = np.array(self.lattice)
        return Hamiltonian(
            vectors,
            np.array(self.orbitals),
            species,
            [each for each in products if each.strength],
            len(self.field_letters),
            self.particles or 0.0,
            self.temperature or 0.0,
            measure=abs(float(np.linalg.det(vectors))),
        )
