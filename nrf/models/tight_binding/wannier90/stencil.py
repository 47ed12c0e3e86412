"""The steps b between neighbouring k points, over which Wannier90 takes finite differences.

Its centre of a function is −Σ_b w_b b Im ln M(k, b), averaged over k, where the overlap M has the
phase −b·τ (Marzari and Vanderbilt, Phys. Rev. B 56, 12847, Eq. 31). The logarithm drops whole turns
of that phase, and each turn moves the centre by a `jump`, which need not be a lattice vector.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from nrf.core.arrays import Floats, Indices
from nrf.core.mesh import cells_within
from nrf.models.tight_binding.wannier90.mesh import Mesh

_NEAR_CUT = 0.03  # of a turn; by so much the phase of an overlap may vary with k
_ON_CUT = 2e-3  # of a turn
_SAMPLES = 24  # along each vector of the supercell


@dataclass(frozen=True, eq=False)
class Stencil:
    """One of each pair ±b, in steps of the mesh, and the weight of both: Σ w b bᵀ = 1."""

    mesh: Mesh
    steps: Indices
    weights: Floats

    @classmethod
    def listed(cls, mesh: Mesh, vectors: Floats, weights: Floats) -> Stencil | None:
        """Return the stencil of some Cartesian b, unless they do not belong to the mesh."""
        exact = vectors @ mesh.supercell.T / (2 * np.pi)
        steps = np.rint(exact).astype(int)
        if not np.allclose(exact, steps, atol=1e-2):
            return None
        steps[~_is_forward(steps)] *= -1
        pairs, pair = np.unique(steps, axis=0, return_inverse=True)
        return cls(mesh, pairs, np.bincount(pair.ravel(), weights).astype(float))

    @classmethod
    def automatic(cls, mesh: Mesh, tolerance: float = 1e-6) -> Stencil | None:
        """Return Wannier90's default: the nearest shells that are independent, until complete."""
        shells: list[Floats] = []
        for shell in _shells(mesh, tolerance):
            if shells and _are_parallel(shell, np.concatenate(shells)):
                continue
            moments = np.array([(b.T @ b)[np.triu_indices(3)] for b in [*shells, shell]]).T
            identity = np.eye(3)[np.triu_indices(3)]
            weights, _, _, singular = np.linalg.lstsq(moments, identity)
            if singular.min() < 1e-5:
                continue
            shells.append(shell)
            if np.abs(moments @ weights - identity).max() <= tolerance:
                counts = [len(each) for each in shells]
                return cls.listed(mesh, np.concatenate(shells), np.repeat(weights, counts))
        return None

    @cached_property
    def vectors(self) -> Floats:
        return np.asarray(2 * np.pi * self.steps @ np.linalg.inv(self.mesh.supercell).T)

    @cached_property
    def jumps(self) -> Floats:
        return np.asarray(2 * np.pi * self.weights[:, None] * self.vectors)

    def turns(self, centres: Floats) -> Floats:
        """Return b·τ/2π for each pair."""
        return np.asarray(centres @ self.vectors.T / (2 * np.pi))

    def _bounds(self, centres: Floats, margin: float) -> tuple[Floats, Floats]:
        """Return the fewest and the most turns that the logarithm may have dropped."""
        turns = self.turns(centres)
        return np.rint(turns - margin), np.rint(turns + margin)

    @cached_property
    def _dropped(self) -> Floats:
        """All the turns that may be dropped, for a centre anywhere in the supercell."""
        side = np.linspace(-0.5, 0.5, _SAMPLES + 1)
        samples = np.array(list(product(side, repeat=3))) @ self.mesh.compact_supercell
        bounds = np.unique(np.hstack(self._bounds(samples, _NEAR_CUT)), axis=0)
        choices = [_between(*np.split(each, 2)) for each in bounds]
        return np.unique(np.concatenate(choices), axis=0)

    def _origins(self, written: Floats, dropped: Floats, margin: float) -> Floats:
        """Return the centres that are `written` so, by dropping one of these sets of turns."""
        centres = written + dropped @ self.jumps
        low, high = self._bounds(centres, margin)
        return np.asarray(centres[((low <= dropped) & (dropped <= high)).all(axis=1)])

    def readings(self, centre: Floats) -> Floats:
        """Return the centres for which Wannier90 prints this one, which comes first."""
        whole = self._dropped[(self._dropped % 1 == 0).all(axis=1)]
        return self._distinct(np.vstack([centre, self._origins(centre, whole, _ON_CUT)]))

    def readings_at_k(self, written: Floats) -> Floats:
        """Return the centres for which Wannier90's sum over b is `written`[k] at each k."""
        guesses = np.vstack([written[0], self._origins(written[0], self._dropped, _NEAR_CUT)])
        unwrapped = np.array([self.unwrapped(written, guess) for guess in guesses])
        # A guess that cannot account for every jump between k points leaves some of them.
        scatter = unwrapped.std(axis=1).sum(axis=1)
        return self._distinct(unwrapped.mean(axis=1)[scatter <= 1.5 * scatter.min() + 1e-4])

    def unwrapped(self, written: Floats, centre: Floats) -> Floats:
        """Return `written`[k] with the turns put back that bring it nearest to a centre."""
        dropped = _between(*self._bounds(centre, 2 * _NEAR_CUT))
        choices = np.vstack([np.zeros(3), dropped @ self.jumps])
        gaps = centre - written
        distances = np.sum(choices**2, axis=1) - 2 * gaps @ choices.T
        return np.asarray(written + choices[distances.argmin(axis=1)])

    def on_cuts(self, centre: Floats, site: Floats) -> tuple[Floats, bool] | None:
        """Return a reading on the cuts of the logarithm on which a site lies, if there is one.

        There only some k points drop a turn, so their mean is anywhere between two readings. The
        flag says whether it takes a whole number of them.
        """
        low, high = self._bounds(site, _ON_CUT)
        cut = low != high
        if not cut.any():
            return None
        start = centre + low @ self.jumps
        missing = low[cut] + 0.5 - self.turns(start)[cut]
        parts = np.linalg.lstsq(self.turns(self.jumps[cut])[:, cut].T, missing)[0]
        if parts.min() < 0 or parts.max() > 1:
            return None
        counts = 2 * len(self.mesh.cells) * parts
        return start + parts @ self.jumps[cut], np.allclose(counts, np.rint(counts), 0, 0.01)

    def _distinct(self, centres: Floats) -> Floats:
        """Return the first of the centres that differ only by vectors of the supercell."""
        apart = np.linalg.norm(self.mesh.shortest(centres[:, None] - centres), axis=-1)
        return np.asarray(centres[~np.tril(apart < 1e-3, -1).any(axis=1)])


