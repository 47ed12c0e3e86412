"""What every protocol's plan offers to the pipeline."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import ceil, floor
from typing import TypeAlias

from nrf.core.arrays import Complexes, Floats
from nrf.core.doubledouble import DoubleDouble
from nrf.core.fields import Field, Times, Trace
from nrf.method.grid import Grid
from nrf.method.pulses import PROBE_REACH
from nrf.spec.schema import Spec, settled

Weights: TypeAlias = dict[Field, DoubleDouble]
Reader: TypeAlias = Callable[[Field], Trace]
Progress: TypeAlias = Callable[[float], object]


@dataclass(frozen=True)
class Assembly:
    """Values of χ, and the absolute errors that their traces reveal."""

    chi: Complexes
    noise: Floats
    """For each component, the largest effect of noise."""
    cut_off: Floats
    """For each component, the largest effect of the trace having ended too early."""


def sample_times(spec: Spec) -> Times:
    """Return the multiples of `time.step` that cover the span.

    Two-pulse traces are as long, but count their time from the first pulse.
    """
    start, stop, step = settled(spec.time.start), settled(spec.time.stop), settled(spec.time.step)
    if spec.response.protocol == "two-pulse":
        quiet = min(-start, 2 * PROBE_REACH * settled(spec.pulse.tau_f))
        start, stop = -quiet, stop - start - quiet
    return Times(floor(start / step + 1e-9), ceil(stop / step - 1e-9), step)


class Plan(ABC):
    """The fields of a resolved spec, and the way from their traces to χ."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.grid = Grid.of(spec.axes)
        self.components = settled(spec.response.components)
        self.times = sample_times(spec)
        self.tau_f = settled(spec.pulse.tau_f)

    @property
    def axes(self) -> dict[str, Floats]:
        """The axes of χ after the components."""
        delays = {} if self.spec.pump is None else {"delay": self.spec.pump.delay_values()}
        return delays | self.grid.axes

    @abstractmethod
    def most_evolutions(self) -> int:
        """Return an upper bound on the number of fields, without building them."""

    @abstractmethod
    def families(self) -> Iterator[list[Field]]:
        """Yield every distinct field once, in groups that begin alike."""

    @abstractmethod
    def assemble(self, read: Reader, progress: Progress) -> Assembly:
        """Return all of χ; `progress` is told of each finished fraction of the work."""

    @abstractmethod
    def sample(self, chi: Complexes, count: int | None) -> "Sample":
        """Return a cheap part of this plan that stands for the whole, given the χ of the whole."""


@dataclass(frozen=True)
class Sample:
    """A part of a plan, which can be repeated under other settings."""

    plan: Callable[[Spec], Plan]
    values: Callable[[Plan, Reader], Assembly]
    """Its values of χ, flat, with their largest noise."""
    frequencies: list[list[float]]
    """The test frequencies in it; empty if it holds them all."""
