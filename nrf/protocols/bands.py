"""Frequencies taken band by band, so that times need resolve only a band's width.

The centres lie at ±(carrier + 2m·width) for whole numbers m. Only those bands are evolved in which
a frequency is asked for, so the cost is bounded by the number of frequencies, however sharp the
lines are.
"""

from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Floats, Indices
from nrf.core.numbers import rounded_up


class Bands(NamedTuple):
    carrier: float = 0.0
    width: float = inf
    """From a centre to an edge."""

    def centres(self, omega: Floats) -> Floats:
        """Return that of each frequency's band, with the frequency's sign."""
        centres = np.full(omega.shape, self.carrier)
        if self.width < inf:
            centres += 2 * self.width * np.round((np.abs(omega) - self.carrier) / (2 * self.width))
            centres = np.maximum(centres, self.width if self.carrier else 0.0)
        return np.asarray(np.where(omega < 0, -centres, centres) + 0.0)

    def split(self, omega: Floats) -> dict[float, Indices]:
        """Return the numbers of the frequencies in each band, by its centre."""
        centres = self.centres(omega)
        order = np.argsort(centres, kind="stable")
        distinct, starts = np.unique(centres[order], return_index=True)
        return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=True))

    def count(self, omega: Floats) -> int:
        return len(np.unique(self.centres(omega)))


def covering(omega: Floats, narrowest: float, carrier: float | None = None) -> Bands:
    """Return the one band that, with its mirror image, holds all of some frequencies."""
    lowest = float(np.abs(omega).min())
    highest = float(np.abs(omega).max())
    if carrier is None:
        digits = 2 - int(np.floor(np.log10(max(highest - lowest, narrowest))))
        carrier = round((lowest + highest) / 2, digits)
    return Bands(
        carrier, rounded_up(max(1.01 * (highest - carrier), 1.01 * (carrier - lowest), narrowest))
    )


def cheapest(
    axes: Sequence[Floats], narrowest: float, carrier: float | None, cost: Callable[[Bands], float]
) -> Bands:
    """Return the bands of least cost, from one for everything down to the `narrowest`."""
    omega = np.concatenate(axes)
    whole = covering(omega, narrowest, carrier)
    halvings = range(int(np.log2(whole.width / narrowest)) + 1)
    options = [whole._replace(width=rounded_up(whole.width / 2**n)) for n in halvings]
    if carrier is None:
        options.append(Bands(0.0, rounded_up(max(1.01 * np.abs(omega).max(), narrowest))))
    return min(options, key=cost)
