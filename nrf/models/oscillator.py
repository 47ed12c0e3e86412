"""The anharmonic oscillator ẍ + 2γẋ + ω0²x + ax² + bx³ = f, whose observable is x."""

from math import sqrt

from nrf.core.scales import Scales
from nrf.spec.oscillator import Oscillator


def oscillator_scales(model: Oscillator) -> Scales:
    stiffness = model.omega0**2
    if model.gamma > model.omega0:  # overdamped: two real rates, whose product is ω0²
        top = model.gamma + sqrt(model.gamma**2 - stiffness)
        gap = decay = stiffness / top
    else:
        gap, top, decay = model.omega0, model.omega0, model.gamma
    # The displacement at which ax² or bx³ equals ω0²x. A linear oscillator takes any.
    curvature = max(abs(model.a) / stiffness, sqrt(abs(model.b) / stiffness))
    reach = 1 / curvature if curvature else 1.0
    # On resonance x ≈ f/2γω0, and the line moves by its own width when x ≈ reach·√(γ/ω0).
    critical = 0.5 < model.gamma / model.omega0 < 1.5
    return Scales(gap, top, decay, stiffness * reach, saturation_power=1.5, pole_order=1 + critical)
