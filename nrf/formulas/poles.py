"""χ̄ where some frequencies sum to a pole of the linearised system, as its limit at small η.

A conserved quantity is such a pole, at zero. The source there has no part along it, so the state
is 0/0, and the limit is the state that keeps the quantity. χ̄ is analytic in η around such a point,
so the limit is its mean over a circle of complex η. A true pole shows as negative powers of η.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.formula import ROUND_OFF
from nrf.core.stationary import Inputs, Unsolved
from nrf.formulas.recursion import Recursion, moving

NODES = 24

_RADIUS = 0.2  # of the distance to the nearest other pole. The mean errs by this to the power NODES
_NEAR = 1e-4  # of that distance, within which a solve loses too many digits
_ON_A_POLE = 1e-13  # likewise, or of the pole's frequency
_POWERS = np.arange(1, 11)
# Of χ̄ on the circle, for each negative power. The nodes cannot tell it from a high positive one.
_WEAKEST_POLES = 1e-11 + 1e4 * _RADIUS ** (NODES - _POWERS)


def _sums(
    recursion: Recursion, subsets: Sequence[Inputs]
) -> Iterator[tuple[int, Complexes, Floats]]:
    """Yield each sum of frequencies, with the number of its terms and the round-off of the sum."""
    for numbers, inputs in {tuple(sorted(moving(each))): each for each in subsets}.items():
        if numbers:
            sizes = np.asarray(sum(np.abs(recursion.omegas[j]) for j in numbers))
            yield len(numbers), recursion.z(inputs), 8 * ROUND_OFF * sizes


class Poles:
    """The distinct poles of a system. Only the undamped ones can be met."""

    def __init__(self, poles: Complexes) -> None:
        self.z = np.unique(poles)
        self.is_undamped = self.z.imag == 0
        self.spacing = np.zeros(len(self.z))
        """From an undamped pole to the nearest other."""
        for number in np.flatnonzero(self.is_undamped):
            others = np.abs(np.delete(self.z, number) - self.z[number])
            self.spacing[number] = others.min() if others.size else 0.0
        self.on = _ON_A_POLE * np.maximum(self.spacing, np.abs(self.z))
        self.near = np.maximum(_NEAR * self.spacing, self.on)

    def are_near(self, recursion: Recursion, subsets: Sequence[Inputs]) -> Any:
        """Return for each point whether the frequencies of any subset sum to about a pole."""
        within_reach = self.is_undamped & (self.near >= recursion.broadening.eta)
        if not within_reach.any():
            return np.False_
        found = np.zeros(np.broadcast_shapes(*(each.shape for each in recursion.omegas)), bool)
        for _, z, rounding in _sums(recursion, subsets):
            for pole, near in zip(self.z[within_reach], self.near[within_reach], strict=True):
                found |= np.abs(z - pole) <= rounding + near
        return found


class Circles:
    """A circle in η about each of a list of points. Its arrays are shaped as (points, nodes)."""

    def __init__(self, poles: Poles, recursion: Recursion, subsets: Sequence[Inputs]) -> None:
        points = len(recursion.omegas[0])
        self.met = np.full(points, np.nan, complex)
        """The pole on which each point lies, if it does."""
        distances = np.full(points, np.inf)
        for photons, z, rounding in _sums(recursion, subsets):
            apart = np.abs(z[:, None] - poles.z)
            beyond_rounding = np.where(poles.is_undamped, apart - rounding[:, None], np.inf)
            is_on = beyond_rounding <= poles.on
            self.met = np.where(is_on.any(axis=1), poles.z[is_on.argmax(axis=1)], self.met)
            apart[beyond_rounding <= poles.near] = np.inf
            distances = np.minimum(distances, apart.min(axis=1) / photons)
        radii = _RADIUS * np.where(np.isfinite(distances), distances, 1.0)
        nodes = np.exp(2j * np.pi * np.arange(NODES) / NODES)
        self.shift = np.asarray(radii[:, None] * nodes, complex)
        self.omegas = [np.broadcast_to(w[:, None], self.shift.shape) for w in recursion.omegas]

    def hold_poles(self, values: Complexes, disturbed: Callable[[], Complexes]) -> Any:
        """Return where values[…, point, node] have negative powers that round-off has not made.

        A point that lies on such a pole, and not just near it, is refused.
        """
        powers = _negative_powers(values)
        is_pole = powers > _WEAKEST_POLES * np.abs(values).max(axis=-1, keepdims=True)
        if is_pole.any():
            noise = _negative_powers(disturbed() - values).max(axis=-1, keepdims=True)
            is_pole &= powers > 10 * noise
        met = self.met[np.nonzero(is_pole)[-2]]
        if np.isfinite(met).any():
            raise Unsolved.on_pole(met[np.isfinite(met)][0])
        return is_pole.any(axis=-1)


def _negative_powers(values: Complexes) -> Floats:
    return np.asarray(np.abs(np.fft.ifft(values)[..., _POWERS]))
