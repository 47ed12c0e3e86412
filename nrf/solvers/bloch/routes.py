"""The three ways to step a lattice: what each costs, and what it refuses.

None of them loads its kernel before it has to evolve.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import comb, inf, log2
from threading import Lock
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.precision import PRECISIONS, Plain
from nrf.core.scales import Noise
from nrf.core.values import Precision
from nrf.solvers.base import Cost, Evolver
from nrf.solvers.bloch.equation import von_neumann
from nrf.solvers.bloch.expansion import exact_fix, series_follows
from nrf.solvers.bloch.parts import Electrons
from nrf.solvers.runge_kutta import RungeKutta, rk4_cost, stability_problems
from nrf.solvers.stepping import driven_samples
from nrf.solvers.tangent import TangentOrders

if TYPE_CHECKING:
    from nrf.solvers.bloch.two_band import TwoBands

_TABULATING = Lock()
_SCAN_ELEMENTS = 2**24
_K_STEPS_PER_SECOND = {"float64": 3e8, "double-double": 1.2e7}
_BONDS_AT_ONCE = 2**18  # bonds times k points, in the tables of two bands


@dataclass
class ByField(Evolver):
    """Sends each field to the route for numbers, for tangents at rest, or for pumped ones."""

    numbers: Evolver
    at_rest: Evolver
    pumped: Evolver

    def _route(self, field: Field) -> Evolver:
        if not field.tangents:
            return self.numbers
        return self.pumped if field.terms else self.at_rest

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        traces: dict[Field, Trace | Failure] = {}
        for route in (self.numbers, self.at_rest, self.pumped):
            own = [field for field in fields if self._route(field) is route]
            if own:
                traces.update(zip(own, route.evolve(own, times, threads), strict=True))
        return [traces[field] for field in fields]

    def cost(self, field: Field, times: Times) -> Cost:
        return self._route(field).cost(field, times)

    def refusals(self, field: Field, times: Times) -> list[str]:
        return self._route(field).refusals(field, times)


@dataclass
class Direct(Evolver):
    """Any lattice with no scissor, exact in A, and slow: `equation`."""

    precisions: ClassVar[Sequence[Precision]] = ("float64",)

    electrons: Electrons

    def evolve(self, fields: Sequence[Field], times: Times, threads: int = 1) -> list[Trace]:
        electrons, lattice = self.electrons, self.electrons.lattice
        scales = lattice.scales(electrons.gamma)

        def evolve(k: Floats) -> Any:
            equation = von_neumann(electrons, k)
            rates = lattice.has_dipoles
            plain = RungeKutta(equation, lattice.axes, scales, electrons.dt, with_rates=rates)
            return np.array(plain.evolve(fields, times), object)

        powers = max(TangentOrders(field).size for field in fields)
        size = 16 * (60 * lattice.bands**2 * powers + len(lattice.cells))
        return list(electrons.sum_over_parts(size, threads, evolve))

    def cost(self, field: Field, times: Times) -> Cost:
        electrons = self.electrons
        size = electrons.lattice.bands**2
        cells = len(electrons.lattice.cells)
        relaxation = 100 + 30 * size if electrons.gamma else 0
        point = 100 + (4 + 0.04 * cells) * size + relaxation
        operations = electrons.points * point + 5000 + 3 * cells * size
        return rk4_cost(field, times, electrons.dt, operations)

    def refusals(self, field: Field, times: Times) -> list[str]:
        return stability_problems(times, self.electrons.dt, self.electrons.lattice.survey.top)


@dataclass
class BlochVectors(Evolver):
    """Two bands with a gap, exact in A: `two_band`, and `delays` for two separate pulses."""

    precisions: ClassVar[Sequence[Precision]] = ("float64", "double-double")

    electrons: Electrons
    precision: str

    def evolve(self, fields: Sequence[Field], times: Times, threads: int = 1) -> list[Trace]:
        from nrf.solvers.bloch.delays import Delays, separate_pulses  # loads numba

        pairs = {}
        if self._scans(times):
            pairs = {f: pair for f in fields if (pair := separate_pulses(f, times))}
        traces: dict[Field, Trace] = {}
        others = [field for field in fields if field not in pairs]
        if others:
            traces.update(zip(others, self._stepped(others, times, threads), strict=True))
        if pairs:
            with _TABULATING:  # the tables of the pulses are kept with the bands, so share one
                delays = Delays(self._whole, times, self.electrons.dt)
            noise = Noise(absolute=self.electrons.noise(times, Plain.rounding))
            currents = delays.currents(list(pairs.values()))
            traces |= {field: Trace(j, noise) for field, j in zip(pairs, currents, strict=True)}
        return [traces[field] for field in fields]

    def _scans(self, times: Times) -> bool:
        """Whether the tables for separate pulses in closed form fit in memory."""
        size = 3 * self.electrons.points * times.size * self.electrons.lattice.axes
        return self.precision == "float64" and size <= _SCAN_ELEMENTS

    def _stepped(self, fields: Sequence[Field], times: Times, threads: int) -> list[Trace]:
        electrons = self.electrons
        precision = PRECISIONS[self.precision]
        stride = max(1, _BONDS_AT_ONCE // len(electrons.lattice.by_bond[1]))
        k = electrons.lattice.mesh(electrons.shape)
        parts = np.split(k, range(stride, len(k), stride))
        totals: list[Any] = []
        for part in map(self._part, parts) if len(parts) > 1 else [self._whole]:
            currents = [*map(precision.loaded, part.currents(fields, times, electrons.dt, threads))]
            totals = [a + b for a, b in zip(totals, currents, strict=True)] if totals else currents
        noise = Noise(absolute=electrons.noise(times, precision.rounding))
        return [precision.trace(precision.stored(total), noise) for total in totals]

    @cached_property
    def _whole(self) -> "TwoBands[Any]":
        return self._part(self.electrons.lattice.mesh(self.electrons.shape))

    def _part(self, k: Floats) -> "TwoBands[Any]":
        from nrf.solvers.bloch.two_band import TwoBands  # loads numba

        electrons = self.electrons
        return TwoBands(
            electrons.lattice, k, electrons.weight, electrons.gamma, PRECISIONS[self.precision]
        )

    def cost(self, field: Field, times: Times) -> Cost:
        electrons, lattice = self.electrons, self.electrons.lattice
        short = [shape for shape, _ in field.terms if shape.stop < inf and not shape.omega]
        if len(short) == len(field.terms) == 2 and self._scans(times):
            seconds = 2e-4 + 2.5e-10 * electrons.points * times.size * lattice.axes
            return Cost(seconds, "kernel", shares_prefixes=True)
        driven = driven_samples(field, times) if self.precision == "float64" else times.size
        steps = driven * times.substeps(electrons.dt) + 0.35 * (times.size - driven) + 10
        bonds = len(lattice.by_bond[1])
        work = electrons.points * (1 + 0.35 * (bonds - 1)) + 48 * bonds
        return Cost(steps * work / _K_STEPS_PER_SECOND[self.precision], "kernel", True)

    def refusals(self, field: Field, times: Times) -> list[str]:
        return Direct(self.electrons).refusals(field, times)


@dataclass
class Expanded(Evolver):
    """Any lattice, with H, J and ρ⁰ as polynomials of a `degree` in A: `many_band`."""

    precisions: ClassVar[Sequence[Precision]] = ("float64",)

    electrons: Electrons
    degree: int

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        from nrf.solvers.bloch.many_band import currents  # loads numba

        lattice, gamma = self.electrons.lattice, self.electrons.gamma
        weak = [f for f in fields if series_follows(lattice, gamma, self.degree, f, times)]
        found = currents(self.electrons, self.degree, weak, times, threads) if weak else []
        traces = {f: self._trace(f, current, times) for f, current in zip(weak, found, strict=True)}
        too_strong = Failure(
            f"solver.expansion = {self.degree}: the field is too strong for so short a series in "
            f"A. Lower pulse.f0 or pulse.epsilon, or raise the degree{exact_fix(lattice)}."
        )
        return [traces.get(field, too_strong) for field in fields]

    def _trace(self, field: Field, current: Floats, times: Times) -> Trace:
        """Only the change of ρ is stepped, so the noise is in proportion to the field."""
        survey = self.electrons.lattice.survey
        strength = sum(abs(amplitude) for _, amplitude in field.terms)
        mixing = strength * max(survey.dipole, survey.coupling / survey.top / 4)
        absolute = self.electrons.noise(times, Plain.rounding) * mixing / 3
        return Trace(current, Noise(absolute, relative=4 * Plain.rounding))

    def cost(self, field: Field, times: Times) -> Cost:
        electrons, lattice = self.electrons, self.electrons.lattice
        bands = lattice.bands
        steps = 0.8 * driven_samples(field, times) * times.substeps(electrons.dt)
        terms = self.degree + 1
        elements = bands * (bands + 1) / 2
        step = 1e-9 * elements * (2 * bands + 6 + 0.8 * terms * (1 + lattice.has_dipoles))
        sample = 1e-9 * elements * (0.35 + 0.25 * lattice.observed)
        products = 2.0 * terms * lattice.observed
        if lattice.has_dipoles:
            products += 2 * comb(terms + 2, 2) * lattice.axes
        if electrons.gamma:
            temperature = lattice.filling.temperature
            rounds = 7 + log2(1 + lattice.survey.top / temperature) if temperature else 1
            products += terms**2 * rounds
        tables = 1e-6 * (products * (0.3 + 0.015 * bands**2) + 0.3 * bands**2)
        seconds = electrons.points * (steps * step + times.size * sample + tables / 2) + 2e-3
        return Cost(seconds, "kernel", shares_prefixes=True)
