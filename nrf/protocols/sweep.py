"""The paper's method: evolutions for each choice of test frequencies, and a probe for the last.

With the test functions u_i = exp(−iω_i t) under an envelope, the part M(t) of the trace that is
linear in each u_i and in the probe f gives, as in the paper's Eq. (4),

    χ̄(ω1, …, ωn) = ∫dt exp(i Σω t) M(t) / f(ωn).

Rows of the grid that differ only in the signs or the order of their test frequencies share their
evolutions, and form a line.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import cycle, product
from math import copysign, inf, pi, sqrt
from typing import NamedTuple, TypeAlias

import numpy as np

from nrf.core.arrays import Complexes, Floats, peak, rms
from nrf.core.fields import Shape
from nrf.core.progress import Progress
from nrf.protocols import pulses, signs
from nrf.protocols.base import Assembly, Plan, Protocol, Sample
from nrf.protocols.derivatives import Derivative
from nrf.protocols.mixing import CREST, Reader, combine
from nrf.protocols.settings import Settings
from nrf.protocols.transform import Transform

Tone: TypeAlias = tuple[int, float]
"""A field component and a frequency."""

Pulses: TypeAlias = tuple[tuple[Shape, float], ...]

_NOWHERE = np.zeros(0)


class Sweep(Protocol):
    """The paper's protocol, for any order. It is the default, and has no keys.

    >>> nrf.response(nrf.models.Oscillator(gamma=0.3, a=1), 0.5, [0.5, 1.0], protocol=Sweep())
    <nrf.Result xxx (omega1: 1, omega2: 2), 0 warnings>
    """

    kind = "sweep"
    tangents_by_default = True

    def plan(self, settings: Settings) -> "SweepPlan":
        return SweepPlan(settings)


class Line(NamedTuple):
    """The probe's field component, the sorted test tones with frequencies ≥ 0, and a background."""

    probe: int
    tones: tuple[Tone, ...]
    background: Pulses = ()


class Row(NamedTuple):
    """A place in χ (up to the last frequency), its observable, and its signed test tones."""

    place: tuple[int, ...]
    observable: int
    tones: tuple[Tone, ...]


def magnitude(omega: float) -> float:
    """Return |ω| to 12 digits, so that ±ω from `linspace` share their runs."""
    return float(f"{abs(omega):.11e}")


