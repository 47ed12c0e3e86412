"""The tangent equations of a system that has been reduced to a few levels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from nrf.core.closed import ReducedLevels
from nrf.core.fields import Field, Times, Trace
from nrf.core.scales import Needs
from nrf.solvers.base import Cost, Evolver
from nrf.solvers.lindblad.pure import Pure, pure_seconds
from nrf.solvers.lindblad.solver import radau_step


def levels_step(needs: Needs) -> float:
    """Return the time step. The levels turn exactly, so it has mainly the field to follow."""
    return radau_step(needs, max(needs.unrotated, needs.fastest / 4))


@dataclass
class LevelsEvolver(Evolver):
    """Evolves each of the systems, and adds their traces.

    Attributes:
        components: how many the field has.
        observed: those for which the levels serve.
    """

    levels: ReducedLevels
    components: int
    observed: Sequence[int]
    dt: float
    _systems: list[Pure] = field(default_factory=list, init=False)
    _warnings: tuple[str, ...] = field(default=(), init=False)

    def prepare(self, folder: Path) -> None:
        systems, self._warnings = self.levels.find(folder)
        given = self.levels.derivative, self.components, self.observed, self.dt
        self._systems = [Pure(each, *given) for each in systems]

    def preparations(self) -> dict[str, float]:
        return dict(self.levels.preparations)

    def evolve(self, fields: Sequence[Field], times: Times, threads: int = 1) -> list[Trace]:
        return [self._trace(each, times) for each in fields]

    def _trace(self, field: Field, times: Times) -> Trace:
        first, *others = (system.trace(field, times) for system in self._systems)
        return replace(sum(others, first), warnings=self._warnings)

    def cost(self, field: Field, times: Times) -> Cost:
        levels = self.levels
        each = pure_seconds(levels.levels, levels.starts, field, times, self.dt)
        return Cost(each * levels.systems)
