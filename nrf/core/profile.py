"""What a solver tells the method about a system, and about the way in which it evolves that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, NamedTuple

from nrf.core.scales import Noise, Scales


class Steps(Enum):
    """What the time steps of a solver have to resolve."""

    SHORT = auto()
    """Every natural frequency, finely."""
    LONG = auto()
    """Every natural frequency, but a step may span radians. So a wider probe saves steps."""
    ENVELOPES = auto()
    """With tangent equations, only the envelopes of the pulses, in a rotating frame."""


class Evolution(Enum):
    """How a solver comes by its traces."""

    DIRECT = auto()
    """It evolves the whole state, whenever nrf asks."""
    TRUNCATED = auto()
    """It discards a part of the state, and that is its noise."""
    BY_USER = auto()
    """It waits for jobs that the user runs."""


class Arithmetic(NamedTuple):
    """A way to compute: its noise per response to `Scales.field`, and the keys that select it."""

    noise: Noise
    changes: Mapping[str, Any] = {}


@dataclass(frozen=True)
class Profile:
    """What the method has to know of a system and its solver, to choose pulses for them.

    Args:
        scales: those of the system as this solver evolves it.
        tangents_from: from which order tangent equations are the default; None if it has none.
        arithmetics: the cheapest first. With none, a pilot run finds the noise and the amplitudes.
        prefers_tangents: whether tangent equations are the default for delayed pulses too.
        takes_kicks: whether the field couples linearly, and the solver can apply an instant kick.
        steps: what its time steps have to resolve.
        evolution: how it comes by its traces.
        effort: how many times the usual budget its study is worth, if its defaults are unsure.
    """

    scales: Scales
    tangents_from: float | None = None
    arithmetics: Sequence[Arithmetic] = ()
    prefers_tangents: bool = False
    takes_kicks: bool = False
    steps: Steps = Steps.SHORT
    evolution: Evolution = Evolution.DIRECT
    effort: float = 1.0

    def without_populations(self) -> "Profile":
        """Return it for traces that hold only what one kick excites or an observable shows."""
        decay = max(self.scales.decay, self.scales.dephasing)
        return replace(self, scales=replace(self.scales, decay=decay))

    @property
    def can_pilot(self) -> bool:
        """Whether it evolves on demand, as a pilot run needs."""
        return self.evolution is not Evolution.BY_USER
