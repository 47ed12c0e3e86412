"""The three ways to step a lattice: what each costs, how accurate it is, and what it refuses.

None of them loads its kernel before it has to evolve.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import comb, log2, prod, sqrt
from typing import TYPE_CHECKING, Any

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.scales import Needs, Noise
from nrf.models.lattice import Lattice
from nrf.solvers.base import Arithmetic, substeps
from nrf.solvers.bloch.equation import DirectBands
from nrf.solvers.bloch.expansion import exact_mend, trusted
from nrf.solvers.precision import PRECISIONS, Plain, open_precisions
from nrf.solvers.stepping import rk4_problems, rk4_step, steps_remembered
from nrf.spec.lattices import Bloch
from nrf.spec.schema import settled

if TYPE_CHECKING:
    from nrf.solvers.bloch.kicks import Delays
    from nrf.solvers.bloch.two_band import TwoBands

_SCAN_ELEMENTS = 2**24
_MOST_BONDS = 24  # beyond which the expansion in A is faster even for two bands
_K_STEPS_PER_SECOND = {"float64": 1.5e8, "double-double": 1.2e7}
_BONDS_AT_ONCE = 2**18  # bonds times k points, in the tables of two bands


@dataclass
class Route(ABC):
    """What holds for Runge–Kutta 4 on the whole density matrix, unless a route says otherwise."""

    lattice: Lattice
    section: Bloch

    @property
    def points(self) -> int:
        return prod(self.lattice.mesh_shape(settled(self.section.nk)))

    @property
    def mesh(self) -> Floats:
        return self.lattice.mesh(settled(self.section.nk))

    @property
    def dt(self) -> float:
        return settled(self.section.dt)

    @abstractmethod
    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int
    ) -> list[Trace | Failure]: ...

    @abstractmethod
    def seconds(self, times: Times) -> float: ...

    def delayed_seconds(self, times: Times) -> float:
        """`seconds` counts one kick and the jump after it, where a route can jump."""
        return 1.3 * self.seconds(times)

    def arithmetics(self) -> list[Arithmetic]:
        return open_precisions("float64", Noise(absolute=300))

    def longest_step(self, needs: Needs) -> float:
        # A band edge is a square-root singularity, which feels a shift half as much as a line.
        return rk4_step(needs, self.lattice.survey.top, sensitivity=max(1, needs.order / 2))

    def problems(self, times: Times) -> list[str]:
        return rk4_problems(times, self.dt, self.lattice.survey.top)

    def driven_throughout(self, times: Times) -> bool:
        """Guess whether a field lasts. If the span begins just before the probe, none does."""
        return -times.first * times.step * self.lattice.survey.top > 30

    def noise(self, times: Times, rounding: float) -> float:
        """Return the noise of J: each ρ is rounded at each step, and remembers that for 1/Γ."""
        remembered = steps_remembered(times, self.dt, self.section.gamma)
        current = self.lattice.survey.coupling * self.lattice.density
        return sqrt(1 + remembered / self.points) / 2 * rounding * current


class BlochVectors(Route):
    """Two bands with a gap, exact in A: `bloch_two_band`."""

    _delays: "Delays | None" = None

    def evolve(self, fields: Sequence[Field], times: Times, threads: int) -> list[Trace | Failure]:
        if not self._scans(times):
            return self._stepped(fields, times, threads)
        from nrf.solvers.bloch.kicks import Delays, separate_kicks  # loads numba

        pairs = {field: kicks for field in fields if (kicks := separate_kicks(field, times))}
        others = [field for field in fields if field not in pairs]
        traces = dict(
            zip(others, self._stepped(others, times, threads) if others else (), strict=True)
        )
        if pairs:
            if self._delays is None or self._delays.times != times:
                self._delays = Delays(self._whole, times, self.dt)
            noise = Noise(absolute=self.noise(times, Plain.rounding))
            currents = self._delays.currents(list(pairs.values()))
            traces |= {
                field: Trace(each, noise) for field, each in zip(pairs, currents, strict=True)
            }
        return [traces[field] for field in fields]

    def _scans(self, times: Times) -> bool:
        """Whether the tables for separate kicks in closed form fit in memory."""
        size = 3 * self.points * times.size * self.lattice.dimension
        return self.section.precision == "float64" and size <= _SCAN_ELEMENTS

    def delayed_seconds(self, times: Times) -> float:
        if self._scans(times):
            return 2e-4 + 2.5e-10 * self.points * times.size * self.lattice.dimension
        return super().delayed_seconds(times)

    def _stepped(
        self, fields: Sequence[Field], times: Times, threads: int
    ) -> list[Trace | Failure]:
        precision = PRECISIONS[settled(self.section.precision)]
        totals: list[Any] = []
        stride = max(1, _BONDS_AT_ONCE // len(self.lattice.by_bond[1]))
        parts = np.split(self.mesh, range(stride, self.points, stride))
        for part in map(self._part, parts) if len(parts) > 1 else [self._whole]:
            currents = map(precision.loaded, part.currents(fields, times, self.dt, threads))
            totals = (
                [a + b for a, b in zip(totals, currents, strict=True)] if totals else [*currents]
            )
        noise = Noise(absolute=self.noise(times, precision.rounding))
        return [precision.trace(precision.stored(total), noise) for total in totals]

    @cached_property
    def _whole(self) -> "TwoBands[Any]":
        return self._part(self.mesh)

    def _part(self, k: Floats) -> "TwoBands[Any]":
        from nrf.solvers.bloch.two_band import TwoBands  # loads numba

        precision = PRECISIONS[settled(self.section.precision)]
        weight = self.lattice.density / self.points
        return TwoBands(self.lattice, k, weight, self.section.gamma, precision)

    def seconds(self, times: Times) -> float:
        bonds = len(self.lattice.by_bond[1])
        work = self.points * (1 + 0.35 * (bonds - 1)) + 48 * bonds
        rate = _K_STEPS_PER_SECOND[settled(self.section.precision)]
        steps = float(times.size * substeps(times, self.dt))
        if self.section.precision == "float64" and not self.driven_throughout(times):
            steps = (4 - 1.5 * times.first) * substeps(times, self.dt) + 0.35 * times.size + 10
        return steps * work / rate

    def arithmetics(self) -> list[Arithmetic]:
        return open_precisions(self.section.precision, Noise(absolute=300))


class Expanded(Route):
    """Any lattice, to a power of A: `bloch_many_band`."""

    @property
    def degree(self) -> int:
        return int(settled(self.section.expansion))

    def evolve(self, fields: Sequence[Field], times: Times, threads: int) -> list[Trace | Failure]:
        from nrf.solvers.bloch.many_band import ManyBands  # loads numba

        refusals = {field: self._refusal(field, times) for field in fields}
        weak = [field for field in fields if not refusals[field]]
        bands = ManyBands(self.lattice, self.mesh, self.section.gamma, self.degree)
        currents = iter(bands.currents(weak, times, self.dt, threads) if weak else ())
        return [refusals[field] or self._trace(field, next(currents), times) for field in fields]

    def _refusal(self, field: Field, times: Times) -> Failure | None:
        if trusted(self.lattice, self.section.gamma, self.degree, field, times):
            return None
        return Failure(
            f"solver.expansion = {self.degree}: the field is too strong for so short a series in "
            f"A. Lower pulse.f0 or pulse.epsilon, or raise the degree{exact_mend(self.lattice)}."
        )

    def _trace(self, field: Field, current: Floats, times: Times) -> Trace:
        """Only the change of ρ is stepped, so the noise is in proportion to the field."""
        lattice, strength = self.lattice, sum(abs(amplitude) for _, amplitude in field.terms)
        mixing = strength * max(
            lattice.survey.dipole, lattice.survey.coupling / lattice.survey.top / 4
        )
        absolute = self.noise(times, Plain.rounding) * mixing / 3
        return Trace(current, Noise(absolute, relative=4 * Plain.rounding))

    def seconds(self, times: Times) -> float:
        lattice, bands, count = self.lattice, self.lattice.bands, substeps(times, self.dt)
        driven = 0.8 * times.size if self.driven_throughout(times) else -times.first
        terms, elements = self.degree + 1, bands * (bands + 1) / 2
        step = 1e-9 * elements * (2 * bands + 6 + 0.8 * terms)
        sample = 1e-9 * elements * (0.35 + 0.25 * lattice.dimension)
        products = 2.0 * terms * lattice.dimension
        products += 2 * comb(terms + 2, 2) * lattice.dimension * (lattice.dipoles is not None)
        if self.section.gamma:
            temperature = lattice.filling.temperature
            rounds = 7 + log2(1 + lattice.survey.top / temperature) if temperature else 1
            products += terms**2 * rounds
        tables = 1e-6 * (products * (0.3 + 0.015 * bands**2) + 0.3 * bands**2)
        return self.points * (driven * count * step + times.size * sample + tables / 2) + 2e-3

    def arithmetics(self) -> list[Arithmetic]:
        return open_precisions("float64", Noise(absolute=0.01, relative=10))

    def longest_step(self, needs: Needs) -> float:
        return float((400 * needs.error) ** 0.25 / needs.fastest)

    def problems(self, times: Times) -> list[str]:
        return []


class Direct(Route):
    """Any lattice that couples through its centres, exact in A, and slow: `bloch_direct`."""

    def evolve(self, fields: Sequence[Field], times: Times, threads: int) -> list[Trace | Failure]:
        bands = DirectBands(self.lattice, self.mesh, self.section.gamma)
        noise = Noise(absolute=2 * self.noise(times, Plain.rounding))
        return [Trace(each, noise) for each in bands.currents(fields, times, self.dt, threads)]

    def seconds(self, times: Times) -> float:
        size, cells = self.lattice.bands**2, len(self.lattice.cells)
        point = 1.0 + (0.04 + 0.0006 * cells) * size + (2 + 0.5 * size if self.section.gamma else 0)
        overhead = (100 + 0.05 * cells * size) * min(8, 1 + self.points // 128)
        return 1e-6 * times.size * substeps(times, self.dt) * (self.points * point + overhead)


def route_of(lattice: Lattice, section: Bloch) -> Route:
    """Return the fastest route that can do what `section` asks."""
    pair = lattice.bands == 2 and lattice.dipoles is None and not lattice.filling.temperature
    if pair and section.expansion in (None, "none"):
        insisted = section.expansion or section.precision == "double-double"
        if insisted or len(lattice.by_bond[1]) <= _MOST_BONDS:
            return BlochVectors(lattice, section)
    return (Direct if section.expansion == "none" else Expanded)(lattice, section)
