"""The evolutions of a few levels: under pulses by Radau's method, and under kicks exactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod, sqrt
from typing import Any

import numpy as np

from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.fields import Field, Times, Trace
from nrf.core.precision import Plain
from nrf.core.scales import Noise
from nrf.models.levels.liouvillian import Liouvillian
from nrf.solvers.base import Cost, Evolver
from nrf.solvers.lindblad.kicks import Kicks
from nrf.solvers.lindblad.stepping import Stepper
from nrf.solvers.resources import memory_bytes
from nrf.solvers.stepping import evolve_sharing, steps_remembered


@dataclass
class LevelsEvolver(Evolver):
    system: Liouvillian
    dt: float

    def __getstate__(self) -> dict[str, Any]:
        return {"system": self.system, "dt": self.dt}

    @cached_property
    def _stepper(self) -> Stepper:
        kicks = [self.system.kick(a) for a in range(len(self.system.couplings))]
        return Stepper.of(self.system.diagonal, self.system.upper, kicks, self.dt)

    @cached_property
    def _kicks(self) -> Kicks:
        return Kicks(self.system, self.dt)

    def evolve(self, fields: Sequence[Field], times: Times, threads: int = 1) -> list[Trace]:
        traces = self._on_numbers([field for field in fields if not field.tangents], times)
        return [traces.get(field) or self._tangent(field, times) for field in fields]

    def _on_numbers(self, fields: list[Field], times: Times) -> dict[Field, Trace]:
        rest, observables = self.system.rest, self.system.observables

        def advance(change: Complexes, field: Field, stretch: Times) -> Floats:
            states = self._stepper.states(change[None], rest, field, stretch)
            return np.concatenate([(each @ observables.T).real for each in states])

        step = self._kicks.drift if any(field.is_kicks for field in fields) else advance
        samples = evolve_sharing(fields, times, self.dt, 0 * rest, step, self._kicks.kick)
        unit = (
            4
            * Plain.rounding
            * sqrt(1 + steps_remembered(times, self.dt, self.system.scales.decay))
        )
        at_rest = (observables @ rest).real
        return {
            field: Trace(at_rest + q, Noise(unit * peak(q), 2 * Plain.rounding))
            for field, q in zip(fields, samples, strict=True)
        }

    def _tangent(self, field: Field, times: Times) -> Trace:
        system, scales = self.system, self.system.scales
        if field.is_kicks:
            values, size = self._kicks.tangent(field, times)
        else:
            y = np.zeros((prod(n + 1 for _, n in field.tangents), len(system.rest)), complex)
            pieces = [
                (each @ system.observables.T, np.abs(each) @ np.abs(system.observables.T))
                for each in self._stepper.states(y, system.rest, field, times)
            ]
            values, terms = map(np.concatenate, zip(*pieces, strict=True))
            growth = sum(shape.growth * count for shape, count in field.tangents)
            size = peak(terms * np.exp(-growth * np.maximum(times.values, 0))[:, None])
        # The rounding of the frequencies builds up over a lifetime, and alike at every sample.
        lifetime = min(times.size * times.step / 10, 1 / (scales.dephasing or 1e-300))
        roundings = (10 + scales.top * lifetime) * times.size ** (1 if field.is_kicks else 0.5)
        noise = Noise(Plain.rounding * roundings * size, Plain.rounding)
        return Trace(np.ascontiguousarray(values).view(float), noise)

    def cost(self, field: Field, times: Times) -> Cost:
        size, solved, kicked = len(self.system.rest), self.system.upper.nnz, self.system.kick(0).nnz
        if field.is_kicks and field.tangents:
            return Cost(6e-5 + 2e-9 * (2 * (kicked + solved) + size * times.size), "kernel", True)
        if field.is_kicks:
            return Cost(1e-3 + 1.3 * times.size * (8e-6 + 2e-9 * solved), "python", True)
        derivatives = prod(count + 1 for _, count in field.tangents) - (not field.terms)
        step = 5e-7 + 8e-8 * size + 6e-9 * (solved + kicked)
        steps = (
            times.size * times.substeps(self.dt) * max(derivatives, 1) * (1 + 4 * bool(field.terms))
        )
        return Cost(4e-4 + steps * step, "kernel", shares_prefixes=not field.tangents)

    def refusals(self, field: Field, times: Times) -> list[str]:
        has_carrier = field.is_kicks and any(shape.omega for shape, _ in field.tangents)
        if has_carrier and (problems := self.system.rwa_problems()):
            return problems
        derivatives = prod(count + 1 for _, count in field.tangents)
        held = 12 * times.size if field.is_kicks else 9 * derivatives
        needed = 16 * len(self.system.rest) * held
        return [
            f"model.hamiltonian: an evolution of {len(self.system.energies)} levels would hold "
            f"{needed / 1e9:.3g} GB. Ask for a narrower range, a lower order or fewer levels."
        ] * (needed > memory_bytes() / 4)
