"""The evolutions of some levels: under pulses by Radau's method, and under kicks exactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf, sqrt
from pathlib import Path
from typing import Any

import numpy as np

from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.fields import Field, Shape, Times, Trace
from nrf.core.precision import Plain
from nrf.core.process import memory_bytes
from nrf.core.scales import Noise, Scales
from nrf.models.levels.dynamics import Dynamics
from nrf.models.levels.liouvillian import Liouvillian
from nrf.solvers.base import Cost, Evolver
from nrf.solvers.lindblad.kicks import KickedLevels
from nrf.solvers.lindblad.stepping import Stepper
from nrf.solvers.stepping import evolve_sharing, steps_remembered
from nrf.solvers.tangent import TangentOrders

_A_PULSE = Field(((Shape(), 1.0),))
_ITERATIONS = 15  # of a step, where a block of L is not triangular
_SERIES = 10.0  # products of L with a state, for each radian of its spread


@dataclass
class LevelsEvolver(Evolver):
    dynamics: Dynamics
    scales: Scales
    dt: float

    def __post_init__(self) -> None:
        self.dynamics.require_room()

    def __getstate__(self) -> dict[str, Any]:
        return {"dynamics": self.dynamics, "scales": self.scales, "dt": self.dt}

    def prepare(self, folder: Path) -> None:
        self._kicked.system.kick(0)

    @property
    def system(self) -> Liouvillian:
        return self.dynamics.liouvillian

    def longest_step(self, field: Field) -> float:
        """Over a longer one, the iteration of the sparse blocks would not converge."""
        system = self.system
        if field.is_kicks or not system.lower.nnz:
            return inf
        beside = abs(system.upper + system.lower)[system.first_sparse :]
        return 1.5 / float(beside.sum(axis=1).max())

    @cached_property
    def _stepper(self) -> Stepper:
        system = self.system
        kicks = [system.kick(a) for a in range(len(self.dynamics.system.couplings))]
        dt = min(self.dt, self.longest_step(_A_PULSE))
        return Stepper.of(system.diagonal, system.upper, system.lower, kicks, dt)

    @cached_property
    def _kicked(self) -> KickedLevels:
        return KickedLevels(self.system, self.dt)

    def evolve(self, fields: Sequence[Field], times: Times, threads: int = 1) -> list[Trace]:
        traces = self._on_numbers([field for field in fields if not field.tangents], times)
        return [traces.get(f) or self._tangent(TangentOrders(f), times, threads) for f in fields]

    def _on_numbers(self, fields: list[Field], times: Times) -> dict[Field, Trace]:
        rest = self.system.rest
        observables = self.system.observables

        def advance(change: Complexes, field: Field, stretch: Times) -> Floats:
            states = self._stepper.states(change[None], rest, TangentOrders(field), stretch)
            return np.concatenate([(each @ observables.T).real for each in states])

        kick, drift = self._kicked.kick, self._kicked.drift
        samples = evolve_sharing(fields, times, self.dt, 0 * rest, advance, kick, drift)
        remembered = steps_remembered(times, self.dt, self.scales.decay)
        unit = 4 * Plain.rounding * sqrt(1 + remembered)
        at_rest = (observables @ rest).real
        return {
            field: Trace(at_rest + q, Noise(unit * peak(q), 2 * Plain.rounding))
            for field, q in zip(fields, samples, strict=True)
        }

    def _tangent(self, orders: TangentOrders, times: Times, threads: int) -> Trace:
        if orders.field.is_kicks:
            values, size = self._kicked.tangent(orders, times, threads)
            samples: float = times.size
        else:
            values, size = self._stepped_tangent(orders, times)
            samples = sqrt(times.size)
        # The rounding of the frequencies builds up over a lifetime, and alike at every sample.
        scales = self.scales
        lifetime = min(times.size * times.step / 10, 1 / (scales.dephasing or 1e-300))
        roundings = (10 + scales.top * lifetime) * samples
        noise = Noise(Plain.rounding * roundings * size, Plain.rounding)
        return Trace(np.ascontiguousarray(values).view(float), noise)

    def _stepped_tangent(self, orders: TangentOrders, times: Times) -> tuple[Complexes, float]:
        """Return the derivative of the observables, and the size of the terms in it."""
        rest = self.system.rest
        read_out = self.system.observables.T
        y = np.zeros((orders.size, len(rest)), complex)
        values, terms = [], []
        for states in self._stepper.states(y, rest, orders, times):
            values.append(states @ read_out)
            terms.append(np.abs(states) @ np.abs(read_out))
        size = peak(np.concatenate(terms) * orders.damping(times.values)[:, None])
        return np.concatenate(values), size

    def cost(self, field: Field, times: Times) -> Cost:
        size, links, spread = self.dynamics.sizes
        if field.is_kicks and field.tangents:
            # About a fifth of L is alive while the system waits, and a tenth at the last kick.
            waiting = sum(each.delay for each in TangentOrders(field).instants(times)[1:])
            products = 2 + _SERIES * spread * (waiting + 3 * times.step)
            seconds = 6e-5 + 2e-10 * (links * products + size * times.size)
            return Cost(seconds, "kernel", shares_prefixes=True, shares_memory=spread > 0)
        if field.is_kicks:
            products = 1 + _SERIES * spread * times.step
            return Cost(1e-3 + 1.3 * times.size * (8e-6 + 2e-9 * links * products), "python", True)
        orders = TangentOrders(field).size
        # Under a finite field a step takes about five iterations. With none, order 0 rests.
        solves = 5 * orders if field.terms else max(orders - 1, 1)
        substeps = times.substeps(self.dt)
        if spread:
            solves = _ITERATIONS * orders
            substeps = times.substeps(min(self.dt, 1 / spread))
        solve = 5e-7 + 1e-7 * size + 6e-9 * links
        seconds = 4e-4 + times.size * substeps * solves * solve
        return Cost(seconds, "kernel", shares_prefixes=not field.tangents)

    def refusals(self, field: Field, times: Times) -> list[str]:
        orders = TangentOrders(field)
        if field.is_kicks and any(shape.omega for shape in orders.pulses):
            problems = self.dynamics.system.rwa_problems()
            if problems:
                return problems
        states = 8 * times.size if field.is_kicks else 18 * orders.size
        needed = 16 * self.dynamics.sizes.elements * states
        if needed <= memory_bytes() / 2:
            return []
        return list(self.dynamics.too_large("an evolution", needed).problems)
