"""A cluster under each of its twists, from each of its starts.

On numbers, a step is the commutator-free Magnus step of order four: two Krylov exponentials, each
of a mixture of H at the step's two Gauss nodes. Tangent equations take `equation` as it stands.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf, sqrt
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Field, Times, Trace
from nrf.core.precision import Plain
from nrf.core.process import PREPARING_CORES
from nrf.core.scales import Noise, Scales
from nrf.solvers.base import Cost, Evolver
from nrf.solvers.exact.cluster import Cluster
from nrf.solvers.resources import stored
from nrf.solvers.runge_kutta import RungeKutta, rk4_cost
from nrf.solvers.stepping import GAUSS, error_weight, evolve_sharing, unshared_samples, within_steps

if TYPE_CHECKING:
    from nrf.solvers.exact.basis import Operators
    from nrf.solvers.exact.starts import Sectors, Start

_MIXTURES = 0.5 + np.array([[1, -1], [-1, 1]]) / sqrt(3)  # (exponential, Gauss node)

Part: TypeAlias = "tuple[Operators, Complexes, float]"
"""What multiplies each coupling in H, a state, and the weight of its observables."""


def summed(parts: Iterable[Sequence[Trace]]) -> list[Trace]:
    """Return for each field the sum of its traces over the parts of a system."""
    first, *others = parts
    return [sum(rest, own) for own, *rest in zip(first, *others, strict=True)]


def stage_seconds(states: float, elements: float) -> float:
    """Return about what one Krylov exponential takes."""
    return 4e-6 + 2.2e-8 * elements + 8e-8 * states


@dataclass
class ClusterEvolver(Evolver):
    cluster: Cluster
    scales: Scales
    name: str
    """Under which its starts are stored."""
    dt: float
    parts: list[Part] = field(default_factory=list, kw_only=True)

    def _starts(self, folder: Path) -> "tuple[Sectors, list[Start]]":
        from nrf.solvers.exact.starts import Sectors, find_starts, starts_in  # loads numba

        sectors = Sectors(self.cluster, PREPARING_CORES.get())
        return sectors, starts_in(stored(folder, self.name, lambda: find_starts(sectors)))

    def prepare(self, folder: Path) -> None:
        sectors, starts = self._starts(folder)
        each = np.eye(len(self.cluster.hamiltonian.couplings))
        self.parts = []
        for label, _, vectors, weights in starts:
            operators = sectors(label).operators(sectors.sums[label.twist], each)
            pairs = zip(vectors.astype(complex), weights * self.cluster.weight, strict=True)
            self.parts += [(operators, vector, float(weight)) for vector, weight in pairs]

    def preparations(self) -> dict[str, float]:
        return {self.name: self.cluster.search_seconds()}

    def evolve(self, fields: Sequence[Field], times: Times, threads: int = 1) -> list[Trace]:
        scheme = self._runge_kutta if any(each.tangents for each in fields) else self._krylov
        parts = self.parts
        if self.cluster.samples and not any(each.is_kicks for each in fields):
            parts = [*self._turned_back(times.first * times.step)]
        return summed(scheme(part, fields, times) for part in parts)

    def _turned_back(self, time: float) -> Iterator[Part]:
        """A thermal pure state moves. It is defined at t = 0, so that no span redraws it."""
        from nrf.solvers.exact import kernel

        backward = np.sign(time) * self.cluster.hamiltonian.at_rest()[None, None]
        for operators, state, weight in self.parts:
            earlier = state.copy()
            kernel.advance(earlier, *operators, backward, abs(time))
            yield operators, earlier, weight

    def _stepper(self, part: Part) -> RungeKutta:
        from nrf.solvers.exact.equation import schroedinger  # loads SciPy

        h = self.cluster.hamiltonian
        equation = schroedinger(h, *part, self._largest(part))
        return RungeKutta(equation, h.components, self.scales, self.dt)

    def _largest(self, part: Part) -> float:
        """Return about the most that a part adds to an observable."""
        h = self.cluster.hamiltonian
        return part[2] * self.cluster.supercell.size * h.measure * h.largest_observable

    def _runge_kutta(self, part: Part, fields: Sequence[Field], times: Times) -> list[Trace]:
        return self._stepper(part).evolve(fields, times)

    def longest_step(self, field: Field) -> float:
        steppers = map(self._stepper, self.parts if field.tangents else ())
        return min((each.longest_step(field) for each in steppers), default=inf)

    def _krylov(self, part: Part, fields: Sequence[Field], times: Times) -> list[Trace]:
        from nrf.solvers.exact import kernel  # loads numba

        h = self.cluster.hamiltonian
        operators, state, weight = part

        def advance(psi: Complexes, applied: Field, stretch: Times) -> Floats:
            nodes = applied.at(within_steps(stretch, self.dt, GAUSS), h.components)
            stages = _MIXTURES @ h.coefficients(nodes)
            stages = stages.reshape(stretch.size - 1, -1, len(h.couplings))
            means = kernel.advance(psi, *operators, stages, stretch.step / stages.shape[1])
            f = applied.at(stretch.values, h.components)
            return np.asarray(h.observables(f, means * weight))

        def drift(psi: Complexes, stretch: Times) -> Floats:
            stages = np.tile(h.at_rest(), (stretch.size - 1, 1, 1))
            means = kernel.advance(psi, *operators, stages, stretch.step)
            return np.asarray(h.observables(np.zeros(h.components), means * weight))

        def kick(psi: Complexes, areas: Mapping[int, float]) -> None:
            pulse = np.array([areas.get(a, 0.0) for a in range(h.components)])
            if pulse.any():
                kernel.advance(psi, *operators, h.kick_coefficients(pulse)[None, None], 1.0)

        def noise(applied: Field) -> Noise:
            """Roundings pile up from the probe on. Earlier ones are common to the rungs."""
            samples = error_weight(applied, times)[times.values >= 0].sum()
            roundings = sqrt(1 + samples * times.substeps(self.dt) / 12)
            return Noise(absolute=roundings * Plain.rounding * self._largest(part))

        samples = evolve_sharing(fields, times, self.dt, state, advance, kick, drift)
        return list(map(Trace, samples, map(noise, fields)))

    def _size(self) -> tuple[float, float]:
        """Return about how many states are evolved in a sector, and how many elements H has."""
        return self.cluster.states, self.cluster.elements

    def cost(self, field: Field, times: Times) -> Cost:
        states, elements = self._size()
        count = self.cluster.evolved
        if field.tangents:
            operations = len(self.cluster.hamiltonian.couplings) * (2 * states + elements / 2)
            return Cost(2 * count * rk4_cost(field, times, self.dt, operations / 2).seconds)
        per_sample = 1 if field.is_kicks else 2 * times.substeps(self.dt)
        stages = per_sample * unshared_samples(field, times)
        seconds = 1e-3 + stages * stage_seconds(states, elements)
        return Cost(count * seconds, "kernel", shares_prefixes=True)
