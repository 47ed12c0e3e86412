"""A few delays that stand for a whole scan, in a study that cannot afford to repeat it.

The sum over delays is split in two. The first delays are all kept, under a weight that falls
smoothly. They show the errors of the delays' own step and of overlapping pulses. The later ones
lie ever farther apart, and each counts for those around it. They are the same in every trial.

At a resonance, that sum is close to the whole one, and so is its error. Elsewhere the late delays
fail to cancel, so it is too large. Hence its errors are bounds, once the peak of χ is known.
"""

from math import ceil, erfc, sqrt
from typing import NamedTuple, Self

import numpy as np

from nrf.core.arrays import Floats

_EARLY = 20  # delays, over which the weight falls from 1 to 0
_FEWEST_LATE = 20
_ONE_IN = 40  # of a long scan's delays
_LARGEST_FRACTION = 0.5


class Thinning(NamedTuple):
    """It is chosen for the first guess, and stays as it is while the settings change."""

    step: float
    """Between the delays of the whole scan."""
    growth: float
    """The late delay j is j + growth·j² steps after the first of them."""
    width: float
    """Of the pulses."""
    fraction: float
    """Of the delays that are kept."""
    has_late_delays: bool = True

    @classmethod
    def of(cls, count: int, step: float, width: float) -> Self | None:
        """Return the thinning of `count` delays; None if they are too few to gain by it."""
        late = max(_FEWEST_LATE, count // _ONE_IN)
        fraction = (_EARLY + late) / count if count else 1.0
        if fraction > _LARGEST_FRACTION:
            return None
        growth = (count - _EARLY // 2 - late) / late**2
        return cls(step, growth, width, fraction)

    def quadrature(self, delays: Floats) -> tuple[Floats, Floats]:
        """Return the delays that stand for a scan's, and for how many each counts.

        The early ones come first.
        """
        own_step = float(delays[1]) if len(delays) > 1 else self.step
        early = np.arange(min(ceil(_EARLY * self.step / own_step - 1e-9), len(delays)))
        early_weights = _early_weight(delays[early] / self.step)
        if not self.has_late_delays:
            return delays[early], early_weights
        j = np.arange(ceil(sqrt(delays[-1] / self.step / self.growth)) + 2)
        steps = _EARLY // 2 + np.round(j + self.growth * j**2)
        late = steps * self.step
        late_weights = np.gradient(late) / own_step
        is_within = late <= delays[-1]
        return np.r_[delays[early], late[is_within]], np.r_[early_weights, late_weights[is_within]]


def _early_weight(steps: Floats) -> Floats:
    """Return a fall that is so smooth that any step which resolves the signal sums it alike."""
    deviations = (steps - _EARLY / 2) / (_EARLY / 10)
    return np.array([erfc(each / sqrt(2)) / 2 for each in deviations])
