"""The probe, f(t) = (F0/2π) exp(−t²/2τ_f²), and its spectrum: the paper's Eq. (5)."""

from math import pi, sqrt

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Shape

PROBE_REACH = 8.0
"""The probe is cut off this many widths from its centre, where it has fallen to 1e-14."""


def probe(tau_f: float, component: int, centre: float = 0.0, carrier: float = 0.0) -> Shape:
    """Return the probe. With no width, it is an instant kick."""
    start, stop = centre - PROBE_REACH * tau_f, centre + PROBE_REACH * tau_f
    return Shape(component, carrier, width=tau_f, start=start, stop=stop, centre=centre)


def probe_area(tau_f: float) -> float:
    """Return that of a probe of unit amplitude. The amplitude of a kick is its area."""
    return sqrt(2 * pi) * tau_f or 1.0


def probe_spectrum(tau_f: float, z: Complexes) -> Complexes:
    """Return ∫dt exp(izt) exp(−t²/2τ_f²)."""
    return np.asarray(sqrt(2 * pi) * tau_f * np.exp(-0.5 * (z * tau_f) ** 2), complex)


def probe_weight(tau_f: float, omega: Floats) -> Floats:
    """Return the probe's spectrum relative to its peak."""
    return np.exp(-0.5 * (omega * tau_f) ** 2)


def alias_ratio(tau_f: float, step: float, omega: Floats) -> Floats:
    """Return the probe's spectrum at the nearest alias of ω, relative to that at ω itself."""
    alias = 2 * pi / step - np.abs(omega)
    return np.exp(-0.5 * tau_f**2 * np.maximum(alias * np.abs(alias) - omega**2, 0.0))
