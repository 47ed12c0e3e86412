"""From the terms of an interacting lattice to `Fermions`, or the reason why they are none."""

from collections import defaultdict
from collections.abc import Sequence
from operator import sub
from typing import NamedTuple, TypeAlias

import numpy as np

from nrf.core.arrays import Complexes
from nrf.errors import SpecError
from nrf.models.many_body.hamiltonian import Hamiltonian
from nrf.models.many_body.products import Cell, Coupling, Sum, sums_of
from nrf.solvers.mean_field.fermions import Fermions, Observable
from nrf.solvers.mean_field.memory import require_room
from nrf.solvers.mean_field.normal_order import normal_order
from nrf.solvers.mean_field.scattering import NO_SCATTERING, Scattering

_Elements: TypeAlias = defaultdict[tuple[Cell, int, int], complex]
_Mode: TypeAlias = tuple[Cell, int]

_OTHER = 'Use solver.kind = "exact" or "itebd".'


class _Quartic(NamedTuple):
    coupling: Coupling
    strength: complex
    modes: list[_Mode]


class _Polynomial:
    """Gathers the sums of a Hamiltonian by what a mean field makes of them."""

    def __init__(self, h: Hamiltonian) -> None:
        self.h = h
        self.counts = [len(each.modes) for each in h.species]
        self._first = np.cumsum([0, *self.counts]).tolist()
        self.constant = 0.0
        self.hoppings = _Elements(complex)
        self.potential = _Elements(complex)
        self.by_component = [_Elements(complex) for _ in range(h.components)]
        """∂H/∂f of each force, and the matrix of each further observable."""
        self.quartic: list[_Quartic] = []

    def add(self, terms: Sum) -> None:
        coupling, sites, matrix, names = terms
        ordered = normal_order(matrix, tuple(self.h.species[orbital] for _, orbital in sites))
        if ordered is None:
            stated = ", ".join(f"model.{name}" for name in dict.fromkeys(filter(None, names)))
            raise SpecError(
                f"{stated}: hartree-fock takes products of up to four creators and annihilators, "
                f"of which N and each spin operator hold two. {_OTHER}"
            )
        modes = [(cell, self._first[o] + s) for cell, o in sites for s in range(self.counts[o])]
        self.constant += ordered.constant * coupling.is_static
        for (a, b), strength in ordered.quadratic.items():
            self._add_quadratic(coupling, _element(modes[a], modes[b]), strength)
        for (a, b, c, d), strength in ordered.quartic.items():
            if coupling == Coupling() and (a, b) == (d, c):
                self.potential[_element(modes[a], modes[b])] += strength
                self.potential[_element(modes[b], modes[a])] += strength
            else:
                self.quartic.append(_Quartic(coupling, strength, [modes[j] for j in (a, b, c, d)]))

    def _add_quadratic(
        self, coupling: Coupling, element: tuple[Cell, int, int], strength: complex
    ) -> None:
        """An element takes its Peierls phase from its own bond, so the sines are not needed."""
        if coupling.form == "linear":
            for elements, rate in zip(self.by_component, coupling.rate, strict=False):
                elements[element] += rate * strength
        elif coupling.form != "sin":
            elements = self.hoppings if coupling.acts else self.by_component[coupling.observable]
            elements[element] += strength


def _element(one: _Mode, other: _Mode) -> tuple[Cell, int, int]:
    return tuple(map(sub, other[0], one[0])), one[1], other[1]


def _scattering(terms: Sequence[_Quartic]) -> Scattering:
    if not terms:
        return NO_SCATTERING
    couplings = sorted({each.coupling for each in terms})
    return Scattering(
        couplings,
        np.array([couplings.index(each.coupling) for each in terms]),
        np.array([each.strength for each in terms]),
        np.array([[mode for _, mode in each.modes] for each in terms]),
        np.array([[cell for cell, _ in each.modes] for each in terms]),
    )


def _refuse_other_particles(h: Hamiltonian) -> None:
    for each in h.species:
        if each.name not in ("electron", "fermion"):
            raise SpecError(
                f'model.species has "{each.name}": a Hartree–Fock state is one of fermions, with '
                f"no constraint on them. {_OTHER}"
            )
    modes = sum(len(each.modes) for each in h.species)
    if not 0 < h.particles < modes:
        raise SpecError(
            f"model.particles = {h.particles:g}: nothing responds if all bands are empty or full. "
            f"Give a number between 0 and {modes}."
        )


def fermions_of(h: Hamiltonian) -> Fermions:
    _refuse_other_particles(h)
    polynomial = _Polynomial(h)
    # The sine of a plain hop adds nothing, and a large cell has many.
    needed = (each for each in h.products if each.name or each.coupling.form != "sin")
    for terms in sums_of(needed, h.species):
        polynomial.add(terms)
    counts = polynomial.counts
    orbitals = np.repeat(range(len(counts)), counts)
    if not any(any(cell) or orbitals[m] != orbitals[n] for cell, m, n in polynomial.hoppings):
        raise SpecError(f"model.hoppings is missing: a mean field needs bands. {_OTHER}")

    scattering = _scattering(polynomial.quartic)
    every = polynomial.hoppings, polynomial.potential, *polynomial.by_component
    reached = {cell for elements in every for cell, _, _ in elements}
    cells = sorted({(0,) * len(h.vectors), *reached, *map(tuple, scattering.reach.tolist())})
    require_room(len(orbitals), len(cells), len(orbitals))

    def dense(elements: _Elements) -> Complexes:
        matrices = np.zeros((len(cells), len(orbitals), len(orbitals)), complex)
        for (cell, m, n), value in elements.items():
            matrices[cells.index(cell), m, n] = value
        return matrices

    potential = dense(polynomial.potential).real
    forces = polynomial.by_component[: h.fields]
    return Fermions(
        h.vectors,
        (h.positions @ h.vectors)[orbitals],
        np.array(cells),
        dense(polynomial.hoppings),
        potential,
        potential.sum(axis=0),
        orbitals,
        np.concatenate([[0.5, -0.5] if count == 2 else [0.0] for count in counts]),
        1 / h.measure,
        h.temperature,
        h.particles,
        couplings=np.array([*map(dense, forces)]) if h.is_linear else None,
        observables=[Observable(dense(each)) for each in polynomial.by_component[h.fields :]],
        scattering=scattering,
        constant=polynomial.constant,
    )
