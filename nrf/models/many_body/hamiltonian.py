"""An interacting lattice, as products of local operators with their couplings to the field f:

H(f) = Σ_cells Σ_products coupling(f) · strength · Π factors ,      Q_a = −∂H/∂f_a .
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import prod
from operator import sub
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from nrf.core.arrays import Floats, adjoint, peak
from nrf.core.scales import FieldCoupling, Scales
from nrf.core.series import Array, stack
from nrf.models.many_body.species import Matrix, Species

Cell: TypeAlias = tuple[int, ...]
Site: TypeAlias = tuple[Cell, int]
"""A cell, and the number of an orbital."""

ROUNDING = 1e-12
"""Of the largest element of a matrix; what terms that cancel may leave."""


class Coupling(NamedTuple):
    """A real function of the field: 1, rate·f, cos(rate·f) or sin(rate·f)."""

    form: Literal["one", "linear", "cos", "sin"] = "one"
    rate: tuple[float, ...] = ()

    def __call__(self, f: Array, along: Sequence[int] = ()) -> Array:
        """Return it at fields f[…, component], differentiated by the components `along`."""
        if self.form == "one":
            return 0 * f[..., 0] + (not along)
        first, *others = (f[..., a] * rate for a, rate in enumerate(self.rate) if rate)
        x, times, inner = sum(others, first), len(along), prod(self.rate[a] for a in along)
        if self.form == "linear":
            return 0 * x + inner * (times == 1) if times else x
        quarters = times + (self.form == "cos")  # each turns sin into cos, and cos into −sin
        return (np.cos if quarters % 2 else np.sin)(x) * ((-1) ** (quarters // 2) * inner)


class Product(NamedTuple):
    """strength · matrices[0] on sites[0] · matrices[1] on sites[1] …"""

    strength: complex
    sites: tuple[Site, ...]
    matrices: tuple[Matrix, ...]
    coupling: Coupling = Coupling()
    distance: Floats | None = None
    """Of a hop c†c, from the first site to the second."""
    name: str = ""
    """The key that it came from."""

    def dense(self, places: Sequence[int], species: Sequence[Species]) -> Matrix:
        """Return it on a row of sites, with Jordan–Wigner signs. Its own are at `places`."""
        odd = self.distance is not None and species[places[0]].is_fermion
        local: list[Matrix] = [np.eye(each.dimension) for each in species]
        for place, matrix in zip(places, self.matrices, strict=True):
            local[place] = local[place] @ matrix
            for j in range(place * odd):
                local[j] = local[j] * (-1.0) ** species[j].is_odd
        return np.asarray(self.strength * reduce(lambda a, b: np.kron(a, b), local))


Sums: TypeAlias = dict[tuple[Coupling, tuple[Site, ...]], tuple[Matrix, list[str]]]


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    vectors: Floats
    positions: Floats
    """Of the orbitals, in lattice vectors."""
    species: Sequence[Species]
    products: Sequence[Product]
    components: int
    """Of the field, and so of the observables."""
    particles: float
    """In a cell."""
    temperature: float
    measure: float
    """By which the observables of a cell are divided."""
    constant: float = 0.0
    """The energy of a cell beside the products."""
    sz: float | None = None
    """That of the ground state, if the model is defined by it."""

    @cached_property
    def couplings(self) -> list[Coupling]:
        """The first is 1."""
        return [Coupling(), *sorted({each.coupling for each in self.products} - {Coupling()})]

    def coefficients(self, f: Array, along: Sequence[int] = ()) -> Array:
        """Return every coupling, or a derivative, at the fields f[…, component]: (…, couplings)."""
        return stack([coupling(f, along) for coupling in self.couplings], axis=-1)

    def at_rest(self, along: Sequence[int] = ()) -> Floats:
        return np.asarray(self.coefficients(np.zeros(self.components), along))

    def observables(self, f: Array, expectations: Array) -> Array:
        """Return Q[…, a], given what multiplies each coupling in ⟨H⟩: (…, couplings)."""
        slopes = (self.coefficients(f, [a]) for a in range(self.components))
        return stack([-(slope * expectations).sum(axis=-1) for slope in slopes], axis=-1)

    @property
    def is_linear(self) -> bool:
        return all(coupling.form in ("one", "linear") for coupling in self.couplings)

    def kick_coefficients(self, areas: Array) -> Array:
        """Return the integral of every coupling over an instant pulse."""
        return self.coefficients(areas) - self.at_rest()

    @property
    def hops(self) -> list[Product]:
        return [each for each in self.products if each.distance is not None]

    @property
    def has_particles(self) -> bool:
        return any(each.annihilators for each in self.species)

    @cached_property
    def largest_observable(self) -> float:
        """About the norm of an observable in no field."""
        total = np.zeros(self.components)
        for each in self.products:
            if each.coupling.form in ("linear", "sin"):
                norm = abs(each.strength) * prod(np.linalg.norm(m, 2) for m in each.matrices)
                total += np.abs(each.coupling.rate) * norm / (1 if each.distance is None else 2)
        return float(total.max()) / self.measure

    def twisted(self, potential: Floats) -> "Hamiltonian":
        """Return it in a static vector potential."""

        def turned(each: Product) -> Product:
            phase = 1 if each.distance is None else np.exp(-1j * potential @ each.distance)
            return each._replace(strength=complex(each.strength * phase))

        return replace(self, products=[*map(turned, self.products)]) if potential.any() else self

    def driven_by(self, components: Collection[int]) -> "Hamiltonian":
        """Return it with no field and no observable but these. It may then conserve more."""

        def kept(each: Product) -> bool:
            return each.coupling.form in ("one", "cos") or any(
                each.coupling.rate[a] for a in components
            )

        return replace(self, products=[*filter(kept, self.products)])

    @cached_property
    def sums(self) -> Sums:
        """The products but the hops, summed over those on the same sites, with their names."""
        found: Sums = {}
        for each in (each for each in self.products if each.distance is None):
            sites = sorted(set(each.sites))
            species = [self.species[orbital] for _, orbital in sites]
            matrix = each.dense([*map(sites.index, each.sites)], species)
            moved = tuple((tuple(map(sub, cell, sites[0][0])), orbital) for cell, orbital in sites)
            total, names = found.get(key := (each.coupling, moved), (0.0, []))
            found[key] = total + matrix, [*names, each.name]
        return found

    def unpaired(self) -> list[list[str]]:
        """Return the names of the products in each sum that is not Hermitian."""
        return [n for m, n in self.sums.values() if peak(m - adjoint(m)) > 1e-10 * peak(m)]

    def conserves(self, operator: str) -> bool:
        """Whether the sum of a spin operator commutes with H at every field."""
        for (_, sites), (matrix, _) in self.sums.items():
            total = np.zeros((1, 1))
            for own in (self.species[orbital].operator(operator) for _, orbital in sites):
                total = np.kron(total, np.eye(len(own))) + np.kron(np.eye(len(total)), own)
            if peak(total @ matrix - matrix @ total) > ROUNDING * peak(matrix):
                return False
        return any(operator in each.operators for each in self.species)

    def site_operators(self, orbital: int) -> dict[str, Matrix]:
        """Return those that describe a ground state; zero where an orbital lacks one."""
        names = ["N"] * self.has_particles
        if any("Sz" in each.operators for each in self.species):
            names += ["Sz"] if self.has_particles and self.conserves("Sz") else ["Sx", "Sy", "Sz"]
        return {name.lower(): self.species[orbital].operator(name) for name in names}

    def _at_orbitals(self, products: Iterable[Product], size: Callable[[Product], float]) -> Floats:
        total = np.zeros(len(self.species))
        for each in products:
            np.add.at(total, [orbital for _, orbital in each.sites], size(each))
        return total

    def scales(self) -> Scales:
        """Return bounds from the terms at one site. The gap is a guess, as only a solver finds it.

        A field makes one particle–hole pair, or up to two magnons.
        """
        static = [each for each in self.hops if each.coupling.form in ("one", "cos")]
        # Each bond is there twice for each direction of spin. Bosons hop faster in company.
        hopping = self._at_orbitals(
            static, lambda e: abs(e.strength) / len(self.species[e.sites[0][1]].annihilators) / 2
        ) * [2 if each.family == "boson" else 1 for each in self.species]
        flips, levels = np.zeros((2, len(self.species)))
        for (coupling, sites), (matrix, _) in self.sums.items():
            for _, orbital in sites * (coupling.form == "one"):
                species, own = self.species[orbital], matrix
                if len(sites) == 1 and species.annihilators:  # the cost of a particle is apart
                    number = species.charges[:, 0]
                    levels[orbital] = (own.diagonal() - own[0, 0])[number == 1].real.mean()
                    own = own - np.diag(levels[orbital] * number)
                steps = 1 if species.family == "electron" and len(sites) == 1 else 0
                steps = steps or int(np.ptp(species.charges.sum(axis=1))) // (
                    1 if species.annihilators else 2
                )
                flips[orbital] += np.ptp(np.linalg.eigvalsh(own)) / steps
        moving = [bool(each.annihilators) for each in self.species]
        spread = np.ptp(levels[moving]) if any(moving) else 0.0
        top = float(spread + 2 * hopping.max() + flips.max() * (1 if static else 2))
        gap, reach = top / 8, max(peak(np.array(c.rate or [0.0])) for c in self.couplings)
        if not self.is_linear:
            return Scales(
                gap,
                top,
                0.0,
                min(gap / hopping.max(), 1.0) / reach,
                coupling=FieldCoupling.VECTOR_POTENTIAL,
            )
        per_site = self.largest_observable * self.measure / len(self.species)
        return Scales(gap, top, 0.0, gap / max(2 * per_site, 1e-300))
