"""2D spectra: a scan of delays, transformed over τ > 0 and over the time t since the last pulse.

    S(ω_τ, ω_t) = ∫∫ dτ dt exp(iω_τ τ + iω_t t) · (a term of the signal, per area of each pulse)

A kick starts both intervals with a jump, for which the first samples get weights of their own.
Where the solver filters each interval to a band, the filter's spectrum is divided out instead.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import exp, factorial, pi, prod, sqrt

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices, peak
from nrf.core.polarisation import Combination
from nrf.core.progress import Progress
from nrf.protocols import pulses
from nrf.protocols.bands import Bands
from nrf.protocols.base import Assembly, Probing, Signal, SpectralPlan
from nrf.protocols.delayed.scan import Block, DelayScan, Term, Terms
from nrf.protocols.guess import SOFT_END
from nrf.protocols.mixing import CREST, Reader
from nrf.protocols.transform import (
    DEFAULT_FALL,
    SHARP_SAMPLES,
    Fourier,
    fall,
    probe_gain,
    sudden_start,
    window,
)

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
        pulse, omega, found = self.settings.pulse, self.omegas[axis], []
        step, shift = (self.delay_step, self.times.step)[axis], self.settings.imaginary_parts[-1]
        bands = Bands(pulse.carrier or 0.0) if self.is_cycled and not axis else Bands()
        bands = Bands(pulse.carrier or 0.0, pulse.bandwidth) if pulse.bandwidth else bands
        for centre, numbers in bands.split(omega).items():
            own = omega[numbers]
            gain = np.where(np.abs(own - centre) * step < pi, 1 + 0j, np.nan)
            start = np.full((len(own), 1 - axis), -0.5 + 0j)  # the trapezoid rule over τ
            if shape := self.filter(centre):
                gain = probe_gain(shape.width, step, own - centre, shift)
                gain, start = gain * np.exp((shift - 1j * own) * self.lag), start[:, :0]
            elif not self.tau_f:
                start = sudden_start(own, step)
            found.append(Band(centre, numbers, own, gain, start))
        return found

    @cached_property
    def _channels(self) -> list[tuple[Band, Band]]:
        return list(product(self._bands(0), self._bands(1)))

    def _combinations(self, bands: tuple[float, float]) -> list[Combination]:
        return self.settings.combinations

    def _size(self, term: Term) -> float:
        """Return the derivative of a term that is 1, by pulses whose area is at the carrier."""
        mirror = exp(-2 * ((self.settings.pulse.carrier or 0.0) * self.tau_f) ** 2)
        shares = ((1 + mirror) / 2 if each[1:] else 1.0 for each in self._carriers(term))
        return prod(
            factorial(count) * (share * pulses.probe_area(self.tau_f)) ** count
            for count, share in zip(map(len, term.pulses), shares, strict=True)
        )

    def _work(self) -> Iterator[tuple[Band, Band, dict[tuple[int, int], Terms]]]:
        """Yield the terms per unit area of the pulses, by the numbers of component and spectrum."""
        for rows, (first, last) in product(self._sharing(), self._channels):
            bands, places = (first.centre, last.centre), dict[tuple[int, int], Terms]()
            for (number, weights), row in product(enumerate(self._combinations(bands)), rows):
                terms = [self._term(row, a, fields)._replace(bands=bands) for a, *fields in weights]
                sizes = (
                    w / self._size(term) for term, w in zip(terms, weights.values(), strict=True)
                )
                places |= {(number, row): tuple(zip(terms, sizes, strict=True))} if terms else {}
            if places:
                yield first, last, places

    def batches(self) -> Iterator[list[Terms]]:
        return (list(dict.fromkeys(places.values())) for _, _, places in self._work())

    def _batch_count(self) -> int:
        # Phase cycling gets both signs of ω_τ from the same real fields.
        shared = self.is_cycled and self.settings.pulse.difference != "tangent"
        return len(self._sharing()) * (1 if shared else len(self._channels))

    def time_problems(self, dt: float) -> list[str]:
        time = self.settings.time
        return super().time_problems(dt) + [
            f"time.stop = {time.stop}: at time.step = {time.step}, that is too few samples for a "
            f"2D spectrum. Give it at least {2 * SHARP_SAMPLES}."
        ] * (not self.tau_f and time.stop < 2 * SHARP_SAMPLES * time.step and not self.lag)

    def probings(self) -> list[Probing]:
        if not (carrier := self.settings.pulse.carrier) or not self.tau_f:
            return super().probings()
        found = []
        for axis, plain in enumerate(super().probings()):
            sizes = np.abs(self.grid.values(axis))
            farthest = float(sizes[np.abs(sizes - carrier).argmax()])
            found += [Probing(plain.key, farthest, abs(farthest - carrier), None)]
            found += [plain._replace(detuning=0.0)] * (axis or not self.is_cycled)
        return found

    def width_error(self) -> float:
        order = self.settings.response.order
        highest = self.tau_f * max((each.detuning for each in self.probings()), default=0.0)
        # Two interactions within one pulse lie 2τ_f/√π apart on average: a linear error, at worst.
        blur = (order - 1) * highest**2 + (order - 2) * highest / sqrt(pi)
        return float(-np.expm1(-blur))

    def notes(self) -> list[str]:
        carrier = self.settings.pulse.carrier or 0.0
        return [
            f"these pulses drive only transitions within about {1 / (self.tau_f or 1):.2g} of "
            f"pulse.carrier = {carrier}. The error does not count any others."
        ] * (carrier * self.tau_f > 1)

    def spectra(self, read: Reader, progress: Progress) -> tuple[Assembly, Signal | None]:
        shape = len(self.settings.response.components), sum(map(len, self._sharing()))
        chi, tail = np.zeros((2, *shape, *map(len, self.omegas)), complex)
        noise, missed, jump = np.zeros(shape), 0.0, None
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
                points, gain = (
                    (*place, *np.ix_(first.numbers, last.numbers)),
                    np.outer(first.gain, last.gain),
                )
                chi[points], tail[points] = total.values * gain
                noise[place] = max(noise[place], CREST * sqrt(total.variance) * peak(gain))
                missed = max(missed, total.at_no_delay)
        cut_off = np.array([[peak(each) / 4 for each in row] for row in tail])
        found = Assembly(chi, noise, cut_off, jump=jump)
        if self.tau_f and (carrier := self.settings.pulse.carrier) and not self.is_phase_matched:
            # Each interval lacks the tail of the lines at the opposite frequency, 2·carrier away.
            lacking = 1 - exp(-2 * (carrier * self.tau_f) ** 2)
            found = replace(found, stated_bias=lacking * missed / carrier)
        return found, signal.kept if signal else None

    @property
    def _has_signal(self) -> bool:
        if self.lag or not self.names:
            return False
        return self.settings.weights is None or not self.settings.weights.imag.any()

    def _weights(self, tau: Floats) -> Floats:
        """Return the window, which acts alike on both intervals, and its part near the end."""
        section, shift = self.settings.window, self.settings.imaginary_parts[-1]
        t, longest = self.times.values, self.delays[-1] + self.delay_step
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
        self.plan, self.first, self.last = plan, first, last
        self.values = np.zeros((2, len(first.omega), len(last.omega)), complex)
        self.variance, self.at_no_delay, self.done = 0.0, 0.0, 0

    def add(self, block: Block, terms: Terms, weights: Floats, fourier: Fourier) -> None:
        plan, delays, step = self.plan, block.delays, self.plan.times.step
        samples = block.values[terms] * weights
        over_t = fourier(samples)
        over_t += step * samples[..., : self.last.start.shape[1]] @ self.last.start.T
        if not plan.counts_from_last:
            over_t *= np.exp(-1j * np.outer(delays, self.last.omega))
        waves = np.exp(1j * np.outer(self.first.omega, delays))
        start = self.first.start[:, self.done : self.done + len(delays)]
        waves[:, : start.shape[1]] += start
        self.values += plan.delay_step * waves @ over_t
        self.variance += (block.variances[terms] * (weights[0] * step * plan.delay_step) ** 2).sum()
        self.at_no_delay = self.at_no_delay if self.done else peak(over_t[0, 0])
        self.done += len(delays)


class _SignalKept:
    """The signal at some of the delays and times."""

    def __init__(self, plan: DelayedSpectra, shape: tuple[int, int]) -> None:
        self.plan, self.stride = plan, 1 + plan.times.last // _SIGNAL_POINTS
        self.after = np.arange(0, plan.times.last + 1, self.stride)  # samples since the last pulse
        delays = plan.delays[:: self.stride]
        values = np.full((*shape, len(delays), len(self.after)), np.nan)
        self.kept = Signal(delays, self.after.astype(float) * plan.times.step, values)

    def add(self, place: tuple[int, int], delays: Floats, values: Floats) -> None:
        times, numbers = self.plan.times, np.round(delays / self.plan.delay_step).astype(int)
        chosen = numbers % self.stride == 0
        padded = np.pad(values[chosen], [(0, 0), (0, times.size)], constant_values=np.nan)
        origins = numbers[chosen, None] * (not self.plan.counts_from_last) - times.first
        rows = np.take_along_axis(padded, origins + self.after, axis=1)
        self.kept.values[place][numbers[chosen] // self.stride] = rows
