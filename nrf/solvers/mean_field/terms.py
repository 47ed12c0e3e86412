"""From the terms of an interacting lattice to `Fermions`, or the reason why they are none."""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from itertools import combinations, product
from operator import sub
from typing import TypeAlias

import numpy as np

from nrf.core.arrays import Complexes, peak
from nrf.errors import SpecError
from nrf.models.many_body.hamiltonian import Cell, Hamiltonian, Site
from nrf.models.many_body.species import Matrix
from nrf.solvers.mean_field.fermions import Fermions
from nrf.solvers.mean_field.memory import require_room

_Elements: TypeAlias = defaultdict[tuple[Cell, int, int], complex]

_OTHER = 'Use solver.kind = "exact" or "itebd".'


def fermions_of(h: Hamiltonian) -> Fermions:
    if other := [each.name for each in h.species if not each.is_fermion]:
        raise SpecError(
            f'model.species has "{other[0]}": a Hartree–Fock state is one of fermions. {_OTHER}'
        )
    if not h.hops:
        raise SpecError(f"model.hoppings is missing: a mean field needs bands. {_OTHER}")
    counts = [len(each.annihilators) for each in h.species]
    first, orbitals = np.cumsum([0, *counts]).tolist(), np.repeat(range(len(counts)), counts)
    if not 0 < h.particles < len(orbitals):
        raise SpecError(
            f"model.particles = {h.particles:g}: nothing responds if all bands are empty or full. "
            f"Give a number between 0 and {len(orbitals)}."
        )
    hoppings, potential, *couplings = (_Elements(complex) for _ in range(2 + h.components))
    for hop in (each for each in h.hops if each.coupling.form != "sin"):
        (start, m), (end, n) = hop.sites
        spin = [np.array_equal(c, hop.matrices[1]) for c in h.species[n].annihilators].index(True)
        hoppings[_between(start, end), first[m] + spin, first[n] + spin] += hop.strength
    for (coupling, sites), (matrix, names) in h.sums.items():
        modes = [(cell, first[o] + spin) for cell, o in sites for spin in range(counts[o])]
        single, pairs = _parts(matrix, _annihilators(h, sites), names, coupling.form != "one")
        targets = (
            [(hoppings, 1.0)]
            if coupling.form == "one"
            else zip(couplings, coupling.rate, strict=True)
        )
        for (target, rate), (a, b) in product(targets, np.argwhere(single).tolist()):
            target[_between(modes[a][0], modes[b][0]), modes[a][1], modes[b][1]] += (
                rate * single[a, b]
            )
        for a, b in np.argwhere(pairs).tolist():
            potential[_between(modes[a][0], modes[b][0]), modes[a][1], modes[b][1]] += pairs[a, b]
    cells = sorted({(0,) * len(h.vectors), *(key[0] for key in (*hoppings, *potential))})
    require_room(len(orbitals), len(cells), len(orbitals))

    def dense(elements: _Elements) -> Complexes:
        matrices = np.zeros((len(cells), len(orbitals), len(orbitals)), complex)
        for (cell, m, n), value in elements.items():
            matrices[cells.index(cell), m, n] = value
        return matrices

    return Fermions(
        h.vectors,
        (h.positions @ h.vectors)[orbitals],
        np.array(cells),
        dense(hoppings),
        dense(potential).real,
        dense(potential).real.sum(axis=0),
        orbitals,
        np.concatenate([[0.5, -0.5] if count == 2 else [0.0] for count in counts]),
        1 / h.measure,
        h.temperature,
        h.particles,
        couplings=np.array([*map(dense, couplings)]) if h.is_linear else None,
    )


def _between(start: Cell, end: Cell) -> Cell:
    return tuple(map(sub, end, start))


def _annihilators(h: Hamiltonian, sites: Sequence[Site]) -> list[Matrix]:
    """Return one for each mode of some sites. No term moves a particle between two of those."""
    species = [h.species[orbital] for _, orbital in sites]
    return [
        reduce(np.kron, [c if i == j else np.eye(e.dimension) for j, e in enumerate(species)])
        for i, own in enumerate(species)
        for c in own.annihilators
    ]


def _parts(
    matrix: Matrix, c: list[Matrix], names: list[str], is_coupling: bool
) -> tuple[Complexes, Complexes]:
    """Return t and V such that a matrix is Σ t_ab c†_a c_b + ½ Σ V_ab n_a n_b."""
    alone = np.array([each[0] for each in c])  # the states with one particle
    single = alone @ matrix @ alone.T + 0j
    pairs = np.zeros_like(single)
    rest = matrix - sum(single[a, b] * c[a].T @ c[b] for a, b in np.argwhere(single))
    for a, b in combinations(range(len(c) * (not is_coupling)), 2):
        both = c[a].T @ alone[b]
        pairs[a, b] = pairs[b, a] = both @ rest @ both
        rest = rest - pairs[a, b] * c[a].T @ c[a] @ c[b].T @ c[b]
    if peak(rest) > 1e-10 * peak(matrix):
        cause = (
            "takes only products of two densities, such as N, Nu, Nd and Sz, and single operators"
        )
        cause = "couples a field only to single operators" if is_coupling else cause
        stated = ", ".join(f"model.{name}" for name in dict.fromkeys(filter(None, names)))
        raise SpecError(f"{stated}: hartree-fock {cause}. {_OTHER}")
    return single, pairs
