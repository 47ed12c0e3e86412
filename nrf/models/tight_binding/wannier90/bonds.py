"""Which of several candidates are the centres of the Wannier functions, judged by their bonds.

A wrong centre leaves the bands as they are, and makes every current wrong. It also makes the bonds
longer, so the right centres have the least Σ|H|²d².
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.models.tight_binding.lattice import Lattice, spans_space, summed_by_cell
from nrf.models.tight_binding.wannier90.mesh import Mesh, Shifts

SHORTER, FAR_SHORTER = 1.25, 2.0
"""The factors in Σ|H|²d² that decide between equal candidates, and against a likely one."""

SAME = 1e-3  # Å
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

    def ratio(self, centres: Floats, other: Floats) -> float | None:
        """Return the ratio of Σ|H|²d² over the bonds that differ, or None if none does."""
        moves = centres - other
        differs = self._squares(moves[self.partners] - moves[:, None]) > SAME**2
        differs &= self.strengths > 1e-10 * self.strengths.max()
        if not differs.any():
            return None
        return float(
            self._terms(centres)[differs].sum() / (self._terms(other)[differs].sum() + 1e-30)
        )

    def misplacement(self, centres: Floats) -> Floats:
        """Return the squared distance of each centre from the atoms, or else from the home cell.

        The home cell reaches from −1/2 to 1, which covers both conventions.
        """
        if self.sites is not None:
            return np.asarray(self._squares(centres[:, None] - self.sites).min(axis=1))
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

    def _rivals(self, candidates: list[Floats], own: Floats, factor: float) -> list[Floats]:
        """Return the sets of centres whose bonds are within a factor of the shortest."""
        found = [own, *(self._grown(root, candidates) for root in candidates[0])]
        best = min(found, key=lambda centres: self._terms(centres).sum())
        for n, each in enumerate(candidates):
            costs = self._costs(n, each, best, np.ones(len(best)))
            for candidate in each[costs < factor * costs.min()]:
                if np.linalg.norm(candidate - best[n]) > SAME:
                    found.append(best.copy())
                    found[-1][n] = candidate
        return [each for each in found if (self.ratio(each, best) or 1) < factor]

    def choose(self, candidates: list[Floats], factor: float, trust: bool = False) -> Choice:
        """Return a candidate for each function. The first is the file's own.

        Bonds that are shorter by a `factor` decide. Short of that, the file's own centres do if
        there is reason to `trust` them, and else the atoms.
        """
        own = np.array([each[0] for each in candidates])
        if all(len(each) == 1 for each in candidates):
            return Choice(own)
        rivals = self._rivals(candidates, own, factor)
        if trust and rivals[0] is own:
            return Choice(own)
        chosen = min(rivals, key=lambda centres: round(self.misplacement(centres).sum(), 4))
        for rival in rivals:
            moved = self._squares(rival - chosen) > SAME**2
            near, far = (self.misplacement(each)[moved].sum() for each in (chosen, rival))
            if self.ratio(rival, chosen) is not None and far < 2 * near + SAME:
                return Choice(chosen, rival)
        return Choice(own + self.mesh.shortest(chosen - own))

    def in_other_cells(self, centres: Floats, listed: Shifts | None = None) -> list[Floats]:
        """Return candidates in the nearby cells, for all functions but the first.

        The shifts that Wannier90 has `listed` leave only those for which they are the shortest.
        """
        mesh = self.mesh
        distinct = np.sort(np.unique(mesh.places(_NEARBY_CELLS), return_index=True)[1])
        candidates = [centres[:1]]
        for n in range(1, len(centres)):
            own = centres[n] + _NEARBY_CELLS[distinct] @ mesh.vectors
            if listed:
                everywhere = centres[n] + _NEARBY_CELLS @ mesh.vectors
                cells = listed.cells[(listed.rows == 0) & (listed.columns == n)]
                bonds = cells @ mesh.vectors + (everywhere - centres[0])[:, None]
                excess = np.linalg.norm(bonds, axis=-1) - np.sqrt(self._squares(bonds))
                fits = excess.max(axis=1) < SAME
                own = everywhere[fits] if fits.any() else own
            candidates.append(own)
        return candidates

    def brought_home(self, centres: Floats) -> Floats:
        """Return the centres, all moved by the lattice vector that brings them nearest home."""
        moved = centres + (_NEARBY_CELLS @ self.mesh.vectors)[:, None]
        return np.asarray(min(moved, key=lambda each: round(self.misplacement(each).sum(), 4)))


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
