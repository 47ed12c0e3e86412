"""Amplitudes at complex frequencies for a chain that has only float64, but cannot diverge."""

from math import exp, pi, sqrt
from typing import Any

from nrf.core.rounding import rounded_down
from nrf.core.scales import Scales
from nrf.solvers.base import Derive
from nrf.spec.schema import Spec


def mirrored_ladder(probe: float) -> list[float]:
    """Return the rungs ±F0 for a probe of this peak field."""
    rung = rounded_down(2 * pi * probe)
    return [-rung, rung]


def bounded_amplitudes(spec: Spec, scales: Scales, derive: Derive) -> dict[str, Any]:
    """Return amplitudes for `response.eta` from third order on, where the spec gives none.

    The method keeps a growing test function weak to the very end, which there drowns the mixed
    trace in round-off. A chain's observables are bounded. So the test functions may saturate it
    at a time t that counts only as exp(−ηt), and can begin that much stronger.
    """
    eta, order, pulse = spec.response.eta, spec.response.order, spec.pulse
    if not eta or order < 3 or pulse.f0 or pulse.epsilon or pulse.difference != "central":
        return {}
    method = derive(spec, scales)
    kick = min(1.0, sqrt(2 * pi) * method.tau_f * scales.gap)
    probe = sqrt(method.error / order) * scales.field / kick
    weight = min(2 * method.error, 20 * exp(-min(eta * method.stop, 100.0)))
    test = weight * scales.field * min(1.0, eta / scales.gap) / (order - 1)
    return {"pulse.f0": mirrored_ladder(probe), "pulse.epsilon": rounded_down(test / probe)}
