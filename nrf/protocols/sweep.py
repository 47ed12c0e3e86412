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
from itertools import cycle, islice, product
from math import copysign, inf, pi, prod, sqrt
from typing import NamedTuple, TypeAlias

import numpy as np

from nrf.core import limits
from nrf.core.arrays import Complexes, Floats, Indices, peak, rms
from nrf.core.fields import Shape
from nrf.core.profile import Profile
from nrf.core.progress import Progress
from nrf.protocols import signs
from nrf.protocols.bands import Bands
from nrf.protocols.base import Assembly, Part, Plan, Protocol
from nrf.protocols.derivatives import Derivative, Mixture
from nrf.protocols.mixing import CREST, Reader
from nrf.protocols.settings import Request, Settings
from nrf.protocols.transform import Transform

Tone: TypeAlias = tuple[str, float]
"""The letter of a field, and a frequency."""

Pulses: TypeAlias = tuple[tuple[Shape, float], ...]

_NOWHERE = np.zeros(0)


class Sweep(Protocol):
    """The paper's protocol, for any order. It is the default, and has no keys.

    >>> nrf.response(nrf.models.Oscillator(gamma=0.3, a=1), 0.5, [0.5, 1.0], protocol=Sweep())
    <nrf.Result xxx (omega1: 1, omega2: 2), 0 warnings>
    """

    kind = "sweep"

    def request_problems(self, request: Request) -> list[str]:
        if not request.pulse.is_kick:
            return []
        return [
            "pulse.tau_f = 0: only 2D spectra take instant kicks. Remove it; χ does not depend "
            "on it."
        ]

    def prefers_tangents(self, profile: Profile) -> bool:
        return True

    def plan(self, settings: Settings) -> "SweepPlan":
        return SweepPlan(settings)


class Line(NamedTuple):
    """The probe's tone, the sorted test tones, all with frequencies ≥ 0, and a background."""

    probe: Tone
    tones: tuple[Tone, ...]
    background: Pulses = ()


class Row(NamedTuple):
    """A place in χ (up to the last frequency), and its signed test frequencies."""

    place: tuple[int, ...]
    tested: tuple[float, ...]
    carrier: float = 0.0
    """The probe's, where the last frequencies are taken in bands."""


def magnitude(omega: float) -> float:
    """Return |ω| to 12 digits, so that ±ω from `linspace` share their runs."""
    return float(f"{abs(omega):.11e}")


