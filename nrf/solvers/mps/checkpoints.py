"""Files from which an interrupted evolution goes on.

A batch is a tree of stretches. Each is named by all that has happened to the state by its end, and
has one file, with the state and the samples as far as it has come.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import blake2b
from pathlib import Path
from time import monotonic

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.atomic import replacing
from nrf.core.fields import Field, Times
from nrf.core.identity import field_text
from nrf.errors import RunError
from nrf.solvers.mps.circuit import Circuit, State
from nrf.solvers.resources import Arrays, read

_WORTH_KEEPING = 0.05  # of the interval; a shorter stretch is simply repeated


def _extended(history: str, *event: object) -> str:
    return blake2b(repr((history, *event)).encode(), digest_size=12).hexdigest()


@dataclass
class Checkpointed:
    """A circuit that saves its batch whenever `interval` seconds have passed."""

    circuit: Circuit
    folder: Path
    interval: float
    _saved_at: float = field(default_factory=lambda: monotonic())
    _unsaved: dict[Path, Arrays] = field(default_factory=dict)
    _files: set[Path] = field(default_factory=set)

    def kick(self, state: State, areas: Mapping[int, float]) -> None:
        self.circuit.kick(state, areas)
        state.history = _extended(state.history, sorted(areas.items()))

    def advance(self, state: State, field: Field, stretch: Times) -> Floats:
        acting = field.before((stretch.last + 1) * stretch.step)
        state.history = _extended(state.history, field_text(acting), stretch)
        self._files.add(path := self.folder / f"checkpoint-{state.history}.npz")
        began, samples = monotonic(), []
        if (arrays := read(path)) is not None:
            samples = [*arrays["samples"]]
            state.restore(arrays)
        rest = stretch._replace(first=stretch.first + max(len(samples) - 1, 0))
        del samples[-1:]  # the rest begins with it
        for sample in self.circuit.samples(state, field, rest):
            samples.append(sample)
            if monotonic() - self._saved_at >= self.interval:
                self._save({path: state.arrays() | {"samples": np.array(samples)}})
        if monotonic() - began >= _WORTH_KEEPING * self.interval:
            self._unsaved[path] = state.arrays() | {"samples": np.array(samples)}
        return np.array(samples)

    def _save(self, current: dict[Path, Arrays]) -> None:
        for path, arrays in (self._unsaved | current).items():
            # A worker may not see the run's folder, and the disk may be full. Neither need stop it.
            with suppress(RunError), replacing(path) as file:
                np.savez(file, **arrays)  # type: ignore[arg-type]
        self._unsaved, self._saved_at = {}, monotonic()

    def finish(self) -> None:
        for path in self._files:
            with suppress(OSError):
                path.unlink()
