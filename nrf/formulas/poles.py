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
_HIGHEST_POLE = 10
_WEAKEST_POLE = 1e-7  # of χ̄ on the circle
_ON_A_POLE = 1e-13  # of its frequency


def _sums(
    recursion: Recursion, subsets: Sequence[Inputs]
) -> Iterator[tuple[int, Complexes, Floats]]:
    """Yield each sum of frequencies, with the number of its terms and the round-off of the sum."""
    for numbers, inputs in {tuple(sorted(moving(each))): each for each in subsets}.items():
        if numbers:
            sizes = np.asarray(sum(np.abs(recursion.omegas[j]) for j in numbers))
            yield len(numbers), recursion.z(inputs), 8 * ROUND_OFF * sizes


def _is_undamped(poles: Complexes) -> Any:
    return poles.imag == 0


def _is_on(z: Complexes, rounding: Floats, pole: Any) -> Any:
    return _is_undamped(pole) & (np.abs(z - pole) <= rounding + _ON_A_POLE * abs(pole))


def on_poles(recursion: Recursion, subsets: Sequence[Inputs]) -> Any:
    """Return for each point whether the frequencies of any subset sum to a pole."""
    poles = recursion.system.poles
    undamped = np.unique(poles[_is_undamped(poles)])
    if recursion.broadening.eta or not undamped.size:
        return np.False_
    found = np.zeros(np.broadcast_shapes(*(each.shape for each in recursion.omegas)), bool)
    for _, z, rounding in _sums(recursion, subsets):
        for pole in undamped:
            found |= _is_on(z, rounding, pole)
    return found


class Circles:
    """A circle in η about each of a list of points. `omegas` are shaped as (points, nodes)."""

    def __init__(self, recursion: Recursion, subsets: Sequence[Inputs]) -> None:
        points = len(recursion.omegas[0])
        poles = np.unique(recursion.system.poles)
        self.poles = np.zeros(points, complex)
        distances = np.full(points, np.inf)
        for photons, z, rounding in _sums(recursion, subsets):
            is_on = _is_on(z[:, None], rounding[:, None], poles)
            apart = np.where(is_on, np.inf, np.abs(z[:, None] - poles))
            distances = np.minimum(distances, apart.min(axis=1) / photons)
            self.poles = np.where(is_on.any(axis=1), poles[is_on.argmax(axis=1)], self.poles)
        radii = _RADIUS * np.where(np.isfinite(distances), distances, 1.0)
        nodes = np.exp(2j * np.pi * np.arange(NODES) / NODES)
        self.shift = np.asarray(radii[:, None] * nodes, complex)
        self.omegas = [np.broadcast_to(w[:, None], self.shift.shape) for w in recursion.omegas]

    def require_no_pole(self, values: Complexes, disturbed: Callable[[], Complexes]) -> None:
        """Refuse values[…, point, node] with negative powers, unless round-off has made those."""
        singular = _negative_powers(values)
        is_pole = singular > _WEAKEST_POLE * np.abs(values).max(axis=-1)
        if is_pole.any():
            is_pole &= singular > 10 * _negative_powers(disturbed() - values)
        if is_pole.any():
            raise Unsolved.on_pole(self.poles[np.nonzero(is_pole)[-1][0]])


def _negative_powers(values: Complexes) -> Floats:
    return np.asarray(np.abs(np.fft.ifft(values)[..., 1 : _HIGHEST_POLE + 1]).max(axis=-1))
