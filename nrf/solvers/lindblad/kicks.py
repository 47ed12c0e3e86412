"""Instant kicks of a few levels. Between them the evolution is exact, by exponentials of L."""

from collections.abc import Mapping
from functools import lru_cache
from itertools import permutations
from math import ceil

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.fields import Field, Shape, Times
from nrf.models.levels.liouvillian import Liouvillian, Sparse
from nrf.solvers.kicks import Kick, Wait
from nrf.solvers.lindblad.stepping import Stepper
from nrf.solvers.tangent import TangentOrders

_MOST_PARTS = 1000  # into which a strong kick is cut
_MOST_TERMS = 30  # of the exponential's series, in each part


class KickedLevels:
    """Evolves under kicks. It keeps what fields share: the first delay, and the read-out."""

    def __init__(self, system: Liouvillian, dt: float) -> None:
        self.system = system
        self.dt = dt
        self.propagator = lru_cache(maxsize=4)(self._propagator)
        self._after_first = lru_cache(maxsize=8)(self._states_after_first)
        self._read_out = lru_cache(maxsize=4)(self._rows_of_read_out)

    def _propagator(self, time: float) -> Sparse:
        """Return exp(L·time)."""
        system = self.system
        blocks = []
        for block in system.blocks:
            rates = system.diagonal[block]
            carrier = 1j * rates.imag.mean()
            triangle = system.upper[block, block].toarray() + np.diag(rates - carrier)
            blocks.append(expm(triangle * time) * np.exp(carrier * time))
        singles = system.diagonal[: system.blocks[0].start if system.blocks else None]
        return system.block_diagonal(np.exp(singles * time), blocks)

    def _kicked(self, kicks: tuple[Kick, ...], state: Complexes) -> Complexes:
        """Return the derivative of exp(Σ area·K) state: the mean over the sequences of the K."""
        found = []
        for sequence in set(permutations(kicks)):
            y = state
            for kick in sequence:
                y = self.system.kick(kick.component, kick.carrier) @ y
            found.append(y)
        return found[0] if len(found) == 1 else np.mean(found, axis=0)

    def _sampled(
        self, start: Complexes, times: Times, through: Shape | None, backward: bool
    ) -> Complexes:
        """Return exp(Lt)·start, or `backward` start·exp(Lt), at `times` and through a filter."""
        if through:
            return self._filtered(start, times, through, backward)
        step = self.propagator(times.step)
        if backward:
            step = step.T.tocsr()
        found = [start]
        for _ in range(times.size - 1):
            found.append(step @ found[-1])
        return np.array(found)

    def _filtered(
        self, start: Complexes, times: Times, through: Shape, backward: bool
    ) -> Complexes:
        """The convolution with a filter is the linear response to it, were its K the identity."""
        places = np.arange(len(start))
        upper = self.system.upper
        if backward:  # in the reverse sequence, the transpose is triangular in the same way
            places = places[::-1]
            upper = upper.T.tocsr()[places][:, places]
        identity = sparse.eye_array(len(start), format="csr")
        stepper = Stepper.of(self.system.diagonal[places], upper, [identity], self.dt)
        orders = TangentOrders(Field((), ((through, 1),)))
        y = np.zeros((orders.size, len(start)), complex)
        return np.concatenate([*stepper.states(y, start[places], orders, times)])[:, places]

    def _states_after_first(
        self, kicks: tuple[Kick, ...], times: Times, through: Shape | None
    ) -> Complexes:
        return self._sampled(self._kicked(kicks, self.system.rest), times, through, backward=False)

    def _rows_of_read_out(self, times: Times, through: Shape | None) -> tuple[Complexes, Floats]:
        """Return what reads the observables at `times` off a state, and its largest elements."""
        each = [self._sampled(q, times, through, backward=True) for q in self.system.observables]
        rows = np.stack(each, axis=1)
        return rows, np.abs(rows).max(axis=(0, 1))

    def tangent(self, orders: TangentOrders, times: Times) -> tuple[Complexes, float]:
        """Return the derivative of the observables, and the size of the terms in it."""
        first, *others = orders.instants(times)
        early_filter, late_filter = orders.field.filters or (None, None)
        wait = Wait.of(first.delay, times.step)
        delays = Times(0, times.size * max(1, ceil(wait.samples / times.size)), times.step)
        state = self._after_first(orders.kicks(first), delays, early_filter)[wait.samples]
        if wait.rest:
            state = self.propagator(wait.rest) @ state
        for instant in others:
            state = self._kicked(orders.kicks(instant), state)
            if instant.delay > 1e-9 * times.step:
                state = self.propagator(instant.delay) @ state
        rows, sizes = self._read_out(Times(0, times.size - 1, times.step), late_filter)
        return rows @ state, float(sizes @ np.abs(state))

    def kick(self, change: Complexes, areas: Mapping[int, float]) -> None:
        """Apply exp(Σ area·K) in place to what differs from the state of rest."""
        system = self.system
        generator = sum(area * system.kick(a) for a, area in areas.items())
        angle = sum(
            2 * abs(area) * np.linalg.norm(system.couplings[a]) for a, area in areas.items()
        )
        parts = ceil(min(angle, _MOST_PARTS))
        for _ in range(parts):
            term = system.rest + change
            for power in range(1, _MOST_TERMS + 1):
                if peak(term) <= 2.0**-56 * peak(change):
                    break
                term = generator @ term / (parts * power)
                change += term

    def drift(self, change: Complexes, times: Times) -> Floats:
        """Move that difference across `times` with no field, and return its observables."""
        states = self._sampled(change.copy(), times, None, backward=False)
        change[:] = states[-1]
        return np.asarray((states @ self.system.observables.T).real)