class SweepPlan(Plan):
    """The plan for some settings; or, given `lines` of such a plan, for those alone."""

    def __init__(self, settings: Settings, lines: dict[Line, list[Row]] | None = None) -> None:
        super().__init__(settings)
        start = settings.time.start
        pulse = settings.pulse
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

    def _part(self, settings: Settings, lines: dict[Line, list[Row]]) -> "SweepPlan":
        return SweepPlan(settings, lines)

    @cached_property
    def _bands(self) -> Bands:
        pulse = self.settings.pulse
        return Bands(pulse.carrier or 0.0, pulse.bandwidth) if pulse.bandwidth else Bands()

    @cached_property
    def _columns(self) -> dict[float, Indices]:
        """The numbers of the last frequencies, by the carrier of their probe."""
        return self._bands.split(self.grid.values(-1))

    @cached_property
    def lines(self) -> dict[Line, list[Row]]:
        lines = defaultdict(list)
        names = self.settings.response.components
        grid = self.grid
        rounded = abs if self.settings.pulse.bandwidth else magnitude  # lines may be that sharp
        for (number, name), (outer, background) in product(
            enumerate(names), self._backgrounds().items()
        ):
            for index in np.ndindex(grid.row_shape):
                signed = (copysign(rounded(omega), omega) + 0.0 for omega in grid.at(index))
                tested = tuple(islice(signed, grid.order - 1))
                tones = tuple(sorted(zip(name[1:], map(abs, tested), strict=False)))
                for carrier in self._carriers(index):
                    line = Line((name[-1], abs(carrier)), tones, background)
                    lines[line].append(Row((number, *outer, *index), tested, carrier))
        return dict(lines)

    def _carriers(self, index: tuple[int, ...]) -> list[float]:
        """Return the carriers of the probes that one row of the grid needs."""
        if self.grid.last_is_free or len(self._columns) == 1:
            return list(self._columns)
        return list(self._bands.split(self.grid.probed(index)))

    def mixture(self, line: Line, row: Row) -> Mixture:
        """Return it with the test functions of the paper's Eqs. (10) and (11), cos − i sin."""
        found = {}
        for (observable, *fields), weight in self.settings.combinations[row.place[0]].items():
            tones = zip(fields, row.tested, strict=False)
            tests = tuple(self.envelope._replace(component=c, omega=omega) for c, omega in tones)
            probe = self.probe.shape(fields[-1], carrier=row.carrier)
            found[Derivative(probe, tests, line.background), observable] = weight
        return found

    def _example(self, line: Line, row: Row) -> tuple[Derivative, int]:
        return next(iter(self.mixture(line, row)))

    def groups(self) -> Iterator[list[Mixture]]:
        return ([self.mixture(line, row) for row in rows] for line, rows in self.lines.items())

    def dearest(self) -> Derivative:
        pairs = ((line, row) for line, rows in self.lines.items() for row in rows)
        names = self.settings.response.components

        def distinct(pair: tuple[Line, Row]) -> int:
            return len(set(zip(names[pair[1].place[0]][1:], pair[1].tested, strict=False)))

        derivatives = (each for each, _ in self.mixture(*max(pairs, key=distinct)))
        return max(derivatives, key=lambda each: len(set(each.tests)))

    def most_evolutions(self) -> int:
        return sum(self._most_fields(line, rows) for line, rows in self.lines.items())

    def _most_fields(self, line: Line, rows: list[Row]) -> int:
        kinds = {
            (fields[-1], *sorted(zip(fields, tested, strict=False)))
            for number, tested in {(row.place[0], (*map(abs, row.tested),)) for row in rows}
            for _, *fields in self.settings.combinations[number]
        }
        most = (self.differentiation.most_fields(Counter(k[1:]).values(), len(rows)) for k in kinds)
        has_both_carriers = line.probe[1] and len(rows) > 1
        return 2 * sum(most) if has_both_carriers else sum(most)

    def size_problems(self) -> list[str]:
        count = prod(self.grid.row_shape) * len(self._columns)
        if count <= limits.EVOLUTIONS or not self.grid.last_is_free:
            return super().size_problems()
        return [
            f"pulse.bandwidth = {self._bands.width}: the grid falls into {count:.3g} pieces, and "
            f"the limit is {limits.EVOLUTIONS:,}. Use fewer points, or `nrf formula`."
        ]

    def rows(self, read: Reader, beside: Floats = _NOWHERE) -> Iterator[tuple[Row, Assembly]]:
        """Yield χ along the last frequency, and at the offsets `beside` it, row by row.

        Only one line's traces are ever held.
        """
        transform = Transform(self.settings, self.times)
        for line, rows in self.lines.items():
            yield from zip(rows, self._line(line, rows, read, transform, beside), strict=True)

    def _line(
        self, line: Line, rows: list[Row], read: Reader, transform: Transform, beside: Floats
    ) -> list[Assembly]:
        mixed = self.differentiation.mixed_traces((self.mixture(line, row) for row in rows), read)
        pairs = zip(rows, mixed, strict=True)
        return [self._transformed(row, *each, transform, beside) for row, each in pairs]

    def _transformed(
        self, row: Row, trace: Complexes, variance: Floats, transform: Transform, beside: Floats
    ) -> Assembly:
        early = slice(transform.skipped)
        late = slice(transform.skipped, None)
        trace = trace - signs.offset(trace[early])
        step = self.times.step
        # Nothing precedes its cause, so whatever shows before the probe is noise too.
        variance = np.maximum(variance[late], rms(trace[early]) ** 2)
        sigma = sqrt(variance[-1])
        tested = row.tested
        own = self.grid.probed(row.place[len(row.place) - len(self.grid.row_shape) :])
        own = own[self._columns[row.carrier]] if self.grid.last_is_free else own
        omega = np.append(own, np.add.outer(own, beside))
        may_settle = not (self.settings.window.tau_w or self.settings.pulse.bandwidth)
        constant = signs.new_constant(trace[late], sigma) if may_settle else 0j
        values, cut_off = transform(
            transform.integrand(trace - constant, tested), omega, row.carrier
        )
        if constant:
            values = values + constant * transform.of_constant(tested, omega)
        spread = step * sqrt(variance @ transform.weight**2)
        rest = (trace[late] - constant) * transform.damped
        return Assembly(
            values[: len(own)],
            np.array(CREST * spread * peak(transform.gain(omega, row.carrier)[: len(own)])),
            np.array(cut_off),
            signs.tail(rest, step, sigma * transform.damped[-len(rest) // 4]),
            signs.jump(trace[late], transform.t, transform.t > -self.arrival, sigma),
            values[len(own) :],
        )

    def assemble(self, read: Reader, progress: Progress) -> Assembly:
        shape = len(self.settings.response.components), *map(len, self.axes.values())
        chi = np.empty(shape, complex)
        noise = np.zeros(shape[0])
        cut_off = np.zeros(shape[0])
        count = sum(map(len, self.lines.values()))
        tail = signs.Tail()
        jump = None
        change = np.zeros(0, complex)
        for row, found in self.rows(read):
            if found.cut_off > cut_off.max():
                tail = found.tail
            jump = found.jump if jump is None else jump
            chi[self._points(row)] = found.chi
            if found.change.size:
                change = change if change.size else np.empty(shape, complex)
                change[self._points(row)] = found.change
            noise[row.place[0]] = max(noise[row.place[0]], found.noise)
            cut_off[row.place[0]] = max(cut_off[row.place[0]], found.cut_off)
            progress(1 / count)
        return Assembly(chi, noise, cut_off, tail, jump, change=change)

    def _points(self, row: Row) -> tuple[int | Indices | None, ...]:
        """Return the index of a row's values in χ."""
        return *row.place, self._columns[row.carrier] if self.grid.last_is_free else None

    @property
    def _long_rows(self) -> bool:
        return self.grid.last_is_free and self.grid.shape[-1] >= 16 * len(self._columns)

    def values(self, read: Reader) -> Assembly:
        # Noise is independent at frequencies that the trace can tell apart.
        apart = (
            np.array([-2, -1, 1, 2]) * 2 * pi / max(self.settings.time.stop, 40 * self.probe.width)
        )
        rows = self.rows(read, _NOWHERE if self._long_rows else apart)
        return Assembly.joined(found for _, found in rows)

    @cached_property
    def _ranked(self) -> list[Line]:
        return sorted(self.lines, key=lambda line: sum(omega for _, omega in line.tones))

    def part(self, lines: Sequence[int]) -> Part:
        """Return some lines, each with all its bands, as the sharpest feature may lie in any."""

        def unbanded(line: Line) -> Line:
            return line._replace(probe=(line.probe[0], 0.0))

        wanted = dict.fromkeys(unbanded(self._ranked[number]) for number in lines)
        chosen = {line: self.lines[line] for line in self._ranked if unbanded(line) in wanted}
        frequencies = [[omega for _, omega in line.tones] for line in wanted]
        fraction = len(chosen) / len(self.lines)
        return Part(lambda settings: self._part(settings, chosen), frequencies, fraction)

    def examples(self) -> list[tuple[Derivative, int]]:
        by_component = defaultdict(list)
        for line in self._ranked:
            for row in self.lines[line]:
                by_component[row.place[0]].append((line, row))
        middles = (pairs[len(pairs) // 2] for pairs in by_component.values())
        return [self._example(line, row) for line, row in middles]

    def trace_of_peak(self, chi: Complexes) -> tuple[Plan, Derivative, int]:
        line = self._ranked[self.sample_lines(chi, 1)[0]]
        row = self.lines[line][0]
        return SweepPlan(self.settings, {line: [row]}), *self._example(line, row)

    def sample_lines(self, chi: Complexes | None, count: int | None) -> list[int]:
        """Return the lines of the peak, of the highest and lowest frequency, and of large χ.

        At the lowest, χ is often small only by cancellation, which an error upsets.
        A line holds the whole last axis, so fewer serve where that is long.
        """
        lines = self._ranked
        if chi is None:
            return self._spread_lines(count or (3 if self._long_rows else 6))
        count = count or (5 if self._long_rows else 8)
        heights = np.array(
            [max(peak(chi[self._points(row)]) for row in self.lines[line]) for line in lines]
        )
        # Evenly spaced in the running sum of the heights, hence crowded on the resonances.
        fractions = (np.arange(max(count - 3, 0)) + 0.5) / max(count - 3, 1)
        spread = np.searchsorted(np.cumsum(heights), fractions * heights.sum())
        ranked = np.r_[heights.argmax(), len(lines) - 1, 0, spread, np.argsort(-heights)]
        return list(dict.fromkeys(map(int, ranked)))[:count]

    def _spread_lines(self, count: int) -> list[int]:
        """Return lines from the lowest to the highest, through each choice of field components."""
        groups = defaultdict[tuple[str, ...], list[int]](list)
        for number, line in enumerate(self._ranked):
            groups[line.probe[0], *(c for c, _ in line.tones)].append(number)
        if count == 1:  # a second choice of components, in case a symmetry forbids the first
            return [group[len(group) // 2] for group in islice(groups.values(), 2)]
        if len(self.lines) <= count + 1:
            return list(range(len(self.lines)))
        places = np.linspace(0, 1, max(count, min(len(groups), 2 * count)))
        chosen = zip(cycle(groups.values()), places)
        return sorted({group[round(place * (len(group) - 1))] for group, place in chosen})

    def exchange_asymmetry(self, chi: Complexes) -> float:
        """Return the largest change of χ when the probe's frequency trades places with another.

        They need not agree where a Gaussian envelope or a window treats them differently.
        """
        grid = self.grid
        window = self.settings.window
        names = self.settings.response.components
        worst = 0.0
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
