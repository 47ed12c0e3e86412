"""A recorded equation in the frequency domain.

Each row of the tape has a derivative v_S by the inputs in S. That is linear in the v_S of its
operands, with the slopes that it has at rest, and a product or a function adds terms of lower
subsets. With y_S = 0 the outputs are the source, and y_S then adds its own part to every row.

Nothing here calls the user's function. So workers and threads compute what the caller would.
"""

from collections.abc import Sequence
from copy import copy
from hashlib import sha256

import numpy as np

from nrf.core import tape as ops
from nrf.core.arrays import Complexes, Floats, to_bits
from nrf.core.formula import ROUND_OFF, Broadening
from nrf.core.scales import Mode
from nrf.core.stationary import Stationary, Subset, Unsolved
from nrf.core.tape import Tape
from nrf.core.tape_analysis import jacobian_at, propagate, sizes_at, values_at
from nrf.models.ode.flow import Linearised
from nrf.models.ode.resolvent import Resolvent

_UNDAMPED = 100 * ROUND_OFF  # of the highest rate, to which an eigenvalue is known
_SINGULAR = 100 * ROUND_OFF  # of the terms of J·y, below which a source is lost in them
_HASHED_BITS = 40  # so that another machine's last digits are no change of the equation


class EquationAtRest(Stationary):
    """A state holds the observables, and the rows that are operands of a product or a function.

    A source holds the slope, and then those rows without the part of y_S.
    """

    holds_damping = True

    def __init__(
        self,
        tapes: tuple[Tape, Tape],
        rest: Floats,
        linear: Linearised,
        modes: Sequence[Mode],
        decay: float,
    ) -> None:
        """Where the `modes` are not known there are none, and `decay` stands in for them."""
        self.tape = _joined(*tapes)
        self.elements = len(rest)
        self.linear = linear
        self.resolvent = Resolvent(linear.jacobian)
        self.transposed = Resolvent(linear.jacobian.T)
        code = self.tape.codes[:, 0]
        inputs = np.append(rest, np.zeros(np.count_nonzero(code == ops.INPUT) - len(rest)))
        self.values = values_at(self.tape.codes, self.tape.numbers, inputs)

        self.nonlinear = np.flatnonzero(code >= ops.PRODUCT)
        self.is_function = code[self.nonlinear, None] > ops.PRODUCT
        operands, places = np.unique(self.tape.codes[self.nonlinear, 1:], return_inverse=True)
        observed = self.tape.outputs[self.elements :]
        self.kept = np.concatenate([observed, operands])
        self.left, self.right = len(observed) + places.reshape(-1, 2).T

        rates = _rates(modes)
        self.poles = 1j * rates
        orders = np.array([mode.order if mode.rate else np.inf for mode in modes])
        shown = rates[np.isfinite(orders) & (orders == orders.min(initial=np.inf))]
        self.damping = float(np.abs(shown.real).min()) if shown.size else decay
        self.size = len(code)
        self.solve_seconds = self.resolvent.seconds + 1.5e-8 * len(code)
        self.term_seconds = 1e-8 * len(self.nonlinear)
        self.has_adjoint = self.resolvent.is_sparse
        self.method = f"the equation as it was recorded ({_digest(self.tape, rest)})"

    @property
    def is_smooth(self) -> bool:
        """Whether every row has a value and a derivative at rest."""
        return bool(np.isfinite(self.values).all())

    def source(self, subset: Subset) -> Complexes:
        rows = np.zeros((self.size, len(subset.z)), complex)
        if len(subset.inputs) == 1:
            rows[self.elements + subset.inputs[0].axis] = 1.0
        products = np.zeros((len(self.nonlinear), len(subset.z)), complex)
        for ways, part, rest in subset.pairs():
            # For g(a) with the derivative b, |S|·g_S = Σ ways·|part|·a_part·b_rest.
            factors = ways * np.where(self.is_function, len(part) / len(subset.inputs), 1.0)
            products += factors * subset.state(part).T[self.left] * subset.state(rest).T[self.right]
        rows[self.nonlinear] = products
        propagate(self.tape, self.values, rows)
        return rows.take(np.append(self.tape.outputs[: self.elements], self.kept), axis=0).T

    def solve(self, subset: Subset, source: Complexes) -> Complexes:
        slope, kept = np.split(source.T, [self.elements])
        rows = np.zeros((self.size, len(subset.z)), complex)
        rows[: self.elements] = self._solved(self.resolvent, subset.z, slope)
        propagate(self.tape, self.values, rows)
        return np.asarray(kept + rows[self.kept]).T

    def _solved(self, resolvent: Resolvent, z: Complexes, source: Complexes) -> Complexes:
        """Return y. A pole is refused here if the recursion knows none to go round."""
        y = resolvent(z, source)
        if not self.poles.size:
            round_off = _SINGULAR * (abs(resolvent.jacobian) @ np.abs(y)).max(axis=0)
            is_singular = ~(round_off <= np.abs(source).max(axis=0))
            if is_singular.any():
                cause = "a mode is undamped, and the equation is too large to take the limit"
                raise Unsolved(z[is_singular][0], cause, "Give a small response.eta.")
        return y

    def observe(self, observable: int, subset: Subset, state: Complexes | None) -> Complexes:
        return np.zeros(1, complex) if state is None else state[:, observable]

    def adjoint(self, observable: int, z: Complexes, broadening: Broadening) -> Complexes:
        own = self.tape._replace(outputs=self.kept[[observable]])
        sizes = sizes_at(own, self.values)
        _, elements, slopes, _ = jacobian_at(own, self.values, sizes, self.elements)
        adjoint = np.zeros((self.elements + len(self.kept), len(z)), complex)
        adjoint[elements] = slopes[:, None]
        adjoint[: self.elements] = self._solved(self.transposed, z, adjoint[: self.elements])
        adjoint[self.elements + observable] = 1.0
        return adjoint.T

    def disturbed(self, linewidth: float) -> "EquationAtRest":
        """Return a copy whose Jacobian and values at rest are off by their round-off."""
        random = np.random.default_rng(0)
        error = self.linear.jacobian_error.copy()
        error.data *= random.uniform(-2, 2, error.nnz)
        other = copy(self)
        other.resolvent = Resolvent(self.linear.jacobian + error)
        other.transposed = Resolvent(other.resolvent.jacobian.T)
        sizes = sizes_at(self.tape, self.values)
        other.values = self.values + ROUND_OFF * sizes * random.uniform(-2, 2, self.size)
        return other


