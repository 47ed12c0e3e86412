"""How strong a field a power series in A can follow, and the settings that respect that."""

from math import factorial, inf, pi, sqrt
from typing import Any

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.fields import Field, Times
from nrf.errors import SpecError
from nrf.models.lattice import Lattice
from nrf.solvers.bloch.parts import potential
from nrf.spec.lattices import HIGHEST_EXPANSION
from nrf.spec.messages import shown
from nrf.spec.schema import Spec

_TRUSTED = 1e-3  # the largest term that may be left out, relative to the linear one
_HOPELESS = 1e6  # keeps the powers of an absurd field finite


def _left_out(lattice: Lattice, gamma: float, degree: int, peak: float, duration: float) -> float:
    """Estimate the first term beyond `degree`, relative to the linear one, for |A| ≤ `peak`.

    The series of H is that of exp(iA·d). That of ρ⁰ ends where A would close the gap, but ρ⁰ acts
    only through Γ, and so little in a field of short `duration`.
    """
    hopping = min(peak * lattice.bond_length(degree), _HOPELESS) ** degree / factorial(degree + 1)
    closing = min(peak * lattice.survey.coupling / lattice.survey.gap, _HOPELESS)
    return hopping + (min(1.0, gamma * duration) * closing**degree if gamma else 0.0)


def trusted(lattice: Lattice, gamma: float, degree: int, field: Field, times: Times) -> bool:
    """Whether a series of this degree follows a field.

    A pulse that grows as exp(ηt) is judged at t = 0, since later times are weighted down.
    """
    steady = Field(tuple((shape._replace(growth=0.0), size) for shape, size in field.terms))
    size = np.abs(potential(steady, times, times.step, lattice.dimension)).sum(axis=1)
    peak = float(size.max())
    duration = float(np.sum((size / (peak or 1.0)) ** (degree + 1))) * times.step / 2
    return _left_out(lattice, gamma, degree, peak, duration) <= _TRUSTED


def held(lattice: Lattice, degree: int, a: Floats) -> Floats:
    """Return A, held at a ceiling far above every trusted field.

    Only the far end of a growing pulse gets there. The true H stays bounded in such a field,
    and this keeps the polynomial from running away.
    """
    ceiling = (50 * _TRUSTED * factorial(degree + 1)) ** (1 / degree) / lattice.bond_length(degree)
    return np.asarray(a / np.maximum(np.abs(a).sum(axis=1, keepdims=True) / ceiling, 1.0))


def enough_degree(lattice: Lattice, gamma: float, spec: Spec) -> int:
    """Return the order, which gives χ exactly, unless the spec's own fields need more."""
    order, given = spec.response.order, getattr(spec.solver, "expansion", None)
    if isinstance(given, int) and given < order:
        raise SpecError(
            f"solver.expansion = {given}: this drops terms of order {order}, which are the "
            f"response asked for. Give at least {order}, or remove it."
        )
    if isinstance(given, int):
        return given
    tests = (order - 1) * (spec.pulse.epsilon or 1.0)
    # Twice the peak leaves room for `check`, which tries stronger fields.
    peak = 2 * max(map(abs, spec.pulse.f0 or [0.0])) / (2 * pi) * (1 + tests)
    pump = abs(spec.pump.amplitude) if spec.pump else 0.0
    peak += 1.1 * sqrt(lattice.dimension) * pump
    # About a pump, each derivative by a weak field takes one power off the series.
    spent = order if pump else 0
    for degree in range(max(2, order - spent), HIGHEST_EXPANSION + 1 - spent):
        if _left_out(lattice, gamma, degree, peak, inf) <= _TRUSTED:
            return degree + spent
    stated = f"pump.amplitude = {pump}" if pump else f"pulse.f0 = {shown(spec.pulse.f0)}"
    raise SpecError(
        f"{stated}: no series in A follows so strong a field. Lower it, "
        f"or remove it{exact_mend(lattice)}."
    )


def exact_mend(lattice: Lattice) -> str:
    return ', or set solver.expansion = "none"' if lattice.dipoles is None else ""


def growing_amplitudes(lattice: Lattice, gamma: float, spec: Spec) -> dict[str, Any]:
    """Return amplitudes for growing test functions from third order on, where float64 is tight.

    The method keeps such a field from saturating a resonance up to the very end. But the response
    of electrons is bounded, so it is enough that it saturates once exp(−ηt) is negligible.
    """
    order, eta, tolerance = spec.response.order, spec.response.eta or 0.0, spec.response.tolerance
    own = spec.pulse.f0 or spec.pulse.epsilon or spec.pulse.difference != "central"
    if order < 3 or 2 * eta <= gamma or own:
        return {}
    scales = lattice.scales(gamma)
    sharpness = min(1.0, (eta + gamma) / scales.gap)
    test = scales.field * sharpness * tolerance * (order - 2)
    probe = scales.field * sqrt(sharpness * tolerance) / 10
    f0 = float(f"{2 * pi * probe:.2g}")
    return {"pulse.f0": [-f0, f0], "pulse.epsilon": float(f"{test / probe:.2g}")}
