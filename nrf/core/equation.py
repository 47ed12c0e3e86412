"""An equation of motion, written once for numbers and for power series."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from nrf.core.arrays import Floats
from nrf.core.series import Array

Kernel: TypeAlias = Callable[[Floats, Floats, float, int], Floats]
"""kernel(y, f, dt, substeps) moves y on by Runge–Kutta 4, given the first field component at every
half step. It returns the first observable at the start and after each `substeps` steps."""


@dataclass(frozen=True)
class Equation:
    """dy/dt = slope(y, f) from y = rest, with the observables Q = observe(y, f).

    y is an array, and f holds the components of the field. Both functions return an array or a
    tuple. They are called on NumPy arrays and, for tangent equations, on power series. Those have
    arithmetic, `@`, indexing, `sum` and `mean`, and NumPy's exp, log, sin, cos, tanh and sqrt.

    >>> pendulum = Equation([0.0, 0.0], lambda y, f: (y[1], f[0] - 0.4 * y[1] - np.sin(y[0])))
    """

    rest: Array
    slope: Callable[[Array, Array], Array]
    observe: Callable[[Array, Array], Array] = lambda y, f: y[:1]
    drive: Callable[[Array], Array] = lambda f: f
    """Turns f[time, component] into what `slope` is given at each time in place of f."""
    gain: float = 1.0
    """How much of an observable the rounding of the largest element of y may make."""
    copies: int = 1
    """Over how many independent parts of y, such as k points, the observables are a mean."""
    stiffness: float = 0.0
    """The highest frequency in the equation, if that lies above the system's own."""
    steps_at_once: int = 256
    """For how many steps `drive` may be held in memory."""
    kernels: Mapping[str, Kernel] = field(default_factory=dict)
    """The same steps compiled, by the name of their precision."""
