"""Instant kicks of a few levels. Between them the evolution is exact, by exponentials of L."""

from collections.abc import Mapping
from functools import lru_cache, reduce
from itertools import permutations
from math import ceil

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.fields import Field, Shape, Times
from nrf.models.levels.liouvillian import Liouvillian, Sparse
from nrf.solvers.kicks import Wait, in_order
from nrf.solvers.lindblad.stepping import Stepper

Pulse = tuple[tuple[Shape, int], ...]
"""The kicks of one instant, with how often each acts."""


class Kicks:
    """What many evolutions share is kept: the states at each first delay, and the read-out."""

    def __init__(self, system: Liouvillian, dt: float) -> None:
        self.system, self.dt = system, dt
        self.propagator = lru_cache(maxsize=4)(self._propagator)
        self._after_first = lru_cache(maxsize=8)(self._states_after_first)
        self._read_out = lru_cache(maxsize=4)(self._rows_of_read_out)

    def _propagator(self, time: float) -> Sparse:
        system, blocks = self.system, []
        for block in system.blocks:
            rates = system.diagonal[block]
            carrier = 1j * rates.imag.mean()
            triangle = system.upper[block, block].toarray() + np.diag(rates - carrier)
            blocks.append(expm(triangle * time) * np.exp(carrier * time))
        singles = system.diagonal[: system.blocks[0].start if system.blocks else None]
        return system.block_diagonal(np.exp(singles * time), blocks)

    def _acted(self, pulse: Pulse, state: Complexes) -> Complexes:
        """Return the derivative of exp(Σ area·K) state: the mean over the orders of the K."""
        each = [shape for shape, count in pulse for _ in range(count)]
        orders = [
            [self.system.kick(*shape[:2]) for shape in order] for order in {*permutations(each)}
        ]
        found = [reduce(lambda y, kick: kick @ y, order, state) for order in orders]
        return found[0] if len(found) == 1 else np.mean(found, axis=0)

    def _series(
        self, start: Complexes, times: Times, through: Shape | None, backward: bool
    ) -> Complexes:
        """Return exp(Lt)·start, or `backward` start·exp(Lt), at `times` and through a filter."""
        if not through:
            step, found = self.propagator(times.step), [start]
            step = step.T.tocsr() if backward else step
            for _ in range(times.size - 1):
                found.append(step @ found[-1])
            return np.array(found)
        order = np.arange(len(start))[:: -1 if backward else 1]  # which keeps it triangular
        upper = self.system.upper.T.tocsr()[order][:, order] if backward else self.system.upper
        one = sparse.eye_array(len(start), format="csr")
        stepper = Stepper.of(self.system.diagonal[order], upper, [one], self.dt)
        y, field = np.zeros((2, len(start)), complex), Field((), ((through, 1),))
        return np.concatenate([*stepper.states(y, start[order], field, times)])[:, order]

    def _states_after_first(self, pulse: Pulse, times: Times, through: Shape | None) -> Complexes:
        return self._series(self._acted(pulse, self.system.rest), times, through, backward=False)

    def _rows_of_read_out(self, times: Times, through: Shape | None) -> tuple[Complexes, Floats]:
        rows = np.stack([self._series(q, times, through, True) for q in self.system.observables], 1)
        return rows, np.abs(rows).max(axis=(0, 1))

    def tangent(self, field: Field, times: Times) -> tuple[Complexes, float]:
        """Return the derivative of the observables, and the size of the terms in it."""
        (first, delay), *others = in_order(field.tangents, times)
        early, late = field.filters or (None, None)
        wait = Wait.of(delay, times.step)
        longest = Times(0, times.size * max(1, ceil(wait.steps / times.size)), times.step)
        state = self._after_first(first, longest, early)[wait.steps]
        state = self.propagator(wait.rest) @ state if wait.rest else state
        for pulse, time in others:
            state = self._acted(pulse, state)
            state = self.propagator(time) @ state if time > 1e-9 * times.step else state
        rows, sizes = self._read_out(Times(0, times.size - 1, times.step), late)
        return rows @ state, float(sizes @ np.abs(state))

    def kick(self, change: Complexes, areas: Mapping[int, float]) -> None:
        """Apply exp(Σ area·K) in place to what differs from the state of rest."""
        generator = sum(area * self.system.kick(a) for a, area in areas.items())
        turn = sum(
            2 * abs(area) * np.linalg.norm(self.system.couplings[a]) for a, area in areas.items()
        )
        for _ in range(parts := ceil(min(turn, 1e3))):
            term, power = self.system.rest + change, 0
            while peak(term) > 2.0**-56 * peak(change) and power < 30:
                term = generator @ term / (parts * (power := power + 1))
                change += term

    def drift(self, change: Complexes, field: Field, times: Times) -> Floats:
        states = self._series(change.copy(), times, None, backward=False)
        change[:] = states[-1]
        return np.asarray((states @ self.system.observables.T).real)
