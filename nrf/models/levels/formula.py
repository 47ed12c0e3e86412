"""χ̄ of a few levels by resolvents. For each subset S of the inputs, of summed frequency z_S,

    ρ_S = (−i z_S − L)⁻¹ Σ_{i∈S} K_i ρ_{S∖i} ,      χ̄ = Tr Q ρ_all .

Equal inputs are counted, so a harmonic takes n steps.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from math import ceil, prod

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices, peak
from nrf.core.formula import ROUND_OFF, Broadening, Query, Summation
from nrf.core.progress import Progress
from nrf.core.series import raised
from nrf.core.tensors import Component
from nrf.errors import SpecError
from nrf.models.levels.liouvillian import Liouvillian

_MOST_SUBSETS, _ELEMENTS_AT_ONCE, _MOST_PIECES = 4096, 2**21, 16


def levels_chi(
    system: Liouvillian,
    components: Sequence[Component],
    omegas: Sequence[Floats],
    broadening: Broadening,
    progress: Progress,
) -> Complexes:
    summation, total = LevelsSum(system, Query(components, omegas, broadening)), np.array(0j)
    for piece in range(summation.pieces):
        total = total + summation(piece)[0]
        progress(1 / summation.pieces)
    return total


class LevelsSum(Summation):
    """Each piece fills in some points of the grid."""

    def __init__(self, system: Liouvillian, query: Query) -> None:
        self.system, self.query = system, query
        self.broadening = replace(query.broadening, damping=0.0)  # that is in L
        self.inputs = {fields: self._alike(fields) for fields in {c[1:] for c in query.components}}
        self.subsets = max(prod(len(each) + 1 for each in own) for own in self.inputs.values())
        if self.subsets > _MOST_SUBSETS:
            raise SpecError(
                f"response.order = {len(query.omegas)}: so many distinct frequencies have "
                f"{self.subsets:,} subsets, and the limit is {_MOST_SUBSETS:,}. Tie some, as in "
                'omega2 = "omega1".'
            )
        elements = system.upper.nnz + system.kick(0).nnz + 20 * len(system.rest)
        self.seconds = 3e-9 * elements * self.subsets * len(self.inputs) * prod(query.shape[1:])
        self.pieces = min(ceil(self.seconds / 0.5), _MOST_PIECES, prod(query.shape[1:]))

    def _alike(self, fields: Component) -> list[list[int]]:
        """Return the numbers of the inputs, in lists of those that are equal."""
        found, last = defaultdict(list), len(fields) - 1
        for i, (field, omega) in enumerate(zip(fields, self.query.omegas, strict=True)):
            is_shifted = i == last and bool(self.broadening.last_shift)
            found[field, np.shape(omega), np.asarray(omega).tobytes(), is_shifted].append(i)
        return list(found.values())

    def __call__(self, piece: int, threads: int = 1) -> Complexes:
        chi = np.zeros((len(self.query.components), prod(self.query.shape[1:])), complex)
        points = np.arange(piece, chi.shape[1], self.pieces)
        size = len(points) * len(self.system.rest) * self.subsets
        for some in np.array_split(points, min(ceil(size / _ELEMENTS_AT_ONCE), len(points))):
            states = {fields: self._state(fields, some) for fields in self.inputs}
            for row, component in zip(chi, self.query.components, strict=True):
                row[some] = self.system.observables[component[0]] @ states[component[1:]]
        return chi.reshape(1, *self.query.shape)

    def rounding(self, points: Indices) -> Floats:
        """Add the errors of the last sum to the effect of inexact eigenvectors.

        Each term of that sum errs as a rounded frequency does beside a linewidth.
        """
        system = self.system
        order = len(self.query.omegas)
        width = system.scales.decay + self.broadening.width((order - 1,), order)
        roundings = 10 * order + system.scales.top / width
        disturbed = LevelsSum(system.disturbed(width), self.query)
        states = {fields: self._state(fields, points) for fields in self.inputs}
        other_states = {fields: disturbed._state(fields, points) for fields in self.inputs}
        errors = []
        for component in self.query.components:
            observable, fields = component[0], component[1:]
            chi = system.observables[observable] @ states[fields]
            other = disturbed.system.observables[observable] @ other_states[fields]
            terms = np.abs(system.observables[observable]) @ np.abs(states[fields])
            errors.append(peak(other - chi) + roundings * ROUND_OFF * peak(terms))
        return np.array(errors)

    def _state(self, fields: Component, points: Indices) -> Complexes:
        """Return ρ of all the inputs, as (elements, points)."""
        alike = self.inputs[fields]
        omegas = self.query.at(points).omegas
        none, *powers = product(*(range(len(each) + 1) for each in alike))
        states = {none: self.system.rest[:, None]}
        for power in powers:
            subset = tuple(
                i for each, count in zip(alike, power, strict=True) for i in each[:count]
            )
            z = sum(omegas[i] for i in subset) + 1j * self.broadening.width(subset, len(fields))
            source = sum(
                count * (self.system.kick(fields[alike[j][0]]) @ states[raised(power, j, -1)])
                for j, count in enumerate(power)
                if count
            )
            states[power] = self._resolved(np.asarray(source), np.asarray(z))
        return states[powers[-1]]

    def _resolved(self, source: Complexes, z: Complexes) -> Complexes:
        """Return (−iz − L)⁻¹ source, by substitution from the last row up."""
        upper, poles = self.system.upper, 1 / (-1j * z - self.system.diagonal[:, None])
        found = source * poles
        for row in np.flatnonzero(np.diff(upper.indptr))[::-1]:
            own = slice(*upper.indptr[row : row + 2])
            found[row] += upper.data[own] @ found[upper.indices[own]] * poles[row]
        return np.asarray(found)
