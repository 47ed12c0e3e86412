"""The force on the oscillator, which its equation and its kernel share."""

from nrf.core.series import Array

Constants = tuple[float, float, float, float]
"""2γ, ω0², a and b."""


def acceleration(x: Array, v: Array, f: Array, constants: Constants) -> Array:
    """Return ẍ, for numbers, series, or the pairs of a double-double kernel."""
    friction, stiffness, a, b = constants
    return f - friction * v - x * (stiffness + x * (a + x * b))
