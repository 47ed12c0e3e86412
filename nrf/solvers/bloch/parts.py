"""A mesh in parts, so that memory does not grow with the number of k points."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from math import ceil

from nrf.core.arrays import Floats
from nrf.core.fields import Field, Times
from nrf.solvers.stepping import half_steps

_BYTES_AT_ONCE = 2**24
_FEWEST_POINTS = 128  # in a part, unless memory forbids; the fields are tabulated anew for each


def summed_over_parts(
    k: Floats, bytes_per_point: int, threads: int, evolve: Callable[[Floats], Floats]
) -> Floats:
    """Return the sum of `evolve(part)`. Its rounding is the same for any number of threads."""
    size = min(max(_FEWEST_POINTS, len(k) / 8), _BYTES_AT_ONCE / bytes_per_point)
    size = 8 * ceil(size / 8)
    parts = [k[first : first + size] for first in range(0, len(k), size)]
    with ThreadPoolExecutor(threads) as pool:
        results = iter((pool.map if threads > 1 else map)(evolve, parts))
        return sum(results, next(results))


def potential(field: Field, stretch: Times, dt: float, dimension: int) -> Floats:
    """Return A at the half steps of a stretch, as (half steps, dimension)."""
    return field.at(half_steps(stretch, dt), dimension)


def axes_of(fields: Iterable[Field]) -> set[int]:
    return {shape.component for field in fields for shape, _ in field.terms}
