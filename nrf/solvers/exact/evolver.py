"""A ring under each of its twists.

On numbers, a step is the commutator-free Magnus step of order four: two Krylov exponentials, each
of a mixture of H at the step's two Gauss nodes. Tangent equations take `equation` as it stands.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import inf, sqrt
from pathlib import Path

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Field, Times, Trace
from nrf.core.precision import Plain
from nrf.core.scales import Noise
from nrf.models.many_body.chain import ChainModel
from nrf.solvers.base import Cost, Evolver
from nrf.solvers.exact.equation import schroedinger
from nrf.solvers.exact.ground import find_ground
from nrf.solvers.exact.ring import Operators, Ring
from nrf.solvers.resources import stored_ground_state
from nrf.solvers.runge_kutta import RungeKutta, rk4_cost
from nrf.solvers.stepping import GAUSS, error_weight, evolve_sharing, unshared_samples, within_steps

_MIXTURES = 0.5 + np.array([[1, -1], [-1, 1]]) / sqrt(3)  # (exponential, Gauss node)

Twist = tuple[Operators, Complexes, Floats]
"""The terms of H, the ground state, and the static field that threads the ring."""


@dataclass
class RingEvolver(Evolver):
    model: ChainModel
    sites: int
    twists: int
    dt: float
    starts: list[Twist] = field(default_factory=list)

    def prepare(self, folder: Path) -> None:
        ring = Ring(self.model.chain, self.sites)
        settings = {"kind": "exact", "ring": [self.sites, self.twists]}
        ground = stored_ground_state(
            folder, self.model, settings, lambda: find_ground(ring, self.twists)
        )
        momenta = ground["momentum"].tolist()
        offsets = ring.chain.twist_fields(self.sites, self.twists)
        operators = {momentum: ring.operators(momentum) for momentum in set(momenta)}
        self.starts = [
            (operators[k], ground[f"vector{j}"], offsets[j]) for j, k in enumerate(momenta)
        ]

    def evolve(self, fields: Sequence[Field], times: Times, threads: int = 1) -> list[Trace]:
        scheme = self._runge_kutta if any(each.tangents for each in fields) else self._krylov
        parts = (scheme(start, fields, times) for start in self.starts)
        return [sum(traces[1:], traces[0]) for traces in zip(*parts, strict=True)]

    def _stepper(self, start: Twist) -> RungeKutta:
        chain = self.model.chain
        equation = schroedinger(chain, *start, self.sites, 1 / self.twists)
        return RungeKutta(equation, chain.components, chain.scales, self.dt)

    def _runge_kutta(self, start: Twist, fields: Sequence[Field], times: Times) -> list[Trace]:
        return self._stepper(start).evolve(fields, times)

    def longest_step(self, field: Field) -> float:
        steppers = map(self._stepper, self.starts if field.tangents else ())
        return min((each.longest_step(field) for each in steppers), default=inf)

    def _krylov(self, start: Twist, fields: Sequence[Field], times: Times) -> list[Trace]:
        from nrf.solvers.exact import kernel  # loads numba

        chain, (operators, ground, offset) = self.model.chain, start

        def advance(psi: Complexes, applied: Field, stretch: Times) -> Floats:
            nodes = applied.at(within_steps(stretch, self.dt, GAUSS), chain.components) + offset
            stages = _MIXTURES @ chain.coefficients(nodes)
            stages = stages.reshape(stretch.size - 1, -1, len(chain.couplings))
            means = kernel.advance(psi, *operators, stages, stretch.step / stages.shape[1])
            sampled = applied.at(stretch.values, chain.components) + offset
            return np.asarray(chain.observables(sampled, means / (self.sites * self.twists)))

        def drift(psi: Complexes, applied: Field, stretch: Times) -> Floats:
            stages = np.tile(chain.coefficients(offset), (stretch.size - 1, 1, 1))
            means = kernel.advance(psi, *operators, stages, stretch.step)
            return np.asarray(chain.observables(offset, means / (self.sites * self.twists)))

        def kick(psi: Complexes, areas: Mapping[int, float]) -> None:
            pulse = np.array([areas.get(a, 0.0) for a in range(chain.components)])
            if pulse.any():
                kernel.advance(psi, *operators, chain.kick_coefficients(pulse)[None, None], 1.0)

        def noise(applied: Field) -> Noise:
            """Roundings pile up from the probe on. Earlier ones are common to the rungs."""
            samples = error_weight(applied, times)[times.values >= 0].sum()
            roundings = sqrt(1 + samples * times.substeps(self.dt) / 12) / self.twists
            return Noise(absolute=roundings * Plain.rounding * chain.largest_observable)

        step = drift if any(each.is_kicks for each in fields) else advance
        samples = evolve_sharing(fields, times, self.dt, ground, step, kick)
        return list(map(Trace, samples, map(noise, fields)))

    def cost(self, field: Field, times: Times) -> Cost:
        states, elements = self.model.chain.sector_size(self.sites)
        if field.tangents:
            operations = len(self.model.chain.couplings) * (2 * states + elements / 2)
            return Cost(2 * self.twists * rk4_cost(field, times, self.dt, operations / 2).seconds)
        stages = (1 if field.is_kicks else 2 * times.substeps(self.dt)) * unshared_samples(
            field, times
        )
        seconds = 1e-3 + stages * (4e-6 + 2.2e-8 * elements + 8e-8 * states)
        return Cost(self.twists * seconds, "kernel", shares_prefixes=True)
