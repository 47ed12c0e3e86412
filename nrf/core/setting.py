"""A key that limits accuracy, as a solver or a protocol declares it to the study."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from math import ceil, hypot, sqrt
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from nrf.core.arrays import Complexes, Floats, peak

Changes: TypeAlias = dict[str, Any]
"""New values by keys such as "solver.nk". The empty one stands for the spec as it is."""

LONGEST_STRIDE = 30.0
"""The largest factor by which one refinement raises a span, a width or a number of samples."""

_DRAWS = 4
_STATISTICAL_MARGIN = 1.3  # over the typical error, which half of all draws exceed


class Role(StrEnum):
    """What kind of error a setting leaves."""

    BIAS = "bias"
    """It is the same each time, and falls as the setting is refined."""
    NOISE = "noise"
    """Round-off or truncation. It also moves χ in every other trial, and is taken off those."""
    STATISTICAL = "statistical"
    """The scatter of a mean over random samples."""
    SIZE = "size"
    """The distance of a finite system from the bulk. Only `nrf check` measures it."""


@dataclass(frozen=True)
class Trial(ABC):
    """Some variations of a spec, and the law by which their χ give the error of one setting."""

    variations: Sequence[Changes]

    @abstractmethod
    def errors(self, chis: Sequence[Complexes]) -> Floats:
        """Return the error at each point, from the χ of each variation."""

    @property
    def noise_gain(self) -> float:
        """The error that it shows if each χ has independent noise of size 1."""
        return sqrt(2)


@dataclass(frozen=True)
class WeightedSum(Trial):
    """The error is a weighted sum of the χ, as in Richardson's extrapolation."""

    weights: Sequence[float]

    @classmethod
    def against(cls, other: Changes, ratio: float = 0.0) -> Self:
        """Return the trial against one variation, whose error is `ratio` times the spec's own."""
        weight = 1 / (1 - ratio)
        return cls([{}, other], [weight, -weight])

    def errors(self, chis: Sequence[Complexes]) -> Floats:
        return np.asarray(np.abs(np.tensordot(self.weights, chis, 1)))

    @property
    def noise_gain(self) -> float:
        return hypot(*self.weights)


@dataclass(frozen=True)
class GeometricSeries(Trial):
    """Two or three resolutions, from the coarsest on, one of which is the spec's own.

    The changes from one to the next are taken to go on shrinking geometrically. They do so only on
    the whole, so the rest of the series counts as between half and twice the last change.
    """

    def errors(self, chis: Sequence[Complexes]) -> Floats:
        last = np.abs(chis[-1] - chis[-2])
        before = np.abs(chis[-2] - chis[-3]) if len(chis) > 2 else last
        ratio = min(peak(last) / (peak(before) or 1.0), 1.0)
        rest = max(0.5, ratio / (1 - ratio)) if ratio < 2 / 3 else 2.0
        # At a single point, the last change may be small by chance.
        of_finest = rest * np.maximum(last, ratio * before)
        own = chis[list(self.variations).index({})]
        return np.asarray(of_finest + np.abs(own - chis[-1]))


@dataclass(frozen=True)
class Scatter(Trial):
    """Several draws of random numbers, whose distances from their mean give the error of one."""

    def errors(self, chis: Sequence[Complexes]) -> Floats:
        mean = np.mean(chis, axis=0)
        distances = sum(peak(chi - mean) for chi in chis)
        count = len(chis)
        return np.full(mean.shape, _STATISTICAL_MARGIN * distances / sqrt(count * (count - 1)))

    @property
    def noise_gain(self) -> float:
        return _STATISTICAL_MARGIN


def _unchanged(fraction: float) -> Changes:
    return {}


@dataclass(frozen=True)
class Setting:
    """One key that limits accuracy: how to measure its error, and how to lower that.

    Args:
        key: such as "solver.nk".
        cause: what goes wrong with it, in words.
        trial: None for an error that no variation shows, and that comes stated with χ.
        refined: returns the changes that should leave a given fraction of the error.
        role: what kind of error it is.
        cheaper: a trial against coarser values, for a run that cannot afford `trial`.
        other_keys: any beside `key` that can lower the error too.

    >>> Setting.resolution("solver.modes", finer=32, coarser=[4, 8]).refined(0.1)
    {'solver.modes': 32}
    """

    key: str
    cause: str
    trial: Trial | None
    refined: Callable[[float], Changes] = _unchanged
    role: Role = Role.BIAS
    cheaper: Trial | None = None
    other_keys: Sequence[str] = ()

    @classmethod
    def resolution(cls, key: str, finer: Any, coarser: Sequence[Any] = ()) -> Self:
        """Return a setting whose error follows no known law.

        `finer` must be so much finer that the move of χ is the error. `coarser` are up to two
        values below the present one, the coarsest first.
        """
        series = GeometricSeries([*({key: value} for value in coarser), {}])
        return cls(
            key,
            "too coarse",
            WeightedSum.against({key: finer}),
            lambda fraction: {key: finer},
            cheaper=series if coarser else None,
        )

    @classmethod
    def size(cls, key: str, larger: Any) -> Self:
        """Return a setting that chooses a finite system in place of the model's."""
        trial = WeightedSum.against({key: larger})
        return cls(key, "too small", trial, lambda fraction: {key: larger}, Role.SIZE)

    @classmethod
    def sampling(cls, samples: int, most: int, seed: int) -> Self:
        """Return the setting of a solver with the keys `samples` and `seed`."""

        def more_samples(fraction: float) -> Changes:
            factor = min(fraction**-2, LONGEST_STRIDE)
            return {"solver.samples": min(ceil(factor * samples), most)}

        # The other seeds lie far from those that a user might try next.
        seeds = [(seed + 1_000_003 * draw) % 2**62 for draw in range(1, _DRAWS)]
        draws = Scatter([{}, *({"solver.seed": each} for each in seeds)])
        return cls("solver.samples", "statistical error", draws, more_samples, Role.STATISTICAL)

    @property
    def variations(self) -> Sequence[Changes]:
        return self.trial.variations if self.trial else [{}]


class Untested(NamedTuple):
    """A key that limits accuracy, and why its error cannot be measured."""

    key: str
    reason: str


Declared: TypeAlias = Setting | Untested
