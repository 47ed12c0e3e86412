"""Which modes of a system a request has to wait for, and when that would take too long."""

from collections.abc import Iterator
from functools import cache
from math import inf
from typing import NamedTuple

import numpy as np

from nrf.core import limits
from nrf.core.numbers import rounded_up
from nrf.core.scales import Mode, Scales
from nrf.core.values import LARGEST
from nrf.errors import SpecError
from nrf.protocols.grid import Grid
from nrf.protocols.settings import Request, Settings


def nearest_sum(grid: Grid, fewest: int, most: int) -> float:
    """Return the least magnitude, all over the grid, of a sum of so many of the frequencies."""
    names = list(grid.axes)
    # A subset is its number of frequencies, and how often it holds each axis, with the signs.
    subsets = {(0, (0,) * len(names))}
    for name, sign in grid.ties:
        added = np.array([sign * (each == name) for each in names])
        subsets |= {(size + 1, tuple(added + counts)) for size, counts in subsets if size < most}

    def magnitudes() -> Iterator[float]:
        axes = np.ix_(*grid.axes.values())
        for counts in {counts for size, counts in subsets if size >= fewest}:
            terms = [count * axis for count, axis in zip(counts, axes, strict=True) if count]
            yield float(np.min(np.abs(sum(terms))))

    return min(magnitudes(), default=inf)


class Waiting(NamedTuple):
    scales: Scales
    """With the decay of the modes that are waited for."""
    passed_over: tuple[tuple[int, int, float], ...] | None = None
    """The slow modes that are not, as `time.slow_modes` holds them."""


def waiting(
    request: Request, scales: Scales, error: float, lifetimes: float, is_pumped: bool, is_scan: bool
) -> Waiting:
    """Sort a system's modes by whether the χ that is asked for needs their decay.

    A slow mode of the rate λ enters as 1/(Ω − iλ), with Ω a sum of some of the frequencies. Where
    every such Ω is far above λ, the mode acts as a conserved quantity, and need not decay.

    Args:
        request, scales: what is asked for, and of which system.
        error: what a mode that is not waited for may add.
        lifetimes: how many of a mode's lifetimes an evolution spans.
        is_pumped: whether a strong field lies beneath, which supplies any number of interactions.
        is_scan: whether delays are scanned, which asks for every frequency.
    """
    order = request.response.order
    eta = request.response.eta or 0.0
    window = request.window
    fastest = max(scales.top, sum(request.grid.reach()))
    least_damping = lifetimes * fastest / limits.SAMPLES
    is_blurred = bool(window.tau_w or window.rate) and (is_scan or order == 1)

    @cache
    def nearest(fewest: int, most: int) -> float:
        return 0.0 if is_scan else nearest_sum(request.grid, fewest, most)

    waited = []
    margins: dict[tuple[int, int], float] = {}
    for mode in scales.modes:
        shows = mode.order < inf if is_pumped else mode.order <= order
        if not (mode.rate and shows):
            continue
        is_too_slow = mode.decay + eta < least_damping
        if scales.is_slow(mode):
            counts = (1, order) if is_pumped else (int(mode.driven), order - int(mode.seen))
            margin = abs(mode.rate) / error
            if margin <= eta or (is_too_slow and is_blurred):
                continue
            if margin <= nearest(*counts):
                margins[counts] = max(margins.get(counts, 1 / LARGEST), margin)
                continue
        has_an_end = mode.rate.imag and (window.kind or request.time.stop)
        if is_too_slow and not has_an_end:
            raise SpecError(_too_slow(mode, scales.top, least_damping))
        waited.append(mode)
    passed_over = tuple((*counts, margin) for counts, margin in margins.items())
    return Waiting(scales.with_decay_of(waited) if waited else scales, passed_over or None)


def slow_mode_problems(settings: Settings) -> list[str]:
    """Refuse frequencies that drive a slow mode for which the span was not meant."""
    return [
        f"time.slow_modes: the span does not wait for a slow mode of this system, which is driven "
        f"where a sum of the frequencies is within {margin:.2g} of zero. Give these frequencies to "
        "`nrf run`."
        for fewest, most, margin in settings.time.slow_modes or ()
        if nearest_sum(settings.grid, fewest, most) < margin
    ]


def _too_slow(mode: Mode, top: float, least_damping: float) -> str:
    frequency = abs(mode.rate.imag)
    if mode.decay <= 1e-13 * frequency:
        return (
            f"the mode of {mode.name} at the frequency {frequency:.3g} has no damping, so its "
            "response never dies away and has no Fourier transform at real frequencies. Set "
            "response.eta to evaluate χ exactly at ω + iη, or choose a window.kind other than "
            "none, or damp the mode."
        )
    at = f" at the frequency {frequency:.3g}" if frequency else ""
    return (
        f"the mode of {mode.name}{at} decays at the rate {mode.decay:.3g}, and the frequencies "
        f"asked for drive it. Beside rates up to {top:.3g}, that is too slow to evolve. Set "
        f"response.eta to {rounded_up(2 * least_damping):g} or more, for χ at ω + iη; or give the "
        "mode such a rate in the equation."
    )
