"""2D spectra: a scan of delays, transformed over τ > 0 and over the time t since the last pulse.

    S(ω_τ, ω_t) = ∫∫ dτ dt exp(iω_τ τ + iω_t t) · (a term of the signal, per area of each pulse)

A kick starts both intervals with a jump, for which the first samples get weights of their own.
Where the solver filters each interval to a band, the filter's spectrum is divided out instead.

A filter of the duration a and a Gaussian window of the duration b on its output amount to a window
with τ_w² = a² + b². The frequencies from the band's centre then come out shrunk by κ = b²/τ_w².
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import exp, factorial, pi, prod, sqrt

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices, peak
from nrf.core.numbers import rounded_up
from nrf.core.polarisation import Combination
from nrf.core.progress import Progress
from nrf.protocols.bands import Bands
from nrf.protocols.base import Assembly, Probing, Signal, SpectralPlan
from nrf.protocols.delayed.scan import FILTER_WIDTH, Block, DelayScan, Term, Terms
from nrf.protocols.guess import SOFT_END
from nrf.protocols.mixing import CREST, Reader
from nrf.protocols.pulses import Gaussian
from nrf.protocols.transform import (
    DEFAULT_FALL,
    SHARP_SAMPLES,
    Fourier,
    fall,
    sudden_start,
    window,
)

_LEAST_SHRINKING = 0.75
_SIGNAL_POINTS = 1200  # kept along each of t and τ


@dataclass(frozen=True)
class Band:
    """Some frequencies of one axis."""

    centre: float
    numbers: Indices
    omega: Floats
    gain: Complexes
    """What multiplies their Fourier sums."""
    start: Complexes
    """What is added to the weights of the first samples, as (frequencies, samples)."""


class DelayedSpectra(DelayScan, SpectralPlan):
    @cached_property
    def omegas(self) -> tuple[Floats, Floats]:  # type: ignore[override]
        return self.grid.values(0), self.grid.values(1)

    @abstractmethod
    def _term(self, row: int, observable: int, fields: Sequence[int]) -> Term:
        """Return that of one spectrum of a component, whose `fields` are in the order of time."""

    @abstractmethod
    def _sharing(self) -> list[list[int]]:
        """Return the numbers of the spectra of a component, in lists that share evolutions."""

    def _bands(self, axis: int) -> list[Band]:
        """Return those of ω_τ for the axis 0, and those of ω_t for the axis 1."""
        pulse = self.settings.pulse
        bands = Bands()
        if pulse.bandwidth:
            bands = Bands(pulse.carrier or 0.0, pulse.bandwidth)
        elif self.is_cycled and axis == 0:
            bands = Bands(pulse.carrier or 0.0)
        numbers = bands.split(self.omegas[axis])
        return [self._band(axis, centre, numbers[centre]) for centre in numbers]

    def _band(self, axis: int, centre: float, numbers: Indices) -> Band:
        omega = self.omegas[axis][numbers]
        step = self.times.step if axis else self.delay_step
        shape = self.filter(centre)
        if shape:
            shift = self._shift
            omega = centre + (omega - centre) / self._shrinking
            gain = Gaussian(shape.width * sqrt(self._shrinking)).gain(step, omega - centre, shift)
            gain = gain * np.exp((shift - 1j * omega) * self.lag)
            return Band(centre, numbers, omega, gain, np.zeros((len(omega), 0), complex))
        gain = np.where(np.abs(omega - centre) * step < pi, 1 + 0j, np.nan)
        if self.has_kicks:
            return Band(centre, numbers, omega, gain, sudden_start(omega, step))
        trapezoid = np.full((len(omega), 1 - axis), -0.5 + 0j)  # only τ begins suddenly
        return Band(centre, numbers, omega, gain, trapezoid)

    @cached_property
    def _shrinking(self) -> float:
        """κ, which is 1 without a filter or without a Gaussian window."""
        shape = self.filter(0.0)
        tau_w = self.settings.window.tau_w
        return 1 - (shape.width / tau_w) ** 2 if shape and tau_w else 1.0

    @property
    def _shift(self) -> float:
        """The imaginary part of the frequencies at which the samples are summed."""
        return self.settings.imaginary_parts[-1] / self._shrinking

    @property
    def _carrier(self) -> float:
        """That of finite pulses; 0 if they have none. Kicks have one only to centre the bands."""
        return 0.0 if self.has_kicks else self.settings.pulse.carrier or 0.0

    @property
    def _mirror_weight(self) -> float:
        """A pulse's spectrum at the opposite of its carrier, relative to the peak."""
        return exp(-2 * (self._carrier * self.probe.width) ** 2)

    @cached_property
    def _channels(self) -> list[tuple[Band, Band]]:
        return list(product(self._bands(0), self._bands(1)))

    def _combinations(self, bands: tuple[float, float]) -> list[Combination]:
        return self.settings.combinations

    def _size(self, term: Term) -> float:
        """Return the derivative of a term that is 1, by pulses whose area is at the carrier."""
        size = 1.0
        for components, carriers in zip(term.pulses, self._carriers(term), strict=True):
            share = (1 + self._mirror_weight) / 2 if len(carriers) > 1 else 1.0
            count = len(components)
            size *= factorial(count) * (share * self.probe.area) ** count
        return size

    def _work(self) -> Iterator[tuple[Band, Band, dict[tuple[int, int], Terms]]]:
        """Yield the terms per unit area of the pulses, by the numbers of component and spectrum."""
        for rows, (first, last) in product(self._sharing(), self._channels):
            bands = first.centre, last.centre
            places: dict[tuple[int, int], Terms] = {}
            for (number, weights), row in product(enumerate(self._combinations(bands)), rows):
                terms = []
                for (observable, *fields), weight in weights.items():
                    term = self._term(row, observable, fields)._replace(bands=bands)
                    terms.append((term, weight / self._size(term)))
                if terms:
                    places[number, row] = tuple(terms)
            if places:
                yield first, last, places

    def batches(self) -> Iterator[list[Terms]]:
        return (list(dict.fromkeys(places.values())) for _, _, places in self._work())

    def _batch_count(self) -> int:
        # Phase cycling gets both signs of ω_τ from the same real fields.
        shared = self.is_cycled and not self.settings.pulse.is_tangent
        return len(self._sharing()) * (1 if shared else len(self._channels))

    def time_problems(self, dt: float) -> list[str]:
        found = super().time_problems(dt)
        time = self.settings.time
        if self._shrinking < _LEAST_SHRINKING:
            least = FILTER_WIDTH / sqrt(1 - _LEAST_SHRINKING) / (self.settings.window.tau_w or 1.0)
            found.append(
                f"pulse.bandwidth = {self.settings.pulse.bandwidth}: the window blurs lines over "
                f"such a band. Make it {rounded_up(least):g} or more."
            )
        if self.has_kicks and not self.lag and time.stop < 2 * SHARP_SAMPLES * time.step:
            found.append(
                f"time.stop = {time.stop}: at time.step = {time.step}, that is too few samples for "
                f"a 2D spectrum. Give it at least {2 * SHARP_SAMPLES}."
            )
        return found

    def probings(self) -> list[Probing]:
        if not self._carrier:
            return super().probings()
        found = []
        for axis, plain in enumerate(super().probings()):
            sizes = np.abs(self.grid.values(axis))
            farthest = float(sizes[np.abs(sizes - self._carrier).argmax()])
            found.append(Probing(plain.key, farthest, abs(farthest - self._carrier), None))
            if axis == 1 or not self.is_cycled:
                found.append(plain._replace(detuning=0.0))
        return found

    def width_error(self) -> float:
        order = self.settings.response.order
        highest = self.probe.width * max((each.detuning for each in self.probings()), default=0.0)
        # Two interactions within one pulse lie 2τ_f/√π apart on average: a linear error, at worst.
        blur = (order - 1) * highest**2 + (order - 2) * highest / sqrt(pi)
        return float(-np.expm1(-blur))

    def notes(self) -> list[str]:
        if self._carrier * self.probe.width <= 1:
            return []
        return [
            f"these pulses drive only transitions within about {1 / self.probe.width:.2g} of "
            f"pulse.carrier = {self._carrier}. The error does not count any others."
        ]

    def spectra(self, read: Reader, progress: Progress) -> tuple[Assembly, Signal | None]:
        shape = len(self.settings.response.components), sum(map(len, self._sharing()))
        chi, tail = np.zeros((2, *shape, *map(len, self.omegas)), complex)
        noise = np.zeros(shape)
        missed = 0.0
        jump = None
        signal = _SignalKept(self, shape) if self._has_signal else None
        share = 1 / (len(self.delays) * len(self._sharing()) * len(self._channels))
        for first, last, places in self._work():
            sums = {place: _Transform(self, first, last) for place in places}
            fourier = Fourier(self.times, last.omega)
            for block in self.blocks(read, list(dict.fromkeys(places.values()))):
                jump = self.jump(block) if jump is None else jump
                weights = self._weights(block.delays[:, None])
                for place, terms in places.items():
                    sums[place].add(block, terms, weights, fourier)
                    if signal:
                        signal.add(place, block.delays, block.values[terms].real)
                progress(share * len(block.delays))
            for place, total in sums.items():
                points = (*place, *np.ix_(first.numbers, last.numbers))
                gain = np.outer(first.gain, last.gain)
                chi[points], tail[points] = total.values * gain
                noise[place] = max(noise[place], CREST * sqrt(total.variance) * peak(gain))
                missed = max(missed, total.at_no_delay)
        cut_off = np.array([[peak(each) / 4 for each in row] for row in tail])
        found = Assembly(chi, noise, cut_off, jump=jump)
        if self._carrier and not self.is_phase_matched:
            # Each interval lacks the tail of the lines at the opposite frequency, 2·carrier away.
            lacking = 1 - self._mirror_weight
            found = replace(found, stated_bias=lacking * missed / self._carrier)
        return found, signal.kept if signal else None

    @property
    def _has_signal(self) -> bool:
        if self.lag or self.thinning or not self.names:
            return False
        return self.settings.weights is None or not self.settings.weights.imag.any()

    def _weights(self, tau: Floats) -> Floats:
        """Return the window, which acts alike on both intervals, and its part near the end."""
        section = self.settings.window
        if section.tau_w:
            section = replace(section, tau_w=section.tau_w * sqrt(self._shrinking))
        shift = self._shift
        t = self.times.values
        longest = self.all_delays[-1] + self.delay_step
        if self.counts_from_last:
            ends = (t - self.lag, t[-1] - self.lag), (tau - self.lag, longest - self.lag)
            weight = np.exp(-shift * (np.maximum(t, self.arrival) + tau)) * (t >= self.arrival)
            weight = weight * prod(window(section, *each) for each in ends)
            early = prod(fall(*each, 2 * SOFT_END) for each in ends)
            return np.array([weight, weight * (1 - early)])
        weight = np.exp(-shift * t) * (t - tau >= self.arrival)
        if section.tau_w:
            weight *= np.exp(-0.5 * ((t - tau) ** 2 + tau**2) / section.tau_w**2)
        if section.kind == "plateau":
            weight *= fall(t, min(t[-1], longest), section.fall or DEFAULT_FALL)
        return np.array([weight, weight * (1 - fall(t, t[-1], 2 * SOFT_END))])