def _joined(slope: Tape, observe: Tape) -> Tape:
    """Return one tape with the outputs of two that have the same inputs."""
    inputs = np.count_nonzero(slope.codes[:, 0] == ops.INPUT)
    renumbered = np.arange(len(observe.codes))
    renumbered[inputs:] += len(slope.codes) - inputs
    codes = observe.codes[inputs:].copy()
    codes[:, 1:] = renumbered[codes[:, 1:]]
    return Tape(
        np.concatenate([slope.codes, codes]),
        np.concatenate([slope.numbers, observe.numbers[inputs:]]),
        np.concatenate([slope.outputs, renumbered[observe.outputs]]),
    )


def _rates(modes: Sequence[Mode]) -> Complexes:
    """Return the rates of the modes. An oscillation whose decay is round-off has none."""
    rates = np.array([mode.rate for mode in modes], complex)
    top = np.abs(rates).max(initial=0.0)
    is_undamped = (rates.imag != 0) & (rates.real > -_UNDAMPED * top)
    return np.where(is_undamped, 1j * rates.imag, rates)


def _digest(tape: Tape, rest: Floats) -> str:
    """Return a hash of all that χ depends on, wherever the function has taken it from."""
    numbers = to_bits(np.append(tape.numbers, rest), _HASHED_BITS) + 0.0
    return sha256(tape.codes.tobytes() + tape.outputs.tobytes() + numbers.tobytes()).hexdigest()[
        :12
    ]
