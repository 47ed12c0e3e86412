"""The states that a process has solved for, which the pieces of a sum share."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from threading import Lock
from weakref import WeakKeyDictionary

import numpy as np

from nrf.core.arrays import Complexes, Indices


class KeptStates:
    """So many of the states that were last used. No two threads solve for the same one."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._states: OrderedDict[Hashable, Future[Complexes]] = OrderedDict()
        self._lock = Lock()

    def fetch(self, keys: Sequence[Hashable], solve: Callable[[Indices], Complexes]) -> Complexes:
        """Return a state for each key. `solve` is given the numbers of the keys that are new."""
        states = []
        new: dict[int, Future[Complexes]] = {}
        with self._lock:
            for number, key in enumerate(keys):
                if key not in self._states:
                    self._states[key] = new[number] = Future()
                self._states.move_to_end(key)
                states.append(self._states[key])
            while len(self._states) > self.capacity:
                self._states.popitem(last=False)
        if new:
            self._fill(new, solve)
        if len(states) == 1:
            return states[0].result()[None]
        return np.stack([state.result() for state in states])

    def _fill(
        self, new: dict[int, Future[Complexes]], solve: Callable[[Indices], Complexes]
    ) -> None:
        try:
            # A view would keep its whole batch in memory.
            solved = [state.copy() for state in solve(np.array(list(new)))]
        except BaseException as error:
            with self._lock:
                self._states.clear()
            for future in new.values():
                future.set_exception(error)
            raise
        for future, state in zip(new.values(), solved, strict=True):
            future.set_result(state)


_LATEST: WeakKeyDictionary[object, KeptStates] = WeakKeyDictionary()
_CHOOSING = Lock()


def kept_for(owner: object, capacity: int) -> KeptStates:
    """Return the states of a sum. Those of the sum before it, on another mesh, are let go."""
    with _CHOOSING:
        if owner not in _LATEST:
            _LATEST.clear()
            _LATEST[owner] = KeptStates(capacity)
        return _LATEST[owner]
