"""What the tangent equations of all solvers share, and Runge–Kutta 4 on a series."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import exp, prod, sqrt
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from nrf.core.arrays import Complexes
from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.scales import Needs, Noise, Scales
from nrf.solvers.base import Arithmetic, Derive, Solver, substeps
from nrf.solvers.stepping import half_steps, rk4_step, steps_remembered
from nrf.spec import systems
from nrf.spec.schema import Spec, settled

if TYPE_CHECKING:
    from nrf.solvers.tangent.series import Truncation

Base = TypeVar("Base", bound=Solver)

_ROUNDING = 2.0**-52


class TangentSolver(Solver, Generic[Base]):
    """A solver's system, with its own scales and settings, under tangent equations."""

    order = 4
    shares_openings = False

    def __init__(self, base: Base, section: systems.Solver, repeats: list[int]) -> None:
        self.base, self.section = base, section
        self.coefficients = prod(m + 1 for m in repeats)
        self.products = prod((m + 1) * (m + 2) // 2 for m in repeats)

    @property
    def dt(self) -> float:
        return settled(self.section.dt)

    def prepare(self, folder: Path) -> None:
        self.base.prepare(folder)

    def scales(self) -> Scales:
        return self.base.scales()

    def arithmetics(self) -> list[Arithmetic]:
        return self.base.arithmetics()

    def defaults(self, needs: Needs) -> dict[str, Any]:
        return self.base.defaults(needs)

    def preferences(self, spec: Spec, derive: Derive) -> dict[str, Any]:
        of_differences = ("pulse.f0", "pulse.epsilon", "solver.expansion")
        preferred = self.base.preferences(spec, derive)
        return {key: value for key, value in preferred.items() if key not in of_differences}

    def refinements(self, needs: Needs) -> dict[str, Any]:
        return self.base.refinements(needs)

    def problems(self, times: Times) -> list[str]:
        return self.base.problems(times)

    def trace(self, derivative: Complexes, size: float, times: Times) -> Trace:
        """Return a trace whose observables are sums of terms of up to `size` in all."""
        remembered = steps_remembered(times, self.dt, self.scales().decay)
        noise = Noise(absolute=_ROUNDING * sqrt(1 + remembered) * size, relative=_ROUNDING)
        return Trace(np.ascontiguousarray(derivative).view(float), noise)


@dataclass(frozen=True)
class Equation:
    """dy/dt = slope(y, monomials) for a series y, which starts from `rest` as its constant term."""

    rest: Complexes
    slope: Callable[[Complexes, Complexes], Complexes]
    observe: Callable[[Complexes, Complexes], Complexes]
    """Returns the last coefficient of each observable."""
    gain: float
    """How much of an observable the largest element of y may make."""
    stiffness: float = 0.0
    """The highest frequency in the equation, if that lies above the system's own."""


class Stepped(TangentSolver[Base]):
    """Tangent equations that are stepped as they stand."""

    @abstractmethod
    def equations(self, series: Truncation) -> list[Equation]:
        """Return the equations whose observables are to be averaged."""

    def longest_step(self, needs: Needs) -> float:
        return rk4_step(needs, self.scales().top, sensitivity=needs.order)

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        from nrf.solvers.tangent.series import Truncation  # loads numba

        traces: list[Trace | Failure] = []
        for series in map(Truncation, fields):
            runs = [self._step(equation, series, times) for equation in self.equations(series)]
            values, size = np.mean([run[0] for run in runs], axis=0), max(run[1] for run in runs)
            traces.append(
                self.trace(values * series.to_derivative, size * series.to_derivative, times)
            )
        return traces

    def _step(
        self, equation: Equation, series: Truncation, times: Times
    ) -> tuple[Complexes, float]:
        count = substeps(times, min(self.dt, 2 / (equation.stiffness or 1e-300)))
        dt, slope = times.step / count, equation.slope
        y = np.zeros((series.size, *equation.rest.shape), complex)
        y[0] = equation.rest
        samples, size = [equation.observe(y, series.monomials(times.values[:1])[0])], 0.0
        for sample in range(times.first, times.last):
            u = series.monomials(half_steps(Times(sample, sample + 1, times.step), dt))
            for j in range(0, 2 * count, 2):
                k1 = slope(y, u[j])
                k2 = slope(y + dt / 2 * k1, u[j + 1])
                k3 = slope(y + dt / 2 * k2, u[j + 1])
                y = y + dt / 6 * (k1 + 2 * (k2 + k3) + slope(y + dt * k3, u[j + 2]))
            samples.append(equation.observe(y, u[-1]))
            size = max(
                size, np.abs(y[-1]).max() * exp(-series.growth * max(0, sample) * times.step)
            )
        return np.array(samples), size * equation.gain

    def stepping_seconds(self, times: Times, calls: int, elements: float) -> float:
        """Return the time of so many NumPy calls per stage, and so many multiplications."""
        stages = 4 * times.size * substeps(times, self.dt)
        return stages * (1.5e-6 * calls + 1.5e-9 * elements) + 1e-4 * times.size