class SweepPlan(Plan):
    """The plan for some settings; or, given `lines` of such a plan, for those alone."""

    def __init__(self, settings: Settings, lines: dict[Line, list[Row]] | None = None) -> None:
        super().__init__(settings)
        start, pulse = settings.time.start, settings.pulse
        self.envelope = Shape(
            width=pulse.tau_g or inf,
            growth=settings.response.eta or 0.0,
            start=start,
            ramp=-start * (pulse.ramp or 0.0),
        )
        if lines is not None:
            self.lines = lines

    def _backgrounds(self) -> dict[tuple[int, ...], Pulses]:
        """Return the fields beneath the pulses, by their place along the outer axes."""
        return {(): ()}

    @cached_property
    def lines(self) -> dict[Line, list[Row]]:
        lines, components = defaultdict(list), enumerate(self.settings.components)
        for (number, (observable, *tested, probed)), (outer, background) in product(
            components, self._backgrounds().items()
        ):
            for index in np.ndindex(self.grid.row_shape):
                tones = tuple(zip(tested, self.grid.at(index), strict=False))
                line = Line(probed, tuple(sorted((c, magnitude(w)) for c, w in tones)), background)
                lines[line].append(Row((number, *outer, *index), observable, tones))
        return dict(lines)

    def derivative(self, line: Line, row: Row) -> Derivative:
        """Return it with the test functions of the paper's Eqs. (10) and (11), cos − i sin."""
        signed = ((c, copysign(magnitude(omega), omega) + 0.0) for c, omega in row.tones)
        tests = tuple(self.envelope._replace(component=c, omega=omega) for c, omega in signed)
        return Derivative(pulses.probe(self.tau_f, line.probe), tests, line.background)

    def groups(self) -> Iterator[list[Derivative]]:
        return ([self.derivative(line, row) for row in rows] for line, rows in self.lines.items())

    def dearest(self) -> Derivative:
        pairs = ((line, row) for line, rows in self.lines.items() for row in rows)
        return self.derivative(*max(pairs, key=lambda pair: len(set(pair[1].tones))))

    def most_evolutions(self) -> int:
        return sum(
            self.differentiation.most_fields(Counter(line.tones).values(), len(rows))
            for line, rows in self.lines.items()
        )

    def rows(self, read: Reader, beside: Floats = _NOWHERE) -> Iterator[tuple[Row, Assembly]]:
        """Yield χ along the last frequency, and at the offsets `beside` it, row by row.

        Only one line's traces are ever held.
        """
        transform = Transform(self.settings, self.times)
        for rows, derivatives in zip(self.lines.values(), self.groups(), strict=True):
            sums = combine(self.differentiation.sums(derivatives), read)
            for row, derivative in zip(rows, derivatives, strict=True):
                mixed = self.differentiation.mixed_trace(derivative, sums, row.observable)
                yield row, self._transformed(row, *mixed, transform, beside)

    def _transformed(
        self, row: Row, trace: Complexes, variance: Floats, transform: Transform, beside: Floats
    ) -> Assembly:
        early, late = slice(transform.skipped), slice(transform.skipped, None)
        trace, step = trace - signs.offset(trace[early]), self.times.step
        # Nothing precedes its cause, so whatever shows before the probe is noise too.
        variance = np.maximum(variance[late], rms(trace[early]) ** 2)
        sigma, tested = sqrt(variance[-1]), [frequency for _, frequency in row.tones]
        own = self.grid.probed(row.place[len(row.place) - len(self.grid.row_shape) :])
        omega = np.append(own, np.add.outer(own, beside))
        constant = 0j if self.settings.window.tau_w else signs.new_constant(trace[late], sigma)
        values, cut_off = transform(transform.integrand(trace - constant, tested), omega)
        if constant:
            values = values + constant * transform.of_constant(tested, omega)
        spread = step * sqrt(variance @ transform.weight**2)
        rest = (trace[late] - constant) * transform.damped
        return Assembly(
            values[: len(own)],
            np.array(CREST * spread * peak(transform.gain(omega)[: len(own)])),
            np.array(cut_off),
            signs.tail(rest, step, sigma * transform.damped[-len(rest) // 4]),
            signs.jump(trace[late], transform.t, transform.t > -self.arrival, sigma),
            values[len(own) :],
        )

    def assemble(self, read: Reader, progress: Progress) -> Assembly:
        chi = np.empty((len(self.settings.components), *map(len, self.axes.values())), complex)
        noise, cut_off = np.zeros((2, len(chi)))
        count, tail, jump = sum(map(len, self.lines.values())), signs.Tail(), None
        for row, found in self.rows(read):
            tail = found.tail if found.cut_off > cut_off.max() else tail
            jump = found.jump if jump is None else jump
            chi[row.place] = found.chi if self.grid.last_is_free else found.chi[0]
            noise[row.place[0]] = max(noise[row.place[0]], found.noise)
            cut_off[row.place[0]] = max(cut_off[row.place[0]], found.cut_off)
            progress(1 / count)
        return Assembly(chi, noise, cut_off, tail, jump)

    @property
    def _long_rows(self) -> bool:
        return self.grid.last_is_free and self.grid.shape[-1] >= 16

    def values(self, read: Reader) -> Assembly:
        # Noise is independent at frequencies that the trace can tell apart.
        apart = np.array([-2, -1, 1, 2]) * 2 * pi / max(self.settings.time.stop, 40 * self.tau_f)
        rows = self.rows(read, _NOWHERE if self._long_rows else apart)
        return Assembly.joined(found for _, found in rows)

    @cached_property
    def _ranked(self) -> list[Line]:
        return sorted(self.lines, key=lambda line: sum(omega for _, omega in line.tones))

    def sample(self, parts: Sequence[int]) -> Sample:
        chosen = {line: self.lines[line] for line in map(self._ranked.__getitem__, parts)}
        frequencies = [[omega for _, omega in line.tones] for line in chosen]
        fraction = len(chosen) / len(self.lines)
        return Sample(lambda settings: SweepPlan(settings, chosen), frequencies, fraction)

    def examples(self) -> list[tuple[Derivative, int]]:
        by_component = defaultdict(list)
        for line in self._ranked:
            for row in self.lines[line]:
                by_component[row.place[0]].append((line, row))
        middles = (pairs[len(pairs) // 2] for pairs in by_component.values())
        return [(self.derivative(line, row), row.observable) for line, row in middles]

    def trace_of_peak(self, chi: Complexes) -> tuple[Plan, Derivative, int]:
        line = self._ranked[self.telling_parts(chi, 1)[0]]
        row = self.lines[line][0]
        return SweepPlan(self.settings, {line: [row]}), self.derivative(line, row), row.observable

    def telling_parts(self, chi: Complexes | None, count: int | None) -> list[int]:
        """Return the lines of the peak, of the highest and lowest frequency, and of large χ.

        At the lowest, χ is often small only by cancellation, which an error upsets.
        A line holds the whole last axis, so fewer serve where that is long.
        """
        lines = self._ranked
        if chi is None:
            return self._spread_lines(count or (3 if self._long_rows else 6))
        count = count or (5 if self._long_rows else 8)
        heights = np.array(
            [max(peak(chi[row.place]) for row in self.lines[line]) for line in lines]
        )
        # Evenly spaced in the running sum of the heights, hence crowded on the resonances.
        fractions = (np.arange(max(count - 3, 0)) + 0.5) / max(count - 3, 1)
        spread = np.searchsorted(np.cumsum(heights), fractions * heights.sum())
        ranked = np.r_[heights.argmax(), len(lines) - 1, 0, spread, np.argsort(-heights)]
        return list(dict.fromkeys(map(int, ranked)))[:count]

    def _spread_lines(self, count: int) -> list[int]:
        """Return lines from the lowest to the highest, through each choice of field components."""
        groups = defaultdict[tuple[int, ...], list[int]](list)
        for number, line in enumerate(self._ranked):
            groups[line.probe, *(c for c, _ in line.tones)].append(number)
        if len(self.lines) <= count + 1:
            return list(range(len(self.lines)))
        places = np.linspace(0, 1, max(count, min(len(groups), 2 * count)))
        chosen = zip(cycle(groups.values()), places)
        return sorted({group[round(place * (len(group) - 1))] for group, place in chosen})

    def exchange_asymmetry(self, chi: Complexes) -> float:
        """Return the largest change of χ when the probe's frequency trades places with another.

        They need not agree where a Gaussian envelope or a window treats them differently.
        """
        grid, window = self.grid, self.settings.window
        names, worst = self.settings.response.components, 0.0
        if self.settings.pulse.tau_g or window.tau_w or window.rate or not grid.last_is_free:
            return worst
        followed = [name for name, _ in grid.ties]
        for axis, name in enumerate(list(grid.axes)[:-1]):
            if followed.count(name) > 1:
                continue
            _, here, last = np.intersect1d(grid.axes[name], grid.values(-1), return_indices=True)
            place = followed.index(name) + 1
            for number, letters in enumerate(names):
                partner = letters[:place] + letters[-1] + letters[place + 1 : -1] + letters[place]
                if partner in names:
                    one, other = (
                        chi[index].take(here, axis).take(last, -1)
                        for index in (number, names.index(partner))
                    )
                    worst = max(worst, peak(one - other.swapaxes(axis, -1)))
        return worst
