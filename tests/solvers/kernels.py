"""For each tuned kernel, the evolver that steps its equation of motion as it stands."""

from dataclasses import replace
from types import SimpleNamespace


def plain(tuned):
    if hasattr(tuned, "pumped"):  # bloch
        return tuned.pumped
    if hasattr(tuned, "parts"):  # exact, with one twist
        (start,) = tuned.parts
        return SimpleNamespace(evolve=lambda *given: tuned._runge_kutta(start, *given))
    assert tuned.equation.kernels
    return replace(tuned, equation=replace(tuned.equation, kernels={}), precision="float64")
