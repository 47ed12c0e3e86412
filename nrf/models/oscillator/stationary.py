"""The oscillator in the frequency domain, which is harmonic balance:

    (ω0² − z_S² − 2iγ z_S) x_S = [1 if S is a single input] − a (x²)_S − b (x³)_S .

The conventions other than `exact` drop γ and put it into z_S instead.
"""

import numpy as np

from nrf.core.arrays import Complexes
from nrf.core.formula import ROUND_OFF
from nrf.core.stationary import Stationary, Subset
from nrf.models.oscillator.force import Constants


class OscillatorAtRest(Stationary):
    """A state is x and x², and a source is the force and x²."""

    size = 2
    solve_seconds = 3e-8
    term_seconds = 1e-8

    def __init__(self, constants: Constants) -> None:
        self.constants = constants
        self.damping = constants[0] / 2

    def source(self, subset: Subset) -> Complexes:
        _, _, a, b = self.constants
        source = np.zeros((len(subset.z), 2), complex)
        force, square = source.T
        if len(subset.inputs) == 1:
            force += 1.0
        for ways, part, rest in subset.pairs():
            x = ways * subset.state(part)[:, 0]
            other, other_square = subset.state(rest).T
            square += x * other
            if len(rest) > 1:
                force -= b * x * other_square
        force -= a * square
        return source

    def solve(self, subset: Subset, source: Complexes) -> Complexes:
        stiffness = self.constants[1]
        if subset.broadening.kind == "exact":
            # ω0² − z² − 2iγz = ω0² − γ² − (z + iγ)², and `subset.z` includes that iγ.
            stiffness -= self.damping**2
        source[:, 0] /= stiffness - subset.z**2
        return source

    def observe(self, observable: int, subset: Subset, state: Complexes | None) -> Complexes:
        assert state is not None
        return state[:, 0]

    def disturbed(self, linewidth: float) -> "OscillatorAtRest":
        friction, stiffness, a, b = self.constants
        larger = 1 + 4 * ROUND_OFF
        return OscillatorAtRest((friction, stiffness * larger, a * larger, b / larger))
