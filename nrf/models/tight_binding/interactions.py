"""The interaction between the electrons of a band structure: a list, or a screened potential."""

from collections.abc import Sequence
from math import pi
from typing import Annotated

import numpy as np
from pydantic import Field

from nrf.core.arrays import Floats, Indices
from nrf.core.section import Section, Table
from nrf.core.values import Number, Positive
from nrf.errors import SpecError
from nrf.models.hoppings import LISTED, Bond, bond_problems, matrix_size_problems, only_keys
from nrf.models.tight_binding.lattice import MOST_ELEMENTS, Lattice

COULOMB = 14.3996454784
"""e²/4πε0 in eV·Å (CODATA 2018)."""

_KEYS = ("from", "to", "cell", "strength")
_FADING = 1.3  # lattice vectors. So soft an edge sums a lattice to exp(−(1.3π)²) = 6e-8.


class Interaction(Bond):
    """The density interaction between two orbitals.

    Args:
        strength: the energy of one electron on each.
    """

    strength: Number

    def table(self, defaults: bool = True) -> Table:
        return dict(zip(_KEYS, (self.source, self.to, [*self.cell], self.strength), strict=True))


Interactions = Annotated[
    tuple[Annotated[Interaction, only_keys("pair", _KEYS, "source")], ...],
    LISTED,
    Field(max_length=200_000),
]


def interaction_problems(pairs: Sequence[Interaction], lattice: Lattice) -> list[str]:
    repeated = "is the same pair. List each pair once"
    found = bond_problems("interactions", pairs, lattice.bands, lattice.dimension, repeated)
    return found + matrix_size_problems("interactions", pairs, lattice.bands)


def listed_potential(pairs: Sequence[Interaction], orbitals: int) -> tuple[Indices, Floats]:
    """Return some cells and V[cell, m, n], with each pair in both directions."""
    both = {(p.cell, p.source, p.to): p.strength for p in pairs}
    both |= {(tuple(-step for step in p.cell), p.to, p.source): p.strength for p in pairs}
    places = {cell: place for place, cell in enumerate(sorted({key[0] for key in both}))}
    potential = np.zeros((len(places), orbitals, orbitals))
    for (cell, m, n), strength in both.items():
        potential[places[cell], m, n] = strength
    return np.array(list(places)), potential


