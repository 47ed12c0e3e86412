"""A periodic cluster of cells: its sites, translations, momenta and boundary phases."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from itertools import product
from operator import add
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from nrf.core.arrays import Floats, Indices
from nrf.core.mesh import mesh_indices
from nrf.errors import SpecError
from nrf.models.hoppings import LISTED
from nrf.models.many_body.hamiltonian import Hamiltonian
from nrf.models.many_body.products import Cell, Site

_Edge = Annotated[int, Field(strict=True, ge=-1000, le=1000)]
Cells = Annotated[tuple[Annotated[tuple[_Edge, ...], LISTED], ...], LISTED]
"""The key `cells`: a count for each lattice vector, or the edges as rows."""


class Supercell:
    """The rows of `matrix` are its edges, in lattice vectors."""

    def __init__(self, matrix: Indices) -> None:
        self.matrix, self.size = matrix, abs(round(float(np.linalg.det(matrix))))

    @cached_property
    def _adjugate(self) -> Indices:
        return np.asarray(np.rint(np.linalg.inv(self.matrix) * self.size), np.intp)

    def _residue(self, cell: Sequence[int]) -> Cell:
        return tuple((np.array(cell) @ self._adjugate % self.size).tolist())

    @cached_property
    def cells(self) -> list[Cell]:
        """One of each set that the edges join, the home cell first."""
        found = [(0,) * len(self.matrix)]
        seen = {self._residue(found[0])}
        for cell in found:
            for step in np.eye(len(cell), dtype=int).tolist():
                if (residue := self._residue(other := tuple(map(add, cell, step)))) not in seen:
                    seen.add(residue)
                    found.append(other)
        return found

    @cached_property
    def _numbers(self) -> dict[Cell, int]:
        return {self._residue(cell): number for number, cell in enumerate(self.cells)}

    def place(self, site: Site, shift: Cell, orbitals: int) -> int:
        """Return the number of a site that has been moved by some cells."""
        return self._numbers[self._residue([*map(add, site[0], shift)])] * orbitals + site[1]

    @cached_property
    def momenta(self) -> Floats:
        """(cells, dimension), in reciprocal vectors and from 0 up to 1."""
        whole = np.array(Supercell(self.matrix.T).cells) @ self._adjugate.T
        return np.asarray(whole % self.size / self.size)

    def potentials(self, vectors: Floats, twists: Sequence[int]) -> list[Floats]:
        """Return the static vector potentials that give each edge the phases 2πm/twists."""
        phases = 2 * np.pi * mesh_indices(twists) / twists
        return list(np.linalg.solve(self.matrix @ vectors, phases.T).T)

    def particles(self, hamiltonian: Hamiltonian) -> int:
        return round(hamiltonian.particles * self.size)

    def states_by_spin(self, hamiltonian: Hamiltonian) -> dict[int, int]:
        """Return the number of product states with its particles, for each value of 2Sᶻ."""
        counts = Counter({(0, 0): 1})
        for species in [*hamiltonian.species] * self.size:
            earlier, counts = counts, Counter()
            for ((n, s), count), (more, spin) in product(earlier.items(), species.charges.tolist()):
                counts[n + more, s + spin] += count
        return {s: count for (n, s), count in counts.items() if n == self.particles(hamiltonian)}


def supercell_of(rows: Sequence[Sequence[int]], dimension: int, stated: str) -> Supercell:
    """Return the supercell of a `Cells` key, or refuse it as it is `stated`."""
    if len(rows) != dimension or {*map(len, rows)} not in ({1}, {dimension}):
        raise SpecError(
            f"{stated}: the lattice has {dimension} vector(s). Give a count for each, or as "
            "many edges with a whole number for each."
        )
    supercell = Supercell(np.diag(np.ravel(rows)) if len(rows[0]) == 1 else np.array(rows))
    if not supercell.size or (len(rows[0]) == 1 and np.min(rows) < 0):
        raise SpecError(
            f"{stated}: this holds no cell. Give positive counts, or independent edges."
        )
    return supercell


def cells_key(matrix: Indices) -> Any:
    """Return the edges of a supercell as a spec gives them: as counts, if they are those."""
    counts = matrix.diagonal()
    is_plain = (matrix == np.diag(counts)).all() and (counts > 0).all()
    return (counts if is_plain else matrix).tolist()