def _between(low: Floats, high: Floats) -> Floats:
    """Return each choice of turns between two bounds. Half a turn is dropped by b but not by −b."""
    ranges = [np.arange(a, b + 0.25, 0.5) for a, b in zip(low, high, strict=True)]
    return np.array(list(product(*ranges)))


def _is_forward(steps: Indices) -> Indices:
    return np.asarray(np.sign(steps) @ [4, 2, 1] > 0)


def _are_parallel(one: Floats, other: Floats) -> bool:
    lengths = np.outer(np.linalg.norm(one, axis=1), np.linalg.norm(other, axis=1))
    return bool((np.abs(one @ other.T) / lengths > 1 - 1e-6).any())


def _shells(mesh: Mesh, tolerance: float) -> Iterator[Floats]:
    """Yield the vectors between points of the mesh, in groups of one length, shortest first."""
    basis = 2 * np.pi * np.linalg.inv(mesh.compact_supercell).T
    radius = 3 * np.linalg.norm(basis, axis=1).max()
    reach = (radius * np.linalg.norm(mesh.compact_supercell, axis=1) / (2 * np.pi)).astype(int)
    vectors = np.asarray(cells_within(reach) @ basis, float)
    lengths = np.linalg.norm(vectors, axis=1)
    order = np.argsort(lengths)[1 : np.count_nonzero(lengths <= radius)]
    yield from np.split(vectors[order], np.flatnonzero(np.diff(lengths[order]) > tolerance) + 1)
