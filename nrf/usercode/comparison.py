"""Whether users' code still gives the trace that it gave, within its own scatter.

Traces are compared by their spectra, as those are what χ is made of. A change of the system adds up
there over all the samples, and noise only as their root.
"""

from collections.abc import Callable
from itertools import combinations
from math import sqrt

import numpy as np

from nrf.core.arrays import Floats, peak
from nrf.core.fields import Field, Trace

_MOST_REPEATS = 6
_NUDGE = 2.0**-30  # of the amplitudes: it changes all the rounding, and hardly the nonlinear terms
_MARGIN = 5.0  # times the noise or the scatter
_CLEAR_CHANGE = 1e4  # times the scatter, past which further repeats could not explain a distance
_TANGENT_ROUNDING = 1e-9  # of the trace; a derivative enters χ with no subtraction to magnify that


def is_repeated(stored: Trace, field: Field, evolve: Callable[[Field], Trace]) -> bool:
    """Return whether `evolve(field)` gives the `stored` trace.

    One repeat settles it for code that is unchanged and has no scatter. Otherwise the scatter is
    measured by more repeats, with fields that differ only in their last digits. Those show random
    noise, and also what another machine's rounding or an adaptive step may do.
    """
    expected = _spectrum(stored.values)
    noise = _stated_noise(stored, field)
    repeats: list[Floats] = []
    for number in range(_MOST_REPEATS):
        factor = 1 - number * _NUDGE
        values = evolve(_scaled(field, factor)).values
        repeats.append(_spectrum(values if field.tangents else values / factor))
        distance = _distance(repeats[0], expected)
        scatter = np.max([noise, *(_distance(*pair) for pair in combinations(repeats, 2))], axis=0)
        if np.all(distance <= _MARGIN * scatter):
            return True
        if number and np.any(distance > _CLEAR_CHANGE * scatter):
            return False
    return False


def _scaled(field: Field, factor: float) -> Field:
    return field._replace(terms=tuple((shape, factor * size) for shape, size in field.terms))


def _spectrum(values: Floats) -> Floats:
    """Return the real and imaginary parts for each observable, less any constant offset."""
    spectrum = np.fft.rfft(values, axis=0)[1:]
    return np.concatenate([spectrum.real, spectrum.imag])


def _distance(one: Floats, other: Floats) -> Floats:
    return np.asarray(np.abs(one - other).max(axis=0))


def _stated_noise(trace: Trace, field: Field) -> Floats:
    """Return the noise in the spectrum of each observable, by what the trace states of itself."""
    sizes = np.abs(trace.values).max(axis=0)
    noise = trace.noise.absolute + trace.noise.relative * sizes
    if field.tangents:
        noise += _TANGENT_ROUNDING * peak(trace.values)
    return np.asarray(noise * sqrt(len(trace.values)))
