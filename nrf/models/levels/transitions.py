"""The transitions of a few levels that the rotating-wave approximation has to class.

A kick with a carrier drives every transition, upward or downward by the sign of that carrier. Real
pulses would pass over one that is far slower than the optical ones, such as a vibration or a dipole
between two excitons. Where a model has such a transition, only its user can tell which is meant.
"""

from collections.abc import Sequence

import numpy as np

from nrf.core.arrays import Complexes, Floats, peak

DEGENERATE = 1e-9
"""Of the range of energies. Between levels that are closer, a dipole is a permanent one."""

_DARK, _BRIGHT = 1e-4, 1e-2  # of a coupling's largest element
_WITHIN_A_BAND, _FAR_SLOWER = 2.0, 20.0  # ratios of frequencies


def transition_frequencies(
    energies: Floats, couplings: Sequence[Complexes], weakest: float = _DARK
) -> Floats:
    """Return |E_m − E_n| for each pair of levels that a field connects, and 0 for the others."""
    frequencies = np.abs(np.subtract.outer(energies, energies))
    is_driven = np.any([np.abs(each) > weakest * peak(each) for each in couplings], axis=0)
    return np.where(is_driven & (frequencies > DEGENERATE * np.ptp(energies)), frequencies, 0.0)


def slow_transitions(energies: Floats, couplings: Sequence[Complexes]) -> Floats:
    """Return the frequencies of the transitions that may not be meant as optical ones.

    One kind joins two levels of a band: a third level reaches both, by much faster transitions.
    The other joins two excited levels, of which one has a far faster transition.
    """
    frequencies = transition_frequencies(energies, couplings)
    bright = transition_frequencies(energies, couplings, _BRIGHT)
    from_a_third = np.array([np.minimum(row, bright).max(axis=1) for row in bright])
    is_within_a_band = from_a_third > _WITHIN_A_BAND * frequencies
    fastest = bright.max(axis=1)
    is_far_slower = np.maximum.outer(fastest, fastest) > _FAR_SLOWER * frequencies
    is_far_slower[0, :] = is_far_slower[:, 0] = False
    return np.unique(frequencies[(is_within_a_band | is_far_slower) & (frequencies > 0)])
