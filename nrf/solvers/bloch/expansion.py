"""How strong a field a power series in A can follow."""

from math import factorial, inf, sqrt

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.fields import Field, Times
from nrf.core.scales import Needs
from nrf.errors import SpecError
from nrf.models.tight_binding.lattice import Lattice

HIGHEST_EXPANSION = 16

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


def series_follows(lattice: Lattice, gamma: float, degree: int, field: Field, times: Times) -> bool:
    """Whether a series of this degree follows a field.

    A pulse that grows as exp(ηt) is judged at t = 0, since later times are weighted down.
    """
    steady = Field(tuple((shape._replace(growth=0.0), size) for shape, size in field.terms))
    size = np.abs(steady.at(times.half_steps(times.step), lattice.axes)).sum(axis=1)
    peak = float(size.max())
    duration = float(np.sum((size / (peak or 1.0)) ** (degree + 1))) * times.step / 2
    return _left_out(lattice, gamma, degree, peak, duration) <= _TRUSTED


def capped_potential(lattice: Lattice, degree: int, a: Floats) -> Floats:
    """Return A and any Ȧ after it, with A held at a ceiling far above every trusted field.

    Only the far end of a growing pulse gets there. The true H stays bounded in such a field,
    and this keeps the polynomial from running away.
    """
    ceiling = (50 * _TRUSTED * factorial(degree + 1)) ** (1 / degree) / lattice.bond_length(degree)
    size = np.abs(a[:, : lattice.axes]).sum(axis=1, keepdims=True)
    return np.asarray(a / np.maximum(size / ceiling, 1.0))


def enough_degree(lattice: Lattice, gamma: float, needs: Needs, given: int | str | None) -> int:
    """Return the order, which gives χ exactly, unless the spec's own fields need more."""
    order, pump = needs.order, needs.pump
    if isinstance(given, int) and given < order:
        raise SpecError(
            f"solver.expansion = {given}: this drops terms of order {order}, which are the "
            f"response asked for. Give at least {order}, or remove it."
        )
    if isinstance(given, int):
        return given
    # Twice the peak leaves room for `check`, which tries stronger fields.
    peak = 2 * needs.field + 1.1 * sqrt(lattice.axes) * pump
    # About a pump, each derivative by a weak field takes one power off the series.
    spent = order if pump else 0
    for degree in range(max(2, order - spent), HIGHEST_EXPANSION + 1 - spent):
        if _left_out(lattice, gamma, degree, peak, inf) <= _TRUSTED:
            return degree + spent
    stated = f"pump.amplitude = {pump}" if pump else f"pulse.f0, for a peak of {needs.field:.3g}"
    raise SpecError(
        f"{stated}: no series in A follows so strong a field. Lower it, "
        f"or remove it{exact_fix(lattice)}."
    )


def exact_fix(lattice: Lattice) -> str:
    return "" if lattice.scissor else ', or set solver.expansion = "none"'
