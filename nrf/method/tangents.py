"""The sweep for solvers that propagate the derivatives themselves.

A field then names the pulses by which to differentiate. Its test functions are complex,
exp(−iω_i t) under the envelope, so one evolution gives M(t) outright, with nothing to subtract.
"""

from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.doubledouble import DoubleDouble
from nrf.core.fields import Field
from nrf.method import pulses
from nrf.method.mixing import Mixed
from nrf.method.plan import Weights
from nrf.method.sweep import Line, Pattern, Row, Sweep, Tone, magnitude


class TangentSweep(Sweep):
    def most_evolutions(self) -> int:
        return sum(map(len, self.lines.values()))

    def patterns(self, tones: Iterable[Tone]) -> dict[Pattern, complex]:
        """Return the one pattern of these tones, with −1 if it is their mirror image."""
        signed = [(component, np.sign(omega) * magnitude(omega)) for component, omega in tones]
        own, mirrored = (
            sorted((c, float(s * omega) + 0.0) for c, omega in signed) for s in (1, -1)
        )
        shapes = (
            self.envelope._replace(component=c, omega=omega) for c, omega in max(own, mirrored)
        )
        return {tuple(shapes): 1 if own >= mirrored else -1}

    def weights(self, line: Line, pattern: Pattern, rungs: tuple[float, ...] = ()) -> Weights:
        tangents = (*Counter(pattern).items(), (pulses.probe(self.tau_f, line.probe), 1))
        return {Field((), tangents): DoubleDouble.of(1.0)}

    def mixed_trace(self, row: Row, mixed: Mapping[Pattern, Mixed]) -> tuple[Complexes, Floats]:
        ((pattern, sign),) = self.patterns(row.tones).items()
        values, variance = (part[:, 2 * row.observable :][:, :2] for part in mixed[pattern])
        return np.asarray(values @ [1, 1j * sign]), variance.sum(axis=1)