class Coulomb(Section):
    """V(r) = e²/4πε0·epsilon·r between the centres of the orbitals, in eV and Å.

    With a screening length `r0`, it is the potential of Rytova and Keldysh for a sheet,

        V(r) = (e²/4πε0)(π/2r0) [H₀(epsilon·r/r0) − Y₀(epsilon·r/r0)] .

    Args:
        epsilon: the dielectric constant of the bulk, or the mean of those above and below a sheet.
        r0: the screening length of the sheet in vacuum, 2π times its polarisability. Some codes
            give r0/epsilon instead.
        cutoff: where the attraction between electron and hole ends; by default at the largest
            sphere that the mesh holds.
        onsite: the energy of two electrons whose centres are closer than `core`; by default V at
            the shortest lattice vector.
        core: that distance.
    """

    heading = "model.coulomb"

    epsilon: Positive = 1.0
    r0: Positive | None = None
    cutoff: Positive | None = None
    onsite: Number | None = None
    core: Positive = 1.0

    def __call__(self, r: Floats) -> Floats:
        if not self.r0:
            return COULOMB / (self.epsilon * r)
        from scipy.special import struve, y0

        distinct, place = np.unique(np.round(r, 10), return_inverse=True)
        x = self.epsilon * distinct / self.r0
        # Far out the two functions cancel, and their difference has an asymptotic series.
        near, far = np.minimum(x, 100.0), np.maximum(x, 100.0)
        series = 2 / (pi * far) * (1 - far**-2 + 9 * far**-4 - 225 * far**-6)
        difference = np.where(x < 100, struve(0, near) - y0(near), series)
        return np.asarray(COULOMB * pi / (2 * self.r0) * difference[place].reshape(r.shape))

    def _at(self, lattice: Lattice, r: Floats) -> Floats:
        """Return V, with `onsite` within the core."""
        constant = np.linalg.norm(lattice.vectors, axis=1).min(keepdims=True)
        onsite = self(constant) if self.onsite is None else self.onsite
        return np.where(r < self.core, onsite, self(np.maximum(r, self.core)))

    def _pairs(self, lattice: Lattice, radius: float, along: Indices) -> tuple[Indices, Floats]:
        """Return the cells that may lie within a radius, and the bond of each pair of orbitals."""
        between = lattice.centres[None, :] - lattice.centres[:, None]
        counts = radius * np.linalg.norm(lattice.to_cells, axis=0)
        counts = np.floor(counts + np.abs(between @ lattice.to_cells).max(axis=(0, 1)) + 1e-6)
        if np.prod(2 * counts * (along > 0) + 1) * lattice.bands**2 > 4 * MOST_ELEMENTS:
            raise SpecError(
                f"model.coulomb: out to {radius:.3g} Å, the pairs of {lattice.bands} orbitals are "
                f"past the limit of {4 * MOST_ELEMENTS:,}. Shorten any cutoff, or take a smaller "
                "cell."
            )
        reach = counts.astype(int) * (along > 0)
        cells = np.indices(tuple(2 * reach + 1)).reshape(len(reach), -1).T - reach
        return cells, (cells @ lattice.vectors)[:, None, None] + between

    def potential(self, lattice: Lattice, radius: float) -> tuple[Indices, Floats]:
        """Return cells and V[cell, m, n] for the exchange: out to `cutoff`, or else to `radius`.

        Along a vector along which nothing hops, no two cells share an electron.
        """
        cells, bonds = self._pairs(lattice, radius := self.cutoff or radius, lattice.extent)
        inside = (r := np.linalg.norm(bonds, axis=-1)) <= radius * (1 + 1e-9)
        kept = inside.any(axis=(1, 2))
        return cells[kept], self._at(lattice, r[kept]) * inside[kept]

    def lattice_sum(self, lattice: Lattice) -> Floats:
        """Return Σ_R V[R, m, n], up to a constant, which a neutral change of density never feels.

        A sharp edge would leave a charge on it, so the sum fades out and an integral takes over.
        In bulk that leaves out the macroscopic field, which is part of the one that is applied.
        """
        from scipy.special import erfc

        everywhere = np.ones(lattice.dimension, int)
        width = _FADING * float(np.linalg.norm(lattice.vectors, axis=1).max())
        middle, across = 4 * width, np.eye(lattice.axes) - lattice.to_cells @ lattice.vectors
        total = np.zeros((lattice.bands, lattice.bands))
        _, bonds = self._pairs(lattice, 2 * middle, everywhere)
        for part in np.array_split(bonds, 1 + bonds.size // 2**22):
            r, heights = (np.linalg.norm(each, axis=-1) for each in (part, part @ across))
            weight = erfc((np.sqrt(np.maximum(r**2 - heights**2, 0)) - middle) / width) / 2
            total += (self._at(lattice, r) * weight).sum(axis=0)
        if lattice.dimension < 3:  # what is left depends on the heights above the sheet or chain
            r = np.geomspace(width / 2, 1e6 * width, 2000)
            shell = (2, 2 * pi * r)[lattice.dimension - 1] * r * erfc((middle - r) / width) / 2
            excess = self(np.hypot(r, heights[0, ..., None])) - self(r)
            volume = np.linalg.svd(lattice.vectors, compute_uv=False).prod()
            total += excess @ shell * np.log(r[1] / r[0]) / volume
        return np.asarray(total - total.mean())


CoulombTable = Annotated[Coulomb, only_keys("screened potential", Coulomb.key_names())]
