"""The plan of the paper's method: for each test frequency, the fields and their weights.

With the complex test functions u_i = cos ω_i t − i sin ω_i t under an envelope, the part M(t) of
the trace that is linear in each u_i and in the probe f gives

    χ̄(ω1, …, ωn) = ∫dt exp(i Σω t) M(t) / f(ωn).

M is a sum of real mixed traces, one for each pattern of cos and sin. These serve every sign and
every order of the test frequencies, so the rows of the grid fall into lines that share their runs.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import product
from math import ceil, floor, prod
from typing import NamedTuple, TypeAlias

import numpy as np

from nrf.doubledouble import DoubleDouble
from nrf.method import pulses, stencil
from nrf.method.grid import Grid
from nrf.signals import Field, Shape, Times
from nrf.spec.schema import Spec, settled

Tone: TypeAlias = tuple[int, float]
"""A field component and a frequency."""

Pattern: TypeAlias = tuple[Shape, ...]
"""A sorted choice of cos or sin for each test frequency."""

Weights: TypeAlias = dict[Field, DoubleDouble]


class Line(NamedTuple):
    """The probe's field component, and the sorted test tones with frequencies ≥ 0."""

    probe: int
    tones: tuple[Tone, ...]


class Row(NamedTuple):
    """A place in χ (the component first), its observable, and its signed test tones."""

    place: tuple[int, ...]
    observable: int
    tones: tuple[Tone, ...]


def sample_times(spec: Spec) -> Times:
    """Return the multiples of `time.step` that cover the span."""
    step = settled(spec.time.step)
    first = floor(settled(spec.time.start) / step + 1e-9)
    return Times(first, ceil(settled(spec.time.stop) / step - 1e-9), step)


def _magnitude(omega: float) -> float:
    """Return |ω| to 12 digits, so that ±ω from `linspace` share their runs."""
    return float(f"{abs(omega):.11e}")


class Sweep:
    """The plan for a resolved spec; or, given `lines` of such a plan, for those alone."""

    def __init__(self, spec: Spec, lines: dict[Line, list[Row]] | None = None) -> None:
        self.spec = spec
        self.grid = Grid.of(spec.axes)
        self.components = settled(spec.response.components)
        self.times = sample_times(spec)
        self.tau_f = settled(spec.pulse.tau_f)
        self.rungs = settled(spec.pulse.f0)
        self._envelope = pulses.envelope(spec)
        self.lines = self._all_lines() if lines is None else lines

    def _all_lines(self) -> dict[Line, list[Row]]:
        model, lines = self.spec.model, defaultdict(list)
        for number, name in enumerate(self.components):
            observable = model.observable_letters.index(name[0])
            *tested, probed = (model.field_letters.index(letter) for letter in name[1:])
            for index in np.ndindex(self.grid.row_shape):
                tones = tuple(zip(tested, self.grid.at(index), strict=False))
                line = Line(probed, tuple(sorted((c, _magnitude(omega)) for c, omega in tones)))
                lines[line].append(Row((number, *index), observable, tones))
        return dict(lines)

    def most_evolutions(self) -> int:
        """Return an upper bound on the number of fields, without building them."""
        forward = self.spec.pulse.difference == "forward"
        return len(self.rungs) * sum(
            prod((m + 1) * (m + 2) // 2 if forward else (m + 1) ** 2 for m in repeats.values())
            for repeats in (Counter(line.tones) for line in self.lines)
        )

    def patterns(self, tones: Iterable[Tone]) -> dict[Pattern, complex]:
        """Return the coefficients with which the real mixed traces add up to M for these tones."""
        choices = []
        for component, omega in tones:
            cos = self._envelope._replace(component=component, omega=_magnitude(omega))
            sin = [(cos._replace(sine=True), -1j if omega > 0 else 1j)] if omega else []
            choices.append([(cos, 1 + 0j), *sin])
        coefficients: dict[Pattern, complex] = defaultdict(complex)
        for choice in product(*choices):
            pattern = tuple(sorted(shape for shape, _ in choice))
            coefficients[pattern] += prod(factor for _, factor in choice)
        return {pattern: value for pattern, value in coefficients.items() if value}

    def weights(self, probe: int, pattern: Pattern, rungs: tuple[float, ...] = ()) -> Weights:
        """Return the fields whose traces, so weighted, make one mixed trace.

        `rungs` selects a part of the ladder. A single rung gives the bare variation there.
        """
        counts, pulse, rungs = Counter(pattern), self.spec.pulse, rungs or self.rungs
        repeats, epsilon = tuple(counts.values()), pulse.epsilon or 1.0
        if len(rungs) == 1:
            nodes = stencil.variation(repeats, rungs[0], epsilon, pulse.difference)
        else:
            nodes = stencil.stencil(repeats, rungs, epsilon, pulse.difference)
        shape = pulses.probe(self.tau_f, probe)
        return {
            Field.of((shape, node.probe), *zip(counts, node.tests, strict=True)): node.weight
            for node in nodes
        }

    def line_weights(self, line: Line) -> dict[Pattern, Weights]:
        """Return every mixed trace that the rows of a line need."""
        needed = (pattern for row in self.lines[line] for pattern in self.patterns(row.tones))
        return {pattern: self.weights(line.probe, pattern) for pattern in dict.fromkeys(needed)}

    def families(self) -> Iterator[list[Field]]:
        """Yield every distinct field once, in groups that agree until the probe arrives."""
        arrival = pulses.probe(self.tau_f, 0).start
        seen: set[Field] = set()
        for line in self.lines:
            families = defaultdict(list)
            for weights in self.line_weights(line).values():
                for field in weights:
                    if field not in seen:
                        seen.add(field)
                        families[field.before(arrival)].append(field)
            yield from families.values()
