"""How a trace is differentiated by its pulses: by finite differences, or by tangent equations.

A protocol says only which derivatives it wants, so either way serves every protocol.
"""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.doubledouble import DoubleDouble
from nrf.core.fields import Field, Shape
from nrf.protocols import stencil
from nrf.protocols.mixing import Mixed, Weights
from nrf.protocols.settings import Settings


class Derivative(NamedTuple):
    """The mixed trace M(t): the part that is linear in the probe and in each test function.

    The test functions have the carrier exp(−iωt), with ω of either sign. All orders of the
    `background` are kept.
    """

    probe: Shape
    tests: tuple[Shape, ...] = ()
    background: tuple[tuple[Shape, float], ...] = ()


class Differentiation(ABC):
    @abstractmethod
    def parts(self, derivative: Derivative) -> dict[Derivative, complex]:
        """Return the derivatives that are computed in its place, each with a coefficient."""

    @abstractmethod
    def weights(self, part: Derivative) -> Weights:
        """Return the fields whose traces, so weighted, make one part."""

    @abstractmethod
    def mixed_trace(
        self, derivative: Derivative, sums: Mapping[Derivative, Mixed], observable: int
    ) -> tuple[Complexes, Floats]:
        """Return M(t) and the variance of its noise, given the sums of its parts."""

    @abstractmethod
    def most_fields(self, repeats: Iterable[int], derivatives: int) -> int:
        """Return a bound on the fields of some derivatives that differ only in the signs of ω."""

    def sums(self, derivatives: Iterable[Derivative]) -> dict[Derivative, Weights]:
        """Return every weighted sum of traces that some derivatives need."""
        needed = dict.fromkeys(part for each in derivatives for part in self.parts(each))
        return {part: self.weights(part) for part in needed}


@dataclass(frozen=True)
class Differences(Differentiation):
    """Each exp(−iωt) is cos ωt − i sin ωt, as in the paper's Eqs. (14) and (17).

    So the same real fields serve every sign and every order of the test frequencies.
    """

    rungs: tuple[float, ...]
    """With a single one, the probe is not differentiated, which leaves the bare variation."""
    epsilon: float
    scheme: str
    order: int

    def parts(self, derivative: Derivative) -> dict[Derivative, complex]:
        choices = []
        for test in derivative.tests:
            cos = test._replace(omega=abs(test.omega))
            sin = [(cos._replace(sine=True), -1j if test.omega > 0 else 1j)] if test.omega else []
            choices.append([(cos, 1 + 0j), *sin])
        coefficients: dict[Derivative, complex] = defaultdict(complex)
        for choice in product(*choices):
            part = derivative._replace(tests=tuple(sorted(shape for shape, _ in choice)))
            coefficients[part] += prod(factor for _, factor in choice)
        return {part: value for part, value in coefficients.items() if value}

    def weights(self, part: Derivative) -> Weights:
        counts = Counter(part.tests)
        # Fewer test functions than the order has may each reach farther.
        epsilon = self.epsilon * ((self.order - 1) / len(part.tests) if part.tests else 1)
        weights: Weights = {}
        for node in stencil.stencil(tuple(counts.values()), self.rungs, epsilon, self.scheme):
            terms = _merged([(part.probe, node.probe), *zip(counts, node.tests, strict=True)])
            field = Field.of(*part.background, *terms)
            weights[field] = weights[field] + node.weight if field in weights else node.weight
        return weights

    def mixed_trace(
        self, derivative: Derivative, sums: Mapping[Derivative, Mixed], observable: int
    ) -> tuple[Complexes, Floats]:
        parts = [(c, sums[part]) for part, c in self.parts(derivative).items()]
        trace = sum(c * part.values[:, observable] for c, part in parts)
        variance = sum(abs(c) ** 2 * part.variance[:, observable] for c, part in parts)
        return np.asarray(trace), np.asarray(variance)

    def most_fields(self, repeats: Iterable[int], derivatives: int) -> int:
        forward = self.scheme == "forward"
        each = ((m + 1) * (m + 2) // 2 if forward else (m + 1) ** 2 for m in repeats)
        return len(self.rungs) * prod(each)


def _merged(terms: list[tuple[Shape, float]]) -> list[tuple[Shape, float]]:
    """Return the first two pulses as one, if they coincide and their sum is exact."""
    if len(terms) < 2 or terms[0][0] != terms[1][0]:
        return terms
    (shape, amplitude), (_, more), *rest = terms
    exact = Fraction(amplitude) + Fraction(more) == amplitude + more
    return [(shape, amplitude + more), *rest] if exact else terms


class Tangents(Differentiation):
    """A field names the pulses by which to differentiate, and one evolution gives M(t) outright."""

    def parts(self, derivative: Derivative) -> dict[Derivative, complex]:
        """Return the one part, with −1 if all its frequencies are reversed: M is its conjugate."""
        own, mirrored = (
            tuple(sorted(test._replace(omega=sign * test.omega + 0.0) for test in derivative.tests))
            for sign in (1, -1)
        )
        return {derivative._replace(tests=max(own, mirrored)): 1 if own >= mirrored else -1}

    def weights(self, part: Derivative) -> Weights:
        tangents = (*Counter(part.tests).items(), (part.probe, 1))
        return {Field.of(*part.background)._replace(tangents=tangents): DoubleDouble.of(1.0)}

    def mixed_trace(
        self, derivative: Derivative, sums: Mapping[Derivative, Mixed], observable: int
    ) -> tuple[Complexes, Floats]:
        ((part, sign),) = self.parts(derivative).items()
        (real, imaginary), variances = (x.T[2 * observable :][:2] for x in sums[part])
        return real + 1j * sign * imaginary, variances[0] + variances[1]

    def most_fields(self, repeats: Iterable[int], derivatives: int) -> int:
        return min(derivatives, (prod(m + 1 for m in repeats) + 1) // 2)


def differentiation_of(settings: Settings) -> Differentiation:
    pulse = settings.pulse
    if pulse.difference == "tangent":
        return Tangents()
    # Before a pilot has found the amplitudes, any will do to count and to cost the fields.
    rungs, epsilon = pulse.f0 or (-1.0, 1.0), pulse.epsilon or 1.0
    return Differences(rungs, epsilon, pulse.difference, settings.response.order)
