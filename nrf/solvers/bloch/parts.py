"""A lattice on its mesh, taken in parts so that memory does not grow with the k points."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from math import ceil, prod, sqrt
from typing import Any

from numpy.typing import NDArray

from nrf.core.arrays import Floats
from nrf.core.fields import Times
from nrf.models.tight_binding.lattice import Lattice
from nrf.solvers.stepping import steps_remembered

_BYTES_AT_ONCE = 2**24
_FEWEST_POINTS = 128  # in a part, unless memory forbids; the fields are tabulated anew for each


@dataclass(frozen=True)
class Electrons:
    """What every route evolves: a lattice on a mesh, with the relaxation rate Γ and the step."""

    lattice: Lattice
    shape: tuple[int, ...]
    gamma: float
    dt: float

    @property
    def points(self) -> int:
        return prod(self.shape)

    @property
    def weight(self) -> float:
        """What a k point's current counts in that per volume."""
        return self.lattice.density / self.points

    def noise(self, times: Times, rounding: float) -> float:
        """Return the noise of J: each ρ is rounded at each step, and remembers that for 1/Γ."""
        remembered = steps_remembered(times, self.dt, self.gamma)
        current = self.lattice.survey.coupling * self.lattice.density
        return sqrt(1 + remembered / self.points) / 2 * rounding * current

    def sum_over_parts(
        self, bytes_per_point: int, threads: int, evolve: Callable[[Floats], NDArray[Any]]
    ) -> NDArray[Any]:
        """Return the sum of `evolve(k)`. Its rounding is the same for any number of threads."""
        k = self.lattice.mesh(self.shape)
        size = min(max(_FEWEST_POINTS, len(k) / 8), _BYTES_AT_ONCE / bytes_per_point)
        size = 8 * ceil(size / 8)
        parts = [k[first : first + size] for first in range(0, len(k), size)]
        with ThreadPoolExecutor(threads) as pool:
            results = iter((pool.map if threads > 1 else map)(evolve, parts))
            return sum(results, next(results))
