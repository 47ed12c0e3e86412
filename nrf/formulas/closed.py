"""Levels with no jumps as a `Stationary` system: as a density matrix, or as bras and kets.

With H_T the derivative of H by the fields in T, and z_S the summed frequency of a subset S,

    (z_S − E_m + E_n) (ρ_S)_mn = Σ_{∅ ≠ T ⊆ S} [H_T, ρ_{S∖T}]_mn ,
    χ̄ = −Σ_T Tr[H_{observable, T} ρ_{all∖T}] .

If the widths add up as the frequencies do, ρ_S = Σ_starts weight Σ_T ψ_T φ_{S∖T}ᵀ, where

    (z_S − E + E_start) ψ_S = Σ H_T ψ_{S∖T} ,      (z_S + E − E_start) φ_S = −Σ H_Tᵀ φ_{S∖T} .

That is cheaper by the number of levels for each start.
"""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.closed import Along, Closed, ReducedLevels
from nrf.core.formula import (
    Broadening,
    Query,
    eigenvector_roundings,
    with_relative_round_off,
    with_round_off,
)
from nrf.core.stationary import Inputs, Stationary, Subset, splits

_PER_QUOTIENT = 1.5e-8  # seconds, for each number of a state
_PER_TERM = 5e-9  # likewise
_PER_PRODUCT = 2.5e-10  # of two complex numbers, in a product of matrices


def stationary_levels(
    reduced: ReducedLevels, query: Query, system: Closed | None = None
) -> "LevelsAtRest":
    """Return the cheaper form of one system. With none, it serves only to count the cost."""
    levels = len(system.energies) if system else reduced.levels
    starts = len(system.weights) if system else reduced.starts
    order = len(query.omegas)
    widths_add = query.broadening.kind != "common" or order == 1
    form = BrasAndKets if widths_add and 2 * starts < levels else DensityMatrix
    return form(reduced, query, system, levels, starts)


def _along(inputs: Inputs, *others: int) -> Along:
    return tuple(sorted([*(each.axis for each in inputs), *others]))


class LevelsAtRest(Stationary):
    """A state is stacked with its images under those derivatives of H that the query needs."""

    has_adjoint = True

    def __init__(
        self, reduced: ReducedLevels, query: Query, system: Closed | None, levels: int, starts: int
    ) -> None:
        self.reduced = reduced
        self.query = query
        self._system = system
        self._sizes = levels, starts
        self.has_injection = reduced.is_current
        self._acting: dict[Along, bool] = {}
        self._operators: dict[Along, tuple[Complexes, float]] = {}
        self._rest_images: dict[Along, Complexes] = {}

        self._needed: dict[Along, list[Along]] = defaultdict(list)
        for state, along in sorted(set(self._images_needed())):
            if state and self._acts(along):
                self._needed[state].append(along)
        numbers = self._numbers(levels, starts)
        images = max(map(len, self._needed.values()), default=0)
        self.size = numbers * (1 + images)
        self.solve_seconds = numbers * _PER_QUOTIENT + images * self._image_seconds(levels, starts)
        self.term_seconds = self.size * _PER_TERM / 2

    @property
    def system(self) -> Closed:
        assert self._system
        return self._system

    @abstractmethod
    def _numbers(self, levels: int, starts: int) -> int:
        """Return how many a state has."""

    @abstractmethod
    def _image_seconds(self, levels: int, starts: int) -> float: ...

    @property
    @abstractmethod
    def _transitions(self) -> Floats:
        """The frequency at which each number of a state resonates."""

    @abstractmethod
    def _applied(self, matrix: Complexes, states: Complexes) -> Complexes:
        """Return the source that a derivative of H makes of some states."""

    @abstractmethod
    def _applied_at_rest(self, matrix: Complexes) -> Complexes:
        """Return the source that it makes of the starts, at one point."""

    def _images_needed(self) -> Iterator[tuple[Along, Along]]:
        """Yield the fields of a state, with those of a derivative of H that acts on it."""
        for _, *axes in self.query.components:
            for _, state, others in splits(tuple(sorted(axes))):
                for _, along, _ in splits(others):
                    if along:
                        yield state, along

    def _acts(self, along: Along) -> bool:
        if along not in self._acting:
            self._acting[along] = bool(self.reduced.derivative(along).any())
        return self._acting[along]

    def _operator(self, along: Along) -> tuple[Complexes, float]:
        """Return a derivative of H less its mean, and that mean times the weight of the starts.

        The mean would only turn the phases of bra and ket, which cancel.
        """
        if along not in self._operators:
            weights = self.system.weights
            matrix = np.tensordot(self.reduced.derivative(along), self.system.operators, 1)
            total = float(matrix.diagonal()[: len(weights)].real @ weights)
            matrix[np.diag_indices_from(matrix)] -= total / weights.sum()
            self._operators[along] = matrix, total
        return self._operators[along]

    def _rest_image(self, along: Along) -> Complexes:
        if along not in self._rest_images:
            self._rest_images[along] = self._applied_at_rest(self._operator(along)[0])
        return self._rest_images[along]

    def _image(self, subset: Subset, along: Along, part: Inputs) -> Complexes:
        if not part:
            return self._rest_image(along)
        return subset.state(part)[:, 1 + self._needed[_along(part)].index(along)]

    def _denominators(self, z: Complexes) -> Complexes:
        return np.asarray(z.reshape(-1, *[1] * self._transitions.ndim) - self._transitions)

    def source(self, subset: Subset) -> Complexes:
        total = np.zeros((len(subset.z), *self._transitions.shape), complex)
        for ways, part, rest in splits(subset.inputs):
            if part and self._acts(_along(part)):
                image = self._image(subset, _along(part), rest)
                total += image if ways == 1 else ways * image
        return total

    def solve(self, subset: Subset, source: Complexes) -> Complexes:
        state = source / self._denominators(subset.z)
        needed = self._needed.get(_along(subset.inputs), ())
        images = [self._applied(self._operator(along)[0], state) for along in needed]
        return np.stack([state, *images], axis=1) if images else state[:, None]

    def observe(self, observable: int, subset: Subset, state: Complexes | None) -> Complexes:
        chi = np.zeros(len(subset.z), complex)
        for ways, part, rest in splits(subset.inputs):
            along = _along(part, observable)
            if not self._acts(along):
                continue
            if not rest:
                chi -= self._operator(along)[1]
                continue
            stack = subset.state(rest) if part else state
            if stack is not None:
                chi -= ways * (stack[:, 0].reshape(len(stack), -1) @ self._observing(along).ravel())
            chi -= ways * self._products(subset, along, rest)
        return chi

    @abstractmethod
    def _observing(self, along: Along) -> Complexes:
        """Return what multiplies a state in the expectation of a derivative of H."""

    def _products(self, subset: Subset, along: Along, inputs: Inputs) -> Complexes | float:
        """Return the terms of that expectation which hold two states of smaller subsets."""
        return 0.0

    def adjoint(self, observable: int, z: Complexes, broadening: Broadening) -> Complexes:
        return np.asarray(-self._observing((observable,)) / self._denominators(z))

    def disturbed(self, linewidth: float) -> Self:
        energies, operators, weights = self.system
        resolution = min(linewidth, self.reduced.temperature or linewidth)
        roundings = eigenvector_roundings(np.sort(energies), resolution)
        if self.reduced.is_iterated:
            roundings += self.system.roundings()
        operators = with_round_off(operators, roundings)
        system = Closed(energies, operators, with_relative_round_off(weights, roundings))
        return type(self)(self.reduced, self.query, system, *self._sizes)


