"""The interaction between the electrons of a band structure: a list, or a screened potential."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, isclose, pi
from typing import Annotated, Self

import numpy as np
from pydantic import Field

from nrf.core.arrays import Floats, Indices
from nrf.core.mesh import cells_within
from nrf.core.section import Section, Table
from nrf.core.values import Number, Positive
from nrf.errors import SpecError
from nrf.models.hoppings import LISTED, Bond, bond_problems, matrix_size_problems, only_keys
from nrf.models.tight_binding.lattice import MOST_ELEMENTS, Lattice
from nrf.models.tight_binding.primitive import inner_radius, lattice_constant, reduced_basis

COULOMB = 14.3996454784
"""e²/4πε0 in eV·Å (CODATA 2018)."""

_KEYS = ("from", "to", "cell", "strength")
_FADING = 1.3  # lattice vectors. So soft an edge sums a lattice to exp(−(1.3π)²) = 6e-8.
_TAPER = 3.4  # likewise
_NEGLIGIBLE_EXPONENT = 40.0
_NODES = 96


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


def struve_less_neumann(x: Floats) -> Floats:
    """Return H₀(x) − Y₀(x) = (2/π) ∫ exp(−x·sinh u) du, from 0 to ∞ (DLMF 11.5.2), for x > 0.

    The two functions cancel at large x, and SciPy's H₀ is NaN near some of its zeros. The
    integrand is smooth and positive, so Gauss's rule gives it to rounding.
    """
    end = np.arcsinh(_NEGLIGIBLE_EXPONENT / x)
    total = np.zeros_like(end)
    for node, weight in zip(*np.polynomial.legendre.leggauss(_NODES), strict=True):
        total += weight * np.exp(-x * np.sinh(end * (1 + node) / 2))
    return np.asarray(total * end / pi)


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
            the shortest vector of the primitive cell, whichever cell the model is written in.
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
        distinct, place = np.unique(np.round(r, 10), return_inverse=True)
        difference = struve_less_neumann(self.epsilon * distinct / self.r0)
        return np.asarray(COULOMB * pi / (2 * self.r0) * difference[place].reshape(r.shape))

    def with_defaults(self, lattice: Lattice) -> Self:
        if self.onsite is not None:
            return self
        return replace(self, onsite=float(self(np.array([lattice_constant(lattice)]))[0]))

    def known_faults(self, lattice: Lattice, nk: int | Sequence[int]) -> list[str]:
        """Return the defaults that earlier releases took from the cell, where those were others."""
        faults = []
        shortest = np.linalg.norm(lattice.vectors, axis=1).min(keepdims=True)
        earlier, onsite = self(shortest)[0], self.with_defaults(lattice).onsite or 0.0
        if self.onsite is None and not isclose(earlier, onsite, rel_tol=1e-5):
            faults.append(
                f"took model.coulomb.onsite = {earlier:.4g} from the choice of cell, where that of "
                f"the crystal is {onsite:.4g}"
            )
        shape = lattice.mesh_shape(nk)
        heights = (shape / np.linalg.norm(lattice.to_cells, axis=0))[lattice.extent > 0]
        radius = inner_radius(lattice, shape)
        if self.cutoff is None and heights.min(initial=inf) / 2 < (1 - 1e-5) * radius:
            faults.append(
                f"took model.coulomb.cutoff = {heights.min() / 2:.4g} from the choice of cell, "
                f"where its mesh holds {radius:.4g}"
            )
        return faults

    def _at(self, r: Floats) -> Floats:
        """Return V, with `onsite` within the core."""
        assert self.onsite is not None
        return np.where(r < self.core, self.onsite, self(np.maximum(r, self.core)))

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
        cells = cells_within(counts.astype(int) * (along > 0))
        return cells, (cells @ lattice.vectors)[:, None, None] + between

    def potential(self, lattice: Lattice, radius: float) -> tuple[Indices, Floats]:
        """Return cells and V[cell, m, n] for the exchange: out to `cutoff`, or else to `radius`.

        Along a vector along which nothing hops, no two cells share an electron.
        """
        cells, bonds = self._pairs(lattice, radius := self.cutoff or radius, lattice.extent)
        inside = (r := np.linalg.norm(bonds, axis=-1)) <= radius * (1 + 1e-9)
        kept = inside.any(axis=(1, 2))
        return cells[kept], self.with_defaults(lattice)._at(r[kept]) * inside[kept]

    def tapered(self, lattice: Lattice) -> tuple[Indices, Floats]:
        """Return cells and V[cell, m, n] times a broad Gaussian, for a sum at a wave vector.

        That blurs V(q) over a small part of the zone. An edge would make it oscillate.
        """
        compact = _with_compact_cell(lattice)
        width = _TAPER * float(np.linalg.norm(compact.vectors, axis=1).max())
        cells, bonds = self._pairs(compact, 3 * width, np.ones(lattice.dimension, int))
        r = np.linalg.norm(bonds, axis=-1)
        potential = self.with_defaults(lattice)._at(r) * np.exp(-((r / width) ** 2))
        return np.rint(cells @ compact.vectors @ lattice.to_cells).astype(np.intp), potential

    def lattice_sum(self, lattice: Lattice) -> Floats:
        """Return Σ_R V[R, m, n], up to a constant, which a neutral change of density never feels.

        A sharp edge would leave a charge on it, so the sum fades out and an integral takes over.
        In bulk that leaves out the macroscopic field, which is part of the one that is applied.
        """
        from scipy.special import erfc

        coulomb = self.with_defaults(lattice)
        lattice = _with_compact_cell(lattice)
        everywhere = np.ones(lattice.dimension, int)
        width = _FADING * float(np.linalg.norm(lattice.vectors, axis=1).max())
        middle, across = 4 * width, np.eye(lattice.axes) - lattice.to_cells @ lattice.vectors
        total = np.zeros((lattice.bands, lattice.bands))
        _, bonds = self._pairs(lattice, 2 * middle, everywhere)
        for part in np.array_split(bonds, 1 + bonds.size // 2**22):
            r, heights = (np.linalg.norm(each, axis=-1) for each in (part, part @ across))
            weight = erfc((np.sqrt(np.maximum(r**2 - heights**2, 0)) - middle) / width) / 2
            total += (coulomb._at(r) * weight).sum(axis=0)
        if lattice.dimension < 3:  # what is left depends on the heights above the sheet or chain
            r = np.geomspace(width / 2, 1e6 * width, 2000)
            shell = (2, 2 * pi * r)[lattice.dimension - 1] * r * erfc((middle - r) / width) / 2
            excess = self(np.hypot(r, heights[0, ..., None])) - self(r)
            volume = np.linalg.svd(lattice.vectors, compute_uv=False).prod()
            total += excess @ shell * np.log(r[1] / r[0]) / volume
        return np.asarray(total - total.mean())


def _with_compact_cell(lattice: Lattice) -> Lattice:
    """Return the same orbitals with the shortest lattice vectors. Its hoppings mean nothing."""
    return replace(lattice, vectors=reduced_basis(lattice.vectors))


CoulombTable = Annotated[Coulomb, only_keys("screened potential", Coulomb.key_names())]
