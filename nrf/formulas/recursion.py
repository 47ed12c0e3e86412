"""The recursion over subsets of the inputs, for any `Stationary` system on a box of frequencies.

A state has the axes of its own frequencies only, so a map of χ² solves for two rows of first-order
states. With an adjoint it needs no others: χ̄ = Σ a(z)·source, with an a for each summed frequency.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from math import prod
from typing import Any

import numpy as np

from nrf.core.arrays import Complexes, Indices, to_bits
from nrf.core.formula import ROUND_OFF, Broadening
from nrf.core.stationary import STATIC, Input, Inputs, Stationary, Subset, splits
from nrf.formulas.kept_states import KeptStates

_STATE_ROUNDINGS = 10.0
_FREQUENCY_ROUNDINGS = 2.0
_BITS = 44  # in which two summed frequencies must agree to share an adjoint


def subsets_of(wholes: Iterable[Inputs]) -> list[Inputs]:
    """Return every subset of some sets of inputs but the empty one, the smaller ones first."""
    found = {part for whole in wholes for _, part, _ in splits(whole) if part}
    return sorted(found, key=lambda part: (len(part), part))


def moving(inputs: Inputs) -> tuple[int, ...]:
    """Return the number of the frequency of each input that is not constant."""
    return tuple(each.frequency for each in inputs if each.frequency != STATIC)


def merged(z: Complexes) -> Complexes:
    """Round off the last bits, in which the equal sums on a regular grid differ."""
    return to_bits(z.real, _BITS) + 1j * z.imag


@dataclass
class Recursion:
    """The response of a system at frequencies of one rank, which broadcast against each other."""

    system: Stationary
    omegas: Sequence[Any]
    broadening: Broadening
    kept: KeptStates | None = None
    noise: np.random.Generator | None = None
    """If given, it disturbs every state and frequency as round-off does."""
    shift: Complexes | None = None
    """What is added to every frequency, at each point. It is kept apart, as it may be tiny."""
    _states: dict[Inputs, Complexes] = field(default_factory=dict)
    _shapes: dict[Inputs, tuple[int, ...]] = field(default_factory=dict)

    def shape(self, inputs: Inputs) -> tuple[int, ...]:
        """Return the shape of the grid on which a subset's own frequencies vary."""
        if inputs not in self._shapes:
            shapes = {self.omegas[j].shape for j in moving(inputs)}
            self._shapes[inputs] = np.broadcast_shapes((1,) * self.omegas[0].ndim, *shapes)
        return self._shapes[inputs]

    def z(self, inputs: Inputs) -> Complexes:
        """Return the summed and broadened frequency of a subset, in its `shape`."""
        numbers = moving(inputs)
        width = self.broadening.width(numbers, len(self.omegas)) if numbers else 0.0
        total = np.full((1,) * self.omegas[0].ndim, 1j * width)
        for j, count in Counter(numbers).items():
            total = total + count * self.omegas[j]
        return total if self.shift is None else total + len(numbers) * self.shift

    def chi(self, observables: Sequence[int], inputs: Inputs, by_adjoint: bool) -> Complexes:
        """Return χ̄ as (observables, *shape)."""
        by_adjoint = by_adjoint and bool(moving(inputs))
        needed = subsets_of([inputs])
        for part in needed[:-1] if by_adjoint else needed:
            if part not in self._states:
                self._states[part] = self._solved(part)

        subset = self._subset(inputs, slice(None))
        state = None if by_adjoint else self._states[inputs]
        chi = np.zeros((len(observables), len(subset.z)), complex)
        for row, observable in zip(chi, observables, strict=True):
            row += self.system.observe(observable, subset, state)
        if by_adjoint:
            source = self.system.source(subset)
            source = source.reshape(len(source), -1, 1)
            for row, observable in zip(chi, observables, strict=True):
                adjoint = self._adjoint(observable, subset.z)
                row += (adjoint.reshape(len(adjoint), 1, -1) @ source)[:, 0, 0]
        return chi.reshape(-1, *self.shape(inputs))

    def _solved(self, inputs: Inputs) -> Complexes:
        def solve(points: Indices | slice) -> Complexes:
            subset = self._subset(inputs, points)
            state = self.system.solve(subset, self.system.source(subset))
            return self._rounded(state, _STATE_ROUNDINGS)

        return self.kept.fetch(self._keys(inputs), solve) if self.kept else solve(slice(None))

    def _keys(self, inputs: Inputs) -> list[Hashable]:
        """Return what a state depends on at each point, whichever inputs bring it."""
        shape = self.shape(inputs)
        columns = []
        for each in inputs:
            values = np.broadcast_to(self._frequency(each), shape).ravel().tolist()
            is_static = each.frequency == STATIC
            columns.append([(each.axis, is_static, z.real, z.imag) for z in values])
        return [(self.broadening, *sorted(row)) for row in zip(*columns, strict=True)]

    def _adjoint(self, observable: int, z: Complexes) -> Complexes:
        distinct, places = np.unique(z if self.noise else merged(z), return_inverse=True)

        def solve(points: Indices | slice) -> Complexes:
            adjoint = self.system.adjoint(observable, distinct[points], self.broadening)
            return self._rounded(adjoint, _STATE_ROUNDINGS)

        keys = [(self.broadening, observable, each) for each in distinct.tolist()]
        adjoints = self.kept.fetch(keys, solve) if self.kept else solve(slice(None))
        return adjoints if len(adjoints) == 1 else adjoints[places]

    def _frequency(self, wave: Input) -> Complexes:
        if wave.frequency == STATIC:
            return np.zeros(1, complex)
        is_last = wave.frequency == len(self.omegas) - 1
        growth = self.broadening.eta + (self.broadening.last_shift if is_last else 0.0)
        z: Complexes = self.omegas[wave.frequency] + 1j * growth
        return z if self.shift is None else z + self.shift

    def _subset(self, inputs: Inputs, points: Indices | slice) -> Subset:
        """Return a subset at some points of its own flattened grid."""
        shape = self.shape(inputs)

        def spread(values: Any) -> Any:
            return np.broadcast_to(values, shape).ravel()[points]

        @cache
        def state(part: Inputs) -> Complexes:
            states = self._states[part]
            if len(states) == 1:
                return states
            if len(states) == prod(shape):
                return states[points]
            places: Indices = spread(np.arange(len(states)).reshape(self.shape(part)))
            return states.take(places, axis=0)

        z = self._rounded(self.z(inputs).ravel()[points], _FREQUENCY_ROUNDINGS)
        return Subset(inputs, z, self.broadening, state, lambda wave: spread(self._frequency(wave)))

    def _rounded(self, values: Complexes, roundings: float) -> Complexes:
        if not self.noise:
            return values
        phases = np.exp(2j * np.pi * self.noise.random(values.shape))
        return np.asarray(values + roundings * ROUND_OFF * phases * values)
