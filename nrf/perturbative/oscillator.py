"""The oscillator's χ̄ at any order, by harmonic balance."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from nrf.arrays import Complexes, Floats
from nrf.perturbative.subsets import Broadening, Subset, splits
from nrf.spec.oscillator import Oscillator


def oscillator_chi(
    model: Oscillator, omegas: Sequence[Floats], broadening: Broadening
) -> Complexes:
    """Return χ̄ at frequencies that broadcast against each other.

    x_S is the part of x that is linear in each input of the subset S, and

        (ω0² − z_S² − 2iγ z_S) x_S = [1 if S is a single input] − a (x²)_S − b (x³)_S.

    The conventions other than `exact` drop γ and put it into z_S instead.
    """
    order = len(omegas)

    @cache
    def x(subset: Subset) -> Complexes:
        z = sum(omegas[i] for i in subset) + 1j * np.asarray(broadening.width(subset, order))
        # ω0² − z² − 2iγz = ω0² − γ² − (z + iγ)², and `z` here includes that iγ.
        stiffness = model.omega0**2 - (model.gamma**2 if broadening.kind == "exact" else 0.0)
        cube = sum(x(part) * square(rest) for part, rest in splits(subset) if len(rest) > 1)
        source = 1.0 if len(subset) == 1 else -model.a * square(subset) - model.b * cube
        return np.asarray(source / (stiffness - z**2))

    @cache
    def square(subset: Subset) -> Complexes:
        return np.asarray(sum(x(part) * x(rest) for part, rest in splits(subset) if rest))

    return x(tuple(range(order)))
