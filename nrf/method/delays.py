"""Two copies of the probe, the first at t = 0 and the second a delay τ later."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from itertools import islice
from math import floor
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Field, Shape
from nrf.method import pulses, stencil
from nrf.method.mixing import combine, flattened
from nrf.method.plan import Plan, Reader, Sample, Weights
from nrf.spec.schema import settled

_FAMILY = 8  # delays that share one evolution of the first pulse
_SAMPLES_AT_ONCE = 2**19


class Term(NamedTuple):
    """The part of a trace that is linear in each of these field components of the two pulses."""

    first: tuple[int, ...]
    second: tuple[int, ...]


class Block(NamedTuple):
    """Some delays' terms, each as (delays, times, observables)."""

    delays: Floats
    values: dict[Term, Floats]
    variances: dict[Term, Floats]

    @property
    def quadrature(self) -> Floats:
        """The trapezoid rule over τ ≥ 0, in units of the step, as (delays, 1)."""
        return np.where(self.delays, 1.0, 0.5)[:, None]


class DelayScan(Plan):
    terms: list[Term]

    @cached_property
    def delays(self) -> Floats:
        """Whole numbers of samples, so that either pulse can count as the probe."""
        longest = max(settled(self.spec.time.stop), -settled(self.spec.time.start))
        return np.arange(floor(longest / self.times.step), dtype=float) * self.times.step

    def letters(self, name: str) -> tuple[int, tuple[int, ...]]:
        model = self.spec.model
        return model.observable_letters.index(name[0]), tuple(
            map(model.field_letters.index, name[1:])
        )

    def weights(self, term: Term, delay: float) -> Weights:
        """Return the stencil of a term. A pulse that enters once takes the probe's part."""
        pulse = self.spec.pulse
        first = [pulses.probe(self.tau_f, component) for component in term.first]
        second = [pulses.probe(self.tau_f, component, delay) for component in term.second]
        (probe,), tests = (second, first) if len(second) == 1 else (first, second)
        counts = Counter(tests)
        # At third order, ε is that of a pulse which enters twice, and so reaches twice as far.
        epsilon = settled(pulse.epsilon) * (self.spec.response.order - 1) / len(tests)
        nodes = stencil.stencil(
            tuple(counts.values()), settled(pulse.f0), epsilon, settled(pulse.difference)
        )
        weights: Weights = {}
        for node in nodes:
            field = _joined((probe, node.probe), *zip(counts, node.tests, strict=True))
            weights[field] = weights[field] + node.weight if field in weights else node.weight
        return weights

    def most_evolutions(self) -> int:
        return len(self.delays) * len({f for term in self.terms for f in self.weights(term, 1.0)})

    def families(self) -> Iterator[list[Field]]:
        seen: set[Field] = set()
        delays = iter(self.delays.tolist())
        while some := list(islice(delays, _FAMILY)):
            families = defaultdict(list)
            for field in (
                f for delay in some for term in self.terms for f in self.weights(term, delay)
            ):
                if field not in seen:
                    seen.add(field)
                    families[tuple(pair for pair in field.terms if not pair[0].centre)].append(
                        field
                    )
            yield from families.values()

    def blocks(self, read: Reader) -> Iterator[Block]:
        """Yield the terms for all delays, a few at a time."""
        stride = max(1, _SAMPLES_AT_ONCE // self.times.size)
        for delays in np.split(self.delays, range(stride, len(self.delays), stride)):
            rows = [
                combine({term: self.weights(term, delay) for term in self.terms}, read)
                for delay in delays.tolist()
            ]
            values = {term: np.array([row[term].values for row in rows]) for term in self.terms}
            variances = {
                term: np.array([row[term].variance for row in rows]) for term in self.terms
            }
            yield Block(delays, values, variances)

    def sample(self, chi: Complexes, count: int | None) -> Sample:
        """Every frequency needs every delay, so the sample is the whole."""
        return Sample(
            type(self), lambda plan, read: flattened([plan.assemble(read, lambda part: None)]), []
        )


def _joined(*terms: tuple[Shape, float]) -> Field:
    """Return a field in which pulses that coincide, at τ = 0, are one if their sum is exact."""
    (shape, amplitude), (other, more), *rest = terms
    if shape == other and Fraction(amplitude) + Fraction(more) == amplitude + more:
        return Field.of((shape, amplitude + more), *rest)
    return Field.of(*terms)
