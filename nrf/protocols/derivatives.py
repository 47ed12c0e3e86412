"""How a trace is differentiated by its pulses: by finite differences, or by tangent equations.

A protocol says only which derivatives it wants, so either way serves every protocol.
"""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import product
from math import prod
from typing import NamedTuple, TypeAlias

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.doubledouble import DoubleDouble
from nrf.core.fields import Field, Shape
from nrf.protocols import stencil
from nrf.protocols.mixing import Reader, Weights, combine
from nrf.protocols.pulses import LADDERS
from nrf.protocols.settings import Settings


class Derivative(NamedTuple):
    """The mixed trace M(t): the part that is linear in the probe and in each test function.

    These have the carrier exp(−iωt), with ω of either sign. All orders of the `background` are
    kept. The `filters` are those of a `Field`.
    """

    probe: Shape
    tests: tuple[Shape, ...] = ()
    background: tuple[tuple[Shape, float], ...] = ()
    filters: tuple[Shape, ...] = ()


Mixture: TypeAlias = dict[tuple[Derivative, int], complex]
"""A weighted sum of the mixed traces of derivatives, each of one observable."""

Recipe: TypeAlias = dict[tuple[Derivative, int], complex]
"""The same as a sum of the real columns of the parts that are computed."""

_CANCELLED = 1e-13
_ONE = DoubleDouble.of(1.0)


class Differentiation(ABC):
    @abstractmethod
    def columns(self, derivative: Derivative, observable: int) -> Recipe:
        """Return the recipe for one derivative."""

    @abstractmethod
    def weights(self, part: Derivative) -> Weights:
        """Return the fields whose traces, so weighted, make one part."""

    @abstractmethod
    def most_fields(self, repeats: Iterable[int], derivatives: int) -> int:
        """Return a bound on the fields of some derivatives that differ only in the signs of ω."""

    def first_part(self, derivative: Derivative) -> Derivative:
        """Return the part whose pulses are all cosines, or for tangents the only one."""
        return next(iter(self.columns(derivative, 0)))[0]

    def recipe(self, mixture: Mixture) -> Recipe:
        """Return it without the parts that cancel, as the sines of a real carrier do."""
        total: Recipe = defaultdict(complex)
        for wanted, weight in mixture.items():
            for column, factor in self.columns(*wanted).items():
                total[column] += weight * factor
        least = _CANCELLED * max(map(abs, mixture.values()))
        return {column: value for column, value in total.items() if abs(value) > least}

    def sums(self, recipes: Iterable[Recipe]) -> dict[Derivative, Weights]:
        """Return every weighted sum of traces that some recipes need."""
        needed = dict.fromkeys(part for recipe in recipes for part, _ in recipe)
        return {part: self.weights(part) for part in needed}

    def mixed_traces(
        self, mixtures: Iterable[Mixture], read: Reader
    ) -> Iterator[tuple[Complexes, Floats]]:
        """Yield each M(t) with the variance of its noise. Every trace is read once."""
        recipes = list(map(self.recipe, mixtures))
        sums = combine(self.sums(recipes), read)
        for recipe in recipes:
            parts = [(c, sums[part], column) for (part, column), c in recipe.items()]
            trace = sum(c * part.values[:, column] for c, part, column in parts)
            variance = sum(abs(c) ** 2 * part.variance[:, column] for c, part, column in parts)
            yield np.asarray(trace), np.asarray(variance)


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

    def columns(self, derivative: Derivative, observable: int) -> Recipe:
        choices = []
        for pulse in (derivative.probe, *derivative.tests):
            cos = pulse._replace(omega=abs(pulse.omega))
            carriers = [(cos, 1 + 0j)]
            if pulse.omega:
                carriers.append((cos._replace(sine=True), -1j if pulse.omega > 0 else 1j))
            choices.append(carriers)
        coefficients: dict[Derivative, complex] = defaultdict(complex)
        for choice in product(*choices):
            probe, *tests = (shape for shape, _ in choice)
            part = derivative._replace(probe=probe, tests=tuple(sorted(tests)))
            coefficients[part] += prod(factor for _, factor in choice)
        return {(part, observable): value for part, value in coefficients.items() if value}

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

    def columns(self, derivative: Derivative, observable: int) -> Recipe:
        """With all its frequencies reversed, M is the conjugate. So only one of the two is run."""
        probe, tests, background, filters = derivative
        own = tuple(sorted(tests)), probe, filters
        mirrored = (
            tuple(sorted(map(_mirrored, tests))),
            _mirrored(probe),
            (*map(_mirrored, filters),),
        )
        tests, probe, filters = max(own, mirrored)
        part = Derivative(probe, tests, background, filters)
        sign = 1 if own >= mirrored else -1
        return {(part, 2 * observable): 1 + 0j, (part, 2 * observable + 1): 1j * sign}

    def weights(self, part: Derivative) -> Weights:
        tangents = (*Counter(part.tests).items(), (part.probe, 1))
        return {Field(Field.of(*part.background).terms, tangents, part.filters): _ONE}

    def most_fields(self, repeats: Iterable[int], derivatives: int) -> int:
        return min(derivatives, (prod(m + 1 for m in repeats) + 1) // 2)


@lru_cache(maxsize=2**12)
def _mirrored(shape: Shape) -> Shape:
    return shape._replace(omega=0.0 - shape.omega)


def differentiation_of(settings: Settings) -> Differentiation:
    pulse = settings.pulse
    if pulse.is_tangent:
        return Tangents()
    # Before a pilot has found the amplitudes, any will do to count and to cost the fields.
    rungs = pulse.f0 or LADDERS[0]
    epsilon = pulse.epsilon or 1.0
    return Differences(rungs, epsilon, pulse.difference, settings.response.order)
