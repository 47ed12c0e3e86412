"""Runge–Kutta 4 for any equation of motion, on numbers or on the series of tangent equations."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import exp, inf, sqrt

import numpy as np

from nrf.core.arrays import Floats, peak
from nrf.core.doubledouble import DoubleDouble
from nrf.core.equation import Equation
from nrf.core.fields import Field, Times, Trace
from nrf.core.precision import PRECISIONS
from nrf.core.scales import Needs, Noise, Scales
from nrf.core.series import Array, Series, Truncation, stack
from nrf.core.tape import Tape
from nrf.solvers.base import Cost, Evolver
from nrf.solvers.kicks import NO_FIELD, Wait, in_order
from nrf.solvers.stepping import evolve_sharing, steps_remembered
from nrf.solvers.tangent import TangentField

_TAPED_STEPS = 2048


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

    @cached_property
    def _gain(self) -> Array:
        if (equation := self.equation).gain is not None:
            return equation.gain
        slopes = equation.jacobian(equation.observe, np.zeros(self.components))
        return np.abs(slopes).max(axis=1).reshape(np.shape(equation.rest))

    @property
    def _stable_step(self) -> float:
        return 2 / (self.equation.stiffness or 1e-300)

    def files_read(self) -> Mapping[str, str]:
        return self.equation.files_read

    def longest_step(self, field: Field) -> float:
        by_kernel = self.precision in self.equation.kernels and not field.tangents
        return inf if by_kernel else self._stable_step

    def evolve(self, fields: Sequence[Field], times: Times, threads: int = 1) -> list[Trace]:
        traces = self._on_numbers([field for field in fields if not field.tangents], times)
        return [traces.get(f) or self._on_series(TangentField(f), times) for f in fields]

    def _states(
        self, y: Array, field_at: Callable[[Floats, int, bool], Array], times: Times
    ) -> Iterator[tuple[Array, Array]]:
        """Yield y and the observables at each of `times`, the first included."""
        equation = self.equation
        count = times.substeps(min(self.dt, self._stable_step))
        dt, first, last = times.step / count, times.first * count, times.last * count
        stride = (
            equation.steps_at_once if not equation.tapes else count * max(1, _TAPED_STEPS // count)
        )
        for begin in range(first, last, stride):
            end = min(begin + stride, last)
            t = np.arange(2 * begin, 2 * end + 1, dtype=float) * (dt / 2)
            f = field_at(t, self.components, self.with_rates)
            if equation.tapes:
                states = _by_tapes(equation.tapes, y, f, dt, count)
                yield from states[begin > first :]
                y = states[-1][0]
                continue
            drive = equation.drive(f)
            if begin == first:
                yield y, stack(equation.observe(y, f[0]))
            for j in range(0, 2 * (end - begin), 2):
                k1 = stack(equation.slope(y, drive[j]))
                k2 = stack(equation.slope(y + k1 * (dt / 2), middle := drive[j + 1]))
                k3 = stack(equation.slope(y + k2 * (dt / 2), middle))
                k4 = stack(equation.slope(y + k3 * dt, drive[j + 2]))
                y = y + (k1 + (k2 + k3) * 2.0 + k4) * (dt / 6)
                if (begin + j // 2 + 1) % count == 0:
                    yield y, stack(equation.observe(y, f[j + 2]))

    def _on_numbers(self, fields: list[Field], times: Times) -> dict[Field, Trace]:
        equation, precision = self.equation, PRECISIONS[self.precision]
        count, tabulate = times.substeps(self.dt), precision.tabulator(self.dt)

        def advance(state: Floats, field: Field, stretch: Times) -> Floats:
            if kernel := equation.kernels.get(self.precision):
                f = precision.stored(tabulate(field, stretch, np.ones(1)))
                return kernel(state, f, times.step / count, count)[:, None]
            samples = []
            with np.errstate(over="ignore", invalid="ignore"):  # a divergence is reported later
                for y, observables in self._states(state.copy(), field.at, stretch):
                    state[...] = y
                    samples.append(np.ravel(observables).real)
            return np.array(samples)

        def kick(state: Floats, areas: Mapping[int, float]) -> None:
            y, pulse = precision.loaded(state), [areas.get(a, 0.0) for a in range(self.components)]
            rounded = state[..., 0] if isinstance(y, DoubleDouble) else state
            state[...] = precision.stored(
                y + precision.number(self._kicked(rounded, np.array(pulse)))
            )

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

    def _after_kicks(self, y: Array, field: TangentField, times: Times) -> Array:
        variables = np.eye(len(field.shapes), dtype=int).tolist()
        for kicks, time in in_order(zip(field.shapes, variables, strict=True), times):
            areas = Series.constant(field.truncation, np.zeros(self.components))
            for shape, power in kicks:
                areas.coefficient(tuple(power))[shape.component] = 1.0
            y, wait = y + self._kicked(y, areas), Wait.of(time, times.step)
            for stretch in (Times(0, wait.steps, times.step), Times(0, bool(wait.rest), wait.rest)):
                for state, _ in self._states(y, NO_FIELD.at, stretch):
                    y = state
        return y

    def _on_series(self, field: TangentField, times: Times) -> Trace:
        rest = Series.constant(field.truncation, self.equation.rest)
        if field.field.is_kicks:
            states = self._states(self._after_kicks(rest, field, times), NO_FIELD.at, times)
        else:
            states = self._states(rest, field.at, times)
        samples, size = [], 0.0
        for t, (y, observables) in zip(times.values, states, strict=True):
            samples.append(observables.coefficients[-1].ravel())
            terms = peak(self._gain * y.coefficients[-1])
            size = max(size, terms * exp(-field.growth * max(0.0, t)))
        return field.trace(np.array(samples), size, times, self.dt, self.scales.decay)

    def cost(self, field: Field, times: Times) -> Cost:
        elements = np.size(self.equation.rest)
        if tapes := self.equation.tapes:
            series = TangentField(field)
            stage = 2e-9 * len(tapes[0].codes) * (2 * series.size + series.products / 2)
            return Cost(times.size * (2e-5 + 4 * times.substeps(self.dt) * stage), "kernel", True)
        if field.tangents or self.precision not in self.equation.kernels:
            return rk4_cost(field, times, self.dt, elements)
        seconds = 3e-4 + times.size * times.substeps(self.dt) * (4e-8 + 4e-9 * elements)
        return Cost(seconds * (1 if self.precision == "float64" else 8), "kernel", True)

    def refusals(self, field: Field, times: Times) -> list[str]:
        return stability_problems(times, self.dt, self.scales.top)


def _by_tapes(
    tapes: tuple[Tape, Tape], y: Array, f: Array, dt: float, count: int
) -> list[tuple[Array, Array]]:
    """Return y and the observables at the start and after each `count` steps."""
    from nrf.core.tape_kernel import Terms, advance  # loads numba

    truncation = y.truncation if isinstance(y, Series) else Truncation((0,))
    own, field = (x if isinstance(x, Series) else Series.constant(truncation, x) for x in (y, f))
    start = np.ascontiguousarray(own.coefficients).reshape(truncation.size, -1)
    fields = np.ascontiguousarray(field.coefficients.swapaxes(0, 1))
    states, seen = advance(*tapes, Terms.of(truncation), start, fields, dt, count)
    pairs = zip(states.reshape(-1, *own.coefficients.shape), seen, strict=True)
    if isinstance(y, Series):
        return [(Series(truncation, state), Series(truncation, q)) for state, q in pairs]
    return [(state[0].real, q[0].real) for state, q in pairs]


def rk4_cost(field: Field, times: Times, dt: float, operations: float) -> Cost:
    """Return the cost in NumPy, for a slope of about so many arithmetic operations on numbers."""
    stage = 1e-5 + 4e-9 * operations
    if field.tangents:
        series = TangentField(field)
        stage = 8e-5 + 3e-9 * (operations + 3) * (series.products + 4 * series.size)
    return Cost(
        4 * (1 + field.is_kicks / 2) * times.size * times.substeps(dt) * stage, shares_prefixes=True
    )


def rk4_step(needs: Needs, top: float, sensitivity: float) -> float:
    """Return the step at which Runge–Kutta 4 meets `needs`, for natural frequencies up to `top`.

    It lowers a frequency ω by ω(ω·dt)⁴/120, and χ changes by `sensitivity` times that over the
    linewidth. It also errs in the response to the fastest drive, however broad the lines are.
    """
    shift = (120 * needs.error * min(1.0, needs.linewidth / top) / sensitivity) ** 0.25 / top
    drive = (100 * needs.error) ** 0.25 / needs.fastest
    return float(min(shift, drive))


def stability_problems(times: Times, dt: float, top: float, stable: float = 2.5) -> list[str]:
    """Refuse a step of more than `stable` radians of `top`; by default, that of Runge–Kutta 4."""
    if times.step / times.substeps(dt) * top <= stable:
        return []
    return [
        f"solver.dt = {dt}: the evolution is unstable with so long a step, since the system has "
        f"frequencies up to {top:.3g}. Set solver.dt well below {stable / 2.5 / top:.3g}, or "
        "remove it."
    ]
