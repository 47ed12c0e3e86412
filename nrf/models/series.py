"""Truncated power series in the components of A, with a matrix for each k as coefficients."""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import TypeAlias

import numpy as np

from nrf.core.arrays import Complexes

Power: TypeAlias = tuple[int, ...]
"""The exponent of each component of A."""

Series: TypeAlias = dict[Power, Complexes]
"""Coefficients (k, bands, bands). With each power it holds all that divide it, and those first."""


def divisors(*powers: Power) -> list[Power]:
    """Return the powers that divide any of `powers`, by rising degree."""
    found = {part for power in powers for part in product(*(range(n + 1) for n in power))}
    return sorted(found, key=lambda power: (sum(power), power))


def powers_up_to(degree: int, axes: Iterable[int], dimension: int) -> list[Power]:
    """Return the powers of the components `axes`, by rising degree."""
    axes = set(axes)
    box = tuple(degree * (axis in axes) for axis in range(dimension))
    return [power for power in divisors(box) if sum(power) <= degree]


def raised(power: Power, axis: int, by: int = 1) -> Power:
    return (*power[:axis], power[axis] + by, *power[axis + 1 :])


def factorings(power: Power) -> Iterator[tuple[Power, Power]]:
    """Yield each (left, right) whose product is `power`, from left = 1 to right = 1."""
    for left in divisors(power):
        yield left, tuple(n - m for n, m in zip(power, left, strict=True))


def coefficient(a: Series, b: Series, power: Power) -> Complexes:
    """Return one coefficient of a·b, taking those that a series does not hold yet as zero."""
    total = np.zeros_like(next(iter(a.values())))
    for left, right in factorings(power):
        if left in a and right in b:
            total += a[left] @ b[right]
    return total


def multiplied(a: Series, b: Series) -> Series:
    return {power: coefficient(a, b, power) for power in a}


def adjoint(matrices: Complexes) -> Complexes:
    return matrices.conj().swapaxes(-1, -2)
