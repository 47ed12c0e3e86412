"""An equation with no field, on flat states: its slope and its Jacobian, with their round-off."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from nrf.core.arrays import Floats, peak
from nrf.core.equation import Equation
from nrf.core.series import Truncation, stack
from nrf.core.tableau import step_error, tableau
from nrf.core.tape import Tape

Sparse: TypeAlias = Any
"""A SciPy array in compressed rows."""

ROUNDING = 2.0**-52

_MOST_OPERATIONS = 2e8  # rows of a tape times steps, which take some seconds
_LONG_TAPE = 5000  # rows, beyond which no fewer steps are allowed
_STEPS_AT_ONCE = 4096
_STEP = 1e-5  # of a finite difference, relative to the size of its element
_STEP_FACTORS = [10.0 ** (sign * power) for power in range(0, 20, 2) for sign in (-1, 1)][1:]


class Linearised(NamedTuple):
    """The slope at a state and its Jacobian, each with a bound on the error of every element."""

    slope: Floats
    slope_error: Floats
    jacobian: Sparse
    jacobian_error: Sparse

    @property
    def imbalance(self) -> float:
        """The largest element of the slope in units of its round-off. At rest it is about 1."""
        moving = self.slope != 0
        if not np.isfinite(self.slope_error[moving]).all():
            return np.inf
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.abs(self.slope[moving]) / self.slope_error[moving]
        return float(np.max(np.nan_to_num(ratios, nan=np.inf), initial=0.0))


class Orders(NamedTuple):
    """For each element of y, at which orders of the field it takes part in a response."""

    driven: Floats
    """The lowest order at which it moves."""
    seen: Floats
    """How many more fields must act before an observable shows that."""


class Moved(NamedTuple):
    y: Floats
    error: Floats
    """A generous estimate, for each element."""


class Flow(ABC):
    _last: tuple[bytes, Linearised] | None = None

    @abstractmethod
    def slope(self, y: Floats) -> Floats: ...

    @abstractmethod
    def _linearised(self, y: Floats) -> Linearised: ...

    def linearised(self, y: Floats) -> Linearised:
        """Return the slope and the Jacobian at y. The last are kept for a second call."""
        if self._last is None or self._last[0] != y.tobytes():
            self._last = y.tobytes(), self._linearised(y)
        return self._last[1]

    def orders(self, rest: Floats) -> Orders:
        """Return them about a state of rest. Unless the equation is recorded, all are the least."""
        return Orders(np.ones(len(rest)), np.zeros(len(rest)))

    def after(self, y: Floats, span: float, steps: int) -> Moved | None:
        """Return y after so many equal steps, if the flow has a kernel that takes them quickly."""
        return None


def flow_of(equation: Equation, fields: int) -> Flow:
    """Return the flow of an equation with so many field components, by its tapes if it has them."""
    if equation.tapes:
        return _Recorded(*equation.tapes, np.zeros(fields))
    drive = equation.drive(np.zeros((1, fields)))[0]
    shape = np.shape(equation.rest)
    return _Differenced(lambda y: np.ravel(stack(equation.slope(y.reshape(shape), drive))))


@dataclass
class _Recorded(Flow):
    tape: Tape
    observe: Tape
    no_field: Floats

    def _values(self, tape: Tape, y: Floats) -> Floats:
        from nrf.core import tape_analysis  # loads numba

        return tape_analysis.values_at(tape.codes, tape.numbers, np.concatenate([y, self.no_field]))

    def slope(self, y: Floats) -> Floats:
        return self._values(self.tape, y)[self.tape.outputs]

    def _linearised(self, y: Floats) -> Linearised:
        from scipy.sparse import csr_array

        from nrf.core import tape_analysis

        values = self._values(self.tape, y)
        sizes = tape_analysis.sizes_at(self.tape, values)
        *places, derivatives, derivative_sizes = tape_analysis.jacobian_at(
            self.tape, values, sizes, len(y)
        )
        return Linearised(
            values[self.tape.outputs],
            ROUNDING * sizes[self.tape.outputs],
            csr_array((derivatives, places), shape=(len(y), len(y))),
            csr_array((ROUNDING * derivative_sizes, places), shape=(len(y), len(y))),
        )

    def orders(self, rest: Floats) -> Orders:
        from nrf.core.tape_analysis import orders_of_rows, orders_to_outputs

        values = self._values(self.tape, rest)
        driven = np.full(len(rest), np.inf)
        while True:
            rows = orders_of_rows(self.tape, values, driven)
            if (rows[self.tape.outputs] >= driven).all():
                break
            driven = np.minimum(driven, rows[self.tape.outputs])

        observed = self._values(self.observe, rest)
        observed_rows = orders_of_rows(self.observe, observed, driven)
        at_once = np.zeros(len(self.observe.outputs))
        seen = orders_to_outputs(self.observe, observed, observed_rows, at_once)[: len(rest)]
        while True:
            through_slope = orders_to_outputs(self.tape, values, rows, seen)[: len(rest)]
            if (through_slope >= seen).all():
                return Orders(driven, seen)
            seen = np.minimum(seen, through_slope)

    def after(self, y: Floats, span: float, steps: int) -> Moved | None:
        from nrf.core.tape_kernel import Terms, advance

        if steps * min(len(self.tape.codes), _LONG_TAPE) > _MOST_OPERATIONS:
            return None
        scheme, terms = tableau(8), Terms.of(Truncation((0,)))
        count = min(steps, _STEPS_AT_ONCE)
        stretches = ceil(steps / count)
        dt = span / (stretches * count)
        f = np.zeros((count * len(scheme.fractions) + 1, 1, len(self.no_field)), complex)
        state = np.array([y], complex)
        checks = np.zeros((len(scheme.checks), len(y)))
        for _ in range(stretches):
            states, _, more = advance(self.tape, self.observe, terms, scheme, state, f, dt, count)
            state = states[-1]
            checks += more
        return Moved(state[0].real.copy(), step_error(checks)) if np.isfinite(state).all() else None


@dataclass
class _Differenced(Flow):
    function: Callable[[Floats], Floats]

    def slope(self, y: Floats) -> Floats:
        try:
            return self.function(y)
        except (ArithmeticError, ValueError):  # as the module math raises outside its domains
            return np.full(len(y), np.nan)

    def _linearised(self, y: Floats) -> Linearised:
        from scipy.sparse import csr_array

        with np.errstate(all="ignore"):
            columns = [self._column(y, element) for element in range(len(y))]
        jacobian, error, scatter = np.transpose(columns, (1, 2, 0))
        slope_error = ROUNDING * np.abs(jacobian) @ np.abs(y) + scatter.max(axis=1)
        return Linearised(self.slope(y), slope_error, csr_array(jacobian), csr_array(error))

    def _difference(self, y: Floats, element: int, step: float) -> Floats:
        above, below = y.copy(), y.copy()
        above[element] += step
        below[element] -= step
        return np.asarray((self.slope(above) - self.slope(below)) / (above - below)[element])

    def _column(self, y: Floats, element: int) -> Floats:
        """Return the derivative by one element, its error, and the scatter of the slope.

        The element's unit is not known, so ever longer and shorter steps are tried.
        """
        tried = []
        for factor in _STEP_FACTORS:
            step = factor * _STEP * (peak(y) or 1.0)
            coarse = self._difference(y, element, step)
            fine = self._difference(y, element, step / 2)
            change = np.abs(fine - coarse)
            vanishes = np.abs(fine) <= 0.3 * np.abs(coarse)  # as the difference of a cube does
            agrees = change <= 1e-8 * np.abs(fine)
            derivative = np.where(vanishes, 0.0, (4 * fine - coarse) / 3)
            scatter = np.where(agrees, change * step, 0.0)
            column = np.array([derivative, change + 1e-10 * np.abs(fine), scatter])
            doubtful = np.count_nonzero(~vanishes & ~agrees)
            if fine.any() and not doubtful:
                return column
            tried.append((not fine.any(), doubtful, column))
        return min(tried, key=lambda each: each[:2])[2]