class DensityMatrix(LevelsAtRest):
    """States are ρ[point, level, level]."""

    def _numbers(self, levels: int, starts: int) -> int:
        return levels**2

    def _image_seconds(self, levels: int, starts: int) -> float:
        return 2 * _PER_PRODUCT * levels**3

    @cached_property
    def _transitions(self) -> Floats:
        return np.subtract.outer(self.system.energies, self.system.energies)

    def _applied(self, matrix: Complexes, states: Complexes) -> Complexes:
        return matrix @ states - states @ matrix

    def _applied_at_rest(self, matrix: Complexes) -> Complexes:
        populations = self.system.populations
        return np.asarray(matrix * (populations - populations[:, None]))[None]

    def _observing(self, along: Along) -> Complexes:
        return self._operator(along)[0].conj()


class BrasAndKets(LevelsAtRest):
    """States are [point, ket or bra, start, level]."""

    def _numbers(self, levels: int, starts: int) -> int:
        return 2 * starts * levels

    def _image_seconds(self, levels: int, starts: int) -> float:
        return 2 * _PER_PRODUCT * starts * levels**2

    @cached_property
    def _transitions(self) -> Floats:
        energies, _, weights = self.system
        above = energies - energies[: len(weights), None]
        return np.stack([above, -above])

    def _applied(self, matrix: Complexes, states: Complexes) -> Complexes:
        kets, bras = (states[:, side].reshape(-1, len(matrix)) for side in (0, 1))
        images = [each.reshape(states[:, 0].shape) for each in (kets @ matrix.T, -(bras @ matrix))]
        return np.stack(images, axis=1)

    def _applied_at_rest(self, matrix: Complexes) -> Complexes:
        rows = matrix[: len(self.system.weights)]
        return np.stack([rows.conj(), -rows])[None]

    def _observing(self, along: Along) -> Complexes:
        weights = self.system.weights
        rows = self._operator(along)[0][: len(weights)] * weights[:, None]
        return np.stack([rows, rows.conj()])

    def _images_needed(self) -> Iterator[tuple[Along, Along]]:
        yield from super()._images_needed()
        for observable, *axes in self.query.components:
            for _, state, others in splits(tuple(sorted(axes))):
                for _, along, partner in splits(others):
                    if len(partner) >= len(state):
                        yield state, tuple(sorted([*along, observable]))

    def _products(self, subset: Subset, along: Along, inputs: Inputs) -> Complexes:
        """H acts on the smaller subset, whose states are fewer."""
        total = np.zeros(len(subset.z), complex)
        for ways, of_ket, of_bra in splits(inputs):
            if not (of_ket and of_bra):
                continue
            if len(of_ket) <= len(of_bra):
                kets = self._image(subset, along, of_ket)[:, 0]
                bras = subset.state(of_bra)[:, 0, 1]
            else:
                kets = subset.state(of_ket)[:, 0, 0]
                bras = -self._image(subset, along, of_bra)[:, 1]
            total += ways * np.einsum("psn,psn->ps", bras, kets) @ self.system.weights
        return total
