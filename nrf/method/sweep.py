"""The plan of the paper's method: for each test frequency, the fields and their weights.

With the complex test functions u_i = cos ω_i t − i sin ω_i t under an envelope, the part M(t) of
the trace that is linear in each u_i and in the probe f gives

    χ̄(ω1, …, ωn) = ∫dt exp(i Σω t) M(t) / f(ωn).

M is a sum of real mixed traces, one for each pattern of cos and sin. These serve every sign and
every order of the test frequencies, so the rows of the grid fall into lines that share their runs.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import product
from math import prod
from typing import NamedTuple, TypeAlias

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Field, Shape
from nrf.method import pulses, stencil
from nrf.method.mixing import CREST, Mixed, combine, flattened, peak, rms
from nrf.method.plan import Assembly, Plan, Progress, Reader, Sample, Weights
from nrf.method.transform import Transform
from nrf.spec.schema import Spec, settled

Tone: TypeAlias = tuple[int, float]
"""A field component and a frequency."""

Pattern: TypeAlias = tuple[Shape, ...]
"""A sorted choice of cos or sin for each test frequency."""


class Line(NamedTuple):
    """The probe's field component, the sorted test tones with frequencies ≥ 0, and the pump."""

    probe: int
    tones: tuple[Tone, ...]
    pump: tuple[tuple[Shape, float], ...] = ()


class Row(NamedTuple):
    """A place in χ (up to the last frequency), its observable, and its signed test tones."""

    place: tuple[int, ...]
    observable: int
    tones: tuple[Tone, ...]


def magnitude(omega: float) -> float:
    """Return |ω| to 12 digits, so that ±ω from `linspace` share their runs."""
    return float(f"{abs(omega):.11e}")


