"""Runge–Kutta steps for any equation, on numbers or on the series of tangent equations."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, sqrt
from typing import Literal, NamedTuple

import numpy as np

from nrf.core.arrays import Floats, peak
from nrf.core.doubledouble import DoubleDouble
from nrf.core.equation import Equation
from nrf.core.fields import Field, Times, Trace
from nrf.core.precision import PRECISIONS
from nrf.core.scales import Needs, Noise, Scales
from nrf.core.series import Array, Series, Truncation, stack
from nrf.core.tableau import step_error, tableau
from nrf.core.tape import Tape
from nrf.solvers.base import Cost, Evolver
from nrf.solvers.kicks import NO_FIELD, Wait
from nrf.solvers.stepping import evolve_sharing, steps_remembered
from nrf.solvers.tangent import TangentOrders

_TAPED_STEPS = 2048


class _Stretch(NamedTuple):
    """Some steps of an evolution. Of a series, all but `end` hold only the last coefficient."""

    end: Array
    """y after the last step."""
    observables: Array
    """At each sample that the steps reach."""
    sizes: Floats
    """Likewise, the largest term of an observable. It is measured only for a series."""
    checks: Floats
    """The scheme's, for each element of y, summed over the steps."""


@dataclass
class RungeKutta(Evolver):
    """Evolves numbers by the equation's kernel if it has one, and all else as it stands."""

    equation: Equation
    components: int
    """Of the field."""
    scales: Scales
    dt: float
    precision: str = "float64"
    with_rates: bool = False
    """Whether the equation is given the field's time derivatives after its components."""
    order: int = 4

    @cached_property
    def _gain(self) -> Array:
        equation = self.equation
        if equation.gain is not None:
            return equation.gain
        slopes = equation.jacobian(equation.observe, np.zeros(self.components))
        return np.abs(slopes).max(axis=1).reshape(np.shape(equation.rest))

    @property
    def _stable_step(self) -> float:
        return 2 / (self.equation.stiffness or 1e-300)

    def longest_step(self, field: Field) -> float:
        by_kernel = self.precision in self.equation.kernels and not field.tangents
        return inf if by_kernel else self._stable_step

    def evolve(self, fields: Sequence[Field], times: Times, threads: int = 1) -> list[Trace]:
        traces = self._on_numbers([field for field in fields if not field.tangents], times)
        return [traces.get(f) or self._on_series(TangentOrders(f), times) for f in fields]

    def _stretches(
        self, y: Array, field_at: Callable[[Floats, int, bool], Array], times: Times
    ) -> Iterator[_Stretch]:
        """Evolve y across `times`. The stretches hold each sample once, the first included."""
        fractions = tableau(self.order).fractions
        count = times.substeps(min(self.dt, self._stable_step))
        dt = times.step / count
        first, last = times.first * count, times.last * count
        tapes = self.equation.tapes
        stride = self.equation.steps_at_once
        if tapes:
            stride = count * max(1, _TAPED_STEPS // count)
        for begin in range(first, last, stride):
            ends = np.arange(begin, min(begin + stride, last) + 1)
            t = np.append(np.add.outer(ends[:-1], fractions), ends[-1]) * dt
            f = field_at(t, self.components, self.with_rates)
            if tapes:
                stretch = self._by_tapes(tapes, y, f, dt, count, begin == first)
            else:
                is_sampled = ends % count == 0
                is_sampled[0] = begin == first
                stretch = self._by_numpy(y, f, dt, is_sampled)
            y = stretch.end
            yield stretch

    def _by_numpy(self, y: Array, f: Array, dt: float, is_sampled: Array) -> _Stretch:
        equation = self.equation
        scheme = tableau(self.order)
        drive = equation.drive(f)
        per_step = len(scheme.fractions)
        observables, sizes = [], []
        checks = np.zeros((len(scheme.checks), *y.shape))

        def change(weights: Floats, rates: list[Array]) -> Array:
            terms = [rate * (dt * w) for w, rate in zip(weights.tolist(), rates, strict=False) if w]
            return sum(terms[1:], terms[0])

        for step, has_sample in enumerate(is_sampled):
            if has_sample:
                observables.append(np.ravel(_last(stack(equation.observe(y, f[per_step * step])))))
                sizes.append(peak(self._gain * _last(y)) if isinstance(y, Series) else 0.0)
            if step == len(is_sampled) - 1:
                break
            rates: list[Array] = []
            for weights, place in zip(scheme.a, scheme.places.tolist(), strict=True):
                trial = y + change(weights, rates) if rates else y
                rates.append(stack(equation.slope(trial, drive[per_step * step + place])))
            y = y + change(scheme.b, rates)
            for number, weights in enumerate(scheme.checks):
                checks[number] += np.abs(_last(change(weights, rates)))
        return _Stretch(y, np.array(observables), np.array(sizes), checks)

    def _by_tapes(
        self, tapes: tuple[Tape, Tape], y: Array, f: Array, dt: float, count: int, is_first: bool
    ) -> _Stretch:
        from nrf.core.tape_kernel import Terms, advance  # loads numba

        is_series = isinstance(y, Series)
        truncation = y.truncation if is_series else Truncation((0,))
        own = y if is_series else Series.constant(truncation, y)
        field = f if isinstance(f, Series) else Series.constant(truncation, f)
        start = np.ascontiguousarray(own.coefficients).reshape(truncation.size, -1)
        fields = np.ascontiguousarray(field.coefficients.swapaxes(0, 1))
        states, seen, checks = advance(
            *tapes, Terms.of(truncation), tableau(self.order), start, fields, dt, count
        )

        end = states[-1].reshape(own.coefficients.shape)
        new = slice(0 if is_first else 1, None)
        return _Stretch(
            Series(truncation, end) if is_series else end[0].real,
            seen[new, -1].copy(),
            np.abs(np.ravel(self._gain) * states[new, -1]).max(axis=1),
            checks.reshape(len(checks), *own.shape),
        )

    def _on_numbers(self, fields: list[Field], times: Times) -> dict[Field, Trace]:
        equation = self.equation
        precision = PRECISIONS[self.precision]
        kernel = equation.kernels.get(self.precision)
        count = times.substeps(self.dt)
        tabulate = precision.tabulator(self.dt)

        def advance(state: Floats, field: Field, stretch: Times) -> Floats:
            if kernel:
                f = precision.stored(tabulate(field, stretch, np.ones(1)))
                return kernel(state, f, times.step / count, count)[:, None]
            with np.errstate(over="ignore", invalid="ignore"):  # a divergence is reported later
                parts = list(self._stretches(state.copy(), field.at, stretch))
            state[...] = parts[-1].end
            return np.concatenate([part.observables for part in parts if len(part.sizes)]).real

        def kick(state: Floats, areas: Mapping[int, float]) -> None:
            y = precision.loaded(state)
            rounded = state[..., 0] if isinstance(y, DoubleDouble) else state
            pulse = np.array([areas.get(a, 0.0) for a in range(self.components)])
            state[...] = precision.stored(y + precision.number(self._kicked(rounded, pulse)))

        rest = np.asarray(equation.rest) + 0.0
        remembered = steps_remembered(times, self.dt, self.scales.decay) / equation.copies
        unit = sqrt(1 + remembered) * precision.rounding
        noise = Noise(unit * peak(self._gain * rest) / 2, 3 * unit)
        start = precision.stored(precision.number(rest))
        samples = evolve_sharing(fields, times, self.dt, start, advance, kick)
        return {f: precision.trace(q, noise) for f, q in zip(fields, samples, strict=True)}

    def _kicked(self, y: Array, areas: Array) -> Array:
        assert self.equation.kick
        return stack(self.equation.kick(y, areas))

    def _after_kicks(self, y: Array, orders: TangentOrders, times: Times) -> Array:
        """Return the series of the state at the first sample."""
        for instant in orders.instants(times):
            y = y + self._kicked(y, orders.amplitudes(self.components, instant.pulses))
            wait = Wait.of(instant.delay, times.step)
            y = self._drifted(y, Times(0, wait.samples, times.step))
            if wait.rest:
                y = self._drifted(y, Times(0, 1, wait.rest))
        return y

    def _drifted(self, y: Array, times: Times) -> Array:
        for part in self._stretches(y, NO_FIELD.at, times):
            y = part.end
        return y

    def _on_series(self, orders: TangentOrders, times: Times) -> Trace:
        rest = Series.constant(orders.truncation, self.equation.rest)
        if orders.field.is_kicks:
            parts = self._stretches(self._after_kicks(rest, orders, times), NO_FIELD.at, times)
        else:
            parts = self._stretches(rest, orders.at, times)
        samples, sizes = [], []
        checks: Array = 0.0
        for part in parts:
            if len(part.sizes):
                samples.append(part.observables)
                sizes.append(part.sizes)
            checks = checks + part.checks
        size = peak(np.concatenate(sizes) * orders.damping(times.values))
        trace = orders.trace(np.concatenate(samples), size, times, self.dt, self.scales.decay)
        if self.order == 4 or orders.growth:
            return trace
        # What the steps lose of a conserved quantity stays, and must not pass for a new constant.
        observed = np.array([peak(self._gain * check) for check in checks])
        drift = float(step_error(observed)) * orders.to_derivative
        return replace(trace, noise=replace(trace.noise, absolute=trace.noise.absolute + drift))

    def cost(self, field: Field, times: Times) -> Cost:
        elements = np.size(self.equation.rest)
        stages = len(tableau(self.order).b)
        if self.equation.tapes:
            orders = TangentOrders(field)
            operations = len(self.equation.tapes[0].codes)
            stage = 2e-9 * operations * (2 * orders.size + orders.products / 2)
            step = stages * (1e-7 + stage)
            return Cost(times.size * times.substeps(self.dt) * step + 1e-3, "kernel", True)
        if field.tangents or self.precision not in self.equation.kernels:
            cost = rk4_cost(field, times, self.dt, elements)
            return cost._replace(seconds=cost.seconds * stages / 4)
        seconds = 3e-4 + times.size * times.substeps(self.dt) * (4e-8 + 4e-9 * elements)
        return Cost(seconds * (1 if self.precision == "float64" else 8), "kernel", True)

    def refusals(self, field: Field, times: Times) -> list[str]:
        return stability_problems(times, self.dt, self.scales.top)


def _last(x: Array) -> Array:
    return x.coefficients[-1] if isinstance(x, Series) else x


def rk4_cost(field: Field, times: Times, dt: float, operations: float) -> Cost:
    """Return the cost in NumPy, for a slope of about so many arithmetic operations on numbers."""
    stage = 1e-5 + 4e-9 * operations
    if field.tangents:
        orders = TangentOrders(field)
        stage = 8e-5 + 3e-9 * (operations + 3) * (orders.products + 4 * orders.size)
    stages = 4 * times.size * times.substeps(dt)
    delays = 1.5 if field.is_kicks else 1.0  # those come on top of the samples
    return Cost(delays * stages * stage, shares_prefixes=True)


def rk4_step(needs: Needs, top: float, sensitivity: float) -> float:
    """Return the step at which Runge–Kutta 4 meets `needs`, for natural frequencies up to `top`.

    It lowers a frequency ω by ω(ω·dt)⁴/120, and χ changes by `sensitivity` times that over the
    linewidth. It also errs in the response to the fastest drive, however broad the lines are.
    """
    shift = (120 * needs.error * min(1.0, needs.linewidth / top) / sensitivity) ** 0.25 / top
    drive = (100 * needs.error) ** 0.25 / needs.fastest
    return float(min(shift, drive))


def rk8_step(needs: Needs, top: float) -> float:
    """Return the step for the scheme of order 8, which shifts ω by less than ω(ω·dt)⁸/10⁷.

    However broad the lines are, it keeps what the equation conserves far better than the error
    asks, since a response at zero frequency sums that over the whole span.
    """
    shift = (1e7 * needs.error * min(1.0, needs.linewidth / top) / needs.order) ** 0.125 / top
    drift = (1e3 * needs.error) ** 0.125 / max(needs.fastest, 2 * top)
    return float(min(shift, drift))


def order_and_step(
    needs: Needs, scales: Scales, given: Literal[4, 8] | None
) -> tuple[Literal[4, 8], float]:
    """Return the scheme for an equation, and its step. A slow mode sums the errors of the steps."""
    top = scales.top or needs.fastest
    # Those errors also drive a mode that the field does not.
    lingers = any(scales.is_slow(mode) and mode.order < inf for mode in scales.modes)
    if given == 8 or (lingers and not given):
        return 8, rk8_step(needs, top)
    return 4, rk4_step(needs, top, sensitivity=needs.order)


def stability_problems(times: Times, dt: float, top: float, stable: float = 2.5) -> list[str]:
    """Refuse a step of more than `stable` radians of `top`; by default, that of Runge–Kutta 4."""
    if times.step / times.substeps(dt) * top <= stable:
        return []
    return [
        f"solver.dt = {dt}: the evolution is unstable with so long a step, since the system has "
        f"frequencies up to {top:.3g}. Set solver.dt well below {stable / 2.5 / top:.3g}, or "
        "remove it."
    ]