class _Transform:
    """The sum over τ and t of one spectrum in one pair of bands, and that over the ends alone."""

    def __init__(self, plan: DelayedSpectra, first: Band, last: Band) -> None:
        self.plan = plan
        self.first = first
        self.last = last
        self.values = np.zeros((2, len(first.omega), len(last.omega)), complex)
        self.variance = 0.0
        self.at_no_delay = 0.0
        self.done = 0

    def add(self, block: Block, terms: Terms, weights: Floats, fourier: Fourier) -> None:
        plan = self.plan
        delays = block.delays
        step = self.plan.times.step
        samples = block.values[terms] * weights
        over_t = fourier(samples)
        over_t += step * samples[..., : self.last.start.shape[1]] @ self.last.start.T
        if not plan.counts_from_last:
            over_t *= np.exp(-1j * np.outer(delays, self.last.omega))
        waves = np.exp(1j * np.outer(self.first.omega, delays)) * block.counts
        start = self.first.start[:, self.done : self.done + len(delays)]
        waves[:, : start.shape[1]] += start
        self.values += plan.delay_step * waves @ over_t
        areas = step * plan.delay_step * block.counts[:, None]
        self.variance += (block.variances[terms] * (weights[0] * areas) ** 2).sum()
        self.at_no_delay = self.at_no_delay if self.done else peak(over_t[0, 0])
        self.done += len(delays)


class _SignalKept:
    """The signal at some of the delays and times."""

    def __init__(self, plan: DelayedSpectra, shape: tuple[int, int]) -> None:
        self.plan = plan
        self.stride = 1 + plan.times.last // _SIGNAL_POINTS
        self.after = np.arange(0, plan.times.last + 1, self.stride)  # samples since the last pulse
        delays = plan.delays[:: self.stride]
        values = np.full((*shape, len(delays), len(self.after)), np.nan)
        self.kept = Signal(delays, self.after.astype(float) * plan.times.step, values)

    def add(self, place: tuple[int, int], delays: Floats, values: Floats) -> None:
        times = self.plan.times
        numbers = np.round(delays / self.plan.delay_step).astype(int)
        chosen = numbers % self.stride == 0
        padded = np.pad(values[chosen], [(0, 0), (0, times.size)], constant_values=np.nan)
        last_pulse = 0 if self.plan.counts_from_last else numbers[chosen, None]
        origins = np.full((len(padded), 1), -times.first) + last_pulse
        rows = np.take_along_axis(padded, origins + self.after, axis=1)
        self.kept.values[place][numbers[chosen] // self.stride] = rows
