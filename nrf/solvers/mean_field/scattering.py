"""Terms of four fermions that are no plain product of two densities, and their self-energy.

By Wick's theorem, the mean field of w·X₀X₁X₂X₃ = w·c†c†cc is a sum over contractions:

    Σ ± w ⟨X_k X_l⟩ X_i X_j .

Each way adds w times one element of ρ to one element of Σ. A term may depend on the field, by its
Peierls phase, or as a part of a coupling or an observable. So each has a `Coupling`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.series import Array, stack
from nrf.models.many_body.products import Coupling

_NORMAL = ((0, 3, 1, 2, 1), (1, 2, 0, 3, 1), (0, 2, 1, 3, -1), (1, 3, 0, 2, -1))
_ANOMALOUS = ((0, 1, 2, 3, 1), (2, 3, 0, 1, 1))
"""i, j, k, l and the sign."""


class Elements(NamedTuple):
    """Some elements [cell, m, n] of Σ or of ρ."""

    cell: Indices
    m: Indices
    n: Indices


class Contractions(NamedTuple):
    """Σ[target] gains coupling · strength · ρ[source], for each entry of these arrays."""

    coupling: Indices
    strength: Complexes
    target: Elements
    source: Elements
    offset: Indices
    """From the cell of the target's mode m to that of the source's. A wave has a phase over it."""

    def where(self, kept: Any) -> "Contractions":
        target, source = (Elements(*(x[kept] for x in each)) for each in (self.target, self.source))
        return Contractions(
            self.coupling[kept], self.strength[kept], target, source, self.offset[kept]
        )


@dataclass(frozen=True, eq=False)
class Scattering:
    """The terms couplings[coupling] · strength · c†c†cc, on some `modes` and `cells`."""

    couplings: Sequence[Coupling]
    coupling: Indices  # (terms,)
    strength: Complexes  # (terms,)
    modes: Indices  # (terms, 4)
    cells: Indices  # (terms, 4, dimension)

    def coefficients(self, f: Array, along: Sequence[int] = ()) -> Array:
        """Return every coupling, or a derivative, at the fields f[…, component]: (…, couplings)."""
        return stack([coupling(f, along) for coupling in self.couplings], axis=-1)

    def at_rest(self, along: Sequence[int] = ()) -> Floats:
        fields = max(len(coupling.rate) for coupling in self.couplings)
        return np.asarray(self.coefficients(np.zeros(1 + fields), along))

    @cached_property
    def acts(self) -> Floats:
        """1 for each coupling of H, and 0 for that of an observable."""
        return np.array([coupling.acts for coupling in self.couplings], float)

    @property
    def reach(self) -> Indices:
        """The cell of each operator as seen from each other, in rows."""
        return np.reshape(self.cells[:, :, None] - self.cells[:, None], (-1, self.cells.shape[2]))

    def contractions(self, cells: Indices, modes: int, has_holes: bool) -> Contractions:
        """Return them among some `cells`. With holes, those are the second half of the `modes`."""
        numbers = {cell: number for number, cell in enumerate(map(tuple, cells.tolist()))}
        holes = modes // 2 if has_holes else 0
        # c†_a is ψ† of the particle a, and ψ of its hole.
        as_creator = self.modes + holes * np.array([0, 0, 1, 1])
        as_annihilator = self.modes + holes * np.array([1, 1, 0, 0])

        def between(first: int, second: int) -> Indices:
            steps = (self.cells[:, second] - self.cells[:, first]).tolist()
            return np.array([numbers[tuple(step)] for step in steps], np.intp)

        def entries(i: int, j: int, k: int, last: int, sign: int) -> list[Any]:
            target = between(i, j), as_creator[:, i], as_annihilator[:, j]
            source = between(last, k), as_annihilator[:, last], as_creator[:, k]
            offset = self.cells[:, last] - self.cells[:, i]
            return [self.coupling, sign * self.strength, *target, *source, offset]

        ways = list(_NORMAL)
        if has_holes:  # X_i X_j = −X_j X_i is the mirrored element
            ways += _ANOMALOUS
            ways += [(j, i, k, last, -sign) for i, j, k, last, sign in ways]
        columns = zip(*(entries(*way) for way in ways), strict=True)
        coupling, strength, *places, offset = map(np.concatenate, columns)
        return Contractions(
            coupling, strength, Elements(*places[:3]), Elements(*places[3:]), offset
        )


NO_SCATTERING = Scattering(
    [Coupling()],
    np.zeros(0, np.intp),
    np.zeros(0, complex),
    np.zeros((0, 4), np.intp),
    np.zeros((0, 4, 1), np.intp),
)
