"""The error of one spec on a sample, setting by setting."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from math import hypot
from typing import NamedTuple

import numpy as np

from nrf.accuracy.amplitudes import Balance
from nrf.accuracy.trials import NOISE, OF_THE_GRID, STATISTICAL, Trial
from nrf.core.arrays import peak
from nrf.protocols.base import Assembly
from nrf.spec.spec import Resolved

GROSS = 0.1
"""A relative error beyond which no power law is trusted."""

_REDRAWN = 1.3  # times the statistical error, within which a move is put down to chance


class Part(NamedTuple):
    trial: Trial
    size: float
    """The largest change of χ that it finds, beyond what noise explains."""


@dataclass(eq=False)
class Measurement:
    spec: Resolved
    values: Assembly
    parts: list[Part] = field(default_factory=list)
    untested: dict[str, str] = field(default_factory=dict)
    """Why a setting has no part, by its key."""
    warnings: list[str] = field(default_factory=list)
    slow_decay: float | None = None
    """The rate at which the trace decays, if that is far below the one that the model states."""

    @property
    def peak(self) -> float:
        return peak(self.values.chi)

    @property
    def size(self) -> float:
        return sum(part.size for part in self.parts)

    @property
    def error(self) -> float:
        return self.relative(self.size)

    @property
    def noise(self) -> float:
        return sum(part.size for part in self.parts if part.trial.cause.startswith(NOISE))

    @property
    def statistical(self) -> float:
        return sum(part.size for part in self.parts if part.trial.cause.startswith(STATISTICAL))

    @property
    def is_noisy(self) -> bool:
        """Whether noise is much of χ: as measured, or for tangent equations as they state it."""
        return self.peak <= (10 * self.noise if self.spec.pulse.f0 else float(self.values.noise))

    def relative(self, size: float) -> float:
        """Return an error in units of the peak. Of a χ that is 0, nothing is known."""
        return size / self.peak if self.peak else 1.0

    @property
    def balance(self) -> Balance:
        own = [part for part in self.parts if part.trial.key in ("pulse.f0", "pulse.epsilon")]
        noise, probe, test, *_ = *(self.relative(part.size) for part in own), 0.0, 0.0, 0.0
        if not self.peak:
            return Balance(1.0, 0.0, 0.0)
        if self.spec.pulse.difference == "forward" and len(own) > 2:
            return Balance(noise, probe / 2, probe / 2, test)
        return Balance(noise, probe, test)


def differ_in_poles(some: Sequence[Assembly]) -> bool:
    """Whether a trace seems to settle at a constant under some settings, and not under others."""
    return len({int(np.isnan(each.chi).sum()) for each in some}) > 1


def sizes(sums: Iterable[tuple[str, Sequence[tuple[float, Assembly]]]]) -> list[float]:
    """Return the errors that some trials show, each given as its cause and its terms."""
    found, noise, sums = [], 0.0, list(sums)
    for cause, terms in sums:
        own, nearby = (
            sum((weight * getattr(values, name) for weight, values in terms), np.zeros(1))
            for name in ("chi", "nearby")
        )
        if differ_in_poles([values for _, values in terms]):
            found.append(max(peak(values.chi) for _, values in terms))
        elif cause.startswith(NOISE):
            # One draw may be small by chance. The largest of five is about half as large again.
            found.append(noise := max(peak(own), peak(nearby)) / (1.5 if nearby.size > 1 else 1))
        else:
            found.append(max(0.0, peak(own) - noise * hypot(*(weight for weight, _ in terms))))
    scatter = sum(
        size for size, (c, _) in zip(found, sums, strict=True) if c.startswith(STATISTICAL)
    )
    # Other steps or another span may give a solver other random numbers, and so another draw.
    return [
        max(0.0, size - _REDRAWN * scatter * hypot(*(w for w, _ in terms)) * (cause in OF_THE_GRID))
        for size, (cause, terms) in zip(found, sums, strict=True)
    ]
