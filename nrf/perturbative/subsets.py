"""Subsets of the inputs of χ, and the conventions for broadening their summed frequencies."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import TypeAlias

from nrf.errors import SpecError
from nrf.spec.schema import Spec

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


def broadening_of(spec: Spec, kind: str, damping: float) -> Broadening:
    eta, rate = spec.response.eta or 0.0, spec.window.rate or 0.0
    if not (damping or eta or (rate and spec.response.order == 1)):
        raise SpecError(
            f'window.kind = "{spec.window.kind}": with no damping, this χ is broadened by its '
            "window, which perturbation theory has no counterpart for. Use response.eta instead."
        )
    return Broadening(kind, damping, eta, rate)