class Sweep(Plan):
    """The plan for a resolved spec; or, given `lines` of such a plan, for those alone."""

    def __init__(self, spec: Spec, lines: dict[Line, list[Row]] | None = None) -> None:
        super().__init__(spec)
        self.rungs = spec.pulse.f0 or ()
        self.envelope = pulses.envelope(spec)
        if lines is not None:
            self.lines = lines

    @cached_property
    def lines(self) -> dict[Line, list[Row]]:
        model, lines = self.spec.model, defaultdict(list)
        for (number, name), (delay, pump) in product(
            enumerate(self.components), pulses.pumps(self.spec).items()
        ):
            observable = model.observable_letters.index(name[0])
            *tested, probed = (model.field_letters.index(letter) for letter in name[1:])
            for index in np.ndindex(self.grid.row_shape):
                tones = tuple(zip(tested, self.grid.at(index), strict=False))
                line = Line(
                    probed, tuple(sorted((c, magnitude(omega)) for c, omega in tones)), pump
                )
                lines[line].append(Row((number, *delay, *index), observable, tones))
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
            cos = self.envelope._replace(component=component, omega=magnitude(omega))
            sin = [(cos._replace(sine=True), -1j if omega > 0 else 1j)] if omega else []
            choices.append([(cos, 1 + 0j), *sin])
        coefficients: dict[Pattern, complex] = defaultdict(complex)
        for choice in product(*choices):
            pattern = tuple(sorted(shape for shape, _ in choice))
            coefficients[pattern] += prod(factor for _, factor in choice)
        return {pattern: value for pattern, value in coefficients.items() if value}

    def weights(self, line: Line, pattern: Pattern, rungs: tuple[float, ...] = ()) -> Weights:
        """Return the fields whose traces, so weighted, make one mixed trace.

        `rungs` selects a part of the ladder. A single rung gives the bare variation there.
        """
        counts, pulse, rungs = Counter(pattern), self.spec.pulse, rungs or self.rungs
        repeats, epsilon = tuple(counts.values()), pulse.epsilon or 1.0
        if len(rungs) == 1:
            nodes = stencil.variation(repeats, rungs[0], epsilon, settled(pulse.difference))
        else:
            nodes = stencil.stencil(repeats, rungs, epsilon, settled(pulse.difference))
        shape = pulses.probe(self.tau_f, line.probe)
        return {
            Field.of(
                *line.pump, (shape, node.probe), *zip(counts, node.tests, strict=True)
            ): node.weight
            for node in nodes
        }

    def line_weights(self, line: Line) -> dict[Pattern, Weights]:
        """Return every mixed trace that the rows of a line need."""
        needed = (pattern for row in self.lines[line] for pattern in self.patterns(row.tones))
        return {pattern: self.weights(line, pattern) for pattern in dict.fromkeys(needed)}

    def families(self) -> Iterator[list[Field]]:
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

    def mixed_trace(self, row: Row, mixed: Mapping[Pattern, Mixed]) -> tuple[Complexes, Floats]:
        """Return a row's M(t), and the variance of its noise."""
        parts = [(c, mixed[pattern]) for pattern, c in self.patterns(row.tones).items()]
        trace = np.sum([c * part.values[:, row.observable] for c, part in parts], axis=0)
        return trace, np.sum(
            [abs(c) ** 2 * part.variance[:, row.observable] for c, part in parts], axis=0
        )

    def rows(self, read: Reader) -> Iterator[tuple[Row, Assembly]]:
        """Yield χ along the last frequency, row by row. Only one line's traces are ever held."""
        transform = Transform(self.spec, self.times)
        early, late = slice(transform.skipped), slice(transform.skipped, None)
        for line, rows in self.lines.items():
            mixed = combine(self.line_weights(line), read)
            for row in rows:
                trace, variance = self.mixed_trace(row, mixed)
                trace = trace - _offset(trace[early])
                omega = self.grid.probed(row.place[len(row.place) - len(self.grid.row_shape) :])
                integrand = transform.integrand(trace, [frequency for _, frequency in row.tones])
                values, cut_off = transform(integrand, omega)
                # Nothing precedes its cause, so whatever shows before the probe is noise too.
                variance = np.maximum(variance[late], rms(trace[early]) ** 2)
                spread = self.times.step * np.sqrt(variance @ transform.weight**2)
                noise = CREST * spread * peak(transform.gain(omega))
                yield row, Assembly(values, np.array(noise), np.array(cut_off))

    def assemble(self, read: Reader, progress: Progress) -> Assembly:
        chi = np.empty((len(self.components), *map(len, self.axes.values())), complex)
        noise, cut_off = np.zeros((2, len(chi)))
        count = sum(map(len, self.lines.values()))
        for row, found in self.rows(read):
            chi[row.place] = found.chi if self.grid.last_is_free else found.chi[0]
            noise[row.place[0]] = max(noise[row.place[0]], found.noise)
            cut_off[row.place[0]] = max(cut_off[row.place[0]], found.cut_off)
            progress(1 / count)
        return Assembly(chi, noise, cut_off)

    def sample(self, chi: Complexes, count: int | None) -> Sample:
        return self.sample_of(self.telling_lines(chi, count))

    def part(self, lines: Iterable[Line]) -> Sweep:
        return type(self)(self.spec, {line: self.lines[line] for line in lines})

    def sample_of(self, lines: Iterable[Line]) -> Sample:
        chosen = self.part(lines).lines

        def values(plan: Plan, read: Reader) -> Assembly:
            assert isinstance(plan, Sweep)
            return flattened(found for _, found in plan.rows(read))

        frequencies = [[omega for _, omega in line.tones] for line in chosen]
        return Sample(lambda spec: type(self)(spec, chosen), values, frequencies)

    def telling_lines(self, chi: Complexes, count: int | None) -> list[Line]:
        """Return the lines of the peak, of the highest and lowest frequency, and of large χ.

        At the lowest, χ is often small only by cancellation, which an error upsets.
        A line holds the whole last axis, so fewer serve where that is long.
        """
        if count is None:
            count = 5 if self.grid.last_is_free and self.grid.shape[-1] >= 16 else 8
        lines = sorted(self.lines, key=lambda line: sum(omega for _, omega in line.tones))
        heights = np.array(
            [max(peak(chi[row.place]) for row in self.lines[line]) for line in lines]
        )
        # Evenly spaced in the running sum of the heights, hence crowded on the resonances.
        fractions = (np.arange(max(count - 3, 0)) + 0.5) / max(count - 3, 1)
        spread = np.searchsorted(np.cumsum(heights), fractions * heights.sum())
        ranked = np.r_[heights.argmax(), len(lines) - 1, 0, spread, np.argsort(-heights)]
        return [lines[number] for number in dict.fromkeys(map(int, ranked))][:count]


def _offset(early: Complexes) -> complex:
    """Return the constant, if any, that a mixed trace holds before the probe.

    Outside programs leave one when their ground states differ a little from run to run.
    """
    steady = len(early) > 4 and np.abs(early - early.mean()).max() < 0.1 * abs(early.mean())
    return complex(early.mean()) if steady else 0j
