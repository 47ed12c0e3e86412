"""A scan of the delay τ between the first two pulses, as in the paper's Eq. (S14).

A trace of two finite pulses counts its time from the first. With instant kicks, or with a third
pulse, it counts from the last, so that no waiting time has to be a whole number of samples.
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import product
from math import copysign, floor, inf, nextafter, sqrt
from typing import NamedTuple, TypeAlias

import numpy as np

from nrf.core import limits
from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Field, Shape
from nrf.protocols import signs
from nrf.protocols.base import Plan
from nrf.protocols.derivatives import Derivative, Mixture
from nrf.protocols.mixing import Reader
from nrf.protocols.pulses import Gaussian
from nrf.protocols.thinning import Thinning

FILTER_WIDTH = 2.5
"""The duration of the filter of a band, times its half-width."""

_FAMILY = 8  # delays that share one evolution of the first pulse
_SAMPLES_AT_ONCE = 2**19


class Term(NamedTuple):
    """The part of one observable that is linear in each of these field components of the pulses."""

    observable: int
    pulses: tuple[tuple[int, ...], ...]
    waiting: float = 0.0
    """From the second pulse to a third."""
    bands: tuple[float, float] = (0.0, 0.0)
    """The centres of those of ω_τ and ω_t, where only a band is taken."""


Terms: TypeAlias = tuple[tuple[Term, complex], ...]
"""A weighted sum."""


class Block(NamedTuple):
    """Some sums of terms at some delays, each as (delays, times)."""

    delays: Floats
    counts: Floats
    """For how many delays each one stands."""
    values: dict[Terms, Complexes]
    variances: dict[Terms, Floats]


class DelayScan(Plan):
    probed_axes = (0, 1)
    free_keys = ("pulse.envelope", "pulse.tau_g")
    longest_waiting: float | None = None
    """None with two pulses."""
    is_cycled = False
    """Whether the first pulse has a complex carrier, so that delays follow only its envelope."""
    is_phase_matched = False
    """Whether the second has the opposite one."""

    @abstractmethod
    def batches(self) -> Iterator[list[Terms]]:
        """Yield all that it needs at each delay, in lists that may share evolutions."""

    @property
    def has_kicks(self) -> bool:
        return self.settings.pulse.is_kick

    @property
    def counts_from_last(self) -> bool:
        return self.has_kicks or self.longest_waiting is not None

    def filter(self, carrier: float) -> Shape | None:
        """Return the filter of a band, which begins at 0; None if the spectra are taken whole."""
        bandwidth = self.settings.pulse.bandwidth
        if bandwidth is None:
            return None
        gaussian = Gaussian(FILTER_WIDTH / bandwidth)
        return gaussian.shape(0, gaussian.reach, carrier)

    @cached_property
    def lag(self) -> float:
        """By how much a filter holds the signal back."""
        shape = self.filter(0.0)
        return shape.centre if shape else 0.0

    def _span(self) -> tuple[float, float]:
        start, stop = super()._span()
        if self.has_kicks:
            return 0.0, stop + self.lag
        quiet = min(-start, 2 * self.probe.reach)
        if self.longest_waiting is not None:
            return -quiet - self.longest_delay - self.longest_waiting, stop
        return -quiet, stop - start - quiet  # as long as in the sweep

    @property
    def longest_delay(self) -> float:
        return max(self.settings.time.stop, -self.settings.time.start)

    @property
    def delay_step(self) -> float:
        """A whole number of samples lets either of two pulses count as the probe."""
        return 2 * self.probe.width if self.is_cycled else self.settings.time.step

    @cached_property
    def all_delays(self) -> Floats:
        count = floor((self.longest_delay + self.lag) / self.delay_step)
        return np.arange(count, dtype=float) * self.delay_step

    @cached_property
    def _quadrature(self) -> tuple[Floats, Floats]:
        if self.thinning:
            return self.thinning.quadrature(self.all_delays)
        return self.all_delays, np.ones(len(self.all_delays))

    @property
    def delays(self) -> Floats:
        """Those that are evolved."""
        return self._quadrature[0]

    def thrifty_thinning(self) -> Thinning | None:
        return Thinning.of(len(self.all_delays), self.delay_step, self.probe.width)

    def _centres(self, term: Term, delay: float) -> list[float]:
        if not self.counts_from_last:
            return [0.0, delay]
        centres = [0.0]
        for interval in [term.waiting] * (len(term.pulses) - 2) + [delay]:
            earlier = centres[0] - interval
            if self.has_kicks:  # which keep their order even at no delay
                earlier = min(earlier, nextafter(centres[0], -inf))
            centres.insert(0, earlier)
        return centres

    def _carriers(self, term: Term) -> list[list[float]]:
        """Return the complex carriers of which each pulse is the mean."""
        carrier = self.settings.pulse.carrier or 0.0
        first = [copysign(carrier, term.bands[0])]
        real = [carrier, -carrier] if carrier and not self.has_kicks else [0.0]
        if self.is_phase_matched:
            last = [copysign(carrier, term.bands[1])] if self.has_kicks else real
            return [first, [-first[0]], last]
        later = [real] * (len(term.pulses) - 1)
        return [first if self.is_cycled else real, *later]

    def mixture(self, terms: Terms, delay: float) -> Mixture:
        """A pulse that enters once takes the probe's part."""
        found: Mixture = {}
        for term, weight in terms:
            places = zip(term.pulses, self._centres(term, delay), self._carriers(term), strict=True)
            choices = [
                [self.probe.shape(component, centre, carrier) for carrier in carriers]
                for components, centre, carriers in places
                for component in components
            ]
            if len(term.pulses[-1]) == 1:
                choices.insert(0, choices.pop())
            filters = (*filter(None, map(self.filter, term.bands)),) if self.lag else ()
            every = list(product(*choices))
            for probe, *tests in every:
                key = Derivative(probe, tuple(tests), (), filters), term.observable
                found[key] = found.get(key, 0) + weight / len(every)
        return found

    def groups(self) -> Iterator[list[Mixture]]:
        for batch, first in product(self.batches(), range(0, len(self.delays), _FAMILY)):
            delays = self.delays[first : first + _FAMILY].tolist()
            yield [self.mixture(terms, delay) for delay in delays for terms in batch]

    def _prefix(self, field: Field) -> Field:
        """Return the first pulse of a field, which later delays share."""
        if self.has_kicks:
            first = min((shape.centre for shape, _ in field.terms), default=0.0)
            kicks = [(shape, area) for shape, area in field.terms if shape.centre == first]
            return Field(tuple((Shape(shape.component), area) for shape, area in kicks))
        if field.tangents or self.counts_from_last:
            return field
        return field.before(nextafter(self.arrival, inf))

    def _example(self, terms: Terms, number: int) -> tuple[Derivative, int]:
        return next(iter(self.mixture(terms, float(self.all_delays[number]))))

    def dearest(self) -> Derivative:
        batch = next(self.batches())
        terms = max(batch, key=lambda terms: sum(map(len, terms[0][0].pulses)))
        return self._example(terms, len(self.all_delays) // 2)[0]

    def examples(self) -> list[tuple[Derivative, int]]:
        return [self._example(terms, len(self.all_delays) // 8) for terms in next(self.batches())]

    def _batch_count(self) -> int:
        return 1

    def most_evolutions(self) -> int:
        mixtures = (self.mixture(terms, self.delay_step) for terms in next(self.batches()))
        sums = self.differentiation.sums(map(self.differentiation.recipe, mixtures))
        fields = {field for weights in sums.values() for field in weights}
        return len(self.delays) * len(fields) * self._batch_count()

    def size_problems(self) -> list[str]:
        count = self.most_evolutions()
        if count <= limits.EVOLUTIONS and count * self.times.size <= limits.SCAN_SAMPLES:
            return super().size_problems()
        fix = "Widen pulse.tau_f, shorten time.stop, or use the sweep."
        if self.counts_from_last:
            fix = "Ask for fewer waiting times or components, a narrower range, or a broader line."
        return [
            f"response.protocol: the scan would hold {count:.3g} evolutions with "
            f"{count * self.times.size:.3g} samples, and the limits are {limits.EVOLUTIONS:,} and "
            f"{limits.SCAN_SAMPLES:,}. {fix}"
        ]

    def time_problems(self, dt: float) -> list[str]:
        found = super().time_problems(dt)
        pulse = self.settings.pulse
        if pulse.envelope == "gaussian" and (pulse.tau_g or 0.0) < 2 * pulse.tau_f:
            found.append(
                f"pulse.tau_g = {pulse.tau_g or 'none'}: a Gaussian envelope that is built from "
                f"pulses of pulse.tau_f = {pulse.tau_f} needs a width of {2 * pulse.tau_f:g} or "
                "more."
            )
        return found

    def jump(self, block: Block) -> float | None:
        """Return when a trace of a block jumps. One in a few delays shows it."""
        t = self.times.values
        for row in range(0, len(block.delays), 1 + len(block.delays) // _FAMILY):
            since = t if self.counts_from_last else np.minimum(abs(t), abs(t - block.delays[row]))
            free = since > 2 * self.lag - self.arrival
            for terms, values in block.values.items():
                noise = sqrt(block.variances[terms][row].max())
                time = signs.jump(values[row], t, free, noise)
                if time is not None:
                    return time
        return None

    def blocks(self, read: Reader, batch: list[Terms]) -> Iterator[Block]:
        """Yield a batch for all delays, a few at a time."""
        stride = max(1, _SAMPLES_AT_ONCE // self.times.size // -(-len(batch) // 4))
        for first in range(0, len(self.delays), stride):
            delays, counts = (each[first : first + stride] for each in self._quadrature)
            shape = (len(batch), len(delays), self.times.size)
            values = np.empty(shape, complex)
            variances = np.empty(shape)
            for row, delay in enumerate(delays.tolist()):
                mixtures = (self.mixture(terms, delay) for terms in batch)
                for j, mixed in enumerate(self.differentiation.mixed_traces(mixtures, read)):
                    values[j, row], variances[j, row] = mixed
            yield Block(
                delays,
                counts,
                values=dict(zip(batch, values, strict=True)),
                variances=dict(zip(batch, variances, strict=True)),
            )
