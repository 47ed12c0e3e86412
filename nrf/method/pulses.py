"""The probe and the test functions."""

from math import inf, pi, sqrt

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Shape
from nrf.spec.schema import Spec, settled

PROBE_REACH = 8.0
"""The probe is cut off this many widths from its centre, where it has fallen to 1e-14."""
PUMP_REACH = 6.0


def probe(tau_f: float, component: int, centre: float = 0.0) -> Shape:
    reach = PROBE_REACH * tau_f
    return Shape(component, width=tau_f, start=centre - reach, stop=centre + reach, centre=centre)


def pumps(spec: Spec) -> dict[tuple[int, ...], tuple[tuple[Shape, float], ...]]:
    """Return the pump's terms by their index along the delay axis; with none, one empty entry."""
    if (pump := spec.pump) is None:
        return {(): ()}
    shares, reach = pump.shares(spec.model.field_letters), PUMP_REACH * pump.width
    return {
        (number,): tuple(
            (
                Shape(
                    c,
                    pump.frequency,
                    width=pump.width,
                    start=-delay - reach,
                    stop=reach - delay,
                    centre=0.0 - delay,
                ),
                pump.amplitude * share,
            )
            for c, share in enumerate(shares)
            if pump.amplitude * share
        )
        for number, delay in enumerate(pump.delay_values().tolist())
    }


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


def envelope(spec: Spec) -> Shape:
    """Return the test function of zero frequency, along the first field component."""
    start = settled(spec.time.start)
    return Shape(
        width=spec.pulse.tau_g or inf,
        growth=spec.response.eta or 0.0,
        start=start,
        ramp=-start * (spec.pulse.ramp or 0.0),
    )
