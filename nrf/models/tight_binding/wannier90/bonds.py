"""Which of several candidates are the centres of the Wannier functions, by their bonds.

A wrong centre leaves the bands as they are, and makes every current wrong. It also makes the bonds
longer, which Σ|H|²d² shows. Where it does so only a little, the atoms tell the rest.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.models.tight_binding.lattice import Lattice, spans_space, summed_by_cell
from nrf.models.tight_binding.wannier90.mesh import Mesh

SHORTER = 1.25
"""The factor in Σ|H|²d² from which one set of bonds counts as shorter than another."""

SAME = 1e-3  # Å
_BOND = 2.5  # Å; a true centre may be so far from the middle of the functions that it is bonded to
_STRONGEST = 200  # of the bonds of each function count
_VACUUM = 4.0  # Å between the last centre of a slab and the first of its next image
_NEARBY_CELLS = np.array(sorted(product(range(-2, 3), repeat=3), key=np.linalg.norm))


class Choice(NamedTuple):
    centres: Floats
    rival: Floats | None = None
    """Other centres that fit as well, and give other currents."""


class Bonds:
    """The strongest bonds of each function, and the `sites` of the atoms if they are known."""

    def __init__(self, mesh: Mesh, folded: Complexes, sites: Floats | None) -> None:
        self.mesh = mesh
        self.sites = sites
        bands = folded.shape[-1]
        strengths = np.abs(folded) ** 2 * (1 - np.eye(bands))
        self.coupling = strengths.sum(axis=0)
        by_function = strengths.swapaxes(0, 1).reshape(bands, -1)
        strongest = np.argsort(-by_function, axis=1, kind="stable")[:, :_STRONGEST]
        self.strengths = np.take_along_axis(by_function, strongest, axis=1)
        self.partners = strongest % bands
        self.offsets = mesh.cells[strongest // bands] @ mesh.vectors

    def _squares(self, separations: Floats) -> Floats:
        return np.asarray(np.sum(self.mesh.shortest(separations) ** 2, axis=-1))

    def _costs(self, n: int, candidates: Floats, centres: Floats, placed: Floats) -> Floats:
        """Return Σ|H|²d² of function n at each candidate, over its bonds to the `placed`."""
        ends = self.offsets[n] + centres[self.partners[n]]
        strengths = self.strengths[n] * placed[self.partners[n]]
        return np.asarray(self._squares(ends - candidates[:, None]) @ strengths)

    def _terms(self, centres: Floats) -> Floats:
        """Return |H|²d² for each bond."""
        bonds = self.offsets + centres[self.partners] - centres[:, None]
        return np.asarray(self.strengths * self._squares(bonds))

    def _changed(self, centres: Floats, other: Floats) -> NDArray[np.bool_]:
        """Return which bonds differ between two sets of centres."""
        moves = centres - other
        differs = self._squares(moves[self.partners] - moves[:, None]) > SAME**2
        return np.asarray(differs & (self.strengths > 1e-10 * self.strengths.max()))

    def _are_equivalent(self, centres: Floats, other: Floats) -> bool:
        return not self._changed(centres, other).any()

    def _are_longer(self, centres: Floats, other: Floats, factor: float, by: float = 0.0) -> bool:
        """Whether the bonds that differ have a mean d² that is larger by a factor and `by` Å²."""
        changed = self._changed(centres, other)
        own, others = (self._terms(each)[changed].sum() for each in (centres, other))
        return bool(own > factor * others and own > others + by * self.strengths[changed].sum())

    def from_atoms(self, centres: Floats) -> Floats:
        """Return the squared distance of each centre from the nearest atom, or from the cell."""
        if self.sites is None:
            return self._from_cell(centres)
        return np.asarray(self._squares(centres[:, None] - self.sites).min(axis=1))

    def _from_cell(self, centres: Floats) -> Floats:
        """Return squared distances from the home cell: −1/2 to 1 covers both conventions."""
        vectors = self.mesh.vectors
        reduced = self.mesh.shortest(centres - vectors.sum(axis=0) / 4) @ np.linalg.inv(vectors)
        outside = (reduced - np.clip(reduced, -0.75, 0.75)) @ vectors
        return np.asarray(np.sum(outside**2, axis=1))

    def _grown(self, root: Floats, candidates: list[Floats]) -> Floats:
        """Place the first function at `root`, and then always the one most strongly bonded."""
        centres = np.array([root, *(each[0] for each in candidates[1:])])
        placed = np.zeros(len(centres))
        placed[0] = 1
        order = []
        while not placed.all():
            order.append(int(np.where(placed, -1, self.coupling @ placed).argmax()))
            self._place(order[-1], candidates, centres, placed)
            placed[order[-1]] = 1
        for n in order:  # again, now that all its partners are there
            self._place(n, candidates, centres, placed)
        return centres

    def _place(self, n: int, candidates: list[Floats], centres: Floats, placed: Floats) -> None:
        costs = self._costs(n, candidates[n], centres, placed)
        centres[n] = candidates[n][np.argmax(costs <= costs.min() * (1 + 1e-6) + 1e-10)]

    def _plausible(self, candidates: list[Floats], own: Floats) -> tuple[Floats, list[Floats]]:
        """Return the centres with the shortest bonds, and all that the bonds do not rule out."""
        at_home = np.array([each[self.from_atoms(each).argmin()] for each in candidates])
        found = [own, at_home, *(self._grown(root, candidates) for root in candidates[0])]
        best = min(found, key=lambda centres: self._terms(centres).sum())
        for n, each in enumerate(candidates):
            for candidate in each[self._squares(each - best[n]) > SAME**2]:
                found.append(best.copy())
                found[-1][n] = candidate
        return best, [each for each in found if not self._are_longer(each, best, SHORTER, _BOND**2)]

    def _nearest(self, plausible: list[Floats], distances: Callable[[Floats], Floats]) -> Choice:
        """Return the centres with the least squared `distances`, if those are clearly the least."""
        chosen = min(plausible, key=lambda centres: round(distances(centres).sum(), 4))
        for other in plausible:
            if self._are_equivalent(other, chosen):
                continue
            moved = self._squares(chosen - other) > SAME**2
            near = distances(chosen)[moved]
            far = distances(other)[moved]
            if near.max() > (_BOND / 2) ** 2 or far.sum() < 2 * near.sum() + SAME:
                return Choice(chosen, other)
        return Choice(chosen)

    def choose(self, candidates: list[Floats], trust: bool) -> Choice:
        """Return a candidate for each function. The first is the file's own.

        The bonds rule out only what no crystal has. Among the rest, the file's own centres stand if
        there is reason to `trust` them. Else the atoms decide, or the home cell, or the bonds if
        they back the file.
        """
        own = np.array([each[0] for each in candidates])
        best, plausible = self._plausible(candidates, own)
        if trust and plausible[0] is own:
            return Choice(own)
        choice = self._nearest(plausible, self.from_atoms)
        if choice.rival is not None:
            choice = self._nearest(plausible, self._from_cell)
        if choice.rival is not None and self._are_equivalent(own, best):
            close = [each for each in plausible if not self._are_longer(each, own, SHORTER)]
            choice = self._nearest(close, self.from_atoms)
        return choice._replace(centres=own + self.mesh.shortest(choice.centres - own))

    def prefer_other_cells(self, centres: Floats) -> bool:
        """Whether moving some functions by lattice vectors would halve Σ|H|²d² of their bonds."""
        moved = centres[:, None] + _NEARBY_CELLS @ self.mesh.vectors
        return self._are_longer(centres, self._grown(centres[0], list(moved)), 2.0)


def moved_back(mesh: Mesh, cells: Indices, folded: Complexes, moves: Indices) -> Complexes:
    """Return H in these cells, given the `folded` H of functions that were moved by whole cells."""
    sources = cells[:, None, None] + moves[:, None] - moves[None, :]
    places = mesh.places(sources.reshape(-1, 3)).reshape(sources.shape[:-1])
    return np.asarray(folded[places, *np.indices(folded.shape[1:])])


def on_one_side(lattice: Lattice, vector: int) -> Lattice:
    """Return a slab with all its centres on one side of the vacuum, and no bond across that.

    With one k point along a `vector`, Wannier90 knows a centre only up to that vector, and puts it
    within half a cell of the origin.
    """
    if not spans_space(lattice.vectors):
        return lattice
    across = lattice.to_cells[:, vector]
    heights = lattice.centres @ across
    ordered = np.sort(heights % 1)
    gaps = np.diff(ordered, append=ordered[0] + 1)
    may_be_split = lattice.cells[:, vector].any() or np.abs(heights).max() < 0.501
    if gaps.max() < _VACUUM * np.linalg.norm(across) or not may_be_split:
        return lattice
    moves = np.floor(heights - ordered[gaps.argmax()] - gaps.max() / 2)
    centres = lattice.centres - np.outer(moves - moves[0], lattice.vectors[vector])
    flat = lattice.cells * (np.arange(3) != vector)
    cells, hoppings = summed_by_cell(flat, lattice.hoppings)
    dipoles = lattice.dipoles
    if dipoles is not None:
        dipoles = np.array([summed_by_cell(flat, each)[1] for each in dipoles])
    return replace(lattice, centres=centres, cells=cells, hoppings=hoppings, dipoles=dipoles)


def better_cell(lattice: Lattice) -> tuple[int, list[int]] | None:
    """Return a function whose bonds would be far shorter in another cell, and that cell.

    This needs no mesh, so it serves for files that Wannier90 did not write.
    """
    weights = np.abs(lattice.hoppings) ** 2 * (1 - np.eye(lattice.bands))
    total = weights.sum(axis=(0, 1))
    now = np.einsum("cmn,cmna->n", weights, lattice.bonds**2)
    pull = np.einsum("cmn,cmna->na", weights, lattice.bonds)
    steps = np.rint(-pull @ lattice.to_cells / np.where(total, total, 1)[:, None]).astype(int)
    moves = steps @ lattice.vectors
    then = now + 2 * np.sum(moves * pull, axis=1) + total * np.sum(moves**2, axis=1)
    n = int((now - 3 * then).argmax())
    return (n, steps[n].tolist()) if 3 * then[n] < now[n] else None
