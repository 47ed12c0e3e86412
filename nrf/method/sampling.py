"""The few lines of a plan on which a convergence study is made."""

import numpy as np

from nrf.arrays import Complexes
from nrf.method.assembly import peak
from nrf.method.sweep import Line, Row, Sweep


def sample_lines(sweep: Sweep, chi: Complexes, count: int | None) -> dict[Line, list[Row]]:
    """Return the line of the peak, that of the highest frequency, and others where χ is large.

    A line holds the whole last axis, so fewer serve where that is long.
    """
    if count is None:
        count = 4 if sweep.grid.last_is_free and sweep.grid.shape[-1] >= 16 else 8
    lines = sorted(sweep.lines, key=lambda line: sum(omega for _, omega in line.tones))
    heights = np.array([max(peak(chi[row.place]) for row in sweep.lines[line]) for line in lines])
    # Evenly spaced in the running sum of the heights, hence crowded on the resonances.
    fractions = (np.arange(max(count - 2, 0)) + 0.5) / max(count - 2, 1)
    spread = np.searchsorted(np.cumsum(heights), fractions * heights.sum())
    ranked = dict.fromkeys(
        map(int, np.r_[heights.argmax(), len(lines) - 1, spread, np.argsort(-heights)])
    )
    return {lines[number]: sweep.lines[lines[number]] for number in list(ranked)[:count]}
