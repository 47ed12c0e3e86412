"""Instant kicks of some levels. Between them the evolution is exact.

A state is held only on the blocks that it has reached. The fields of a scan differ in their first
delay, so they are evolved side by side, and the last interval is evolved once, backwards.
"""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from itertools import permutations
from math import ceil
from threading import Lock
from typing import NamedTuple, TypeAlias

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices, peak
from nrf.core.fields import Shape, Times
from nrf.models.levels.liouvillian import Liouvillian
from nrf.models.levels.system import Sparse
from nrf.solvers.kicks import Kick, Wait
from nrf.solvers.lindblad.flow import Flow, Waiting
from nrf.solvers.tangent import TangentOrders

Kicks: TypeAlias = tuple[Kick, ...]
"""Those of one instant."""

_MOST_PARTS = 1000  # into which a strong kick is cut
_MOST_TERMS = 30  # of the exponential's series, in each part
_SAMPLES_AT_ONCE = 2**15
_FEWEST_DELAYS, _MOST_DELAYS = 8, 64  # that are evolved side by side


class _States(NamedTuple):
    places: Indices
    values: Complexes
    """As (places, delays)."""


class _Beginning(NamedTuple):
    """The first kicks, and some delays after them."""

    kicks: Kicks
    through: Shape | None
    delays: Times
    """All of the scan."""
    first: int
    width: int


class _Step(NamedTuple):
    wait: float
    kicks: Kicks
    """Those after the wait."""


class KickedLevels:
    """Evolves under kicks, and keeps what several fields share."""

    def __init__(self, system: Liouvillian, dt: float) -> None:
        self.system = system
        self.dt = dt
        self._lock = Lock()
        self._threads = 1
        self._flow = lru_cache(maxsize=16)(self._make_flow)
        self._after_first = lru_cache(maxsize=8)(self._states_after_first)
        self._waiting = lru_cache(maxsize=64)(self._make_waiting)
        self._read_out = lru_cache(maxsize=4)(self._rows_of_read_out)
        self._signals = lru_cache(maxsize=64)(self._compute_signals)

    def _make_flow(self, places: bytes, backward: bool) -> Flow:
        return Flow(self.system, np.frombuffer(places, np.intp), backward, self.dt)

    def _kicked(self, kicks: Kicks, states: _States) -> _States:
        """Return the derivative of exp(Σ area·K) state: the mean over the sequences of the K."""
        sequences = sorted(set(permutations(kicks)))
        total: Sparse = 0
        for first, *others in sequences:
            matrix = self.system.kick(*first)[:, states.places]
            for kick in others:
                matrix = self.system.kick(*kick) @ matrix
            total = total + matrix
        mean = total / len(sequences)
        places = self.system.whole_blocks(np.flatnonzero(np.diff(mean.indptr)))
        return _States(places, mean[places] @ states.values)

    def _states_after_first(self, kicks: Kicks, times: Times, through: Shape | None) -> _States:
        occupied = np.flatnonzero(self.system.rest)
        places, start = self._kicked(kicks, _States(occupied, self.system.rest[occupied, None]))
        flow = self._flow(places.tobytes(), False)
        return _States(places, flow.sampled(start[:, 0], times, through).T)

    def _states(self, beginning: _Beginning, steps: tuple[_Step, ...]) -> _States:
        """Return the states right after the last kicks."""
        if not steps:
            kicks, through, delays, first, width = beginning
            places, values = self._after_first(kicks, delays, through)
            return _States(places, values[:, first : first + width])
        return self._kicked(steps[-1].kicks, self._waited(beginning, steps[:-1], steps[-1].wait))

    def _make_waiting(self, beginning: _Beginning, steps: tuple[_Step, ...]) -> Waiting:
        places, values = self._states(beginning, steps)
        return Waiting(self._flow(places.tobytes(), False), values)

    def _waited(self, beginning: _Beginning, steps: tuple[_Step, ...], time: float) -> _States:
        if not time:
            return self._states(beginning, steps)
        waiting = self._waiting(beginning, steps)
        if not waiting.can_reach(time):
            self._waiting.cache_clear()
            waiting = self._waiting(beginning, steps)
        return _States(waiting.flow.places, waiting.after(time, self._threads))

    def _rows_of_read_out(self, places: bytes, times: Times, through: Shape | None) -> Complexes:
        """Return what reads the observables off some places, as (times, observables, places)."""
        flow = self._flow(places, True)
        sampled = partial(flow.sampled, times=times, through=through)
        with ThreadPoolExecutor(self._threads) as pool:
            return np.stack([*pool.map(sampled, self.system.observables[:, flow.places])], axis=1)

    def _compute_signals(
        self,
        beginning: _Beginning,
        steps: tuple[_Step, ...],
        last_wait: float,
        times: Times,
        through: Shape | None,
    ) -> tuple[Complexes, Floats]:
        """Return the observables as (delays, times, observables), and the size of their terms."""
        system = self.system
        places, values = self._waited(beginning, steps, last_wait)
        seen = system.whole_blocks(np.flatnonzero(system.observables.any(axis=0)))
        # The triangular blocks are cheap, and all fields share their read-out if it is whole.
        seen = seen[(seen < system.first_sparse) | np.isin(seen, places, kind="table")]
        rows = self._read_out(seen.tobytes(), times, through)
        _, in_rows, in_states = np.intersect1d(seen, places, True, True)
        states = np.zeros((len(seen), values.shape[1]), complex)
        states[in_rows] = values[in_states]
        signals = np.tensordot(states, rows, (0, 2))
        return signals, np.abs(rows[:: 1 + len(rows) // 8]).max(axis=(0, 1)) @ np.abs(states)

    def tangent(self, orders: TangentOrders, times: Times, threads: int) -> tuple[Complexes, float]:
        """Return the derivative of the observables, and the size of the terms in it."""
        first, *others = orders.instants(times)
        early_filter, late_filter = orders.field.filters or (None, None)
        delay = Wait.of(first.delay, times.step)
        delays = Times(0, times.size * max(1, ceil(delay.samples / times.size)), times.step)
        count = min(max(_SAMPLES_AT_ONCE // times.size, _FEWEST_DELAYS), _MOST_DELAYS)
        column = delay.samples % count
        beginning = _Beginning(
            orders.kicks(first), early_filter, delays, delay.samples - column, count
        )
        waits = [delay.rest] + [each.delay * (each.delay > 1e-9 * times.step) for each in others]
        steps = tuple(map(_Step, waits, map(orders.kicks, others)))
        samples = Times(0, times.size - 1, times.step)
        with self._lock:  # another thread would mostly repeat the same work
            self._threads = threads
            signals, sizes = self._signals(beginning, steps, waits[-1], samples, late_filter)
        return signals[column], float(sizes[column])

    def kick(self, change: Complexes, areas: Mapping[int, float]) -> None:
        """Apply exp(Σ area·K) in place to what differs from the state of rest."""
        system = self.system
        couplings = system.systems[0].couplings
        generator = sum(area * system.kick(a) for a, area in areas.items())
        angle = sum(2 * abs(area) * np.linalg.norm(couplings[a]) for a, area in areas.items())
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
        states = self._flow(np.arange(len(change)).tobytes(), False).sampled(change, times)
        change[:] = states[-1]
        return np.asarray((states @ self.system.observables.T).real)
