"""An interacting lattice, as products of local operators with their couplings to the field f:

H(f) = Σ_cells Σ_products coupling(f) · strength · Π factors ,      Q_a = −∂H/∂f_a .
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nrf.core.arrays import Floats, peak
from nrf.core.scales import Scales
from nrf.core.series import Array, stack
from nrf.models.many_body.products import Coupling, Product, Sum, sums_of
from nrf.models.many_body.scales import scales_of
from nrf.models.many_body.species import Matrix, Species

ROUNDING = 1e-12
"""Of the largest element of a matrix; what terms that cancel may leave."""


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    vectors: Floats
    positions: Floats
    """Of the orbitals, in lattice vectors."""
    species: Sequence[Species]
    products: Sequence[Product]
    fields: int
    """The number of the field's components."""
    components: int
    """Those, and after them one for each further observable."""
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

    @cached_property
    def static_coefficients(self) -> Floats:
        return self.at_rest()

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
        """The products of H in no field that move particles from site to site."""
        static = (each for each in self.products if each.coupling.is_static)
        return [each for each in static if each.distance is not None]

    @property
    def driven(self) -> list[Product]:
        """The products of H that depend on the field."""
        acting = (each for each in self.products if each.coupling.acts)
        return [each for each in acting if each.coupling.form != "one"]

    @property
    def has_particles(self) -> bool:
        return any(each.modes for each in self.species)

    @cached_property
    def observable_norms(self) -> Floats:
        """About the norm of each observable in no field."""
        slopes = np.abs([self.at_rest([a]) for a in range(self.components)])
        by_coupling = dict(zip(self.couplings, slopes.T, strict=True))
        total = np.zeros(self.components)
        for each in self.products:
            if by_coupling[each.coupling].any():
                # A hop and its conjugate together have the norm of either.
                share = 1.0 if each.distance is None else 0.5
                total += by_coupling[each.coupling] * each.norm * share
        return total / self.measure

    @property
    def largest_observable(self) -> float:
        return float(self.observable_norms.max())

    def twisted(self, potential: Floats) -> "Hamiltonian":
        """Return it in a static vector potential."""

        def turned(each: Product) -> Product:
            phase = 1 if each.distance is None else np.exp(-1j * potential @ each.distance)
            return each._replace(strength=complex(each.strength * phase))

        return replace(self, products=[*map(turned, self.products)]) if potential.any() else self

    def driven_by(self, components: Collection[int]) -> "Hamiltonian":
        """Return it with no field and no observable but these. It may then conserve more."""

        def kept(each: Product) -> bool:
            coupling = each.coupling
            if not (coupling.acts or coupling.observable in components):
                return False
            return coupling.form in ("one", "cos") or any(map(coupling.rate_of, components))

        return replace(self, products=[*filter(kept, self.products)])

    @cached_property
    def sums(self) -> list[Sum]:
        return sums_of(self.products, self.species)

    def conserves(self, operator: str, also: Collection[Coupling] = ()) -> bool:
        """Whether the sum of a spin operator commutes with H at every field, and with some `also`.

        An observable need not commute with it: the part that does not has no mean in any sector.
        """
        breaking = self._breaking[operator]
        if any(coupling.acts or coupling in also for coupling in breaking):
            return False
        return any(operator in each.operators for each in self.species)

    @cached_property
    def _breaking(self) -> dict[str, set[Coupling]]:
        """For Sz and Sp, the couplings whose terms do not commute with its sum."""
        return {
            name: {each.coupling for each in self.sums if not self._commutes(each, name)}
            for name in ("Sz", "Sp")
        }

    def _commutes(self, terms: Sum, operator: str) -> bool:
        total = np.zeros((1, 1))
        for _, orbital in terms.sites:
            own = self.species[orbital].operator(operator)
            total = np.kron(total, np.eye(len(own))) + np.kron(np.eye(len(total)), own)
        matrix = terms.matrix
        return peak(total @ matrix - matrix @ total) <= ROUNDING * peak(matrix)

    def scales(self) -> Scales:
        return self._scales

    @cached_property
    def _scales(self) -> Scales:
        strongest = self.observable_norms[: self.fields].max() * self.measure
        return scales_of(self.products, self.species, float(strongest))

    def site_operators(self, orbital: int) -> dict[str, Matrix]:
        """Return those that describe a ground state; zero where an orbital lacks one."""
        names = ["N"] if any("N" in each.operators for each in self.species) else []
        if any("Sz" in each.operators for each in self.species):
            names += ["Sz"] if self.has_particles and self.conserves("Sz") else ["Sx", "Sy", "Sz"]
        return {name.lower(): self.species[orbital].operator(name) for name in names}
