"""An equation of motion, written once for numbers and for power series."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from nrf.core.arrays import Floats, peak
from nrf.core.series import Array, Series, Truncation, stack
from nrf.core.tape import Tape

Kernel: TypeAlias = Callable[[Floats, Floats, float, int], Floats]
"""kernel(y, f, dt, substeps) moves y on by Runge–Kutta 4, given the first field component at every
half step. It returns the first observable at the start and after each `substeps` steps."""


@dataclass(frozen=True)
class Equation:
    """dy/dt = slope(y, f) from y = rest, with the observables Q = observe(y, f).

    y is an array, and f holds the components of the field. Both functions return an array or a
    tuple. They are called on NumPy arrays and, for tangent equations, on power series. Those have
    arithmetic, `@`, indexing, `sum` and `mean`, and NumPy's exp, log, sin, cos, tanh and sqrt.
    Functions that make complex numbers are recorded, as those of an `ode` model are.
    Neither function may change its arguments, or return the same array twice.

    Args:
        drive: turns f[time, component] into what `slope` is given at each time in place of f.
        gain: how much of an observable the rounding of each element of y may make; by default,
            the slope of the observables at rest.
        copies: over how many independent parts of y, such as k points, the observables are a mean.
        stiffness: the highest frequency in the equation, if that lies above the system's own.
        steps_at_once: for how many steps `drive` may be held in memory.
        kernels: the same steps compiled, by the name of their precision.
        kick: `kick(y, areas)` is the change of y under an instant pulse, with an area for each
            component. Give it if the field couples linearly; 2D spectra then need no finite pulses.
        tapes: `slope` and `observe` as recorded, which a kernel then runs.
        obstacle: why they could not be recorded, if they could not.
        by_differences: whether finite differences are the default, because the functions make
            complex numbers and could not be recorded.

    >>> pendulum = Equation([0.0, 0.0], lambda y, f: (y[1], f[0] - 0.4 * y[1] - np.sin(y[0])))
    """

    rest: Array
    slope: Callable[[Array, Array], Array]
    observe: Callable[[Array, Array], Array] = lambda y, f: y[:1]
    drive: Callable[[Array], Array] = lambda f: f
    gain: Array = None
    copies: int = 1
    stiffness: float = 0.0
    steps_at_once: int = 256
    kernels: Mapping[str, Kernel] = field(default_factory=dict)
    kick: Callable[[Array, Array], Array] | None = None
    tapes: tuple[Tape, Tape] | None = None
    obstacle: str | None = None
    by_differences: bool = False

    def jacobian(self, function: Callable[[Array, Array], Array], given: Array) -> Floats:
        """Return the derivative of `function(y, given)` at rest, with a row for each y element."""
        rest = np.asarray(self.rest) + 0.0
        steps = np.eye(rest.size).reshape(-1, *rest.shape)
        try:
            lines = (Series(Truncation((1,)), np.array([rest, step], complex)) for step in steps)
            rows = [stack(function(y, given)).derivative((1,)).real for y in lines]
        except (TypeError, ValueError, AttributeError):  # finite differences can still evolve it
            h = 1e-6 * (peak(rest) or 1.0)
            up = [stack(function(rest + h * step, given)) for step in steps]
            down = [stack(function(rest - h * step, given)) for step in steps]
            rows = list(np.subtract(up, down) / (2 * h))
        return np.reshape(rows, (rest.size, -1))
