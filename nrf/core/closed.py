"""Levels with no jumps, to which an interacting system is reduced for evolutions and the formula.

H(f) = E + Σ_c (g_c(f) − g_c(0)) V_c ,      Q_a = −Σ_c ∂g_c/∂f_a ⟨V_c⟩ .
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from nrf.core.arrays import Complexes, Floats

Along: TypeAlias = tuple[int, ...]
"""The field components by which H is differentiated, sorted."""

_ROUNDINGS = 300.0  # what the residual of an iterated ground state amounts to
_MIXING = 1e-3  # small, as the norms that it multiplies are far above the terms


class Closed(NamedTuple):
    """The energies E and the operators V_c. The levels start in the first few, with `weights`."""

    energies: Floats
    operators: Complexes
    weights: Floats

    @property
    def populations(self) -> Floats:
        return np.pad(self.weights, (0, len(self.energies) - len(self.weights)))

    def roundings(self) -> float:
        """Rounding mixes a ground state with the next level, the more the closer that is."""
        energies, _, weights = self
        if np.ptp(weights) > 0:  # a mixture
            return _ROUNDINGS
        width = np.ptp(energies)
        gap = np.abs(energies[len(weights) :, None] - energies[: len(weights)]).min(initial=np.inf)
        return float(_ROUNDINGS + _MIXING * width / max(gap, 1e-9 * width, 1e-300))


class FoundLevels(NamedTuple):
    systems: list[Closed]
    warnings: tuple[str, ...] = ()
    """What is in doubt about the state that they start from."""


@dataclass(frozen=True)
class ReducedLevels:
    """Some `Closed` systems whose responses add, and what is known before they are found.

    Attributes:
        find: returns them, from under a run folder if they have been kept there.
        derivative: of each g_c at no field.
        systems, levels, starts: about how many there are, and their sizes. Only costs rest on them.
        preparations: about how many seconds of one core each part of `find` takes, by its name.
        method: how they are found, in words.
        temperature: that of their weights.
        is_iterated: whether the starts come from an iteration, and so have a residual.
        is_current: whether the field is a vector potential.
    """

    find: Callable[[Path], FoundLevels]
    derivative: Callable[[Along], Floats]
    systems: int
    levels: int
    starts: int
    preparations: Mapping[str, float]
    method: str
    temperature: float = 0.0
    is_iterated: bool = False
    is_current: bool = False
