"""The first pulse at t = 0 and the second a delay τ later, as in the paper's Eq. (S14)."""

from collections.abc import Iterator
from functools import cached_property
from math import floor, inf, sqrt
from typing import NamedTuple

import numpy as np

from nrf.core import limits
from nrf.core.arrays import Floats
from nrf.core.fields import Field
from nrf.protocols import pulses, signs
from nrf.protocols.base import Plan
from nrf.protocols.derivatives import Derivative
from nrf.protocols.mixing import Reader, combine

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
    probed_axes = (0, 1)
    free_keys = ("pulse.envelope", "pulse.tau_g")
    terms: list[Term]

    def _span(self) -> tuple[float, float]:
        """A trace is as long as in the sweep, but counts its time from the first pulse."""
        start, stop = super()._span()
        quiet = min(-start, 2 * pulses.PROBE_REACH * self.tau_f)
        return -quiet, stop - start - quiet

    @cached_property
    def delays(self) -> Floats:
        """Whole numbers of samples, so that either pulse can count as the probe."""
        longest = max(self.settings.time.stop, -self.settings.time.start)
        return np.arange(floor(longest / self.times.step), dtype=float) * self.times.step

    def derivative(self, term: Term, delay: float) -> Derivative:
        """A pulse that enters once takes the probe's part."""
        first = tuple(pulses.probe(self.tau_f, component) for component in term.first)
        second = tuple(pulses.probe(self.tau_f, component, delay) for component in term.second)
        (probe,), tests = (second, first) if len(second) == 1 else (first, second)
        return Derivative(probe, tests)

    def groups(self) -> Iterator[list[Derivative]]:
        for first in range(0, len(self.delays), _FAMILY):
            delays = self.delays[first : first + _FAMILY].tolist()
            yield [self.derivative(term, delay) for delay in delays for term in self.terms]

    def _prefix(self, field: Field) -> Field:
        return field.before(np.nextafter(self.arrival, inf))

    def dearest(self) -> Derivative:
        term = max(self.terms, key=lambda term: len(term.first + term.second))
        return self.derivative(term, float(self.delays[len(self.delays) // 2]))

    def examples(self) -> list[tuple[Derivative, int]]:
        delay = float(self.delays[len(self.delays) // 8])
        observables = sorted({component[0] for component in self.settings.components})
        return [(self.derivative(term, delay), a) for term in self.terms for a in observables]

    def most_evolutions(self) -> int:
        sums = self.differentiation.sums(self.derivative(term, 1.0) for term in self.terms)
        return len(self.delays) * len({field for weights in sums.values() for field in weights})

    def size_problems(self) -> list[str]:
        if (samples := self.most_evolutions() * self.times.size) <= limits.SCAN_SAMPLES:
            return super().size_problems()
        return [
            f'response.protocol = "two-pulse": the scan would hold {samples:.3g} samples, and the '
            f"limit is {limits.SCAN_SAMPLES:,}. Widen pulse.tau_f, shorten time.stop, or use the "
            "sweep."
        ]

    def time_problems(self, dt: float) -> list[str]:
        found, pulse = super().time_problems(dt), self.settings.pulse
        if pulse.envelope == "gaussian" and (pulse.tau_g or 0.0) < 2 * self.tau_f:
            found.append(
                f"pulse.tau_g = {pulse.tau_g or 'none'}: a Gaussian envelope that is built from "
                f"pulses of pulse.tau_f = {self.tau_f} needs a width of {2 * self.tau_f:g} or more."
            )
        return found

    def jump(self, block: Block) -> float | None:
        """Return when a trace of a block jumps. One in a few delays shows it."""
        t = self.times.values
        for row in range(0, len(block.delays), 1 + len(block.delays) // _FAMILY):
            free = np.minimum(np.abs(t), np.abs(t - block.delays[row])) > -self.arrival
            for term, values in block.values.items():
                for trace, variance in zip(
                    values[row].T, block.variances[term][row].T, strict=True
                ):
                    if (time := signs.jump(trace, t, free, sqrt(variance[-1]))) is not None:
                        return time
        return None

    def blocks(self, read: Reader) -> Iterator[Block]:
        """Yield the terms for all delays, a few at a time."""
        stride = max(1, _SAMPLES_AT_ONCE // self.times.size)
        observables = len(self.settings.letters[0])
        for delays in np.split(self.delays, range(stride, len(self.delays), stride)):
            shape = (len(self.terms), len(delays), self.times.size, observables)
            values, variances = np.empty(shape), np.empty(shape)
            for row, delay in enumerate(delays.tolist()):
                derivatives = [self.derivative(term, delay) for term in self.terms]
                sums = combine(self.differentiation.sums(derivatives), read)
                for j, a in np.ndindex(len(self.terms), observables):
                    trace, variance = self.differentiation.mixed_trace(derivatives[j], sums, a)
                    values[j, row, :, a], variances[j, row, :, a] = trace.real, variance
            yield Block(
                delays, *(dict(zip(self.terms, x, strict=True)) for x in (values, variances))
            )
