"""All that decides a Liouvillian. Its size is known at once, and it is made only when needed."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.formula import eigenvector_roundings
from nrf.core.process import memory_bytes
from nrf.errors import SpecError
from nrf.models.levels.disorder import Quadrature, Sampling
from nrf.models.levels.liouvillian import Liouvillian
from nrf.models.levels.rest import SLOWEST
from nrf.models.levels.system import OpenSystem
from nrf.models.levels.theories import Theory

_BYTES_PER_LINK = 130  # at the peak, while the generator is sorted into blocks
_BYTES_PER_ELEMENT = 1000  # for the kicks and a few states


class Sizes(NamedTuple):
    elements: float
    """Of a state."""
    links: float
    """The elements of L that are not zero."""
    spread: float
    """How far the eigenvalues of a sparse block lie from its centre; 0 if there is none."""


@dataclass(frozen=True)
class Dynamics:
    system: OpenSystem
    theory: Theory = field(default_factory=Theory)
    ensemble: Quadrature | Sampling | None = None

    @cached_property
    def points(self) -> tuple[Floats, Floats]:
        if not self.ensemble:
            return np.zeros((1, len(self.system.disorder))), np.ones(1)
        return self.ensemble.points(len(self.system.disorder))

    @property
    def members(self) -> int:
        return len(self.points[1])

    @property
    def largest_triangle(self) -> int:
        """Thousands of small blocks are moved faster as one sparse matrix than one by one."""
        return 0 if self.ensemble and self.theory.shares_rates else self.theory.largest_triangle

    @cached_property
    def sizes(self) -> Sizes:
        return _sizes(self)

    def require_room(self) -> None:
        elements, links, _ = self.sizes
        needed = _BYTES_PER_LINK * links + _BYTES_PER_ELEMENT * elements
        if needed > 0.8 * memory_bytes():
            raise self.too_large("its equation of motion", needed)

    def too_large(self, what: str, needed: float) -> SpecError:
        fewer = "; or lower solver.nodes or solver.samples" if self.ensemble else ""
        return SpecError(
            f"model: a state of these {self.system.size} levels has {self.sizes.elements:.3g} "
            f"numbers, so {what} would take {needed / 1e9:.3g} GB, and the machine has "
            f"{memory_bytes() / 1e9:.3g} GB in all. {self.theory.cheaper}{fewer}."
        )

    @cached_property
    def liouvillian(self) -> Liouvillian:
        return _liouvillian(self)

    @property
    def building_seconds(self) -> float:
        groups = 1 if self.theory.shares_rates else self.members
        return 0.03 * (groups - 1) + 4e-7 * self.sizes.links

    def roundings(self, linewidth: float) -> float:
        """Return by how many roundings the eigenstates of H may be off."""
        resolution = min(linewidth, self.system.temperature or linewidth)
        return eigenvector_roundings(np.sort(self.system.energies) + self.system.offset, resolution)


@lru_cache(maxsize=32)
def _sizes(dynamics: Dynamics) -> Sizes:
    theory = dynamics.theory
    system = theory.in_its_basis(dynamics.system)
    elements = float(theory.layers(system)) * len(system.elements)
    largest_block = theory.layers(system) * np.bincount(system.manifolds).max() ** 2
    is_sparse = largest_block > dynamics.largest_triangle
    spread = theory.spread(dynamics.system) if is_sparse else 0.0
    return Sizes(dynamics.members * elements, dynamics.members * theory.links(system), spread)


@lru_cache(maxsize=2)
def _liouvillian(dynamics: Dynamics) -> Liouvillian:
    dynamics.require_room()
    theory = dynamics.theory
    system = dynamics.system
    points, weights = dynamics.points
    shifts = points @ np.reshape(system.disorder, (-1, system.size))
    liouvillian = Liouvillian([*theory.groups(system, shifts, weights)], dynamics.largest_triangle)
    growth = liouvillian.diagonal[: liouvillian.first_sparse].real.max(initial=0.0)
    if growth > SLOWEST * liouvillian.top:
        raise SpecError(
            f'solver.kind = "redfield": a mode grows at the rate {growth:.3g}, as the baths are '
            'too strong or too slow for this theory. Set solver.secular = true, or use "heom".'
        )
    return liouvillian
