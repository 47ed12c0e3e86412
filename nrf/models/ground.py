"""What is reported of a chain's ground state."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field


@dataclass(frozen=True)
class GroundState:
    energy: float
    """Per site."""
    sites: dict[str, list[float]]
    """Figures on an even and on an odd site: `n` and `sz`, or `sx`, `sy` and `sz`."""
    details: dict[str, float] = field(default_factory=dict)
    """What only one solver knows, such as `hz_up` and `hz_down`, or the `gap` of a ring."""


class HasGroundState(ABC):
    """A solver that can describe the state from which it starts."""

    @abstractmethod
    def ground_state(self) -> GroundState:
        """Find the ground state, with defaults for the keys that the section leaves out."""
