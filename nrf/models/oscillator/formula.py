"""The oscillator's χ̄ at any order, by harmonic balance."""

from collections.abc import Sequence
from functools import cache
from itertools import product
from math import factorial, prod

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.formula import Broadening
from nrf.core.progress import Progress
from nrf.core.tensors import Component

Counts = tuple[int, ...]


def harmonic_balance(
    constants: Sequence[float],
    components: Sequence[Component],
    omegas: Sequence[Floats],
    broadening: Broadening,
    progress: Progress,
) -> Complexes:
    """Return the one component of χ̄, given (2γ, ω0², a, b).

    Under the force Σ exp(−iω_i t), x_S is the amplitude that takes each distinct input as often as
    the counts S say, and

        (ω0² − z_S² − 2iγ z_S) x_S = [1 if S is a single input] − a (x²)_S − b (x³)_S.

    The conventions other than `exact` drop γ and put it into z_S instead.
    """
    order, (friction, bare, a, b) = len(omegas), constants
    groups: list[list[int]] = []  # of equal inputs; the last stays apart, as a window may shift it
    for i, omega in enumerate(omegas):
        twins = [g for g in groups if i < order - 1 and np.array_equal(omegas[g[0]], omega)]
        if twins:
            twins[0].append(i)
        else:
            groups.append([i])

    def pairs(counts: Counts) -> list[tuple[Counts, Counts]]:
        parts = list(product(*(range(count + 1) for count in counts)))[1:-1]
        return list(zip(parts, reversed(parts), strict=True))

    @cache
    def x(counts: Counts) -> Complexes:
        subset = tuple(i for group, n in zip(groups, counts, strict=True) for i in group[:n])
        z = sum(omegas[i] for i in subset) + 1j * np.asarray(broadening.width(subset, order))
        # ω0² − z² − 2iγz = ω0² − γ² − (z + iγ)², and `z` here includes that iγ.
        stiffness = bare - (friction**2 / 4 if broadening.kind == "exact" else 0.0)
        cube = sum(x(part) * square(rest) for part, rest in pairs(counts))
        source = 1.0 if len(subset) == 1 else -a * square(counts) - b * cube
        return np.asarray(source / (stiffness - z**2))

    @cache
    def square(counts: Counts) -> Complexes:
        return np.asarray(sum(x(part) * x(rest) for part, rest in pairs(counts)))

    whole = tuple(map(len, groups))
    return np.asarray(x(whole) * float(prod(map(factorial, whole))))[None]
