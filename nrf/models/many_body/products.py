"""A product of local operators, and the function of the field that multiplies it."""

from collections.abc import Iterable, Sequence
from functools import reduce
from math import prod
from operator import sub
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.series import Array
from nrf.models.many_body.species import Matrix, Species

Cell: TypeAlias = tuple[int, ...]
Site: TypeAlias = tuple[Cell, int]
"""A cell, and the number of an orbital."""

_NO_OBSERVABLE = -1


class Coupling(NamedTuple):
    """A real function of the field: 1, rate·f, cos(rate·f) or sin(rate·f).

    An observable O enters as −f_o·O, with a component f_o of its own that is always zero. So it
    does not act, and is −∂H/∂f_o as the others are. `observable` is the number of that component.
    """

    form: Literal["one", "linear", "cos", "sin"] = "one"
    rate: tuple[float, ...] = ()
    observable: int = _NO_OBSERVABLE

    @property
    def acts(self) -> bool:
        """Whether it is a term of H, and not of an observable."""
        return self.observable == _NO_OBSERVABLE

    @property
    def is_static(self) -> bool:
        """Whether it is a term of H in no field."""
        return self.acts and self.form in ("one", "cos")

    def rate_of(self, component: int) -> float:
        return self.rate[component] if component < len(self.rate) else 0.0

    def __call__(self, f: Array, along: Sequence[int] = ()) -> Array:
        """Return it at fields f[…, component], differentiated by the components `along`."""
        if self.acts:
            return self._of_field(f, along)
        others = [a for a in along if a != self.observable]
        return self._of_field(f, others) * -float(len(along) == len(others) + 1)

    def _of_field(self, f: Array, along: Sequence[int]) -> Array:
        if self.form == "one":
            return 0 * f[..., 0] + (not along)
        first, *others = (f[..., a] * rate for a, rate in enumerate(self.rate) if rate)
        x = sum(others, first)
        inner = prod(map(self.rate_of, along))
        if self.form == "linear":
            return 0 * x + inner * (len(along) == 1) if along else x
        quarters = len(along) + (self.form == "cos")  # each turns sin into cos, and cos into −sin
        return (np.cos if quarters % 2 else np.sin)(x) * ((-1) ** (quarters // 2) * inner)


class Product(NamedTuple):
    """strength · matrices[0] on sites[0] · matrices[1] on sites[1] …"""

    strength: complex
    sites: tuple[Site, ...]
    matrices: tuple[Matrix, ...]
    created: tuple[int, ...]
    """How many particles each factor creates."""
    coupling: Coupling = Coupling()
    distance: Floats | None = None
    """The positions of the particles that it annihilates, less those that it creates. None if it
    leaves as many on each site as there were."""
    name: str = ""
    """The key that it came from."""

    @property
    def norm(self) -> float:
        return float(abs(self.strength) * prod(np.linalg.norm(m, 2) for m in self.matrices))

    def adjoint(self) -> "Product":
        return self._replace(
            strength=self.strength.conjugate(),
            sites=self.sites[::-1],
            matrices=tuple(matrix.conj().T for matrix in self.matrices[::-1]),
            created=tuple(-count for count in self.created[::-1]),
            distance=None if self.distance is None else -self.distance,
        )

    def fermion_places(self, places: Sequence[int], species: Sequence[Species]) -> list[int]:
        """Return those of its `places`, on a row of sites, at which a factor anticommutes."""
        pairs = zip(places, self.created, strict=True)
        return [place for place, count in pairs if count and species[place].is_fermion]

    def dense(self, places: Sequence[int], species: Sequence[Species]) -> Matrix:
        """Return it on a row of sites, with Jordan–Wigner signs. Its own are at `places`."""
        local: list[Matrix] = [np.eye(each.dimension) for each in species]
        for place, matrix, count in zip(places, self.matrices, self.created, strict=True):
            local[place] = local[place] @ matrix
            if count and species[place].is_fermion:
                for j in range(place):
                    local[j] = local[j] * (-1.0) ** species[j].is_odd
        return np.asarray(self.strength * reduce(lambda a, b: np.kron(a, b), local))


def on_one_site(operator: Matrix, site: Site = ((), 0)) -> Product:
    """Return the product of a single operator that creates no particle."""
    return Product(1.0, (site,), (operator,), (0,))


class Sum(NamedTuple):
    """The products that have one coupling and stand on the same sites, up to a translation."""

    coupling: Coupling
    sites: tuple[Site, ...]
    """Sorted, with the first in the home cell."""
    matrix: Matrix
    names: list[str]


def sums_of(products: Iterable[Product], species: Sequence[Species]) -> list[Sum]:
    found: dict[tuple[Coupling, tuple[Site, ...]], Sum] = {}
    for each in products:
        sites = sorted(set(each.sites))
        own = [species[orbital] for _, orbital in sites]
        matrix = each.dense([*map(sites.index, each.sites)], own)
        moved = tuple((tuple(map(sub, cell, sites[0][0])), orbital) for cell, orbital in sites)
        names = [each.name]
        if earlier := found.get((each.coupling, moved)):
            matrix = earlier.matrix + matrix
            names = earlier.names + names
        found[each.coupling, moved] = Sum(each.coupling, moved, matrix, names)
    return list(found.values())
