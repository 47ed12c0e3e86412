"""The error of a sum over k, from the same sum on other meshes."""

from collections.abc import Sequence

import numpy as np

from nrf.core.arrays import Complexes, Floats, peak


def mesh_error(values: Sequence[Complexes], own: int = -1) -> Floats:
    """Return the error at each point of `values[own]`, given sums on two or three rising meshes.

    The changes from one mesh to the next are taken to go on shrinking geometrically. Since they
    do so only on the whole, what is left counts as between half and twice the last of them.
    """
    last = np.abs(values[-1] - values[-2])
    before = np.abs(values[-2] - values[-3]) if len(values) > 2 else last
    ratio = min(peak(last) / (peak(before) or 1.0), 1.0)
    rest = max(0.5, ratio / (1 - ratio)) if ratio < 2 / 3 else 2.0
    left = rest * np.maximum(last, ratio * before)  # at one point, a change may be small by chance
    return np.asarray(left + np.abs(values[own] - values[-1]))
