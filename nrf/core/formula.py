"""What a perturbative formula is given: subsets of the inputs, and how each is broadened."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple, TypeAlias

from nrf.core import limits
from nrf.core.arrays import Complexes, Floats
from nrf.core.progress import Progress

Subset: TypeAlias = tuple[int, ...]

BROADENINGS = ("exact", "common", "per-photon")


def splits(subset: Subset) -> Iterator[tuple[Subset, Subset]]:
    """Yield (part, rest) for every part of `subset` that is not empty, the whole one last."""
    for size in range(1, len(subset) + 1):
        for part in combinations(subset, size):
            yield part, tuple(i for i in subset if i not in part)


@dataclass(frozen=True)
class Broadening:
    """The imaginary part that goes with the summed frequency of a subset of the inputs.

    `exact` is what an evolution gives: the damping once, and η for each photon. `common` and
    `per-photon` are the paper's "+iη" and "+n iη", with the damping and η together as its η.
    """

    kind: str
    damping: float
    eta: float = 0.0
    last_shift: float = 0.0
    """What an exponential window adds to the last frequency."""

    def width(self, subset: Subset, order: int) -> float:
        photons = len(subset)
        damping = self.damping * (photons if self.kind == "per-photon" else 1)
        eta = self.eta * (1 if self.kind == "common" else photons)
        return damping + eta + self.last_shift * (order - 1 in subset)


Component: TypeAlias = tuple[int, ...]
"""The number of the observable, then that of the field component of each frequency."""


class Formula(NamedTuple):
    """χ̄ of one system by perturbation theory in the frequency domain."""

    chi: Callable[[Sequence[Component], Sequence[Floats], Broadening, Progress], Complexes]
    """Returns (components, *grid), for frequencies that broadcast against each other."""
    damping: float
    highest_order: int = limits.DIFFERENCED_ORDER
