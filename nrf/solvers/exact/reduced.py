"""A cluster that is reduced to a few levels once, and evolved or summed as those."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import ceil, inf
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from nrf.core.arrays import Floats
from nrf.core.closed import Closed, FoundLevels, ReducedLevels
from nrf.core.fields import Field, Times, Trace
from nrf.core.process import PREPARING_CORES
from nrf.core.progress import progress
from nrf.solvers.base import Cost
from nrf.solvers.exact.cluster import Reduction
from nrf.solvers.exact.evolver import ClusterEvolver, summed
from nrf.solvers.lindblad.pure import Pure, pure_seconds
from nrf.solvers.resources import Arrays, stored

log = logging.getLogger("nrf")


@dataclass
class ReducedEvolver(ClusterEvolver):
    reduction: Reduction
    reduced_name: str
    systems: list[Closed] = field(default_factory=list)

    def prepare(self, folder: Path) -> None:
        self.systems = self._systems(folder)

    def _systems(self, folder: Path) -> list[Closed]:
        """Return the levels of each sector, weighted so that their responses add up to χ̄."""
        arrays = stored(folder, self.reduced_name, lambda: self._reduced(folder))
        systems = [
            Closed(*(arrays[f"{name}{number}"] for name in Closed._fields))
            for number in range(len(arrays) // len(Closed._fields))
        ]
        return [each._replace(weights=each.weights * self.cluster.weight) for each in systems]

    def _found(self, folder: Path) -> FoundLevels:
        return FoundLevels(self._systems(folder))

    def levels(self) -> ReducedLevels:
        """Return what the formula takes. Nothing is found yet."""
        cluster = self.cluster
        h = cluster.hamiltonian
        levels = ceil(cluster.levels(self.reduction))
        starts = levels if h.temperature else 1
        return ReducedLevels(
            self._found,
            self._derivative,
            systems=ceil(cluster.evolved / starts),
            levels=levels,
            starts=starts,
            preparations=self.preparations(),
            method="every eigenstate" if cluster.is_whole else "the levels that weak fields reach",
            temperature=h.temperature,
            is_iterated=not cluster.is_whole,
            is_current=not h.is_linear,
        )

    def _reduced(self, folder: Path) -> Arrays:
        from nrf.solvers.exact.reduction import reduced  # loads numba

        sectors, starts = self._starts(folder)
        h = self.cluster.hamiltonian
        rows = np.eye(len(h.couplings))[1:]
        reduction = None if self.cluster.is_whole or h.temperature else self.reduction
        arrays = Arrays()
        with progress("reducing", len(starts)) as advance, threadpool_limits(PREPARING_CORES.get()):
            for number, start in enumerate(starts):
                static = sectors.static(start.label)
                operators = [sectors.matrix(start.label, row) for row in rows]
                found = reduced(static, operators, h, start, reduction, advance)
                arrays |= {f"{name}{number}": value for name, value in found._asdict().items()}
                kept = len(found.energies)
                if number == 0 and static.size > kept:
                    log.info("%s states are reduced to %d levels", f"{static.size:,}", kept)
        return arrays

    def preparations(self) -> dict[str, float]:
        own = {self.reduced_name: self.cluster.reduction_seconds(self.reduction)}
        return super().preparations() | own

    def _derivative(self, along: tuple[int, ...]) -> Floats:
        """Return that of each coupling of H. With no field, H is in the levels' energies."""
        derivative = self.cluster.hamiltonian.at_rest(along)[1:]
        return derivative if along else np.zeros_like(derivative)

    @cached_property
    def _pure(self) -> list[Pure]:
        given = self._derivative, self.cluster.hamiltonian.components, self.reduction.components
        return [Pure(each, *given, self.dt) for each in self.systems]

    def evolve(self, fields: Sequence[Field], times: Times, threads: int = 1) -> list[Trace]:
        if all(each.tangents and not each.terms for each in fields):
            return summed([pure.trace(each, times) for each in fields] for pure in self._pure)
        if not self.parts:
            self._make_parts()
        return super().evolve(fields, times)

    def _make_parts(self) -> None:
        """Finite fields are evolved as in a whole sector."""
        from nrf.solvers.exact.basis import Operators

        at_rest = self.cluster.hamiltonian.at_rest()[1:]
        parts = []
        for energies, matrices, weights in self.systems:
            static = np.diag(energies) - np.tensordot(at_rest, matrices, 1)
            operators = Operators.of(np.concatenate([static[None], matrices]))
            pairs = zip(np.eye(len(energies), dtype=complex), weights, strict=False)
            parts += [(operators, state, weight) for state, weight in pairs]
        self.parts = parts

    def longest_step(self, field: Field) -> float:
        return inf

    def _size(self) -> tuple[float, float]:
        levels = self.cluster.levels(self.reduction)
        return levels, levels**2

    def cost(self, field: Field, times: Times) -> Cost:
        if field.terms or not field.tangents:
            return super().cost(field, times)
        levels = self.cluster.levels(self.reduction)
        starts = levels if self.cluster.hamiltonian.temperature else 1
        seconds = pure_seconds(levels, starts, field, times, self.dt)
        return Cost(seconds * self.cluster.evolved / starts)
