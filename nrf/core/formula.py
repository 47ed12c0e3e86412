"""The seam to perturbation theory: what a formula is asked for, and its sums in pieces."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices, peak
from nrf.core.progress import Progress
from nrf.core.tensors import Component

Subset: TypeAlias = tuple[int, ...]

BROADENINGS = ("exact", "common", "per-photon")

ROUND_OFF = 2.0**-52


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
        shift = self.last_shift if order - 1 in subset else 0.0
        return damping + eta + shift

    @property
    def relaxation(self) -> float:
        """The rate at which a state follows the equilibrium in the field. The paper drops that."""
        return self.damping if self.kind == "exact" else 0.0

    @property
    def opposite(self) -> "Broadening":
        """The same with the linewidth negative."""
        return replace(self, damping=-self.damping, eta=-self.eta)


@dataclass(frozen=True, eq=False)
class Query:
    """Components of χ̄, at frequencies that broadcast against each other."""

    components: Sequence[Component]
    omegas: Sequence[Floats]
    broadening: Broadening
    tolerance: float = 0.0

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.components), *np.broadcast_shapes(*(each.shape for each in self.omegas))

    @property
    def is_rectification(self) -> bool:
        """Whether it is for a steady second-order response, in which an injection current shows."""
        is_steady = len(self.omegas) == 2 and not np.any(self.omegas[0] + self.omegas[1])
        return is_steady and not self.broadening.last_shift

    def at(self, points: Indices) -> "Query":
        """Return the query for some points of the flattened grid."""
        omegas = [np.broadcast_to(each, self.shape[1:]).flat[points] for each in self.omegas]
        return replace(self, omegas=omegas)


def eigenvector_roundings(energies: Floats, linewidth: float) -> float:
    """Return by how many roundings eigenvectors mix, as far as lines of this width show it."""
    spacing = np.diff(energies).min(initial=np.inf)
    return float(10 + 8 * peak(energies) / max(spacing, linewidth))


def with_relative_round_off(values: Floats | Complexes, roundings: float) -> Any:
    """Return values that are each disturbed by so many roundings of their own size."""
    noise = np.random.default_rng(0).normal(size=values.shape)
    return values * (1 + roundings * ROUND_OFF * noise)


def with_round_off(matrices: Complexes, roundings: float) -> Complexes:
    """Return Hermitian matrices, each disturbed by so many roundings of its largest element."""
    random = np.random.default_rng(0)
    noise = random.normal(size=matrices.shape) + 1j * random.normal(size=matrices.shape)
    sizes = np.abs(matrices).max(axis=(-2, -1), keepdims=True)
    return np.asarray(matrices + roundings * ROUND_OFF * sizes * (noise + noise.conj().mT) / 2)


class Summation(ABC):
    """The answer to a query as a sum of pieces, which can be computed anywhere and in any order."""

    parts: tuple[str, ...] = ("chi",)
    """χ̄; and perhaps "drude", what a finite mesh adds to it, and the "injection" in the rest."""
    pieces: int = 1
    seconds: float = 0.0
    """Roughly how long one core takes for all the pieces. It is the same on every machine."""
    error: float = 0.0
    """What the use of an inexact symmetry adds, relative to the peak."""
    method: str = ""
    """All else that the pieces depend on, in words. It enters the names of their files."""
    forbidden: tuple[int, ...] = ()
    """The numbers of the components that a symmetry makes zero."""

    def prepare(self, folder: Path | None) -> Sequence[str]:
        """Do the dear work that all pieces share, such as finding a ground state; return warnings.

        It comes before any piece, in the process that hands those out, and may come again. What is
        worth keeping for a later run may be written under `folder / "solver"`.
        """
        return ()

    @abstractmethod
    def __call__(self, piece: int, threads: int = 1) -> Complexes:
        """Return one piece, as (parts, components, *grid)."""

    @abstractmethod
    def rounding(self, points: Indices) -> Floats:
        """Return the round-off of each component, as measured at some points of the flat grid.

        The points that matter most come first.
        """


Evaluation: TypeAlias = Callable[
    [Sequence[Component], Sequence[Floats], Broadening, Progress], Complexes
]
"""Returns χ̄ as (components, *grid), for frequencies that broadcast against each other."""


class ByKPoint(NamedTuple):
    """What each point of a Γ-centred mesh gives at one frequency. Their mean is χ̄."""

    parts: dict[str, Complexes]
    """Those of `Summation.parts`, each as (components, *mesh)."""
    reciprocal: Floats
    """The reciprocal vectors, in rows."""


class Formula(NamedTuple):
    """χ̄ of one system by perturbation theory in the frequency domain."""

    chi: Evaluation | None
    """None where only the pieces give χ̄, since they share what a run folder keeps."""
    damping: float
    highest_order: int
    summation: Callable[[Query], Summation]
    keeps_drude: bool = True
    """Whether χ̄ is to hold the part "drude" of its sums."""
    by_k_point: Callable[[Query, Progress], ByKPoint] | None = None

    def combined(self, weights: Complexes) -> "Formula":
        """Return the formula of the sums weights[sum, component] of what it is asked for."""
        chi = self.chi

        def by_k_point(query: Query, progress: Progress) -> ByKPoint:
            assert self.by_k_point
            parts, reciprocal = self.by_k_point(query, progress)
            return ByKPoint(
                {name: np.tensordot(weights, parts[name], 1) for name in parts}, reciprocal
            )

        return self._replace(
            chi=(lambda *asked: np.tensordot(weights, chi(*asked), 1)) if chi else None,
            summation=lambda query: _Combined(self.summation(query), weights),
            by_k_point=by_k_point if self.by_k_point else None,
        )


class _Combined(Summation):
    """Weighted sums of the components of another summation."""

    def __init__(self, plain: Summation, weights: Complexes) -> None:
        self.plain = plain
        self.weights = weights
        self.parts = plain.parts
        self.pieces = plain.pieces
        self.seconds = plain.seconds
        self.error = plain.error
        self.method = plain.method
        allowed = np.delete(weights, list(plain.forbidden), axis=1)
        self.forbidden = tuple(np.flatnonzero(~allowed.any(axis=1)).tolist())

    def prepare(self, folder: Path | None) -> Sequence[str]:
        return self.plain.prepare(folder)

    def __call__(self, piece: int, threads: int = 1) -> Complexes:
        return np.asarray(np.einsum("sc,pc...->ps...", self.weights, self.plain(piece, threads)))

    def rounding(self, points: Indices) -> Floats:
        return np.abs(self.weights) @ self.plain.rounding(points)
